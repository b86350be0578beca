"""Cholesky factors, solves and products of small blocks, on one thread and callable from loops.

A library's threads and packing cost more than they save below a few thousand rows, and many such
blocks run best side by side, one to a core. Importing this module loads numba.

A block is held in panels of eight columns: entry (i, j) is block[j // 8, i, j % 8]. Every size
here is a multiple of eight, so pad a covariance with an identity. A factor is the upper triangular
U with UᵀU = A. Only the upper triangle of A matters, but its 8 × 8 diagonal tiles must be finite.
"""

import numpy as np

from ..runtime.compiling import compiled
from ..runtime.lanes import WIDE, aligned, broadcast_wide, load_wide, splat_wide, store

Array = np.ndarray


@compiled()
def padded(size: int) -> int:
    return -(-size // WIDE) * WIDE


@compiled()
def new_block(rows: int, columns: int) -> Array:
    """An unset block of at least this shape."""
    rows, columns = padded(rows), padded(columns)
    return aligned(rows * columns).reshape(columns // WIDE, rows, WIDE)


def to_block(matrix: Array) -> Array:
    """A matrix as a block, padded with zeros."""
    block = new_block(*matrix.shape)
    whole = np.zeros((block.shape[1], WIDE * len(block)))
    whole[: len(matrix), : matrix.shape[1]] = matrix
    block[:] = whole.reshape(len(whole), len(block), WIDE).swapaxes(0, 1)
    return block


def from_block(block: Array, rows: int, columns: int) -> Array:
    panels = block[: padded(columns) // WIDE, :rows]
    return panels.swapaxes(0, 1).reshape(rows, WIDE * len(panels))[:, :columns]


@compiled()
def subtract_tile(
    out: Array,
    at: int,
    a: Array,
    a_at: int,
    across: int,
    down: int,
    b: Array,
    b_at: int,
    depth: int,
) -> None:
    """The kernel of all that follows, on flat indices: for r < 8 and each lane, subtract from
    out[at + 8r] the sum over p < depth of a[a_at + r · across + p · down] · b[b_at + 8p]."""
    c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = splat_wide(0.0)
    for p in range(depth):
        row, first = load_wide(b, b_at + WIDE * p), a_at + p * down
        c0 += broadcast_wide(a, first) * row
        c1 += broadcast_wide(a, first + across) * row
        c2 += broadcast_wide(a, first + 2 * across) * row
        c3 += broadcast_wide(a, first + 3 * across) * row
        c4 += broadcast_wide(a, first + 4 * across) * row
        c5 += broadcast_wide(a, first + 5 * across) * row
        c6 += broadcast_wide(a, first + 6 * across) * row
        c7 += broadcast_wide(a, first + 7 * across) * row
    for r, sums in enumerate((c0, c1, c2, c3, c4, c5, c6, c7)):
        store(out, at + WIDE * r, load_wide(out, at + WIDE * r) - sums)


@compiled()
def forward_tile(factor: Array, row: int, b: Array, panel: int) -> None:
    """Eight rows of U⁻ᵀb in one panel, from `row` on, given those before them."""
    column, at = row * factor.shape[1], panel * b.shape[1] * WIDE
    subtract_tile(b, at + WIDE * row, factor, column, 1, WIDE, b, at, row)
    column, at = column + WIDE * row, at + WIDE * row
    for r in range(WIDE):
        value = load_wide(b, at + WIDE * r)
        for p in range(r):
            value -= broadcast_wide(factor, column + WIDE * p + r) * load_wide(b, at + WIDE * p)
        store(b, at + WIDE * r, value * (1.0 / factor[row // WIDE, row + r, r]))


# Panels that are solved together, so that a large factor is read once for all of them.
_TOGETHER = 8


@compiled()
def solve_forward(factor: Array, size: int, b: Array, columns: int) -> None:
    """b ← U⁻ᵀb, in its first rows and columns."""
    for first in range(0, columns // WIDE, _TOGETHER):
        for row in range(0, size, WIDE):
            for panel in range(first, min(first + _TOGETHER, columns // WIDE)):
                forward_tile(factor, row, b, panel)


@compiled()
def solve_backward(factor: Array, size: int, b: Array, columns: int) -> None:
    """b ← U⁻¹b, in its first rows and columns."""
    for panel in range(columns // WIDE):
        start = panel * b.shape[1] * WIDE
        for row in range(size - WIDE, -1, -WIDE):
            column, at = row * factor.shape[1], start + WIDE * row
            for r in range(WIDE - 1, -1, -1):
                value, first = load_wide(b, at + WIDE * r), column + WIDE * (row + r)
                for p in range(r + 1, WIDE):
                    value -= broadcast_wide(factor, first + p) * load_wide(b, at + WIDE * p)
                store(b, at + WIDE * r, value * (1.0 / factor[row // WIDE, row + r, r]))
            for above in range(0, WIDE * row, WIDE * WIDE):
                subtract_tile(b, start + above, factor, column + above, WIDE, 1, b, at, WIDE)


@compiled()
def _diagonal_tile(a: Array, row: int) -> int:
    panel, column = row // WIDE, row * a.shape[1]
    at = column + WIDE * row
    subtract_tile(a, at, a, column, 1, WIDE, a, column, row)
    for r in range(WIDE):
        value = load_wide(a, at + WIDE * r)
        for p in range(r):
            value -= broadcast_wide(a, at + WIDE * p + r) * load_wide(a, at + WIDE * p)
        store(a, at + WIDE * r, value)
        pivot = a[panel, row + r, r]
        if not pivot > 0:
            return row + r
        store(a, at + WIDE * r, value * (1.0 / np.sqrt(pivot)))
        for p in range(r):
            a[panel, row + r, p] = 0.0
    return -1


@compiled()
def factorize(a: Array, size: int) -> int:
    """Overwrite the leading block with U. Gives the first row with no positive pivot, or −1."""
    for first in range(0, size // WIDE, _TOGETHER):
        stop = min(first + _TOGETHER, size // WIDE)
        for row in range(0, WIDE * stop, WIDE):
            failed = _diagonal_tile(a, row) if row >= WIDE * first else -1
            if failed >= 0:
                return failed
            for panel in range(max(first, row // WIDE + 1), stop):
                forward_tile(a, row, a, panel)
    return -1


@compiled()
def subtract_product(out: Array, a: Array, b: Array, rows: int, columns: int, depth: int) -> None:
    """out[:rows, :columns] −= a[:depth, :rows]ᵀ b[:depth, :columns]. `depth` may be any number."""
    for panel in range(columns // WIDE):
        at, b_at = panel * out.shape[1] * WIDE, panel * b.shape[1] * WIDE
        for row in range(0, rows, WIDE):
            subtract_tile(out, at + WIDE * row, a, row * a.shape[1], 1, WIDE, b, b_at, depth)
