"""A tile's conditioning set, which grows by units of eight numbers.

A unit is eight sites, a cell's moments, or a mix of several cells' moments. It adds eight columns
to a Cholesky factor. Blocks are in the layout of `dense.block_loops`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import (
    TILE,
    clear,
    copy_rows,
    diagonal_tile,
    entry,
    forward_tile,
    new_block,
    padded,
    subtract_tile,
)
from ..geometry.kdtree_loops import box_gap
from ..priors.kernel_loops import fill_panel, place, point
from ..runtime.compiling import inner, lean
from ..runtime.lanes import WIDE, aligned, load_wide, on_stack, pointer, store
from .cell_loops import (
    COUNT,
    LARGE,
    START,
    Cells,
    Sites,
    add_simulated,
    cell_of,
    diameter,
    start_tile,
)
from .covariance_loops import Pairs, covariance
from .polynomial_loops import fill_identity
from .search_loops import Queue, new_queue, next_nearest, open_node, pop, span

Array = np.ndarray
# The share of its variance below which what is left of an observation may be rounding.
REDUNDANT = 3e-14
# A pooled tile ends at this multiple of its reach.
_FARTHEST = 1.2
# The kinds of `Shape`: the nearest sites, the nearest cells' moments, and selected averages.
NEAR, POOLED, SELECTED = range(3)
# The cells that a selected unit mixes. Tuned on `benchmarks.layouts`.
LISTED = 4
# Units that are added together, so that a large factor is read once for all of them.
_TOGETHER = 8
# Halvings of a cell.
_DEEPEST = 32
_MIX_ENTRIES = TILE * _DEEPEST


class Shape(NamedTuple):
    """How tiles are cut and filled.

    Attributes:
        sites: How many sites a typical tile should reach, unless `reach` says how far.
        share: A tile's half-diagonal, as a share of that reach.
        most_units: Where a tile stops growing.
        most_sites: Likewise.
        reach: Of a pooled tile, which takes no cell that is much farther away.
        coarsest: The most that a cell may have: in a pooled tile of Σ 1/noise · width^`order`,
            and in a selected one of sites.
        grading: How many times more it may have at the tile's reach.
        care: How many times more finely a selection searches, and so how long it goes on.
        time: The axis of time in a product of space and time, which changes what is near.
        listed: The cells that a selected unit mixes.
        seeds: The most leaves beside its box that a selection starts with.
        opening: If any, a pooled tile has no `reach`, and takes the cells whose diameters are
            under so many times their gaps.
    """

    kind: int
    sites: int
    share: float
    most_units: int
    most_sites: int
    reach: float = 0.0
    order: float = 0.0
    coarsest: float = 0.0
    grading: float = 0.0
    care: int = 1
    time: int = -1
    listed: int = LISTED
    seeds: int = 0
    opening: float = 0.0


class Tile(NamedTuple):
    """A unit's points are those that stand for its sites from the tile's box, in whole panels."""

    rows: Array  # of the points
    points: Array  # their features, in panels
    basis: Array  # (1, points, 8): minus each one's weights in its unit
    starts: Array  # each unit's first point
    plain: Array  # whether a unit is eight sites, which need no weights
    sources: Array  # (units, listed): the names of the cells that each mixes, and then zeros
    mixes: Array  # (units, 8 listed, 8): minus their moments' weights in it
    factor: Array
    whitened: Array  # the simulated data
    size: Array  # (1,): the units
    queue: Queue


def new_tile(sites: Sites, shape: Shape) -> Tile:
    count, units, width = padded(shape.most_sites), shape.most_units, sites.features.shape[1]
    listed = (0, 1, LISTED)[shape.kind]
    return Tile(
        np.empty(count, np.int64),
        aligned(count * width).reshape(-1, width, WIDE),
        new_block(count, WIDE),
        np.zeros(units + 1, np.int64),
        np.zeros(units, bool),
        np.zeros((units, listed), np.int64),
        new_block(WIDE * listed, WIDE * units),
        new_block(WIDE * units, WIDE * units),
        new_block(WIDE * units, sites.simulated.shape[1]),
        np.zeros(1, np.int64),
        new_queue(sites.tree, WIDE * units, shape.time),
    )


def trimmed(tile: Tile) -> Tile:
    """A compact copy, which cannot grow."""
    units = int(tile.size[0])
    count, size = int(tile.starts[units]), WIDE * units
    return Tile(
        tile.rows[:count].copy(),
        tile.points[: count // WIDE].copy(),
        tile.basis[:, : 0 if tile.plain[:units].all() else count].copy(),
        tile.starts[: units + 1].copy(),
        tile.plain[:units].copy(),
        tile.sources[:units].copy(),
        tile.mixes[:units].copy(),
        tile.factor[:units, :size].copy(),
        tile.whitened[:, :size].copy(),
        np.array([units]),
        Queue(np.empty(0), np.empty(0, np.int64), np.zeros(1, np.int64)),
    )


@inner
def _add_sites(sites: Sites, tile: Tile, box: Array) -> bool:
    """Add the next nearest sites as a unit, if there are any and room for them."""
    unit, factor, basis = tile.size[0], tile.factor, tile.basis
    row = WIDE * unit
    if unit == len(tile.plain) or not tile.queue.size[0]:
        return False
    count = next_nearest(sites.tree, tile.queue, box, tile.rows[row : row + WIDE])
    if count == 0:
        return False
    for i in range(WIDE):
        tile.rows[row + i] = sites.tree.rows[tile.rows[row + i]] if i < count else tile.rows[row]
        place(sites.features, tile.rows[row + i], point(tile.points, row + i, 0))
    column, corner = entry(factor, unit, 0), entry(factor, unit, row)
    fill_panel(sites.terms, tile.points, 0, row + WIDE, point(tile.points, row, 0), column)
    fill_identity(entry(basis, 0, row))
    for i in range(WIDE):
        corner[WIDE * i + i] += sites.noise[tile.rows[row + i]]
        if i >= count:  # With no variance, it counts for nothing.
            corner[WIDE * i + i] = basis[0, row + i, i] = 0.0
        for group in range(len(tile.whitened)):
            at = tile.rows[row + i] * sites.simulated.shape[1] + WIDE * group
            store(entry(tile.whitened, group, row + i), 0, load_wide(sites.simulated, at))
    tile.starts[unit + 1], tile.plain[unit] = row + WIDE, count == WIDE
    tile.size[0] += 1
    return True


@inner
def eliminate(tile: Tile, first: int, whitened: int, least: float) -> None:
    """Factor the units from `first` on, given their covariances with all. Those with the first
    `whitened` units are done already. A number with a variance under `least` is left out."""
    factor = tile.factor
    for unit in range(whitened, tile.size[0]):
        if unit >= first:
            diagonal_tile(factor, WIDE * unit, REDUNDANT, least)
            for group in range(len(tile.whitened)):
                forward_tile(factor, WIDE * unit, tile.whitened, group)
        for later in range(max(first, unit + 1), tile.size[0]):
            forward_tile(factor, WIDE * unit, factor, later)


@inner
def extend(
    sites: Sites, cells: Cells, pairs: Pairs, tile: Tile, box: Array, shape: Shape, points: float
) -> bool:
    """Add a few of the nearest units, up to so many points in all. Says if there were any."""
    first, more = tile.size[0], tile.queue.size[0] > 0
    while more and tile.size[0] < first + _TOGETHER:
        if shape.kind == NEAR:
            more = _add_sites(sites, tile, box)
        else:
            more = _add_cell(sites, cells, pairs, tile, box, shape)
        more &= tile.starts[tile.size[0]] < points
    if tile.size[0] > first:
        eliminate(tile, first, 0, 0.0)
    return tile.size[0] > first


@inner
def _may_pool(sites: Sites, node: int, gap: float, shape: Shape) -> bool:
    """Whether the kriging weights, at this distance from the tile, are smooth enough in a node."""
    box, (start, stop) = sites.tree.boxes[node], span(sites.tree, node)
    if shape.opening:
        smooth = diameter(box) < shape.opening * gap
    else:
        coarseness = sites.precisions[node] * (diameter(box) / math.sqrt(len(box))) ** shape.order
        smooth = coarseness <= shape.coarsest * shape.grading ** (gap / shape.reach)
    return stop - start <= WIDE or (smooth and stop - start <= shape.most_sites // 4)


@inner
def _add_cell(
    sites: Sites, cells: Cells, pairs: Pairs, tile: Tile, box: Array, shape: Shape
) -> bool:
    """Add the next nearest cell that may be pooled, if there is one and room for it."""
    queue, unit, node = tile.queue, tile.size[0], 0
    farthest = np.inf if shape.opening else (_FARTHEST * shape.reach) ** 2
    while queue.size[0] and queue.keys[0] <= farthest and not node:
        gap, node = math.sqrt(queue.keys[0]), pop(queue)
        if not _may_pool(sites, node, gap, shape):
            open_node(sites.tree, queue, node, box)
            node = 0
    slot = cell_of(sites, cells, node) if node and unit < len(tile.plain) else 0
    if not slot:
        queue.size[0] = 0
        return False
    tile.sources[unit, 0] = node
    fill_identity(entry(tile.mixes, unit, 0))
    for earlier in range(unit + 1):
        other, out = (
            cells.slots[tile.sources[earlier, 0]],
            entry(tile.factor, unit, WIDE * earlier),
        )
        covariance(sites, cells, pairs, other, slot, out)
    add_mix(sites, cells, tile, box)
    tile.plain[unit] = cells.table[slot, COUNT] == WIDE and cells.table[slot, LARGE] < 0
    return True


@inner
def add_mix(sites: Sites, cells: Cells, tile: Tile, box: Array) -> None:
    """Add the unit whose sources, mix and covariances are set."""
    unit = tile.size[0]
    for group in range(len(tile.whitened)):
        out = entry(tile.whitened, group, WIDE * unit)
        clear(out, WIDE)
        for i in range(tile.sources.shape[1]):
            if tile.sources[unit, i]:
                slot, mix = (
                    cells.slots[tile.sources[unit, i]],
                    entry(tile.mixes, unit, WIDE * i),
                )
                add_simulated(sites, cells, slot, WIDE * group, mix, out)
    _list_points(sites, cells, tile, unit, box)
    tile.plain[unit] = False
    tile.size[0] += 1


@inner
def _list_points(sites: Sites, cells: Cells, tile: Tile, unit: int, box: Array) -> None:
    """Halve a unit's cells until their proxies serve in the box."""
    names, mixes, mix = on_stack(_DEEPEST, 0), on_stack(_MIX_ENTRIES, 0.0), on_stack(TILE, 0.0)
    at, waiting = tile.starts[unit], 0
    while waiting < tile.sources.shape[1] and tile.sources[unit, waiting]:
        names[waiting], waiting = tile.sources[unit, waiting], waiting + 1
    copy_rows(entry(tile.mixes, unit, 0), mixes, WIDE * waiting)
    while waiting:
        waiting -= 1
        name, slot = names[waiting], cells.slots[names[waiting]]
        copy_rows(pointer(mixes, TILE * waiting), mix, WIDE)
        if box_gap(cells.boxes, slot, box) < cells.clearance[slot]:
            for side in range(2):
                transfer = entry(cells.transfers, cells.table[slot, LARGE], WIDE * side)
                clear(pointer(mixes, TILE * waiting), WIDE)
                subtract_tile(pointer(mixes, TILE * waiting), transfer, WIDE, 1, mix, WIDE)
                names[waiting], waiting = 2 * name + side, waiting + 1
            continue
        start = cells.table[slot, START]
        for first in range(start, start + cells.table[slot, COUNT], WIDE):
            clear(entry(tile.basis, 0, at), WIDE)
            subtract_tile(
                entry(tile.basis, 0, at), entry(cells.basis, 0, first), WIDE, 1, mix, WIDE
            )
            copy_rows(
                point(cells.points, first, 0), point(tile.points, at, 0), tile.points.shape[1]
            )
            for i in range(WIDE):
                tile.rows[at + i] = sites.tree.rows[cells.positions[first + i]]
            at += WIDE
    tile.starts[unit + 1] = at


@lean
def list_sites(sites: Sites, cells: Cells, tile: Tile, everywhere: Array, afresh: bool) -> None:
    """List every unit's points again, for a box that holds all of the sites: so with no proxies.

    Unless `afresh`, the cells are those on which the tile has just grown.
    """
    for unit in range(tile.size[0]):
        if afresh:
            start_tile(cells)
            for name in tile.sources[unit]:
                if name:
                    cell_of(sites, cells, name)
        _list_points(sites, cells, tile, unit, everywhere)
