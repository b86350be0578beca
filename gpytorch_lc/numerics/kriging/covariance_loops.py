"""Covariances between cells, as 8 × 8 tiles, with a cache that neighbouring tiles share.

Two cells that are clear of each other are summed over their points. Otherwise the larger is halved.
So the sites of adjacent cells are summed once, and a pair costs about the same at any density.
A pair is always summed in one way, so that the cache changes no bit of a result.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import TILE, clear, copy_tile, entry, new_block, padded, subtract_tile
from ..geometry.kdtree_loops import box_gap
from ..priors.kernel_loops import STRETCH_ENTRIES, fill_panel, point
from ..runtime.compiling import inlined, inner
from ..runtime.lanes import WIDE, Pointer, load_wide, on_stack, pointer, store
from .cell_loops import COUNT, LARGE, NAME, SITES, START, Cells, Sites

Array = np.ndarray
# 2⁶⁴ over the golden ratio, as a signed number, for Fibonacci hashing.
SCRAMBLE = -0x61C8864680B583EB
# The pairs of a bucket. Its last entry says which is the oldest, and the first bucket's is spare.
_WAYS = _SPARE = WIDE - 1
# So few kernel entries are quicker to sum than to fetch.
_FEW_ENTRIES = TILE
# Halvings of both cells of a pair, which have under 2²⁴ sites each.
_DEEPEST = 48
_FRAME_ENTRIES, _SUM_ENTRIES = 3 * _DEEPEST, TILE * _DEEPEST


class Pairs(NamedTuple):
    """A hash table. A tile's rows belong to the cell with the lower name."""

    keys: Array  # (buckets, 8)
    blocks: Array  # a tile for each of those


def new_pairs(room: float) -> Pairs:
    """Within so many bytes, if they hold one bucket."""
    buckets = 2 ** int(math.log2(max(1, room / (8 * WIDE * TILE))))
    return Pairs(np.zeros((buckets, WIDE), np.int64), new_block(TILE * buckets, WIDE))


@inlined
def _key(table: Array, a: int, b: int) -> int:
    """Zero for a pair that is not kept."""
    low, high = min(table[a, NAME], table[b, NAME]), max(table[a, NAME], table[b, NAME])
    few = (
        table[a, COUNT] * table[b, COUNT] <= _FEW_ENTRIES
        and max(table[a, LARGE], table[b, LARGE]) < 0
    )
    return 0 if few or low == 0 else (low << 31) + high


@inlined
def _bucket(keys: Array, key: int) -> int:
    return WIDE * ((key * SCRAMBLE >> 32) & (len(keys) - 1))


@inlined
def _find(keys: Array, key: int) -> int:
    first = _bucket(keys, key)
    for way in range(_WAYS if key else 0):
        if pointer(keys, first)[way] == key:
            return first + way
    return -1


@inlined
def _claim(keys: Array, key: int) -> int:
    if not key:
        return _SPARE
    ways = pointer(keys, _bucket(keys, key))
    oldest = ways[_WAYS] % _WAYS
    ways[oldest], ways[_WAYS] = key, oldest + 1
    return _bucket(keys, key) + oldest


@inlined
def _sum(sites: Sites, cells: Cells, a: int, b: int, out: Pointer) -> None:
    """Over their points, with the noise of the sites that they share."""
    table, points, basis, positions = cells.table, cells.points, cells.basis, cells.positions
    i, j, rows, columns = table[a, START], table[b, START], table[a, COUNT], table[b, COUNT]
    work, sums = on_stack(STRETCH_ENTRIES, 0.0), on_stack(STRETCH_ENTRIES, 0.0)
    whole = max(table[a, LARGE], table[b, LARGE]) < 0
    # Eight sites are their own moments.
    plain_rows, plain_columns = (
        rows == WIDE and table[a, LARGE] < 0,
        columns == WIDE and table[b, LARGE] < 0,
    )
    halfway, count = out if plain_rows else sums, padded(rows)
    if plain_columns:
        fill_panel(sites.terms, points, i, i + count, point(points, j, 0), halfway)
    else:
        clear(halfway, count)
        for own in range(j, j + columns, WIDE):
            fill_panel(sites.terms, points, i, i + count, point(points, own, 0), work)
            for at in range(0, WIDE * count, TILE):
                weights = entry(basis, 0, own)
                subtract_tile(pointer(halfway, at), pointer(work, at), WIDE, 1, weights, WIDE)
    if not plain_rows:
        clear(out, WIDE)
        subtract_tile(out, entry(basis, 0, i), 1, WIDE, sums, count)
    last_i, last_j = i + rows - 1, j + columns - 1
    if not whole or min(positions[last_i], positions[last_j]) < max(positions[i], positions[j], 0):
        return
    while i <= last_i and j <= last_j:
        here, there = positions[i], positions[j]
        if here == there:
            noise = sites.noise[sites.tree.rows[here]] * load_wide(basis, WIDE * j)
            for r in range(WIDE):
                store(out, WIDE * r, load_wide(out, WIDE * r) + basis[0, i, r] * noise)
        i, j = i + (here <= there), j + (there <= here)


@inlined
def _to_halve(cells: Cells, a: int, b: int) -> int:
    """The cell whose proxies will not do, the larger if both, or else zero."""
    if cells.clearance[a] == cells.clearance[b] == 0:
        return 0
    gap, table = box_gap(cells.boxes, a, cells.boxes[b]), cells.table
    if gap < min(cells.clearance[a], cells.clearance[b]):
        first = table[a, SITES] - table[b, SITES] or table[b, NAME] - table[a, NAME]
        return a if first > 0 else b
    return a if gap < cells.clearance[a] else b if gap < cells.clearance[b] else 0


@inner
def _make(sites: Sites, cells: Cells, pairs: Pairs, a: int, b: int) -> int:
    """The place of a tile that is not in the cache. It works through the halves depth first.

    A frame is a cell that is being halved, the other cell, and how many halves are done.
    """
    frames, sums, part = (
        on_stack(_FRAME_ENTRIES, 0),
        on_stack(_SUM_ENTRIES, 0.0),
        on_stack(TILE, 0.0),
    )
    table, depth, found = cells.table, -1, -1
    while True:
        whole = _to_halve(cells, a, b) if found < 0 else 0
        if whole:
            depth += 1
            frames[3 * depth], frames[3 * depth + 1], frames[3 * depth + 2] = (
                whole,
                a + b - whole,
                0,
            )
            clear(pointer(sums, TILE * depth), WIDE)
        elif found < 0:
            found = _claim(pairs.keys, _key(table, a, b))
            low, high = (b, a) if table[a, NAME] > table[b, NAME] else (a, b)
            _sum(sites, cells, low, high, entry(pairs.blocks, 0, WIDE * found))
        if depth < 0:
            return found
        frame, total = pointer(frames, 3 * depth), pointer(sums, TILE * depth)
        name, b = table[frame[0], NAME], frame[1]
        if not whole:
            copy_tile(
                entry(pairs.blocks, 0, WIDE * found), part, 2 * name + frame[2] > table[b, NAME]
            )
            transfer = entry(cells.transfers, table[frame[0], LARGE], WIDE * frame[2])
            subtract_tile(total, transfer, 1, WIDE, part, WIDE)
            frame[2] += 1
        if frame[2] < 2:
            a = cells.slots[2 * name + frame[2]]
            found = _find(pairs.keys, _key(table, a, b))
        else:
            found, depth = _claim(pairs.keys, _key(table, frame[0], b)), depth - 1
            copy_tile(total, entry(pairs.blocks, 0, WIDE * found), name > table[b, NAME])


@inlined
def kept(sites: Sites, cells: Cells, pairs: Pairs, a: int, b: int) -> tuple[Pointer, bool]:
    """The covariance of the cells in two slots, until the next call, and whether it is turned."""
    table, nodes = cells.table, len(sites.tree.boxes)
    if (
        a != b
        and table[a, SITES] == table[b, SITES] == WIDE
        and max(table[a, NAME], table[b, NAME]) < nodes
    ):
        first, second, out = table[a, START], table[b, START], entry(pairs.blocks, 0, WIDE * _SPARE)
        if cells.positions[first] != cells.positions[second]:  # Two leaves, which share no site.
            fill_panel(
                sites.terms, cells.points, first, first + WIDE, point(cells.points, second, 0), out
            )
            return out, False
    found = _find(pairs.keys, _key(table, a, b))
    if found < 0:
        found = _make(sites, cells, pairs, a, b)
    return entry(pairs.blocks, 0, WIDE * found), table[a, NAME] > table[b, NAME]


@inlined
def covariance(sites: Sites, cells: Cells, pairs: Pairs, a: int, b: int, out: Pointer) -> None:
    block, turned = kept(sites, cells, pairs, a, b)
    copy_tile(block, out, turned)
