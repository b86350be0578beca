"""Compiled loops behind the sparse factors. Importing this module loads numba.

Many small symmetric blocks are held as (packs, entries, LANES): the lower triangle of each, row by
row, with the blocks side by side in the last axis so that every inner loop is a vector loop.

A sparse triangle is (n, width) indices and weights, with each row's diagonal last.
"""

import numpy as np

from ..runtime.compiling import compiled
from ..runtime.lanes import WIDE, load_wide, pointer, splat_wide, store

LANES = 64
# The share of a variable's variance that rounding may leave, for each variable in its block.
REDUNDANT = 2e-15

_compiled = compiled(error_model="numpy", fastmath={"contract", "reassoc"})


@_compiled
def packed_distances(points: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """Squared distances within each block, for indices of shape (packs, size, LANES)."""
    size = index.shape[1]
    local = np.empty((size, LANES))
    for pack in range(len(index)):
        block = out[pack]
        for axis in range(points.shape[1]):
            for i in range(size):
                for lane in range(LANES):
                    local[i, lane] = points[index[pack, i, lane], axis]
            entry = 0
            for i in range(size):
                for j in range(i + 1):
                    for lane in range(LANES):
                        gap = local[i, lane] - local[j, lane]
                        block[entry, lane] = gap * gap + (block[entry, lane] if axis else 0.0)
                    entry += 1


@_compiled
def regress(blocks: np.ndarray, index: np.ndarray, weights: np.ndarray, left: np.ndarray) -> None:
    """Regress each of a block's last variables on those before it, by Cholesky in place.

    Fills `weights` (packs, targets, size, LANES) with minus the coefficients and a 1 for the
    target, and `left` (packs, targets, LANES) with the variance that is left. Variables that are
    redundant, or whose index is negative, get no weight.
    """
    size, targets = index.shape[1], weights.shape[1]
    inverse, total = np.empty((size, LANES)), np.empty(LANES)
    for pack in range(len(index)):
        block = blocks[pack]
        for i in range(size):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                for lane in range(LANES):
                    total[lane] = block[row + j, lane]
                for p in range(0, j - 3, 4):
                    a, b = np.uint64(row + p), np.uint64(other + p)
                    for lane in range(LANES):
                        total[lane] -= (
                            block[a, lane] * block[b, lane]
                            + block[a + 1, lane] * block[b + 1, lane]
                            + block[a + 2, lane] * block[b + 2, lane]
                            + block[a + 3, lane] * block[b + 3, lane]
                        )
                for p in range(j - j % 4, j):
                    for lane in range(LANES):
                        total[lane] -= block[row + p, lane] * block[other + p, lane]
                if j < i:
                    for lane in range(LANES):
                        block[row + j, lane] = total[lane] * inverse[j, lane]
            for lane in range(LANES):
                useful = (total[lane] > REDUNDANT * size * block[row + i, lane]) & (
                    index[pack, i, lane] >= 0
                )
                inverse[i, lane] = 1 / np.sqrt(total[lane]) if useful else 0.0
            if i >= size - targets:
                for lane in range(LANES):
                    left[pack, i - size + targets, lane] = total[lane]
        for target in range(targets):
            out, last = weights[pack, target], size - targets + target
            for j in range(size):
                for lane in range(LANES):
                    out[j, lane] = j == last
            for i in range(last, -1, -1):
                for lane in range(LANES):
                    total[lane] = out[i, lane] * inverse[i, lane] if i < last else 1.0
                    out[i, lane] = total[lane]
                for j in range(i):
                    for lane in range(LANES):
                        out[j, lane] -= block[i * (i + 1) // 2 + j, lane] * total[lane]


@_compiled
def _condition(block: np.ndarray, pivot: int, factor: np.ndarray, step: int, least: float) -> None:
    """Row `step` of a transposed Cholesky factor of one packed block; zeros if it is redundant."""
    size, row = factor.shape[1], factor[step]
    for j in range(size):
        row[j] = block[max(j, pivot) * (max(j, pivot) + 1) // 2 + min(j, pivot)]
    least *= row[pivot]
    for earlier in range(step):
        weight = factor[earlier, pivot]
        for j in range(size):
            row[j] -= weight * factor[earlier, j]
    weight = 1 / np.sqrt(row[pivot]) if row[pivot] > least else 0.0
    for j in range(size):
        row[j] *= weight


@_compiled
def choose(blocks: np.ndarray, index: np.ndarray, targets: int, out: np.ndarray) -> None:
    """`selection.greedy_selection` within each block, whose last variables are the targets.

    `out` is (packs, LANES, k) and starts as -1.
    """
    size, wanted = index.shape[1], out.shape[2]
    candidates, least = size - targets, 10 * REDUNDANT * size
    cross, factor = np.empty((targets, size)), np.empty((wanted, size))
    prior, variance, work = np.empty(size), np.empty(size), np.empty(size)
    shared = np.empty(targets)
    for pack in range(len(index)):
        for lane in range(LANES):
            block = blocks[pack, :, lane]
            for t in range(targets):
                _condition(block, candidates + t, cross, t, least)
            for j in range(size):
                prior[j] = block[j * (j + 3) // 2]
                variance[j] = prior[j] if index[pack, j, lane] >= 0 else 0.0
            for step in range(wanted):
                for j in range(candidates):
                    work[j] = 0.0
                for t in range(targets):
                    for j in range(candidates):
                        work[j] += cross[t, j] * cross[t, j]
                best, gain = -1, -1.0
                for j in range(candidates):
                    if (variance[j] > least * prior[j]) & (work[j] > gain * variance[j]):
                        best, gain = j, work[j] / variance[j]
                if best < 0:
                    break
                out[pack, lane, step] = index[pack, best, lane]
                _condition(block, best, factor, step, 0.0)
                for t in range(targets):
                    shared[t] = cross[t, best] / np.sqrt(variance[best])
                for j in range(candidates):
                    variance[j] -= factor[step, j] * factor[step, j]
                    work[j] = 0.0
                variance[best] = 0.0
                for t in range(targets):
                    for j in range(candidates):
                        cross[t, j] -= shared[t] * factor[step, j]
                        work[j] += shared[t] * cross[t, j]
                left = np.sqrt(max(1 - gain, 0.0))
                stretch = 1 / (left * (1 + left)) if 1 - gain > least else -1 / gain
                for t in range(targets):
                    for j in range(candidates):
                        cross[t, j] += stretch * shared[t] * work[j]


MULTIPLY, MULTIPLY_TRANSPOSED, SOLVE, SOLVE_TRANSPOSED, GRAM = range(5)


@_compiled
def sweep_one(
    index: np.ndarray, weights: np.ndarray, mode: int, source: np.ndarray, out: np.ndarray
) -> None:
    """Add B, Bᵀ or BᵀB times a vector to `out`, or solve in place if `source` is `out`."""
    count, width = index.shape
    solving = mode in (SOLVE, SOLVE_TRANSPOSED)
    reach = width - solving
    for step in range(count):
        i = count - 1 - step if mode == SOLVE_TRANSPOSED else step
        total = 0.0
        if mode in (MULTIPLY, SOLVE, GRAM):
            for j in range(reach):
                total += weights[i, j] * source[index[i, j]]
        if solving:
            out[i] = (out[i] - total) / weights[i, reach]
            total = -out[i]
        elif mode == MULTIPLY:
            out[i] = total
        elif mode == MULTIPLY_TRANSPOSED:
            total = source[i]
        if mode in (MULTIPLY_TRANSPOSED, SOLVE_TRANSPOSED, GRAM):
            for j in range(reach):
                out[index[i, j]] += weights[i, j] * total


@_compiled
def sweep_many(
    index: np.ndarray, weights: np.ndarray, mode: int, source: np.ndarray, out: np.ndarray
) -> None:
    """`sweep_one` for (n, k) columns, where k is a multiple of eight."""
    (count, width), columns = index.shape, out.shape[1]
    solving = mode in (SOLVE, SOLVE_TRANSPOSED)
    reach = width - solving
    for step in range(count):
        i = count - 1 - step if mode == SOLVE_TRANSPOSED else step
        inverse = 1 / weights[i, reach] if solving else 0.0
        listed, row = pointer(index, i * width), pointer(weights, i * width)
        for c in range(0, columns, WIDE):
            own, total = i * columns + c, splat_wide(0.0)
            if mode in (MULTIPLY, SOLVE, GRAM):
                odd = total  # A second sum hides the latency of the first.
                for j in range(0, reach - 1, 2):
                    total += row[j] * load_wide(source, listed[j] * columns + c)
                    odd += row[j + 1] * load_wide(source, listed[j + 1] * columns + c)
                if reach % 2:
                    total += row[reach - 1] * load_wide(source, listed[reach - 1] * columns + c)
                total += odd
            if solving:
                total = (total - load_wide(out, own)) * inverse
                store(out, own, total * -1.0)
            elif mode == MULTIPLY:
                store(out, own, total)
            elif mode == MULTIPLY_TRANSPOSED:
                total = load_wide(source, own)
            if mode in (MULTIPLY_TRANSPOSED, SOLVE_TRANSPOSED, GRAM):
                for j in range(reach):
                    place = listed[j] * columns + c
                    store(out, place, load_wide(out, place) + row[j] * total)


@_compiled
def add_diagonal(
    index: np.ndarray,
    weights: np.ndarray,
    added: np.ndarray,
    out: np.ndarray,
    slot: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Incomplete Cholesky: C with CᵀC = BᵀB + diag(added) on B's pattern. `out` starts as zeros.

    Until row i is reached, out[i] gathers what the later rows of BᵀB exceed those of CᵀC by.
    The range counts rows from the end. `slot` holds the last column's number for every row.
    """
    count, width = index.shape
    last = width - 1
    old, new = np.zeros(width), np.zeros(width)
    for i in range(count - 1 - start, count - 1 - stop, -1):
        own = weights[i, last]
        # In the complete factor the excess is never negative.
        pivot = np.sqrt(own * own + added[i] + abs(out[i, last]))
        for j in range(last):
            if index[i, j] != i:
                slot[index[i, j]] = j
                old[j], new[j] = weights[i, j], (out[i, j] + own * weights[i, j]) / pivot
            out[i, j] = new[j] if index[i, j] != i else 0.0
        out[i, last] = pivot
        for j in range(last):
            row = index[i, j]
            if row != i:
                for p in range(width):
                    other = slot[index[row, p]]
                    out[row, p] += old[j] * old[other] - new[j] * new[other]
        for j in range(last):
            slot[index[i, j]] = last
