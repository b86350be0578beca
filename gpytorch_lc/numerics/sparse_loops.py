"""Compiled loops behind the sparse factors. Importing this module loads numba.

Many small symmetric blocks are held as (packs, entries, LANES): the lower triangle of each, row by
row, with the blocks side by side in the last axis so that every inner loop is a vector loop.

A sparse triangle is (n, width) indices and weights, with each row's diagonal last.
"""

import numba
import numpy as np

LANES = 64
# A variable is redundant once the earlier ones leave less than this share of its variance.
REDUNDANT = 2e-15

_compiled = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}
)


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

    Fills `weights` (packs, targets, size, LANES) with minus the coefficients and a 1 for the target,
    and `left` (packs, targets, LANES) with the share of its variance that is left. Variables that
    are redundant, or whose index is negative, get no weight.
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
    """`sweep_one` for (n, k) columns."""
    (count, width), columns = index.shape, out.shape[1]
    solving = mode in (SOLVE, SOLVE_TRANSPOSED)
    reach = width - solving
    total = np.empty(columns)
    for step in range(count):
        i = count - 1 - step if mode == SOLVE_TRANSPOSED else step
        for c in range(columns):
            total[c] = source[i, c] if mode == MULTIPLY_TRANSPOSED else 0.0
        if mode in (MULTIPLY, SOLVE, GRAM):
            for j in range(reach):
                weight, row = weights[i, j], index[i, j]
                for c in range(columns):
                    total[c] += weight * source[row, c]
        if solving:
            weight = 1 / weights[i, reach]
            for c in range(columns):
                total[c] = (total[c] - out[i, c]) * weight
                out[i, c] = -total[c]
        elif mode == MULTIPLY:
            for c in range(columns):
                out[i, c] = total[c]
        if mode in (MULTIPLY_TRANSPOSED, SOLVE_TRANSPOSED, GRAM):
            for j in range(reach):
                weight, row = weights[i, j], index[i, j]
                for c in range(columns):
                    out[row, c] += weight * total[c]


@_compiled
def add_diagonal(
    index: np.ndarray, weights: np.ndarray, added: np.ndarray, out: np.ndarray
) -> None:
    """Incomplete Cholesky: C with CᵀC = BᵀB + diag(added) on B's pattern. `out` starts as zeros.

    Until row i is reached, out[i] gathers what the later rows of BᵀB exceed those of CᵀC by.
    """
    count, width = index.shape
    last = width - 1
    slot = np.full(count, last, np.uint16)
    old, new = np.zeros(width), np.zeros(width)
    for i in range(count - 1, -1, -1):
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
