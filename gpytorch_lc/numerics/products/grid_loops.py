"""Compiled loops between points and a grid of shape (channels, cells).

`strides` has the cells of one step along each axis, of which there are up to four.
`positions` (n, d) are in cells,
and a point touches `width` cells on each axis, from the floor of its position. Each column has
`rank` channels, weighted by Chebyshev polynomials of the point's `level`. Rows of cells are read
and written in aligned fours, so the length of the last axis must be a multiple of four.
"""

import numpy as np

from ..runtime.compiling import compiled, inlined
from ..runtime.lanes import load, multiply_add, splat, store, total

Array = np.ndarray


@inlined
def _stencil(
    positions: Array, i: int, window: Array, width: int, strides: Array, along: Array, across: Array
) -> int:
    """Fill the weights across rows, and along them between zeros; return the first cell."""
    dim, first = positions.shape[1], 0
    for axis in range(dim):
        cell = int(positions[i, axis])
        first += cell * strides[axis]
        local = splat(2.0 * (positions[i, axis] - cell) - 1.0)
        a = b = c = d = splat(0.0)
        for power in range(window.shape[1]):
            at = 16 * (axis * window.shape[1] + power)
            a = multiply_add(a, local, load(window, at))
            b = multiply_add(b, local, load(window, at + 4))
            c = multiply_add(c, local, load(window, at + 8))
            d = multiply_add(d, local, load(window, at + 12))
        target, at = (across, 0) if dim == 2 and axis == 0 else (along, 4 + 20 * (dim - 1 - axis))
        store(target, at, a)
        store(target, at + 4, b)
        store(target, at + 8, c)
        store(target, at + 12, d)
    if dim >= 3:
        for row in range(width):
            for lane in range(0, width, 4):
                both = multiply_add(splat(along[44 + row]), load(along, 24 + lane), splat(0.0))
                store(across, row * width + lane, both)
    for plane in range(width - 1 if dim == 4 else -1, -1, -1):  # The first plane is read last.
        for row in range(width * width):
            across[plane * width * width + row] = along[64 + plane] * across[row]
    return first


@inlined
def _aligned(along: Array, shift: int) -> tuple:
    """The weights along a row, from `shift` cells before the point's first."""
    at = 4 - shift
    a, b, c = load(along, at), load(along, at + 4), load(along, at + 8)
    return a, b, c, load(along, at + 12), load(along, at + 16)


@compiled()
def spread(
    positions: Array,
    levels: Array,
    rank: int,
    values: Array,
    window: Array,
    width: int,
    rows: Array,
    strides: Array,
    grid: Array,
    start: int,
    stop: int,
) -> None:
    """Add the points' `values` (n, columns) to slices start:stop of the first axis in use."""
    dim, plane = positions.shape[1], grid[0].size
    along, across = np.zeros(80), np.ones(len(rows) + 16)
    per_slice = max(1, len(rows) // width)
    for i in range(len(positions)):
        low, high = 0, 1
        if dim > 1:
            cell = int(positions[i, 0])
            low, high = max(0, start - cell) * per_slice, min(width, stop - cell) * per_slice
            if low >= high:
                continue
        first = _stencil(positions, i, window, width, strides, along, across)
        level, shift = levels[i] if rank > 1 else 0.0, first & 3
        a, b, c, d, e = _aligned(along, shift)
        for column in range(values.shape[1]):
            value, previous = values[i, column], level * values[i, column]
            for channel in range(column * rank, (column + 1) * rank):
                base = channel * plane + first - shift
                for row in range(np.uint64(low), np.uint64(high)):
                    at, weight = base + rows[row], splat(value * across[row])
                    store(grid, at, multiply_add(weight, a, load(grid, at)))
                    if width + shift > 4:
                        store(grid, at + 4, multiply_add(weight, b, load(grid, at + 4)))
                    if width + shift > 8:
                        store(grid, at + 8, multiply_add(weight, c, load(grid, at + 8)))
                    if width + shift > 12:
                        store(grid, at + 12, multiply_add(weight, d, load(grid, at + 12)))
                    if width + shift > 16:
                        store(grid, at + 16, multiply_add(weight, e, load(grid, at + 16)))
                value, previous = 2.0 * level * value - previous, value


@compiled()
def gather(
    positions: Array,
    levels: Array,
    rank: int,
    slope: float,
    window: Array,
    width: int,
    rows: Array,
    strides: Array,
    grid: Array,
    result: Array,
    start: int,
    stop: int,
) -> None:
    """The transpose of `spread` for points start:stop, or `slope` times its derivative in level."""
    plane = grid[0].size
    along, across, basis = np.zeros(80), np.ones(len(rows) + 16), np.ones(rank)
    for i in range(start, stop):
        first = _stencil(positions, i, window, width, strides, along, across)
        if rank > 1:
            # T_a, or T_a' = a U_(a−1): both kinds obey one recurrence.
            value, previous = (0.0, -slope) if slope else (1.0, levels[i])
            for term in range(rank):
                basis[term] = term * value if slope else value
                value, previous = 2.0 * levels[i] * value - previous, value
        shift = first & 3
        for column in range(result.shape[1]):
            a = b = c = d = e = splat(0.0)
            for term in range(rank):
                base = (column * rank + term) * plane + first - shift
                for row in range(len(rows)):
                    at, weight = base + rows[row], splat(basis[term] * across[row])
                    a = multiply_add(weight, load(grid, at), a)
                    if width + shift > 4:
                        b = multiply_add(weight, load(grid, at + 4), b)
                    if width + shift > 8:
                        c = multiply_add(weight, load(grid, at + 8), c)
                    if width + shift > 12:
                        d = multiply_add(weight, load(grid, at + 12), d)
                    if width + shift > 16:
                        e = multiply_add(weight, load(grid, at + 16), e)
            weights = _aligned(along, shift)
            sums = multiply_add(a, weights[0], multiply_add(b, weights[1], splat(0.0)))
            sums = multiply_add(c, weights[2], multiply_add(d, weights[3], sums))
            result[i, column] = total(multiply_add(e, weights[4], sums))


@compiled(fastmath={"contract"})
def couple(matrices: Array, mirrors: Array, spectrum: Array) -> None:
    """Apply each symmetric matrix to the channels of every column, at the frequencies it serves.

    Loads run up to three entries past a row, so one spare matrix must follow those in use.
    """
    rank = matrices.shape[1]
    old, new = np.empty((2, rank)), np.empty((2, rank + 4))
    for f in range(len(mirrors)):
        for at in mirrors[f]:
            if at < 0:
                continue
            for first in range(0, len(spectrum), rank):
                for a in range(rank):
                    old[0, a] = spectrum[first + a, at].real
                    old[1, a] = spectrum[first + a, at].imag
                for lane in range(0, rank, 4):
                    real = imaginary = splat(0.0)
                    for a in range(rank):
                        row = load(matrices, (f * rank + a) * rank + lane)
                        real = multiply_add(splat(old[0, a]), row, real)
                        imaginary = multiply_add(splat(old[1, a]), row, imaginary)
                    store(new, lane, real)
                    store(new, rank + 4 + lane, imaginary)
                for a in range(rank):
                    spectrum[first + a, at] = complex(new[0, a], new[1, a])
