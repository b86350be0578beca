"""Grow a tile for linear functionals, and condition them on it.

Each functional takes a lane of a panel, as a query does in `tile_loops`.
"""

from typing import NamedTuple

import numpy as np

from ..dense.block_loops import TILE, clear, entry, new_block, subtract_product, subtract_tile
from ..priors.compiled_kernel import DIM, FIRST, Terms
from ..priors.kernel_loops import STRETCH, STRETCH_ENTRIES, fill_factor, fill_panel, place, point
from ..runtime.compiling import compiled, inner, lean
from ..runtime.lanes import (
    WIDE,
    Pointer,
    broadcast_wide,
    load_wide,
    on_stack,
    pointer,
    splat_wide,
    store,
)
from .cell_loops import Cells, Sites, start_tile
from .covariance_loops import Pairs
from .growth_loops import Shape, Tile, extend
from .search_loops import restart
from .tile_loops import Queries, sd_error, whiten_unit

Array = np.ndarray


class Readings(NamedTuple):
    """Groups of functionals, as `Functionals.in_loops` gives them."""

    terms: Terms
    sites: Array  # (n, f) features
    points: Array  # (p, f)
    coefficients: Array  # (p, width, 1) weights, or for slopes (p, width, f) directions
    starts: Array  # each group's first point, and then p
    are_slopes: bool


class Moments(NamedTuple):
    """Of the same groups."""

    exact: Array  # (groups, width, s): the exact means for the simulated data
    prior: Array  # (groups, width, width)
    scales: Array  # (groups, width)
    blocks: Array  # a result, as `prior`: the covariances given the last tile


@lean
def grow_to(
    sites: Sites,
    cells: Cells,
    pairs: Pairs,
    tile: Tile,
    box: np.ndarray,
    shape: Shape,
    units: int,
    afresh: bool,
) -> int:
    """Add the nearest units until there are about so many, or no more. Gives their number."""
    if afresh:
        tile.size[0] = 0
        start_tile(cells)
        restart(tile.queue)
    while tile.size[0] < units:
        each = tile.starts[tile.size[0]] / tile.size[0] if tile.size[0] else 1.0 * WIDE
        if not extend(sites, cells, pairs, tile, box, shape, each * units):
            break
    return tile.size[0]


@inner
def _fill_slopes(
    terms: Terms, rows: Array, start: int, count: int, own: Array, out: Pointer
) -> None:
    """As `fill_panel`, with each term times the offset along a direction. The two panels of `own`
    hold the points and the directions."""
    work = on_stack(STRETCH_ENTRIES, 0.0)
    clear(out, count)
    for row in range(len(terms.layout)):
        first, variance = terms.layout[row, FIRST], terms.variances[row]
        fill_factor(terms, row, variance, rows, start, count, point(own, 0, 0), work, None)
        here, direction = point(own, 0, first), point(own, WIDE, first)
        for i in range(count):
            there, along = point(rows, start + i, first), splat_wide(0.0)
            for axis in range(0, WIDE * terms.layout[row, DIM], WIDE):
                offset = load_wide(here, axis) - broadcast_wide(there, axis)
                along += load_wide(direction, axis) * offset
            store(out, WIDE * i, load_wide(out, WIDE * i) + along * load_wide(work, WIDE * i))


@inner
def _add_readings(asked: Readings, rows: Array, own: Array, mix: Pointer, cross: Array) -> None:
    """Add eight points' parts to `cross`, and clear `mix`: minus their weights in each lane."""
    work = on_stack(STRETCH_ENTRIES, 0.0)
    for start in range(0, cross.shape[1], STRETCH):
        count = min(STRETCH, cross.shape[1] - start)
        if asked.are_slopes:
            _fill_slopes(asked.terms, rows, start, count, own, work)
        else:
            fill_panel(asked.terms, rows, start, start + count, point(own, 0, 0), work)
        for i in range(0, count, WIDE):
            subtract_tile(entry(cross, 0, start + i), pointer(work, WIDE * i), WIDE, 1, mix, WIDE)
    clear(mix, WIDE)


@inner
def _fill_cross(
    asked: Readings, groups: Array, panel: int, rows: Array, own: Array, cross: Array
) -> None:
    """The covariances of a tile's points, `rows`, with one panel of the groups' functionals."""
    width, mix, held = asked.coefficients.shape[1], on_stack(TILE, 0.0), 0
    clear(mix, WIDE)
    clear(entry(cross, 0, 0), cross.shape[1])
    for lane in range(min(WIDE, len(groups) * width - WIDE * panel)):
        group, which = groups[(WIDE * panel + lane) // width], (WIDE * panel + lane) % width
        for at in range(asked.starts[group], asked.starts[group + 1]):
            if held == WIDE:
                _add_readings(asked, rows, own, mix, cross)
                held = 0
            place(asked.points, at, point(own, held, 0))
            if asked.are_slopes:
                place(asked.coefficients[at], which, point(own, WIDE + held, 0))
            mix[WIDE * held + lane] = (
                -1.0 if asked.are_slopes else -asked.coefficients[at, which, 0]
            )
            held += 1
    _add_readings(asked, rows, own, mix, cross)


@inner
def _record(root: Array, means: Array, moments: Moments, queries: Queries, groups: Array) -> None:
    """`means` are minus the tile's for the simulated data."""
    width = moments.scales.shape[1]
    for i in range(len(groups)):
        group = groups[i]
        queries.error[group] = 0.0
        for a in range(width):
            own, mean = point(root, width * i + a, 0), point(means, width * i + a, 0)
            for b in range(a + 1):
                other, explained = point(root, width * i + b, 0), 0.0
                for at in range(0, WIDE * root.shape[1], WIDE):
                    explained += own[at] * other[at]
                left = moments.prior[group, a, b] - explained
                moments.blocks[group, a, b] = moments.blocks[group, b, a] = left
            squares = 0.0
            for draw in range(moments.exact.shape[2]):
                squares += (moments.exact[group, a, draw] + mean[WIDE * draw]) ** 2
            error = sd_error(
                queries, moments.blocks[group, a, a], squares, moments.scales[group, a]
            )
            queries.error[group] = max(queries.error[group], error)


@compiled(error_model="numpy")
def look(tile: Tile, asked: Readings, moments: Moments, queries: Queries, groups: Array) -> Array:
    """Set these groups' `blocks` and errors. Gives their ψ, as a block."""
    count, size, features = tile.starts[tile.size[0]], WIDE * tile.size[0], asked.sites.shape[1]
    rows, own = new_block(features, count), new_block(features, 2 * WIDE)
    root, cross = new_block(size, len(groups) * moments.scales.shape[1]), new_block(count, WIDE)
    means = new_block(WIDE * len(tile.whitened), WIDE * len(root))
    clear(entry(own, 0, 0), own.size // WIDE)
    clear(entry(means, 0, 0), means.size // WIDE)
    for i in range(count):
        place(asked.sites, tile.rows[i], point(rows, i, 0))
    for panel in range(len(root)):
        _fill_cross(asked, groups, panel, rows, own, cross)
        for unit in range(tile.size[0]):
            whiten_unit(tile, unit, entry(cross, 0, tile.starts[unit]), root, panel)
    subtract_product(means, tile.whitened, root, means.shape[1], WIDE * len(root), size)
    _record(root, means, moments, queries, groups)
    return root
