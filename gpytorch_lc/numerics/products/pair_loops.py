"""Compiled loops over close pairs of points: counting, listing and summing them."""

import numpy as np

from ..runtime.compiling import compiled, inlined
from ..runtime.lanes import load, multiply_add, pointer, splat, store, total
from .mixture import PIECE_BITS

Array = np.ndarray
_LOCAL_BITS = 52 - PIECE_BITS


@compiled()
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


@compiled()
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
    for level in range(depth + 1 if square else 0):
        result[0, level] += len(keys)
        result[1, level] += len(keys)
    return result


@inlined
def _advance(keys: Array, key: int, offsets: Array, cursors: Array) -> None:
    for end in range(len(offsets)):
        # Gallop and then bisect, as the targets may be far fewer than the sources.
        cursor, step, wanted = cursors[end], 1, key + offsets[end]
        while cursor + step <= len(keys) and keys[np.uint64(cursor + step - 1)] < wanted:
            cursor, step = cursor + step, 2 * step
        while step > 1:
            step //= 2
            if cursor + step <= len(keys) and keys[np.uint64(cursor + step - 1)] < wanted:
                cursor += step
        cursors[end] = cursor


@compiled()
def count_candidates(keys1: Array, keys2: Array, offsets: Array, cursors: Array) -> Array:
    """The running total of sources with keys in [key + offsets[2s], key + offsets[2s + 1])."""
    totals = np.zeros(len(keys1) + 1, np.int64)
    for i in range(len(keys1)):
        _advance(keys2, keys1[i], offsets, cursors)
        totals[i + 1] = totals[i]
        for end in range(0, len(offsets), 2):
            totals[i + 1] += cursors[end + 1] - cursors[end]
    return totals


@compiled(error_model="numpy")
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
    as sparse rows. The points are (n, 4)."""
    count, one = np.uint64(0), np.uint64(1)
    starts[0] = 0
    for i in range(len(keys1)):
        _advance(keys2, keys1[i], offsets, cursors)
        own = load(z1, 4 * i)
        for end in range(0, len(offsets), 2):
            for j in range(np.uint64(cursors[end]), np.uint64(cursors[end + 1])):
                gaps = own - load(z2, 4 * np.int64(j))
                distance = total(gaps * gaps)
                if len(scales2):
                    distance /= 0.5 * (scales1[i] ** 2 + scales2[j] ** 2)
                # Write always and advance sometimes: a branch here would be unpredictable.
                indices[count], squared[count] = j, distance
                count += one * np.uint64(distance < limit)
        starts[i + 1] = count


@compiled(fastmath={"contract"})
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


# T_0 to T_3 and T_−4 to T_−1, in falling powers.
_CHEBYSHEV = np.array(
    [
        [0.0, 0, 0, 0, 8, 0, 0, 0],
        [0, 0, 0, 4, 0, 4, 0, 0],
        [0, 0, 2, 0, -8, 0, 2, 0],
        [0, 1, 0, -3, 0, -3, 0, 1],
        [1, 0, -1, 0, 1, 0, -1, 0],
    ]
)


@compiled(fastmath={"contract"})
def look_up_varying(
    starts: Array,
    indices: Array,
    bits: Array,
    scales1: Array,
    scales2: Array,
    scales: tuple[float, float],
    table: Array,
    first_piece: int,
) -> Array:
    """`VaryingMixture.tables` at each pair's squared distance and mean square lengthscale."""
    values, terms, start = np.empty(len(bits)), table.shape[2], _CHEBYSHEV.copy()
    unit, slope = 0.5 / (scales[0] * scales[1]), 1 / np.log(scales[1] / scales[0])
    for i in range(len(starts) - 1):
        for pair in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            values[pair] = slope * np.log(unit * (scales1[i] ** 2 + scales2[indices[pair]] ** 2))
    for pair in range(len(bits)):
        level = values[pair]
        piece = max(0, (bits[pair] >> _LOCAL_BITS) - first_piece)
        local = splat((bits[pair] & (1 << _LOCAL_BITS) - 1) * 0.5**_LOCAL_BITS - 0.5)
        current = previous = sums = splat(0.0)
        for power in range(5):
            current = multiply_add(current, splat(level), load(start, 8 * power))
            previous = multiply_add(previous, splat(level), load(start, 8 * power + 4))
        # T_(j+4) = 2 T_4 T_j − T_(j−4)
        step = splat(16 * level * level * (level * level - 1) + 2)
        for term in range(0, terms, 4):
            value = load(table, 8 * piece * terms + term)
            for power in range(1, 8):
                value = multiply_add(value, local, load(table, (8 * piece + power) * terms + term))
            sums = multiply_add(value, current, sums)
            negated = multiply_add(splat(-1.0), previous, splat(0.0))
            current, previous = multiply_add(step, current, negated), current
        values[pair] = total(sums)
    return values


@compiled(error_model="numpy")
def scale_by_overlap(
    starts: Array, indices: Array, scales1: Array, scales2: Array, dim: int, values: Array
) -> None:
    """values *= (ℓℓ'/s²)^(dim/2), for dim up to 3."""
    for i in range(len(starts) - 1):
        for pair in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            a, b = scales1[i], scales2[indices[pair]]
            overlap = 2 * (a * b) / (a * a + b * b)
            values[pair] *= (np.sqrt(overlap) if dim != 2 else 1.0) * (overlap if dim > 1 else 1.0)


@compiled(fastmath={"contract", "reassoc"})
def sparse_product(starts: Array, indices: Array, values: Array, rhs: Array, result: Array) -> None:
    """result = sparse rows · rhs, for one column or a multiple of four."""
    columns = rhs.shape[1]
    flat = pointer(rhs, 0)
    for i in range(len(starts) - 1):
        low, high = np.uint64(starts[i]), np.uint64(starts[i + 1])
        if columns == 1:
            value = 0.0
            for pair in range(low, high):
                value += values[pair] * flat[indices[pair]]
            result[i, 0] = value
            continue
        for column in range(0, columns, 20):
            left = columns - column
            a = b = c = d = e = splat(0.0)
            for pair in range(low, high):
                weight, source = splat(values[pair]), indices[pair] * columns + column
                a = multiply_add(weight, load(rhs, source), a)
                if left > 4:
                    b = multiply_add(weight, load(rhs, source + 4), b)
                if left > 8:
                    c = multiply_add(weight, load(rhs, source + 8), c)
                if left > 12:
                    d = multiply_add(weight, load(rhs, source + 12), d)
                if left > 16:
                    e = multiply_add(weight, load(rhs, source + 16), e)
            sums = a, b, c, d, e
            for part in range(min(5, left // 4)):
                store(result, i * columns + column + 4 * part, sums[part])
