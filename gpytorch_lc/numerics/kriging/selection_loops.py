"""Choose a tile's conditioning set greedily among averages of cells (after Huan and Schäfer).

Beside a gap the kriging weights spread along the whole rim, and noise has to be averaged out.
Single sites do that one at a time. So each step lists the cells of the pool that would tell most
about the tile's targets, and adds as one unit the eight combinations of their averages that tell
most. Any combinations give a variance that is exact for them, so the choice needs no accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import (
    TILE,
    clear,
    entry,
    factorize,
    new_block,
    padded,
    solve_backward,
    solve_forward,
    subtract_tile,
)
from ..geometry.kdtree_loops import box_gap
from ..priors.kernel_loops import point
from ..runtime.compiling import inner, lean
from ..runtime.lanes import WIDE, load_wide, on_stack, pointer, square_root, store
from . import pool_loops as pools
from .cell_loops import (
    COUNT,
    FREE_SLOTS,
    LARGE,
    NAME,
    SITES,
    START,
    Cells,
    Sites,
    diameter,
    place_at,
    start_tile,
)
from .covariance_loops import SCRAMBLE, Pairs, covariance
from .growth_loops import LISTED, Shape, Tile, add_mix, eliminate
from .polynomial_loops import fill_identity, orthonormalize
from .pool_loops import Pool
from .search_loops import Queue, nearest_position, new_queue, open_node, pop, push, restart, span

Array = np.ndarray
# The points of the tile that a unit should predict, and the averages that it mixes.
_TARGETS, _AVERAGES = WIDE * FREE_SLOTS, WIDE * LISTED
# One target in so many stays at a site if the tile holds one: the variance is least there.
_AT_SITES = 4
# The most cells of the first cover. None is wider than its distance plus half the tile's width.
_FIRST_CELLS = 96
# All of these are tuned on `benchmarks.layouts`.
# The cells of a pool for each unit that it may choose.
_CELLS_PER_UNIT = 8
# A cell of more sites enters the pool as a sample.
_SMALL = 16
# A cell's halves join the pool once it is listed, and it leaves after this many times.
_MOST_USES = 2
# The gain that is hoped of a half, until it is judged, as a share of its cell's.
_HALVES_GAIN = 0.15
# The first units change the gains so much that all cells are judged again after each.
_RESTLESS_UNITS = 8
_POWER_STEPS = 2
# How far from a tile its seeds may lie, in its diameters.
_SEED_REACH = 0.3
# A mix has a variance of one with the pool's floors. With less than this without them, it repeats
# earlier units, and what is left of it may be rounding.
_LEAST_NEW = 0.1
# Of a target, as a multiple of its floor: the sd below which errors are measured against the prior.
_LEAST_VARIANCE = 100.0


class Step(NamedTuple):
    """Room for one step, as blocks."""

    listed: Array  # cells of the pool
    joint: Array  # the listed averages' conditional covariance, and then its factor
    roots: Array  # (listed averages, targets), whitened
    images: Array  # (targets, 8)
    work: Array
    queue: Queue
    spot: Array
    spots: Array  # (targets, d), in the unit cube


def new_selector(sites: Sites, shape: Shape) -> tuple[Pool, Step]:
    units, widest, care = shape.most_units, int(shape.coarsest), shape.care
    rows, pool = (
        _AVERAGES,
        pools.new_pool(units, care * _FIRST_CELLS + _CELLS_PER_UNIT * units, widest, care),
    )
    blocks = new_block(rows, rows), new_block(rows, _TARGETS), new_block(_TARGETS, WIDE)
    queue, dim = new_queue(sites.tree, care * _FIRST_CELLS), len(sites.tree.coordinates)
    spots = np.empty(dim), _spots(_TARGETS, dim)
    return pool, Step(
        np.empty(shape.listed, np.int64), *blocks, new_block(WIDE, 2 * WIDE), queue, *spots
    )


def _spots(count: int, dim: int) -> Array:
    """The corners and an even sequence, crowded towards the faces as Chebyshev's nodes are."""
    ratio = 2.0
    for _ in range(40):  # The root of x^(d + 1) = x + 1 makes the most even additive sequence.
        ratio = (1 + ratio) ** (1 / (dim + 1))
    even = (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dim + 1)) % 1
    spots = (0.5 - 0.53 * np.cos(np.pi * even)).clip(0, 1)
    if dim <= 3:
        spots[: 2**dim] = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    return spots


@inner
def _aim(sites: Sites, cells: Cells, step: Step, box: Array, task: Array) -> None:
    """A target takes the features of the site nearest to it, moved to its own spot, but for those
    of the `task` that are not NaN."""
    tree, spot = sites.tree, step.spot
    for target in range(_TARGETS):
        for a in range(len(box)):
            spot[a] = box[a, 0] + (box[a, 1] - box[a, 0]) * step.spots[target, a]
        position, inside = nearest_position(tree, spot), True
        for a in range(len(box)):
            inside &= box[a, 0] <= tree.coordinates[a, position] <= box[a, 1]
        for a in range(len(box) if inside and target >= WIDE and target % _AT_SITES == 0 else 0):
            spot[a] = tree.coordinates[a, position]
        place_at(sites, position, pointer(spot, 0), point(cells.points, target, 0))
        for feature in range(len(task)):
            if task[feature] == task[feature]:
                point(cells.points, target, feature)[0] = task[feature]
        cells.positions[target] = -1
    for slot in range(FREE_SLOTS):
        fill_identity(entry(cells.basis, 0, WIDE * slot))
        row = pointer(cells.table, slot * cells.table.shape[1])
        row[START], row[COUNT], row[SITES], row[LARGE] = WIDE * slot, WIDE, WIDE, -1
        for i in range(box.size):
            pointer(cells.boxes, slot * box.size)[i] = pointer(box, 0)[i]


@inner
def _cover(sites: Sites, cells: Cells, pool: Pool, queue: Queue, box: Array) -> None:
    """Halve the nodes that look widest from the tile, and lay out those that are left."""
    tree, pad = sites.tree, diameter(box) / 2 + 1e-300
    queue.size[0], pool.size[0] = 0, FREE_SLOTS
    push(queue, -np.inf, 1)
    while queue.size[0]:
        width, node = -queue.keys[0], pop(queue)
        start, stop = span(tree, node)
        if (
            stop - start > WIDE
            and width * pool.care > 1
            and pool.size[0] + queue.size[0] < pool.care * _FIRST_CELLS
        ):
            for child in range(2 * node, 2 * node + 2):
                away = math.sqrt(box_gap(tree.boxes, child, box)) + pad
                push(queue, -diameter(tree.boxes[child]) / away, child)
        else:
            pools.lay_out(sites, cells, pool, pool.size[0], node, _SMALL, np.inf)


@inner
def _list_best(pool: Pool, listed: Array) -> int:
    """Fill `listed` with the cells of the largest gains, and give their number."""
    count = 0
    for cell in range(FREE_SLOTS, pool.size[0]):
        gain, i = pool.gains[cell], min(count, len(listed) - 1)
        if gain > 0 and (count < len(listed) or gain > pool.gains[listed[i]]):
            while i and pool.gains[listed[i - 1]] < gain:
                listed[i], i = listed[i - 1], i - 1
            listed[i], count = cell, min(count + 1, len(listed))
    return count


@inner
def _list(sites: Sites, cells: Cells, pairs: Pairs, pool: Pool, tile: Tile, step: Step) -> int:
    """List the next unit's cells. Gains mostly fall, so a cell is judged again only when its last
    gain would list it. A sample that would be listed gives way to its node's moments, or to its
    halves if that is too large."""
    changed, count = True, 0
    while changed:
        count, changed = _list_best(pool, step.listed), False
        for cell in step.listed[:count]:
            if pool.levels[cell] < tile.size[0]:
                pools.catch_up(sites, cells, pairs, pool, tile, cell)
                pools.judge(pool, step.work, cell)
                changed = True
        for cell in step.listed[: 0 if changed else count]:
            node = cells.table[pool.slots[cell], NAME] - len(sites.tree.boxes)
            if node < 0 or pool.uses[cell]:
                continue
            if cells.table[pool.slots[cell], SITES] <= pool.widest:
                changed |= pools.lay_out(sites, cells, pool, cell, node, pool.widest, np.inf)
            elif pools.lay_out(sites, cells, pool, pool.size[0], 2 * node, _SMALL, np.inf):
                pools.lay_out(sites, cells, pool, cell, 2 * node + 1, _SMALL, np.inf)
                changed = True
    return count


@inner
def _combine(
    sites: Sites, cells: Cells, pairs: Pairs, pool: Pool, tile: Tile, step: Step, count: int
) -> None:
    """Set the next unit's mix to the leading directions of the listed cells' whitened covariance
    with the targets, by a few steps of subspace iteration."""
    unit, rows, (listed, joint, roots, images) = tile.size[0], WIDE * count, step[:4]
    partial, mix, ones = pool.partial, tile.mixes[unit : unit + 1], on_stack(_AVERAGES, 0.0)
    for j in range(count):
        for i in range(j + 1):
            out, left = entry(joint, j, WIDE * i), entry(partial, listed[i], 0)
            covariance(sites, cells, pairs, pool.slots[listed[i]], pool.slots[listed[j]], out)
            subtract_tile(out, left, 1, WIDE, entry(partial, listed[j], 0), WIDE * unit)
        for r in range(WIDE):
            joint[j, WIDE * j + r, r] += pool.floors[listed[j], r]
            ones[WIDE * j + r] = 1.0
        for panel in range(len(roots)):
            scale = square_root(load_wide(pool.weights, WIDE * panel))
            source, out = entry(pool.cross, panel, WIDE * listed[j]), entry(roots, panel, WIDE * j)
            for at in range(0, TILE, WIDE):
                store(out, at, scale * load_wide(source, at))
    factorize(joint, rows, 0.0)
    solve_forward(joint, rows, roots, WIDE * len(roots))
    for at in range(images.size):  # Any start will do that has no pattern.
        entry(images, 0, 0)[at] = (at * at * 7919 + at * 104729 + unit * 31) % 1009 - 504.0
    for iteration in range(_POWER_STEPS + 1):
        if iteration:
            clear(entry(images, 0, 0), images.shape[1])
            for panel in range(len(roots)):
                out = entry(images, 0, WIDE * panel)
                subtract_tile(out, entry(roots, panel, 0), 1, WIDE, entry(mix, 0, 0), rows)
        clear(entry(mix, 0, 0), rows)
        for row in range(0, rows, WIDE):
            for panel in range(len(roots)):
                left, right = entry(roots, panel, row), entry(images, 0, WIDE * panel)
                subtract_tile(entry(mix, 0, row), left, WIDE, 1, right, WIDE)
        orthonormalize(entry(mix, 0, 0), ones, rows, 0.0)
    solve_backward(joint, rows, mix, WIDE)


@inner
def _blur(pool: Pool, tile: Tile, unit: int, listed: Array) -> None:
    """Add noise to a unit's simulated data, as large as the errors of its covariances.

    Units overlap, so a query's weights on them may be large and cancel. Those errors then reach its
    variance, and with this noise its check sees them.
    """
    for r in range(WIDE):
        variance = 0.0
        for i in range(WIDE * len(listed)):
            variance += tile.mixes[unit, i, r] ** 2 * pool.errors[listed[i // WIDE], i % WIDE]
        for draw in range(WIDE * len(tile.whitened)):
            state = (draw + 1 + 1024 * (WIDE * unit + r)) * SCRAMBLE
            sign = 1 - 2 * ((state ^ state >> 29) * SCRAMBLE >> 40 & 1)
            tile.whitened[draw // WIDE, WIDE * unit + r, draw % WIDE] += sign * math.sqrt(variance)


@inner
def _append(
    sites: Sites, cells: Cells, pairs: Pairs, pool: Pool, tile: Tile, listed: Array, box: Array
) -> None:
    """Add the unit to the tile and to the pool's partial factor."""
    unit, factor = tile.size[0], tile.factor
    for i in range(LISTED):
        tile.sources[unit, i] = cells.table[pool.slots[listed[i]], NAME] if i < len(listed) else 0
    clear(entry(factor, unit, 0), WIDE * (unit + 1))
    for i in range(len(listed)):
        pools.start_rows(sites, cells, pairs, pool, tile, unit, listed[i])
        for row in range(0, WIDE * (unit + 1), WIDE):
            rows, mix = entry(pool.partial, listed[i], row), entry(tile.mixes, unit, WIDE * i)
            subtract_tile(entry(factor, unit, row), rows, WIDE, 1, mix, WIDE)
    add_mix(sites, cells, tile, box)
    _blur(pool, tile, unit, listed)
    eliminate(tile, unit, unit, _LEAST_NEW)
    for cell in range(FREE_SLOTS):
        pools.catch_up(sites, cells, pairs, pool, tile, cell)
    for cell in listed:
        pools.finish_rows(pool, factor, unit, cell)


@inner
def _reweigh(pool: Pool) -> float:
    """Gives the mean share of a target's variance that the last unit took."""
    taken = 0.0
    for target in range(_TARGETS):
        cell, r = target // WIDE, target % WIDE
        variance = max(pool.own[cell, r, r], _LEAST_VARIANCE * pool.floors[cell, r], 1e-300)
        taken += 1 - variance * pool.weights[target]
        pool.weights[target] = 1 / variance
    return taken / _TARGETS


@inner
def _refine(sites: Sites, cells: Cells, pool: Pool, work: Array, cell: int) -> None:
    """Count a cell as listed, and let its halves take over from it."""
    pool.uses[cell] += 1
    node, uses = cells.table[pool.slots[cell], NAME] % len(sites.tree.boxes), pool.uses[cell]
    hoped = _HALVES_GAIN * pool.gains[cell]
    pools.judge(pool, work, cell)
    if cells.table[pool.slots[cell], SITES] <= WIDE or uses > _MOST_USES:
        return
    if uses == _MOST_USES:
        pool.gains[cell] = -1.0
    for child in range(2 * node, 2 * node + 2 if uses == 1 else 0):
        if not pools.lay_out(sites, cells, pool, pool.size[0], child, _SMALL, hoped):
            pool.uses[cell] = _MOST_USES  # The pool is full, so it stays.


@lean
def begin(
    sites: Sites,
    cells: Cells,
    pairs: Pairs,
    pool: Pool,
    step: Step,
    tile: Tile,
    box: Array,
    task: Array,
    seeds: int,
) -> None:
    """Start a tile for the box, with up to so many of the leaves beside it. Between precise sites
    a query needs its very nearest, for which a few targets cannot stand."""
    tile.size[0] = tile.queue.size[0] = 0
    start_tile(cells)
    _aim(sites, cells, step, box, task)
    _cover(sites, cells, pool, step.queue, box)
    for cell in range(FREE_SLOTS):
        pool.levels[cell] = -1
        pools.catch_up(sites, cells, pairs, pool, tile, cell)
    _reweigh(pool)
    restart(step.queue)
    reach = (_SEED_REACH * diameter(box)) ** 2
    while step.queue.size[0] and step.queue.keys[0] <= reach and tile.size[0] < seeds:
        node, cell = pop(step.queue), pool.size[0]
        if 2 * node < len(sites.tree.boxes):
            open_node(sites.tree, step.queue, node, box)
        elif pools.lay_out(sites, cells, pool, cell, node, WIDE, -1.0):
            step.listed[0] = cell
            pools.catch_up(sites, cells, pairs, pool, tile, cell)
            _combine(sites, cells, pairs, pool, tile, step, 1)
            _append(sites, cells, pairs, pool, tile, step.listed[:1], box)
            _reweigh(pool)


@lean
def grow(
    sites: Sites,
    cells: Cells,
    pairs: Pairs,
    pool: Pool,
    step: Step,
    tile: Tile,
    box: Array,
    least: float,
) -> float:
    """Add units until one takes less than this share of the targets' variances.

    Returns that share, or zero if the tile is full.
    """
    for unit in range(tile.size[0], len(tile.sources)):
        count, points = _list(sites, cells, pairs, pool, tile, step), 0
        for cell in step.listed[:count]:
            row = pointer(cells.table, pool.slots[cell] * cells.table.shape[1])
            points += padded(row[COUNT] if row[LARGE] < 0 else row[SITES])
        if count == 0 or tile.starts[unit] + points > len(tile.rows):
            break
        _combine(sites, cells, pairs, pool, tile, step, count)
        _append(sites, cells, pairs, pool, tile, step.listed[:count], box)
        taken = _reweigh(pool)
        for cell in step.listed[:count]:
            _refine(sites, cells, pool, step.work, cell)
        for cell in range(FREE_SLOTS, pool.size[0] if unit < pool.care * _RESTLESS_UNITS else 0):
            if pool.gains[cell] >= 0 and 0 <= pool.levels[cell] <= unit:
                pool.gains[cell] = np.inf
        if taken < least:
            return max(taken, 1e-300)
    return 0.0
