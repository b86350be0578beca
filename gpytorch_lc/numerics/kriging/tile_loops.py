"""Condition a tile's queries on ever more of the data, until each one's own check passes.

The data come in units of eight numbers: eight sites, or eight moments of a cell of sites. A unit
adds eight columns to a Cholesky factor, so a tile costs only as much as its hardest query needs.
Each query stops at the first unit at which it passes, whatever the others do.

The check uses data sets simulated from the model, whose exact posterior means at the query are
given. The mean square by which the tile's own predictions miss them estimates how far the tile's
variance exceeds the exact one. Blocks are in the layout of `dense.block_loops`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import diagonal_tile, entry, forward_tile, new_block, padded, subtract_tile
from ..geometry.kdtree_loops import Tree
from ..priors.compiled_kernel import Terms
from ..priors.kernel_loops import STRETCH, STRETCH_ENTRIES, fill_panel, place, point
from ..runtime.compiling import inner, lean
from ..runtime.lanes import (
    WIDE,
    Pointer,
    aligned,
    lane,
    load_wide,
    on_stack,
    pointer,
    splat_wide,
    store,
)
from .pooling_loops import fill_moments
from .search_loops import Queue, new_queue, open_node, pop, restart, span

Array = np.ndarray
# The share of its variance below which what is left of an observation may be rounding.
REDUNDANT = 3e-14
# Each look is a chance to pass by luck, so the sites grow by this factor between looks.
_LOOK_GROWTH = 1.1
# A query gives up if half as many sites again explain less than this share of its excess.
_STALLED, _FIRST_REVIEW = 0.1, 64.0
# Or if it would miss even with the excess falling twice as steeply, and then this far in its log.
_HOPE, _LUCK = 2 / math.log(1.5), 1.0

# A pooled tile ends at this multiple of its reach.
_FARTHEST = 1.2
# A prime number of pairs of cells, which takes 64 MB and holds a dozen tiles.
_SHARED_PAIRS = 131_071


class Sites(NamedTuple):
    """Everything by the sites' own rows, except the tree."""

    terms: Terms
    features: Array  # (n, f)
    noise: Array  # (n,)
    simulated: Array  # (n, s), with s a multiple of eight
    tree: Tree
    powers: Array  # of the moments


class Rung(NamedTuple):
    """How tiles are cut and filled.

    Attributes:
        sites: How many sites a typical tile should reach, unless `reach` says how far.
        share: A tile's half-diagonal, as a share of that reach.
        most_units: Where a tile stops growing.
        most_sites: Likewise.
        reach: If it is not zero, cells are pooled, and none much farther from the tile is taken.
        coarsest: The most that a cell in the tile may have of Σ 1/noise · width^`order`.
        grading: How many times more it may have at the tile's reach.
    """

    sites: int
    share: float
    most_units: int
    most_sites: int
    reach: float = 0.0
    order: float = 0.0
    coarsest: float = 0.0
    grading: float = 0.0


class Queries(NamedTuple):
    """`variance` to `settled` are results. A query has passed if its error is at most `tol`.

    With `sites`, each query is instead the entry wᵢ of Σ⁻¹y at a site, whose variance is the
    precision of that site given the others. Its covariance with the data is 1 there, else 0.
    `exact` then holds the simulated wᵢ. Pooled cells cannot single a site out, so they predict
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


class Tile(NamedTuple):
    """A conditioning set that can grow. A unit's sites are padded to whole panels."""

    rows: Array  # of the sites
    points: Array  # their features, in panels
    basis: Array  # (1, sites, 8): minus each one's weights in its unit, if that is pooled
    starts: Array  # each unit's first site
    nodes: Array  # the tree's node that each unit pools, 0 for eight sites, or −1 for fewer
    factor: Array
    whitened: Array  # the simulated data
    size: Array  # (2,): the units, and the sites that wait to fill one
    waiting: Array
    queue: Queue


class Scratch(NamedTuple):
    """One thread's room, as blocks of one panel."""

    cross: Array  # the kernel between a tile's sites and a new unit
    points: Array  # of eight queries
    root: Array  # their whitened covariance with the units
    misses: Array  # and what the tile's predictions of the simulated data lack
    pairs: Array  # a hash table of covariances between pooled cells
    pair_keys: Array


def new_tile(sites: Sites, rung: Rung) -> Tile:
    count, size = padded(rung.most_sites), WIDE * rung.most_units
    width = sites.features.shape[1]
    return Tile(
        np.empty(count, np.int64),
        aligned(count * width).reshape(-1, width, WIDE),
        new_block(count, WIDE),
        np.zeros(rung.most_units + 1, np.int64),
        np.empty(rung.most_units, np.int64),
        new_block(size, size),
        new_block(size, sites.simulated.shape[1]),
        np.zeros(2, np.int64),
        np.empty(count, np.int64),
        new_queue(sites.tree, size),
    )


def new_scratch(sites: Sites, rung: Rung, many: bool) -> Scratch:
    """`many` says that several tiles will be built in it."""
    sizes = rung.most_sites, sites.features.shape[1], WIDE * rung.most_units
    pairs = _SHARED_PAIRS if many and rung.reach else 1
    cross, points, root = (new_block(size, WIDE) for size in sizes)
    misses, table = new_block(sites.simulated.shape[1], WIDE), new_block(WIDE * pairs, WIDE)
    return Scratch(cross, points, root, misses, table, np.zeros(pairs, np.int64))


def trimmed(tile: Tile) -> Tile:
    """A compact copy, which cannot grow."""
    units = int(tile.size[0])
    count, size = int(tile.starts[units]), WIDE * units
    return Tile(
        tile.rows[:count].copy(),
        tile.points[: count // WIDE].copy(),
        tile.basis[:, : count if tile.nodes[:units].any() else 0].copy(),
        tile.starts[: units + 1].copy(),
        tile.nodes[:units].copy(),
        tile.factor[:units, :size].copy(),
        tile.whitened[:, :size].copy(),
        np.array([units, 0]),
        np.empty(0, np.int64),
        Queue(np.empty(0), np.empty(0, np.int64), np.zeros(1, np.int64)),
    )


@inner
def _project(tile: Tile, unit: int, source: Pointer, out: Pointer) -> None:
    """A unit's eight rows of a panel, from one row for each of its sites."""
    start, stop = tile.starts[unit], tile.starts[unit + 1]
    for r in range(0, WIDE * WIDE, WIDE):
        store(out, r, splat_wide(0.0) if tile.nodes[unit] else load_wide(source, r))
    if tile.nodes[unit]:
        subtract_tile(out, entry(tile.basis, 0, start), 1, WIDE, source, stop - start)


@inner
def _pooled_pair(
    terms: Terms, tile: Tile, earlier: int, unit: int, scratch: Scratch, out: Pointer
) -> None:
    """The kernel's part of the covariance of a unit with a pooled one, as an 8 × 8 tile.

    A cell has the same moments in every tile, so neighbouring tiles share most of these.
    """
    first, second = tile.nodes[earlier], tile.nodes[unit]
    key, turned = (min(first, second) << 31) + max(first, second), first > second
    slot = (min(first, second) * 2654435761 + max(first, second) * 40503) % len(scratch.pair_keys)
    kept, shared = entry(scratch.pairs, 0, WIDE * slot), first > 0 and second > 0
    if shared and scratch.pair_keys[slot] == key:
        for i in range(WIDE * WIDE):
            out[i] = kept[i % WIDE * WIDE + i // WIDE if turned else i]
        return
    work, cross, points = on_stack(STRETCH_ENTRIES, 0.0), scratch.cross, tile.points
    start, stop = tile.starts[earlier], tile.starts[earlier + 1]
    for i in range(stop - start):
        store(cross, WIDE * i, splat_wide(0.0))
    for low in range(start, stop, STRETCH):
        high = min(low + STRETCH, stop)
        for own in range(tile.starts[unit], tile.starts[unit + 1], WIDE):
            fill_panel(terms, points, low, high, point(points, own, 0), work)
            for i in range(low, high, WIDE):
                to, entries = entry(cross, 0, i - start), pointer(work, WIDE * (i - low))
                subtract_tile(to, entries, WIDE, 1, entry(tile.basis, 0, own), WIDE)
    _project(tile, earlier, entry(cross, 0, 0), out)
    if shared:
        scratch.pair_keys[slot] = key
        for i in range(WIDE * WIDE):
            kept[i % WIDE * WIDE + i // WIDE if turned else i] = out[i]


@inner
def _append(
    sites: Sites, tile: Tile, rows: Pointer, count: int, node: int, scratch: Scratch
) -> None:
    """Add a unit. If it is pooled, its part of `basis` is filled already."""
    unit, points, basis, factor = tile.size[0], tile.points, tile.basis, tile.factor
    start, row, cross = tile.starts[unit], WIDE * unit, scratch.cross
    stop = tile.starts[unit + 1] = start + padded(count)
    tile.nodes[unit], pooled = node, node != 0
    tile.size[0] += 1
    for i in range(start, stop):
        tile.rows[i] = rows[min(i - start, count - 1)]
        place(sites.features, tile.rows[i], point(points, i, 0))
        if i >= start + count:
            store(basis, WIDE * i, splat_wide(0.0))

    if not pooled:
        fill_panel(sites.terms, points, 0, stop, point(points, start, 0), entry(cross, 0, 0))
    for earlier in range(unit + 1):
        out = entry(factor, unit, WIDE * earlier)
        if pooled:
            _pooled_pair(sites.terms, tile, earlier, unit, scratch, out)
        else:
            _project(tile, earlier, entry(cross, 0, tile.starts[earlier]), out)
    corner = entry(factor, unit, row)
    for i in range(count):
        if not pooled:
            corner[WIDE * i + i] += sites.noise[rows[i]]
            continue
        weights = sites.noise[rows[i]] * load_wide(basis, WIDE * (start + i))
        for r in range(WIDE):
            store(corner, WIDE * r, load_wide(corner, WIDE * r) + basis[0, start + i, r] * weights)
    for earlier in range(0, row, WIDE):
        forward_tile(factor, earlier, factor, unit)
    diagonal_tile(factor, row, REDUNDANT)

    for group in range(len(tile.whitened)):
        for i in range(start, stop):
            at = tile.rows[i] * sites.simulated.shape[1] + WIDE * group
            store(cross, WIDE * (i - start), load_wide(sites.simulated, at))
        _project(tile, unit, entry(cross, 0, 0), entry(tile.whitened, group, row))
        forward_tile(factor, row, tile.whitened, group)


@inner
def _may_pool(sites: Sites, node: int, start: int, stop: int, gap: float, rung: Rung) -> bool:
    """Whether the kriging weights, at this distance from the tile, are smooth enough in a node."""
    box, squared = sites.tree.boxes[node], 0.0
    for a in range(len(box)):
        squared += (box[a, 1] - box[a, 0]) ** 2 / len(box)
    left = rung.coarsest * rung.grading ** (gap / rung.reach) / squared ** (rung.order / 2)
    for position in range(start, stop):
        left -= 1 / sites.noise[sites.tree.rows[position]]
        if not left >= 0:
            return False
    return stop - start <= rung.most_sites // 4


@inner
def _grow(sites: Sites, tile: Tile, box: Array, rung: Rung, scratch: Scratch) -> bool:
    """Add the next unit, if there is one and room for it. Sites that wait come first."""
    tree, queue, size, unit = sites.tree, tile.queue, tile.size, tile.size[0]
    first, node, start, stop = tile.starts[unit], 0, 0, 0
    while queue.size[0] and size[1] < WIDE and not node:
        key, item = queue.keys[0], pop(queue)
        start, stop = span(tree, item) if rung.reach and item > 0 else (0, 0)
        if rung.reach and key > (_FARTHEST * rung.reach) ** 2:
            queue.size[0] = 0
        elif item < 0:
            tile.waiting[size[1]] = tree.rows[-1 - item]
            size[1] += 1
        elif stop - start > WIDE and _may_pool(sites, item, start, stop, math.sqrt(key), rung):
            node = item
        else:
            open_node(tree, queue, item, box)
    count = stop - start if node else min(size[1], WIDE)
    if count == 0 or unit == len(tile.nodes) or first + padded(count) > len(tile.rows):
        queue.size[0] = size[1] = 0
        return False
    rows, basis = (
        pointer(tree.rows, start) if node else pointer(tile.waiting, 0),
        entry(tile.basis, 0, first),
    )
    if node:
        fill_moments(tree, node, start, stop, sites.noise, sites.powers, basis)
    elif count < WIDE:  # A unit that is not full is pooled, with one site to a moment.
        for i in range(WIDE * WIDE):
            basis[i] = -1.0 * (i % (WIDE + 1) == 0)
    _append(sites, tile, rows, count, node if node or count == WIDE else -1, scratch)
    if not node:
        size[1] -= count
        for i in range(size[1]):
            rows[i] = rows[i + count]
    return True


@inner
def _answer_panel(
    sites: Sites, tile: Tile, box: Array, rung: Rung, queries: Queries, own: Array, scratch: Scratch
) -> None:
    cross, points, root, misses, _, _ = scratch
    for i in range(WIDE):
        query = own[min(i, len(own) - 1)]
        queries.settled[query] = False
        place(queries.features, query, point(points, i, 0))
        place(queries.exact, query, point(misses, i, 0))
        for draw in range(misses.shape[1] if len(queries.sites) and rung.reach else 0):
            site = queries.sites[query]
            misses[0, draw, i] = (
                sites.simulated[site, draw] - sites.noise[site] * misses[0, draw, i]
            )
    explained = earlier = splat_wide(0.0)
    unsettled, unit, look, review = len(own), 0, 1.0, _FIRST_REVIEW
    while unsettled and (unit < tile.size[0] or _grow(sites, tile, box, rung, scratch)):
        start, stop, row = tile.starts[unit], tile.starts[unit + 1], WIDE * unit
        if len(queries.sites) and not rung.reach:
            for i in range(WIDE * (stop - start)):
                site = queries.sites[own[min(i % WIDE, len(own) - 1)]]
                cross[0, i // WIDE, i % WIDE] = tile.rows[start + i // WIDE] == site
        else:
            fill_panel(
                sites.terms, tile.points, start, stop, point(points, 0, 0), entry(cross, 0, 0)
            )
        _project(tile, unit, entry(cross, 0, 0), entry(root, 0, row))
        forward_tile(tile.factor, row, root, 0)
        for at in range(WIDE * row, WIDE * (row + WIDE), WIDE):
            explained += load_wide(root, at) * load_wide(root, at)
        for group in range(len(tile.whitened)):
            whitened = entry(tile.whitened, group, row)
            subtract_tile(
                entry(misses, 0, WIDE * group), whitened, 1, WIDE, entry(root, 0, row), WIDE
            )
        unit += 1
        if stop < look and unit < rung.most_units and stop < len(sites.noise):
            continue
        look, squares = _LOOK_GROWTH * stop, splat_wide(0.0)
        for at in range(0, misses.size, WIDE):
            squares += load_wide(misses, at) * load_wide(misses, at)
        late = stop >= review and stop > rung.sites and not rung.reach
        for i in range(len(own)):
            query, gain = own[i], lane(explained - earlier, i)
            if not queries.settled[query]:
                found = lane(explained, i), lane(squares, i)
                if len(queries.sites):
                    passed = _check_precision(sites, queries, query, rung.reach > 0, *found)
                else:
                    passed = _check(queries, query, *found)
                progress = gain * misses.shape[1] / lane(squares, i)
                stalled = late and _is_hopeless(queries, query, progress, rung.most_units / unit)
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


@inner
def _check(queries: Queries, query: int, explained: float, squares: float) -> bool:
    prior, excess = queries.prior[query], queries.allowance * squares
    least = max(prior - explained - excess, queries.floor * prior, 1e-300)
    error = max(excess - queries.rounding * prior, 0.0) / (2 * least)
    queries.variance[query] = prior - explained
    queries.error[query] = error if excess == excess else np.inf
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
    rung: Rung,
    queries: Queries,
    order: Array,
    starts: Array,
    boxes: Array,
    afresh: bool,
) -> None:
    """Answer the queries order[starts[t]:starts[t + 1]] of each box t.

    If `afresh`, the tile starts empty for each box, and grows from the nearest sites. Otherwise it
    keeps what it has, and grows from the sites that wait.
    """
    for t in range(len(boxes)):
        if afresh:
            tile.size[0] = tile.size[1] = 0
            restart(tile.queue)
        for first in range(starts[t], starts[t + 1], WIDE):
            own = order[first : min(first + WIDE, starts[t + 1])]
            _answer_panel(sites, tile, boxes[t], rung, queries, own, scratch)
