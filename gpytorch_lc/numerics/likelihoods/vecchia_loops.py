"""The compiled loop behind `compiled_blocks`. Importing this module loads numba.

Each block is built, factored and differentiated while it is in the cache. Square matrices hold
their upper tiles only, in the panels of `block_loops`. With L the Cholesky factor and z = L⁻¹r,
U is the targets' columns of L⁻ᵀ, β the solution given the neighbours alone, and γ = Uz.

Square 0 is the matrix. Row s of the `Terms` has its values in square 1 + 2s, and their slopes in
r², or in the dot product, in square 2 + 2s.
"""

import math

import numpy as np

from ..dense.block_loops import (
    factorize,
    new_block,
    padded,
    solve_backward,
    solve_forward,
    subtract_product,
    subtract_tile,
)
from ..priors.compiled_kernel import DIM, FIRST, KIND, LEAD, OWNER, Terms
from ..priors.factor import DOT
from ..priors.kernel_loops import fill_factor, point
from ..runtime.compiling import compiled, inner
from ..runtime.lanes import (
    WIDE,
    aligned,
    broadcast_wide,
    load_wide,
    pointer,
    splat_wide,
    store,
    total,
)

Array = np.ndarray

# Padding is a point observed with so much noise that it tells nothing.
_PADDING_NOISE = 1e60


@compiled(error_model="numpy")
def evaluate_blocks(
    index: Array,
    targets: int,
    data: tuple[Array, Array, Array],
    kernel: Terms,
    transform: Array,
    squares: Array,
    gradients: tuple[Array, Array, Array, Array],
    directions: tuple[Array, Array, int],
    information: Array,
    gram: Array,
) -> float:
    """The blocks' log density, or NaN if one is not positive definite.

    Args:
        index: Rows of a `Level`, whose last `targets` columns are targets.
        data: x (n, d), residuals (n, c) and the noise (n,). The columns after the first add only
            their quadratic forms, as a restricted likelihood needs.
        transform: (d, features), or empty if x holds the features themselves.
        squares: Room for the square blocks.
        gradients: Outputs, which are empty if not wanted: for each entry of `index` the derivatives
            in its first residual and its noise; for each row that in its term's variance; for each
            row a block whose entry (1 + a, 1 + b) is that in its metric's (a, b), over the
            variance; and for each entry those in its x, if x holds features.
        directions: The pairs of columns, the noise's slopes and the mean's columns, as in
            `Directions`.
        information: A block from which the information is subtracted, or an empty one.
        gram: (c, c), to which the residuals' products in the inverse matrix are added.
    """
    x, residual, noise = data
    layout, of_features, residuals = kernel.layout, not len(transform), residual.shape[1]
    by_entry, by_variance, by_metric, by_point = gradients
    pairs, noise_slopes, mean_columns = directions
    width, dim, terms = index.shape[1], x.shape[1], len(layout)
    room, most = padded(width), padded(targets + 2 * residuals)
    matrix = squares[0]
    rows, slots = np.empty(room, np.int64), np.empty(room, np.int64)
    local, scaled = np.empty((dim, room)), new_block(transform.shape[1], room)
    whitened, solved = new_block(room, residuals), new_block(room, most)
    vectors = np.empty((1 + 2 * residuals, room))
    transposed, tile = new_block(targets, room), aligned(WIDE * WIDE)
    features = new_block(room, 1 + dim + len(pairs))
    products = new_block(room, 1 + dim + len(pairs))
    changes, scores = new_block(room, information.shape[1]), new_block(most, information.shape[1])
    value = 0.0
    for block in range(len(index)):
        count = wanted = np.int64(0)  # A literal would have the callees compiled twice.
        for slot in range(width):
            count += index[block, slot] >= 0
            wanted += index[block, slot] >= 0 and slot >= width - targets
        size = padded(count)
        start, given, origin = size - count, size - wanted, index[block, width - targets]
        for i in range(start):
            rows[i] = origin
        at = start
        for slot in range(width):
            if index[block, slot] >= 0:
                rows[at], slots[at] = index[block, slot], slot
                at += 1
        for i in range(size):
            for axis in range(dim):
                local[axis, i] = x[rows[i], axis] - (0.0 if of_features else x[origin, axis])
        _transform(local, transform, scaled, size)
        _fill_squares(kernel, scaled, size, squares)
        _clear(whitened)
        for i in range(size):
            matrix[i // WIDE, i, i % WIDE] += noise[rows[i]] if i >= start else _PADDING_NOISE
            for c in range(residuals if i >= start else 0):
                whitened[c // WIDE, i, c % WIDE] = residual[rows[i], c]
        if factorize(matrix, size) >= 0:
            return math.nan
        solve_forward(matrix, size, whitened, padded(residuals))
        for i in range(given, size):
            pivot = matrix[i // WIDE, i, i % WIDE]
            value -= math.log(2 * math.pi * pivot * pivot) / 2
            for c in range(residuals):
                own = whitened[c // WIDE, i, c % WIDE]
                value -= own * own / 2
                for other in range(residuals):
                    gram[c, other] += own * whitened[other // WIDE, i, other % WIDE]
        if not len(by_entry):
            continue

        # The first pairs of columns become each residual's β and γ, and the others U.
        lead = 2 * residuals
        columns = padded(wanted + lead)
        _clear(solved)
        for i in range(size):
            for c in range(residuals):
                j = 2 * c + int(i >= given)
                solved[j // WIDE, i, j % WIDE] = whitened[c // WIDE, i, c % WIDE]
        for j in range(wanted):
            solved[(j + lead) // WIDE, given + j, (j + lead) % WIDE] = 1.0
        for panel in range(columns // WIDE):  # U is zero below its diagonal.
            height = size if WIDE * panel < lead else min(size, padded(given + WIDE * (panel + 1)))
            solve_backward(matrix, height, solved[panel : panel + 1], WIDE)
        for i in range(size):
            vectors[0, i] = solved[0, i, 0] + solved[0, i, 1] * math.sqrt(0.5)
            by_noise = 0.0
            for j in range(0, lead, 2):
                beta, gamma = solved[j // WIDE, i, j % WIDE], solved[j // WIDE, i, j % WIDE + 1]
                vectors[1 + j, i], vectors[2 + j, i] = gamma, beta + gamma / 2
                solved[j // WIDE, i, j % WIDE] = solved[j // WIDE, i, j % WIDE + 1] = 0.0
                by_noise += gamma * (beta + gamma / 2)
            for j in range(wanted):
                entry = solved[(j + lead) // WIDE, i, (j + lead) % WIDE]
                transposed[i // WIDE, j, i % WIDE] = entry
                by_noise -= entry * entry / 2
            if i >= start:
                by_entry[block, slots[i], 0] = -vectors[1, i]
                by_entry[block, slots[i], 1] = by_noise

        if len(information):
            _clear(changes)
            _kernel_changes(squares, local, vectors[0], pairs, size, features, products, changes)
            first = terms * (1 + len(pairs))
            for i in range(start, size):
                changes[first // WIDE, i, first % WIDE] = noise_slopes[rows[i]] * vectors[0, i]
                for j in range(mean_columns):
                    entry = x[rows[i], j - 1] - x[0, j - 1] if j else 1.0
                    changes[(first + 1 + j) // WIDE, i, (first + 1 + j) % WIDE] = entry
            _clear(scores)
            extent = information.shape[1]
            subtract_product(scores, solved, changes, columns, extent, size)
            subtract_product(information, scores, scores, extent, extent, columns)

        _weigh(squares, transposed, wanted, vectors, size, tile, by_variance)
        for term in range(terms):
            if layout[term, OWNER] != term:
                continue
            _pull(squares[2 + 2 * term], local, size, features, products, by_metric[term])
            first = layout[term, FIRST]
            for axis in range(first, first + layout[term, DIM] * of_features):
                for i in range(start, size):
                    # `products` holds −Σⱼ wᵢⱼ in its first column, then −2 Σⱼ wᵢⱼ (xᵢ − xⱼ).
                    pull = products[(axis + 1) // WIDE, i, (axis + 1) % WIDE]
                    slope = (
                        pull - 2 * products[0, i, 0] * local[axis, i]
                        if layout[term, KIND] == DOT
                        else -2 * pull
                    )
                    by_point[block, slots[i], axis] += kernel.variances[term] * slope
    return value


@inner
def _clear(block: Array) -> None:
    for at in range(0, block.size, WIDE):
        store(block, at, splat_wide(0.0))


@inner
def _transform(local: Array, transform: Array, scaled: Array, size: int) -> None:
    """Put the features of the (d, room) points into the panels of `scaled`."""
    room = local.shape[1]
    for feature in range(scaled.shape[1]):
        for i in range(0, size, WIDE):
            part = splat_wide(0.0) if len(transform) else load_wide(local, feature * room + i)
            for axis in range(len(transform)):
                if transform[axis, feature] != 0:
                    part += load_wide(local, axis * room + i) * transform[axis, feature]
            store(point(scaled, i, feature), 0, part)


@inner
def _fill_squares(kernel: Terms, scaled: Array, size: int, squares: Array) -> None:
    """Sum the terms into the matrix, and make each row's squares those of its whole term."""
    layout, room = kernel.layout, squares.shape[2]
    area, first = room * room, 0
    for row in range(len(layout)):
        for column in range(0, size, WIDE):
            own = point(scaled, column, 0)
            out = pointer(squares, (1 + 2 * row) * area + column * room)
            fill_factor(kernel, row, 1.0, scaled, 0, column + WIDE, own, out, area)
            for i in range(WIDE if layout[row, KIND] != DOT else 0):
                out[area + WIDE * (column + i) + i] = 0.0  # These would only cancel, with rounding.
        last = row + 1
        if last < len(layout) and layout[last, LEAD] == first:
            continue
        for column in range(0, size, WIDE):
            for at in range(column * room, column * room + WIDE * (column + WIDE), WIDE):
                product = load_wide(squares, (1 + 2 * first) * area + at)
                for slot in range(first, last if last > first + 1 else first):
                    others, owner = splat_wide(1.0), layout[slot, OWNER]
                    for other in range(first, last):
                        if layout[other, OWNER] == other and other != owner:
                            others *= load_wide(squares, (1 + 2 * other) * area + at)
                    product = product * others if slot == first else product
                    place = (1 + 2 * slot + (owner == slot)) * area + at
                    store(squares, place, load_wide(squares, place) * others)
                store(squares, (1 + 2 * first) * area + at, product)
                before = load_wide(squares, at) if first else splat_wide(0.0)
                store(squares, at, before + product * kernel.variances[first])
        first = last


@inner
def _negated_product(square: Array, size: int, b: Array, columns: int, out: Array) -> None:
    """out = −square · b for a symmetric square, of which the upper tiles are held."""
    room = square.shape[1]
    _clear(out)
    for column in range(0, size, WIDE):
        for start in range(0, padded(columns) * room, WIDE * room):
            at, panel = start + WIDE * column, column * room
            subtract_tile(
                pointer(out, at), pointer(square, panel), 1, WIDE, pointer(b, start), column + WIDE
            )
            for above in range(0, WIDE * column, WIDE * WIDE):
                to, tile = pointer(out, start + above), pointer(square, panel + above)
                subtract_tile(to, tile, WIDE, 1, pointer(b, at), WIDE)


@inner
def _weigh(
    squares: Array,
    transposed: Array,
    wanted: int,
    vectors: Array,
    size: int,
    tile: Array,
    by_variance: Array,
) -> None:
    """Multiply the slopes by W, the log density's derivative in the matrix, and sum W · φ.

    2W = Σ (γmᵀ + mγᵀ) − UUᵀ over the residuals, for m = β + γ/2.
    """
    room, depth, area = squares.shape[2], transposed.shape[1], squares[0].size
    for column in range(0, size, WIDE):
        for row in range(0, column + WIDE, WIDE):
            for r in range(WIDE):
                part = splat_wide(0.0)
                for at in range(room, vectors.size, 2 * room):
                    middle = load_wide(vectors, at + room + column)
                    part += middle * broadcast_wide(vectors, at + row + r)
                    gamma = load_wide(vectors, at + column)
                    part += gamma * broadcast_wide(vectors, at + room + row + r)
                store(tile, WIDE * r, part)
            zeros = max(0, column - (size - wanted))  # Of U, left of its diagonal.
            first, second = row * depth + WIDE * zeros, column * depth + WIDE * zeros
            left, right = pointer(transposed, first), pointer(transposed, second)
            subtract_tile(pointer(tile, 0), left, 1, WIDE, right, wanted - zeros)
            for term in range(len(by_variance)):
                sums, at = splat_wide(0.0), (1 + 2 * term) * area + column * room + WIDE * row
                for r in range(0, WIDE * WIDE, WIDE):
                    weight = load_wide(tile, r) * 0.5
                    sums += weight * load_wide(squares, at + r)
                    store(squares, at + area + r, weight * load_wide(squares, at + area + r))
                by_variance[term] += total(sums) * (1 + (row < column))


@inner
def _pull(
    weighted: Array, local: Array, size: int, features: Array, products: Array, by_metric: Array
) -> None:
    """Add the sum over i and j of weighted[i, j] (xᵢ − xⱼ)(xᵢ − xⱼ)ᵀ."""
    columns, room = padded(1 + len(local)), local.shape[1]
    _clear(features)
    for i in range(size):
        features[0, i, 0] = 1.0
        for j in range(1, 1 + len(local)):
            features[j // WIDE, i, j % WIDE] = local[j - 1, i]
    _negated_product(weighted, size, features, columns, products)
    for i in range(size):
        row_sum = products[0, i, 0]
        for at in range(WIDE * i, columns * room, WIDE * room):
            store(products, at, (load_wide(features, at) * row_sum - load_wide(products, at)) * 2.0)
        products[0, i, 0] = row_sum
    subtract_product(by_metric, features, products, columns, columns, size)


@inner
def _kernel_changes(
    squares: Array,
    local: Array,
    vector: Array,
    pairs: Array,
    size: int,
    features: Array,
    products: Array,
    changes: Array,
) -> None:
    """For each term, φ · vector, and then (dφ/d(r²) Δxₐ Δx_b) · vector for each pair (a, b)."""
    dim, count = len(local), len(pairs)
    _clear(features)
    for i in range(size):
        features[0, i, 0] = vector[i]
        for j in range(1, 1 + dim):
            features[j // WIDE, i, j % WIDE] = vector[i] * local[j - 1, i]
    for pair in range(count):
        a, b, j = pairs[pair, 0], pairs[pair, 1], 1 + dim + pair
        for i in range(size):
            features[j // WIDE, i, j % WIDE] = vector[i] * local[a, i] * local[b, i]
    for term in range(len(squares) // 2):
        first = term * (1 + count)
        _negated_product(squares[1 + 2 * term], size, features, padded(1), products)
        for i in range(size):
            changes[first // WIDE, i, first % WIDE] = -products[0, i, 0]
        _negated_product(squares[2 + 2 * term], size, features, 1 + dim + count, products)
        for pair in range(count):
            a, b, j, k = pairs[pair, 0], pairs[pair, 1], 1 + dim + pair, first + 1 + pair
            for i in range(size):
                changes[k // WIDE, i, k % WIDE] = (
                    local[a, i] * products[(b + 1) // WIDE, i, (b + 1) % WIDE]
                    + local[b, i] * products[(a + 1) // WIDE, i, (a + 1) % WIDE]
                    - local[a, i] * local[b, i] * products[0, i, 0]
                    - products[j // WIDE, i, j % WIDE]
                )


@compiled()
def scatter(index: Array, by_entry: Array, weight: float, sums: Array) -> None:
    """Add each entry's derivatives to those of its point."""
    for block in range(len(index)):
        for slot in range(index.shape[1]):
            for kind in range(len(sums) if index[block, slot] >= 0 else 0):
                sums[kind, index[block, slot]] += weight * by_entry[block, slot, kind]
