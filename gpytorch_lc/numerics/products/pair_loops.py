"""Compiled loops over close pairs of points: counting, listing and summing them."""

import numpy as np
from numba import njit

from .lanes import load, multiply_add, splat, store
from .mixture import PIECE_BITS

Array = np.ndarray
_LOCAL_BITS = 52 - PIECE_BITS


@njit(cache=True, nogil=True)
def morton_keys(z: Array, origin: Array, stretch: float, tag: int) -> Array:
    """The interleaved bits of the cells floor((z − origin) · stretch), then one bit for `tag`."""
    dim = z.shape[1]
    spaced = np.zeros(256, np.int64)
    for byte in range(256):
        for bit in range(8):
            spaced[byte] |= (byte >> bit & 1) << bit * dim
    keys = np.empty(len(z), np.int64)
    for i in range(len(z)):
        key = tag
        for axis in range(dim):
            cell, shift = int((z[i, axis] - origin[axis]) * stretch), axis + 1
            while cell:
                key |= spaced[cell & 255] << shift
                cell, shift = cell >> 8, shift + 8 * dim
        keys[i] = key
    return keys


@njit(cache=True, nogil=True)
def cell_statistics(keys: Array, dim: int, depth: int, square: bool, crowd: int) -> Array:
    """For each level of the tree of sorted keys, from the root: the pairs that share a cell, those
    in cells of under `crowd` points, the points in the other cells, and the number of those."""
    result = np.zeros((4, depth + 1))
    opened, sources_before = np.zeros(depth + 1, np.int64), np.zeros(depth + 1, np.int64)
    shared = sources = 0
    for i in range(len(keys)):
        difference = keys[i] ^ keys[i + 1] if i + 1 < len(keys) else -1
        while shared <= depth and difference >> 1 + dim * (depth - shared) == 0:
            opened[shared], sources_before[shared] = i, sources
            shared += 1
        sources += keys[i] & 1
        while shared > 0 and difference >> 1 + dim * (depth - shared + 1) != 0:
            shared -= 1
            points, tagged = i + 1 - opened[shared], sources - sources_before[shared]
            pairs = points * (points - 1.0) if square else tagged * float(points - tagged)
            result[0, shared] += pairs
            if points < crowd:
                result[1, shared] += pairs
            else:
                result[2, shared] += points
                result[3, shared] += 1
    if square:
        result[:2] += len(keys)
    return result


@njit(cache=True, nogil=True, inline="always")
def _advance(keys: Array, key: int, offsets: Array, cursors: Array) -> None:
    for end in range(len(offsets)):
        cursor = cursors[end]
        while cursor < len(keys) and keys[np.uint64(cursor)] < key + offsets[end]:
            cursor += 1
        cursors[end] = cursor


@njit(cache=True, nogil=True)
def count_candidates(keys1: Array, keys2: Array, offsets: Array, cursors: Array) -> Array:
    """The running total of sources with keys in [key + offsets[2s], key + offsets[2s + 1])."""
    totals = np.zeros(len(keys1) + 1, np.int64)
    for i in range(len(keys1)):
        _advance(keys2, keys1[i], offsets, cursors)
        totals[i + 1] = totals[i]
        for end in range(0, len(offsets), 2):
            totals[i + 1] += cursors[end + 1] - cursors[end]
    return totals


@njit(cache=True, nogil=True, error_model="numpy")
def list_pairs(
    keys1: Array,
    z1: Array,
    scales1: Array,
    keys2: Array,
    z2: Array,
    scales2: Array,
    offsets: Array,
    cursors: Array,
    limit: float,
    starts: Array,
    indices: Array,
    squared: Array,
) -> None:
    """Write the candidates whose squared distance, over s² if there are scales, is under `limit`,
    as sparse rows. The points are (n, 3)."""
    count, one = np.uint64(0), np.uint64(1)
    starts[0] = 0
    for i in range(len(keys1)):
        _advance(keys2, keys1[i], offsets, cursors)
        a, b, c = z1[i, 0], z1[i, 1], z1[i, 2]
        for end in range(0, len(offsets), 2):
            for j in range(np.uint64(cursors[end]), np.uint64(cursors[end + 1])):
                distance = (a - z2[j, 0]) ** 2 + (b - z2[j, 1]) ** 2 + (c - z2[j, 2]) ** 2
                if len(scales2):
                    distance /= 0.5 * (scales1[i] ** 2 + scales2[j] ** 2)
                # Write always and advance sometimes: a branch here would be unpredictable.
                indices[count], squared[count] = j, distance
                count += one * np.uint64(distance < limit)
        starts[i + 1] = count


@njit(cache=True, nogil=True, fastmath={"contract"})
def look_up(bits: Array, table: Array, first_piece: int) -> Array:
    """A `Mixture.table` at the squared distances that have these bit patterns."""
    values = np.empty(len(bits))
    for i in range(len(bits)):
        piece = np.uint64(max(0, (bits[i] >> _LOCAL_BITS) - first_piece))
        local = (bits[i] & (1 << _LOCAL_BITS) - 1) * 0.5**_LOCAL_BITS - 0.5
        value = table[piece, 0]
        for power in range(1, 8):
            value = value * local + table[piece, power]
        values[i] = value
    return values


@njit(cache=True, nogil=True, error_model="numpy")
def scale_by_overlap(
    starts: Array, indices: Array, scales1: Array, scales2: Array, dim: int, values: Array
) -> None:
    """values *= (ℓℓ'/s²)^(dim/2), for dim up to 3."""
    for i in range(len(starts) - 1):
        for pair in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            a, b = scales1[i], scales2[indices[pair]]
            overlap = 2 * (a * b) / (a * a + b * b)
            values[pair] *= (np.sqrt(overlap) if dim != 2 else 1.0) * (overlap if dim > 1 else 1.0)


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def add_product(starts: Array, indices: Array, values: Array, rhs: Array, result: Array) -> None:
    """result += sparse rows · rhs, for one column or a multiple of four."""
    columns = rhs.shape[1]
    flat = rhs.reshape(-1)
    for i in range(len(starts) - 1):
        low, high = np.uint64(starts[i]), np.uint64(starts[i + 1])
        if columns == 1:
            value = 0.0
            for pair in range(low, high):
                value += values[pair] * flat[indices[pair]]
            result[i, 0] += value
            continue
        column = 0
        while column + 12 <= columns:
            at = i * columns + column
            a, b, c = load(result, at), load(result, at + 4), load(result, at + 8)
            for pair in range(low, high):
                weight, source = splat(values[pair]), indices[pair] * columns + column
                a = multiply_add(weight, load(rhs, source), a)
                b = multiply_add(weight, load(rhs, source + 4), b)
                c = multiply_add(weight, load(rhs, source + 8), c)
            store(result, at, a)
            store(result, at + 4, b)
            store(result, at + 8, c)
            column += 12
        while column < columns:
            a = load(result, i * columns + column)
            for pair in range(low, high):
                source = indices[pair] * columns + column
                a = multiply_add(splat(values[pair]), load(rhs, source), a)
            store(result, i * columns + column, a)
            column += 4
