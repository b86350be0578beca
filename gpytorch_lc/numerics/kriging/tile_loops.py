"""Condition a tile's queries on ever more of the data, until each one's own check passes.

A tile grows by units of eight numbers, so it costs only as much as its hardest query needs.
Each query stops at the first unit at which it passes, whatever the others do.

The check uses data sets simulated from the model, whose exact posterior means at the query are
given. The mean square by which the tile's own predictions miss them estimates how far the tile's
variance exceeds the exact one. Blocks are in the layout of `dense.block_loops`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import clear, copy_rows, entry, forward_tile, new_block, subtract_tile
from ..priors.kernel_loops import fill_panel, place, point
from ..runtime.compiling import inlined, inner, lean
from ..runtime.lanes import WIDE, Pointer, lane, load_wide, splat_wide
from .cell_loops import Cells, Sites, new_cells, start_tile
from .covariance_loops import Pairs, new_pairs
from .growth_loops import NEAR, Shape, Tile, extend
from .search_loops import restart

Array = np.ndarray
# Each look is a chance to pass by luck, so the sites grow by this factor between looks.
_LOOK_GROWTH = 1.1
# A query gives up if half as many sites again explain less than this share of its excess.
_STALLED, _FIRST_REVIEW = 0.1, 64.0
# Or if it would miss even with the excess falling twice as steeply, and then this far in its log.
_HOPE, _LUCK = 2 / math.log(1.5), 1.0


class Queries(NamedTuple):
    """`variance` to `settled` are results. A query has passed if its error is at most `tol`.

    With `sites`, each query is instead the entry wᵢ of Σ⁻¹y at a site, whose variance is the
    precision of that site given the others. Its covariance with the data is 1 there, else 0.
    `exact` then holds the simulated wᵢ. Averages cannot single a site out, so they predict
    f there, since wᵢ = (yᵢ − f)/noise.
    """

    features: Array  # (m, f)
    exact: Array  # (m, s), the exact means for the simulated data
    prior: Array  # (m,) variances
    allowance: float  # turns a sum of squared misses into a bound on the excess
    tol: float
    floor: float  # of a variance, as a share of the prior's
    rounding: float  # likewise, what an excess may be without counting
    variance: Array
    error: Array  # of the sd, in sds
    units: Array
    settled: Array  # whether it passed or gave up, before the tile ran out
    sites: Array  # rows, or empty
    weights: Array  # the real Σ⁻¹y at those
    precision: Array  # a result for those


class Scratch(NamedTuple):
    """One thread's room, as blocks of one panel."""

    cross: Array  # the kernel between a unit's points and
    points: Array  # eight queries
    root: Array  # their whitened covariance with the units
    misses: Array  # and what the tile's predictions of the simulated data lack
    cells: Cells
    pairs: Pairs


def new_scratch(sites: Sites, shape: Shape, pairs: float) -> Scratch:
    """With a cache of pairs of cells that takes up to so many bytes."""
    sizes = shape.most_sites, sites.features.shape[1], WIDE * shape.most_units
    cross, points, root, misses = (new_block(n, WIDE) for n in (*sizes, sites.simulated.shape[1]))
    cells = new_cells(sites, shape.most_sites if pairs else 0)
    return Scratch(cross, points, root, misses, cells, new_pairs(pairs))


@inlined
def whiten_unit(tile: Tile, unit: int, cross: Pointer, root: Array, panel: int) -> None:
    """A unit's rows of `root`, from the covariances with its points and the rows before them."""
    start, out = tile.starts[unit], entry(root, panel, WIDE * unit)
    if tile.plain[unit]:
        copy_rows(cross, out, WIDE)
    else:
        clear(out, WIDE)
        count = tile.starts[unit + 1] - start
        subtract_tile(out, entry(tile.basis, 0, start), 1, WIDE, cross, count)
    forward_tile(tile.factor, WIDE * unit, root, panel)


@inner
def _answer_panel(
    sites: Sites,
    tile: Tile,
    box: Array,
    shape: Shape,
    queries: Queries,
    own: Array,
    scratch: Scratch,
) -> None:
    cross, points, root, misses, cells, pairs = scratch
    near = shape.kind == NEAR
    for i in range(WIDE):
        query = own[min(i, len(own) - 1)]
        queries.settled[query] = False
        place(queries.features, query, point(points, i, 0))
        place(queries.exact, query, point(misses, i, 0))
        for draw in range(misses.shape[1] if len(queries.sites) and not near else 0):
            site = queries.sites[query]
            misses[0, draw, i] = (
                sites.simulated[site, draw] - sites.noise[site] * misses[0, draw, i]
            )
    explained = earlier = splat_wide(0.0)
    unsettled, unit, look, review = len(own), 0, 1.0, _FIRST_REVIEW
    while unsettled and (
        unit < tile.size[0] or extend(sites, cells, pairs, tile, box, shape, look)
    ):
        start, stop, row = tile.starts[unit], tile.starts[unit + 1], WIDE * unit
        if len(queries.sites) and near:
            for i in range(WIDE * (stop - start)):
                site = queries.sites[own[min(i % WIDE, len(own) - 1)]]
                cross[0, i // WIDE, i % WIDE] = tile.rows[start + i // WIDE] == site
        else:
            fill_panel(
                sites.terms, tile.points, start, stop, point(points, 0, 0), entry(cross, 0, 0)
            )
        whiten_unit(tile, unit, entry(cross, 0, 0), root, 0)
        for at in range(WIDE * row, WIDE * (row + WIDE), WIDE):
            explained += load_wide(root, at) * load_wide(root, at)
        for group in range(len(tile.whitened)):
            whitened = entry(tile.whitened, group, row)
            subtract_tile(
                entry(misses, 0, WIDE * group), whitened, 1, WIDE, entry(root, 0, row), WIDE
            )
        unit += 1
        if stop < look and unit < shape.most_units and stop < len(sites.noise):
            continue
        look, squares = _LOOK_GROWTH * stop, splat_wide(0.0)
        for at in range(0, misses.size, WIDE):
            squares += load_wide(misses, at) * load_wide(misses, at)
        late = stop >= review and stop > shape.sites and near
        for i in range(len(own)):
            query, gain = own[i], lane(explained - earlier, i)
            if not queries.settled[query]:
                found = lane(explained, i), lane(squares, i)
                if len(queries.sites):
                    passed = _check_precision(sites, queries, query, not near, *found)
                else:
                    passed = _check(queries, query, *found)
                progress = gain * misses.shape[1] / lane(squares, i)
                stalled = late and _is_hopeless(queries, query, progress, shape.most_units / unit)
                queries.units[query], queries.settled[query] = unit, passed or stalled
                unsettled -= passed or stalled
        if stop >= review:
            earlier, review = explained, 1.5 * stop


@inner
def _is_hopeless(queries: Queries, query: int, progress: float, room: float) -> bool:
    """Whether a query should give up on this tile. `progress` is the variance explained since the
    last review, over the excess that is left. `room` is the factor by which the tile may grow."""
    hoped = _HOPE * math.log(room) * math.log1p(progress) + _LUCK
    far_off = math.log(queries.error[query] / queries.tol) > hoped
    return progress < _STALLED or (far_off and queries.error[query] < 1)


@inlined
def sd_error(queries: Queries, variance: float, squares: float, scale: float) -> float:
    """From a variance given the tile, its sum of squared misses, and the scale of its rounding."""
    excess = queries.allowance * squares
    least = max(variance - excess, queries.floor * scale, 1e-300)
    gap = max(excess - queries.rounding * scale, 0.0)
    # Two sds differ by their variances' gap over their sum, which may be far below the floor.
    mean_square = max(variance - excess, gap / 4, 1e-300)
    error = gap / (2 * (least if mean_square >= least else np.sqrt(least) * np.sqrt(mean_square)))
    return error if excess == excess else np.inf


@inner
def _check(queries: Queries, query: int, explained: float, squares: float) -> bool:
    prior = queries.prior[query]
    queries.variance[query] = prior - explained
    queries.error[query] = sd_error(queries, prior - explained, squares, prior)
    return queries.error[query] <= queries.tol


@inner
def _check_precision(
    sites: Sites, queries: Queries, query: int, pooled: bool, explained: float, squares: float
) -> bool:
    noise, prior = sites.noise[queries.sites[query]], queries.prior[query]
    precision, excess = explained, queries.allowance * squares
    if pooled:
        precision = (noise - prior + explained) / noise**2
        excess = (excess + queries.rounding * prior) / noise**2
    error = excess / precision * max(0.5, abs(queries.weights[query]) / math.sqrt(abs(precision)))
    queries.variance[query], queries.precision[query] = noise - noise**2 * precision, precision
    queries.error[query] = error if precision > 0 and error == error else np.inf
    return queries.error[query] <= queries.tol


@lean
def answer(
    sites: Sites,
    tile: Tile,
    scratch: Scratch,
    shape: Shape,
    queries: Queries,
    order: Array,
    starts: Array,
    boxes: Array,
    afresh: bool,
) -> None:
    """Answer the queries order[starts[t]:starts[t + 1]] of each box t.

    If `afresh`, the tile starts empty for each box and grows. Otherwise it serves as it is.
    """
    for t in range(len(boxes)):
        if afresh:
            tile.size[0] = 0
            start_tile(scratch.cells)
            restart(tile.queue)
        for first in range(starts[t], starts[t + 1], WIDE):
            own = order[first : min(first + WIDE, starts[t + 1])]
            _answer_panel(sites, tile, boxes[t], shape, queries, own, scratch)
