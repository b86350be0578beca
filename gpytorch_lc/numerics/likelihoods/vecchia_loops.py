"""The compiled loop behind `compiled_blocks`. Importing this module loads numba.

Each block is built, factored and differentiated while it is in the cache. Square matrices hold
their upper tiles only, in the panels of `block_loops`. With L the Cholesky factor and z = L⁻¹r,
U is the targets' columns of L⁻ᵀ, β the solution given the neighbours alone, and γ = Uz.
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
from ..runtime.compiling import compiled
from ..runtime.lanes import (
    WIDE,
    aligned,
    broadcast_wide,
    decay,
    least,
    load_wide,
    pointer,
    splat_wide,
    square_root,
    store,
    total,
)

Array = np.ndarray

# Padding is a point observed with so much noise that it tells nothing.
_PADDING_NOISE = 1e60
_LARGEST_EXPONENT = 230.0  # As in `radial`.


@compiled(error_model="numpy")
def evaluate_blocks(
    index: Array,
    targets: int,
    data: tuple[Array, Array, Array],
    kernel: tuple[Array, Array, Array],
    squares: Array,
    gradients: tuple[Array, Array, Array],
    directions: tuple[Array, Array, int],
    information: Array,
) -> float:
    """The blocks' log density, or NaN if one is not positive definite.

    Args:
        index: Rows of a `Level`, whose last `targets` columns are targets.
        data: x (n, d), the residual (n,) and the noise (n,).
        kernel: Each term's smoothness, variance and (d, k) transform.
        squares: Room for 1 + 2 · terms square blocks.
        gradients: Outputs, which are empty if not wanted: for each entry of `index` the derivatives
            in its residual and noise; for each term that in its variance; and for each term a
            block whose entry (1 + a, 1 + b) is that in its metric's (a, b), over the variance.
        directions: The pairs of columns, the noise's slopes and the mean's columns, as in
            `Directions`.
        information: A block from which the information is subtracted, or an empty one.
    """
    x, residual, noise = data
    nus, variances, transforms = kernel
    by_entry, by_variance, by_metric = gradients
    pairs, noise_slopes, mean_columns = directions
    width, dim, terms = index.shape[1], x.shape[1], len(nus)
    room, most = padded(width), padded(targets + 2)
    matrix = squares[0]
    rows, slots = np.empty(room, np.int64), np.empty(room, np.int64)
    local, scaled = np.empty((dim, room)), np.empty((transforms.shape[2], room))
    whitened, solved = new_block(room, WIDE), new_block(room, most)
    vectors, transposed, tile = np.empty((3, room)), new_block(targets, room), aligned(WIDE * WIDE)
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
                local[axis, i] = x[rows[i], axis] - x[origin, axis]
        for term in range(terms):
            _transform(local, transforms[term], scaled, size)
            _add_term(nus[term], variances[term], scaled, size, squares, term)
        _clear(whitened)
        for i in range(size):
            matrix[i // WIDE, i, i % WIDE] += noise[rows[i]] if i >= start else _PADDING_NOISE
            whitened[0, i, 0] = residual[rows[i]] if i >= start else 0.0
        if factorize(matrix, size) >= 0:
            return math.nan
        solve_forward(matrix, size, whitened, padded(1))
        for i in range(given, size):
            pivot = matrix[i // WIDE, i, i % WIDE]
            value -= (math.log(2 * math.pi * pivot * pivot) + whitened[0, i, 0] ** 2) / 2
        if not len(by_entry):
            continue

        # Columns 0 and 1 become β and γ, and the others U.
        columns = padded(wanted + 2)
        _clear(solved)
        for i in range(size):
            solved[0, i, int(i >= given)] = whitened[0, i, 0]
        for j in range(wanted):
            solved[(j + 2) // WIDE, given + j, (j + 2) % WIDE] = 1.0
        for panel in range(columns // WIDE):  # U is zero below its diagonal.
            height = min(size, padded(given + WIDE * (panel + 1))) if panel else size
            solve_backward(matrix, height, solved[panel : panel + 1], WIDE)
        for i in range(size):
            beta, gamma = solved[0, i, 0], solved[0, i, 1]
            vectors[0, i], vectors[1, i] = gamma, beta + gamma / 2
            vectors[2, i] = beta + gamma * math.sqrt(0.5)
            solved[0, i, 0] = solved[0, i, 1] = 0.0
            squared = 0.0
            for j in range(wanted):
                entry = solved[(j + 2) // WIDE, i, (j + 2) % WIDE]
                transposed[i // WIDE, j, i % WIDE] = entry
                squared += entry * entry
            if i >= start:
                by_entry[block, slots[i], 0] = -gamma
                by_entry[block, slots[i], 1] = gamma * vectors[1, i] - squared / 2

        if len(information):
            _clear(changes)
            _kernel_changes(squares, local, vectors[2], pairs, size, features, products, changes)
            first = terms * (1 + len(pairs))
            for i in range(start, size):
                changes[first // WIDE, i, first % WIDE] = noise_slopes[rows[i]] * vectors[2, i]
                for j in range(mean_columns):
                    entry = x[rows[i], j - 1] - x[0, j - 1] if j else 1.0
                    changes[(first + 1 + j) // WIDE, i, (first + 1 + j) % WIDE] = entry
            _clear(scores)
            extent = information.shape[1]
            subtract_product(scores, solved, changes, columns, extent, size)
            subtract_product(information, scores, scores, extent, extent, columns)

        _weigh(squares, transposed, wanted, vectors, size, tile, by_variance)
        for term in range(terms):
            _pull(squares[2 + 2 * term], local, size, features, products, by_metric[term])
    return value


@compiled()
def _clear(block: Array) -> None:
    for at in range(0, block.size, WIDE):
        store(block, at, splat_wide(0.0))


@compiled()
def _transform(local: Array, transform: Array, scaled: Array, size: int) -> None:
    room = local.shape[1]
    for column in range(len(scaled)):
        for i in range(0, size, WIDE):
            store(scaled, column * room + i, splat_wide(0.0))
        for axis in range(len(local)):
            if transform[axis, column] != 0:
                for i in range(0, size, WIDE):
                    part = load_wide(local, axis * room + i) * transform[axis, column]
                    store(scaled, column * room + i, load_wide(scaled, column * room + i) + part)


@compiled()
def _add_term(
    nu: float, variance: float, scaled: Array, size: int, squares: Array, term: int
) -> None:
    """Keep the term's φ and dφ/d(r²), and add it to the matrix, which the first term sets."""
    matrix, values, slopes = squares[0], squares[1 + 2 * term], squares[2 + 2 * term]
    room = scaled.shape[1]
    for column in range(0, size, WIDE):
        panel = column * room
        for row in range(0, column + WIDE, 4):
            c0 = c1 = c2 = c3 = splat_wide(0.0)
            for axis in range(0, scaled.size, room):
                others = load_wide(scaled, axis + column)
                d0 = others - broadcast_wide(scaled, axis + row)
                d1 = others - broadcast_wide(scaled, axis + row + 1)
                d2 = others - broadcast_wide(scaled, axis + row + 2)
                d3 = others - broadcast_wide(scaled, axis + row + 3)
                c0, c1, c2, c3 = c0 + d0 * d0, c1 + d1 * d1, c2 + d2 * d2, c3 + d3 * d3
            store(slopes, panel + WIDE * row, c0)
            store(slopes, panel + WIDE * (row + 1), c1)
            store(slopes, panel + WIDE * (row + 2), c2)
            store(slopes, panel + WIDE * (row + 3), c3)
        for at in range(panel, panel + WIDE * (column + WIDE), WIDE):
            squared = load_wide(slopes, at)
            s = squared * 0.5 if nu == math.inf else square_root(squared * (2 * nu))
            s = least(s, _LARGEST_EXPONENT)
            value = decay(s)
            if nu == 1.5:
                value, slope = value + value * s, value * -1.5
            elif nu == 2.5:
                linear = value + value * s
                value, slope = linear + value * s * s * (1 / 3), linear * (-5 / 6)
            elif nu == 0.5:
                slope = value * s * -0.5 / (s * s + 1e-300)
            else:
                slope = value * -0.5
            store(values, at, value)
            store(slopes, at, slope)
            before = load_wide(matrix, at) if term else splat_wide(0.0)
            store(matrix, at, before + value * variance)
        for i in range(column, column + WIDE):  # These would only cancel, with rounding.
            slopes[i // WIDE, i, i % WIDE] = 0.0


@compiled()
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


@compiled()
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

    2W = γmᵀ + mγᵀ − UUᵀ for m = β + γ/2.
    """
    room, depth, area = squares.shape[2], transposed.shape[1], squares[0].size
    for column in range(0, size, WIDE):
        gammas, middles = load_wide(vectors, column), load_wide(vectors, room + column)
        for row in range(0, column + WIDE, WIDE):
            for r in range(WIDE):
                part = middles * broadcast_wide(vectors, row + r)
                store(tile, WIDE * r, part + gammas * broadcast_wide(vectors, room + row + r))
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


@compiled()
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
    subtract_product(by_metric, features, products, columns, columns, size)


@compiled()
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
    """Add each entry's two derivatives to those of its point."""
    for block in range(len(index)):
        for slot in range(index.shape[1]):
            if index[block, slot] >= 0:
                sums[0, index[block, slot]] += weight * by_entry[block, slot, 0]
                sums[1, index[block, slot]] += weight * by_entry[block, slot, 1]
