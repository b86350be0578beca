"""Cholesky factors, solves and products of small blocks, on one thread and callable from loops.

A library's threads and packing cost more than they save below a few thousand rows, and many such
blocks run best side by side, one to a core. Importing this module loads numba.

A block is held in panels of eight columns: entry (i, j) is block[j // 8, i, j % 8]. Every size
here is a multiple of eight, so pad a covariance with an identity. A factor is the upper triangular
U with UᵀU = A. Only the upper triangle of A matters, but its 8 × 8 diagonal tiles must be finite.
"""

import math

import numpy as np

from ..runtime.compiling import CPU_FEATURES, compiled, inlined, inner, lean
from ..runtime.lanes import (
    WIDE,
    Pointer,
    aligned,
    broadcast_wide,
    lane,
    load_wide,
    on_stack,
    pointer,
    splat_wide,
    store,
)

Array = np.ndarray
TILE = WIDE * WIDE
# The sums of eight rows would fill every register of AVX2 or NEON, and spill to the stack.
_ROWS_IN_REGISTERS = WIDE if "+avx512f" in CPU_FEATURES else WIDE // 2


@lean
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


@inlined
def subtract_tile(out: Pointer, a: Pointer, across: int, down: int, b: Pointer, depth: int) -> None:
    """The kernel of all that follows: for r < 8 and each lane, subtract from out[8r] the sum over
    p < depth of a[r · across + p · down] · b[8p]."""
    subtract_rows(out, a, across, down, b, depth, _ROWS_IN_REGISTERS)


@inlined
def subtract_rows(
    out: Pointer, a: Pointer, across: int, down: int, b: Pointer, depth: int, rows: int
) -> None:
    """`subtract_tile`, four or eight rows at a time. Both give the same bits."""
    for top in range(0, WIDE, rows):
        c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = splat_wide(0.0)
        for p in range(depth):
            row, first = load_wide(b, WIDE * p), top * across + p * down
            c0 += broadcast_wide(a, first) * row
            c1 += broadcast_wide(a, first + across) * row
            c2 += broadcast_wide(a, first + 2 * across) * row
            c3 += broadcast_wide(a, first + 3 * across) * row
            if rows > 4:
                c4 += broadcast_wide(a, first + 4 * across) * row
                c5 += broadcast_wide(a, first + 5 * across) * row
                c6 += broadcast_wide(a, first + 6 * across) * row
                c7 += broadcast_wide(a, first + 7 * across) * row
        sums, part = (c0, c1, c2, c3, c4, c5, c6, c7), pointer(out, WIDE * top)
        for r in range(rows):
            store(part, WIDE * r, load_wide(part, WIDE * r) - sums[r])


@inner
def entry(block: Array, panel: int, row: int) -> Pointer:
    """Where a row of a panel starts."""
    return pointer(block, WIDE * (panel * block.shape[1] + row))


@inner
def forward_tile(factor: Array, row: int, b: Array, panel: int) -> None:
    """Eight rows of U⁻ᵀb in one panel, from `row` on, given those before them."""
    out, corner = entry(b, panel, row), entry(factor, row // WIDE, row)
    subtract_tile(out, entry(factor, row // WIDE, 0), 1, WIDE, entry(b, panel, 0), row)
    for r in range(WIDE):
        value = load_wide(out, WIDE * r)
        for p in range(r):
            value -= broadcast_wide(corner, WIDE * p + r) * load_wide(out, WIDE * p)
        store(out, WIDE * r, value * (1.0 / corner[WIDE * r + r]))


# Panels that are solved together, so that a large factor is read once for all of them.
_TOGETHER = 8


@lean
def solve_forward(factor: Array, size: int, b: Array, columns: int) -> None:
    """b ← U⁻ᵀb, in its first rows and columns."""
    for first in range(0, columns // WIDE, _TOGETHER):
        for row in range(0, size, WIDE):
            for panel in range(first, min(first + _TOGETHER, columns // WIDE)):
                forward_tile(factor, row, b, panel)


@lean
def solve_backward(factor: Array, size: int, b: Array, columns: int) -> None:
    """b ← U⁻¹b, in its first rows and columns."""
    for panel in range(columns // WIDE):
        for row in range(size - WIDE, -1, -WIDE):
            out, corner = entry(b, panel, row), entry(factor, row // WIDE, row)
            for r in range(WIDE - 1, -1, -1):
                value = load_wide(out, WIDE * r)
                for p in range(r + 1, WIDE):
                    value -= broadcast_wide(corner, WIDE * r + p) * load_wide(out, WIDE * p)
                store(out, WIDE * r, value * (1.0 / corner[WIDE * r + r]))
            for above in range(0, row, WIDE):
                column = entry(factor, row // WIDE, above)
                subtract_tile(entry(b, panel, above), column, WIDE, 1, out, WIDE)


@inner
def diagonal_tile(a: Array, row: int, redundant: float, least: float) -> int:
    """The 8 × 8 tile of U from `row`, given the rows above. Gives the first bad row, or −1.

    A row is bad if it keeps no more than the share `redundant` of its variance, plus `least`.
    It gets an infinite pivot, and so counts for nothing, as if its variable had been left out.
    """
    corner, column, failed = entry(a, row // WIDE, row), entry(a, row // WIDE, 0), -1
    floors = on_stack(WIDE, 0.0)
    for r in range(WIDE):
        floors[r] = redundant * corner[WIDE * r + r] + least
    subtract_tile(corner, column, 1, WIDE, column, row)
    for r in range(WIDE):
        value = load_wide(corner, WIDE * r)
        for p in range(r):
            value -= broadcast_wide(corner, WIDE * p + r) * load_wide(corner, WIDE * p)
        pivot = lane(value, r)
        if pivot > floors[r] and pivot > 0:
            store(corner, WIDE * r, value * (1.0 / math.sqrt(pivot)))
            for p in range(r):
                corner[WIDE * r + p] = 0.0
        else:
            store(corner, WIDE * r, splat_wide(0.0))
            corner[WIDE * r + r], failed = np.inf, row + r if failed < 0 else failed
    return failed


@lean
def factorize(a: Array, size: int, redundant: float = 0.0) -> int:
    """Overwrite the leading block with U. Gives the first bad row of `diagonal_tile`, or −1."""
    failed = -1
    for first in range(0, size // WIDE, _TOGETHER):
        stop = min(first + _TOGETHER, size // WIDE)
        for row in range(0, WIDE * stop, WIDE):
            bad = diagonal_tile(a, row, redundant, 0.0) if row >= WIDE * first else -1
            failed = bad if failed < 0 else failed
            for panel in range(max(first, row // WIDE + 1), stop):
                forward_tile(a, row, a, panel)
    return failed


@lean
def subtract_product(out: Array, a: Array, b: Array, rows: int, columns: int, depth: int) -> None:
    """out[:rows, :columns] −= a[:depth, :rows]ᵀ b[:depth, :columns]. `depth` may be any number."""
    for panel in range(columns // WIDE):
        for row in range(0, rows, WIDE):
            left, right = entry(a, row // WIDE, 0), entry(b, panel, 0)
            subtract_tile(entry(out, panel, row), left, 1, WIDE, right, depth)


@inner
def clear(out: Pointer, rows: int) -> None:
    for at in range(0, WIDE * rows, WIDE):
        store(out, at, splat_wide(0.0))


@inner
def copy_rows(source: Pointer, out: Pointer, rows: int) -> None:
    for at in range(0, WIDE * rows, WIDE):
        store(out, at, load_wide(source, at))


@inner
def copy_tile(source: Pointer, out: Pointer, turned: bool) -> None:
    """Transposed if `turned`."""
    for i in range(TILE if turned else 0):
        out[i] = source[i % WIDE * WIDE + i // WIDE]
    copy_rows(source, out, 0 if turned else WIDE)
