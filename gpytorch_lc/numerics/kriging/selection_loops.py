"""Choose a tile's sites greedily, by what each adds to those before it (Huan and Schäfer).

The targets are eight points of the tile. A partial Cholesky factor keeps, for every candidate, its
variance and its covariance with the targets given the sites chosen so far. Eight sites are taken
at a time, from a short list, so that updating the factor is a matrix product.

The candidates grow with the choice. They are the nearest sites and, in a few dimensions, the sites
nearest to random points round those chosen. A point that falls in a hole lands on its rim, which
is where the information is.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import diagonal_tile, entry, forward_tile, new_block, subtract_tile
from ..geometry.kdtree_loops import Tree
from ..priors.compiled_kernel import Terms
from ..priors.kernel_loops import fill_panel, place, point
from ..runtime.compiling import inner, lean
from ..runtime.lanes import (
    WIDE,
    Pointer,
    aligned,
    broadcast_wide,
    load_wide,
    on_stack,
    splat_wide,
    store,
    total,
)
from .search_loops import Queue, nearest_position, new_queue, next_nearest, restart
from .tile_loops import REDUNDANT, Sites

Array = np.ndarray
_SHORT_LIST = 32
# Candidates for each site chosen: on UCI protein, nine tenths of the chosen lie this near.
_CANDIDATES = 3
_FIRST_CANDIDATES = 96
# Random points lie up to so many of the tile's widths from it at first, and later from a chosen
# site between these shares of its distance.
_FIRST_REACH, _NEAREST, _FARTHEST = 30.0, 0.04, 1.2


class Selector(NamedTuple):
    """Candidates are the columns of its blocks, after a first panel that holds the targets."""

    positions: Array  # of the candidates, in the tree's order
    seen: Array  # a hash table of those
    points: Array  # their features, in panels
    partial: Array  # (chosen, candidates), the rows of the Cholesky factor
    cross: Array  # (8, candidates), the conditional covariance with the targets
    variance: Array  # conditional, and infinite once chosen
    prior: Array
    chosen: Array  # positions
    chosen_points: Array
    factor: Array  # of the chosen
    size: Array  # the chosen, the candidates, those of them in the factor, and a random state
    queue: Queue
    found: Array  # room for a search's results,
    spot: Array  # a point,
    gains: Array  # and the candidates' gains


class ShortList(NamedTuple):
    """The candidates with the largest gains, with their parts of the selector's arrays."""

    listed: Array
    gains: Array
    points: Array
    partial: Array
    joint: Array  # their conditional covariance
    cross: Array  # (listed, targets)
    variance: Array
    steps: Array  # (8, listed), the next rows of the Cholesky factor
    picks: Array


def new_selector(sites: Sites, most: int) -> tuple[Selector, ShortList]:
    room, width = _CANDIDATES * most + 4 * _FIRST_CANDIDATES, sites.features.shape[1]

    def integers(count: int) -> Array:
        return np.empty(count, np.int64)

    def panels(count: int) -> Array:
        return aligned(count * width).reshape(-1, width, WIDE)

    state = Selector(
        *(integers(room), integers(2 * room + 1), panels(room)),
        *(new_block(most, room), new_block(WIDE, room), aligned(room), aligned(room)),
        *(integers(most), panels(most), new_block(most, most), integers(4)),
        *(new_queue(sites.tree, room), integers(room)),
        *(np.empty(len(sites.tree.coordinates)), aligned(room)),
    )
    size = _SHORT_LIST
    return state, ShortList(
        *(integers(size), np.empty(size), panels(size), new_block(most, size)),
        *(new_block(size, size), new_block(size, WIDE), np.empty(size), np.empty((WIDE, size))),
        integers(WIDE),
    )


@inner
def _uniform(size: Array) -> float:
    size[3] = (size[3] * 1103515245 + 12345) % 2147483648
    return size[3] / 2147483648


@inner
def _offer(positions: Array, seen: Array, size: Array, position: int) -> None:
    """Make a site a candidate, unless it is one or there is no room."""
    slot = position * 2654435761 % len(seen)
    while seen[slot] >= 0 and seen[slot] != position:
        slot = (slot + 1) % len(seen)
    if seen[slot] < 0 and size[1] < len(positions):
        seen[slot] = positions[size[1]] = position
        size[1] += 1


@inner
def _offer_nearest(tree: Tree, state: Selector, box: Array, count: int) -> None:
    for i in range(next_nearest(tree, state.queue, box, state.found[:count])):
        _offer(state.positions, state.seen, state.size, state.found[i])


@inner
def _offer_around(tree: Tree, state: Selector, position: int, least: float, most: float) -> None:
    """The site nearest to a random point, whose distance from a site is even in its logarithm."""
    spot, length = state.spot, 1e-300
    for a in range(len(spot)):
        spot[a] = _uniform(state.size) + _uniform(state.size) - 1
        length += spot[a] * spot[a]
    scale = least * (most / least) ** _uniform(state.size) / math.sqrt(length)
    for a in range(len(spot)):
        spot[a] = tree.coordinates[a, position] + scale * spot[a]
    _offer(state.positions, state.seen, state.size, nearest_position(tree, spot))


@inner
def _condition(
    factor: Array, partial: Array, cross: Array, variance: Array, panel: int, row: int
) -> None:
    """Finish eight rows of a panel's partial factor, and take them from its covariances."""
    forward_tile(factor, row, partial, panel)
    rows, left = entry(partial, panel, row), load_wide(variance, WIDE * panel)
    for at in range(0, WIDE * WIDE, WIDE):
        left -= load_wide(rows, at) * load_wide(rows, at)
    store(variance, WIDE * panel, left)
    subtract_tile(entry(cross, panel, 0), entry(partial, 0, row), 1, WIDE, rows, WIDE)


@inner
def _admit(sites: Sites, state: Selector, count: int) -> None:
    """Bring the candidates up to `count` into the factor. The last few wait for a whole panel."""
    size, points, terms, rows = state.size, state.points, sites.terms, sites.tree.rows
    for first in range(size[2], count - count % WIDE, WIDE):
        panel, own = first // WIDE, point(points, first, 0)
        for i in range(first, first + WIDE):
            place(sites.features, rows[state.positions[i]], point(points, i, 0))
        cross = entry(state.cross, panel, 0)
        fill_panel(terms, points, first, first + WIDE, own, cross)
        for i in range(WIDE):
            prior = cross[WIDE * i + i] + sites.noise[rows[state.positions[first + i]]]
            state.variance[first + i] = state.prior[first + i] = prior
        fill_panel(terms, points, 0, WIDE, own, cross)
        fill_panel(terms, state.chosen_points, 0, size[0], own, entry(state.partial, panel, 0))
        for row in range(0, size[0], WIDE):
            _condition(state.factor, state.partial, state.cross, state.variance, panel, row)
        size[2] = first + WIDE


@inner
def _copy_column(source: Array, column: int, target: Array, to: int, rows: int) -> None:
    read, write = point(source, column, 0), point(target, to, 0)
    for row in range(0, WIDE * rows, WIDE):
        write[row] = read[row]


@inner
def _take(terms: Terms, state: Selector, picks: Array) -> None:
    """Choose eight candidates."""
    row, factor, partial, points = state.size[0], state.factor, state.partial, state.chosen_points
    for i in range(WIDE):
        state.chosen[row + i], state.variance[picks[i]] = state.positions[picks[i]], np.inf
        _copy_column(state.points, picks[i], points, row + i, points.shape[1])
        _copy_column(partial, picks[i], factor, row + i, row)
    corner = entry(factor, row // WIDE, row)
    fill_panel(terms, points, row, row + WIDE, point(points, row, 0), corner)
    for i in range(WIDE):
        corner[WIDE * i + i] = state.prior[picks[i]]
    diagonal_tile(factor, row, REDUNDANT)
    for panel in range(state.size[2] // WIDE):
        own = point(state.points, WIDE * panel, 0)
        fill_panel(terms, points, row, row + WIDE, own, entry(partial, panel, row))
        _condition(factor, partial, state.cross, state.variance, panel, row)
    state.size[0] += WIDE


@inner
def _worth(gain: float, variance: float, prior: float) -> float:
    """A gain, or less than any for a redundant candidate, and less still for one that is chosen."""
    if variance == np.inf:
        return -np.inf
    return gain if variance > REDUNDANT * prior and gain >= 0 else -1.0


@inner
def _list_best(state: Selector, short: ShortList, weights: Pointer) -> int:
    """Fill the short list's `listed`, and give its length."""
    count, listed, best = state.size[2], short.listed, short.gains
    for first in range(0, count, WIDE):
        sums = splat_wide(0.0)
        for target in range(WIDE):
            values = load_wide(state.cross, WIDE * (first + target))
            sums += broadcast_wide(weights, target) * values * values
        store(state.gains, first, sums / load_wide(state.variance, first))
    size = min(_SHORT_LIST, count - WIDE - state.size[0])
    for slot in range(size):
        best[slot] = -np.inf
    for i in range(WIDE, count):
        gain, slot = _worth(state.gains[i], state.variance[i], state.prior[i]), size - 1
        if gain > best[slot]:
            while slot and best[slot - 1] < gain:
                best[slot], listed[slot], slot = best[slot - 1], listed[slot - 1], slot - 1
            best[slot], listed[slot] = gain, i
    return size


@inner
def _pick(terms: Terms, state: Selector, short: ShortList) -> None:
    """The next eight candidates, by a greedy choice among those with the largest gains."""
    listed, _, points, partial, joint, cross, variance, steps, picks = short
    weights, chosen = on_stack(WIDE, 0.0), state.size[0]
    for target in range(WIDE):
        weights[target] = 1 / max(state.variance[target], 1e-10 * state.prior[target], 1e-300)
    size = _list_best(state, short, weights)
    for i in range(size):
        variance[i] = state.variance[listed[i]]
        _copy_column(state.points, listed[i], points, i, points.shape[1])
        _copy_column(state.partial, listed[i], partial, i, chosen)
        for target in range(WIDE):
            cross[0, i, target] = point(state.cross, listed[i], target)[0]
    for panel in range(size // WIDE):
        fill_panel(terms, points, 0, size, point(points, WIDE * panel, 0), entry(joint, panel, 0))
        for row in range(0, size, WIDE):
            left, right = entry(partial, row // WIDE, 0), entry(partial, panel, 0)
            subtract_tile(entry(joint, panel, row), left, 1, WIDE, right, chosen)
    for step in range(WIDE):
        winner, most = 0, -np.inf
        for i in range(size):
            values = load_wide(cross, WIDE * i)
            gain = total(load_wide(weights, 0) * values * values) / variance[i]
            gain = _worth(gain, variance[i], state.prior[listed[i]])
            if gain > most:
                winner, most = i, gain
        picks[step], scale = listed[winner], 1 / math.sqrt(variance[winner]) if most >= 0 else 0.0
        variance[winner], moved = np.inf, scale * load_wide(cross, WIDE * winner)
        for i in range(size):
            value = joint[winner >> 3, i, winner & 7]
            for earlier in range(step):
                value -= steps[earlier, i] * steps[earlier, winner]
            steps[step, i] = scale * value
            variance[i] -= steps[step, i] * steps[step, i]
            store(cross, WIDE * i, load_wide(cross, WIDE * i) - steps[step, i] * moved)


@inner
def _begin(sites: Sites, state: Selector, box: Array, to_features: Array, nearest: int) -> None:
    """A target takes the features of a site near it, moved by the (d, f) `to_features`."""
    tree, spot, size, width = sites.tree, state.spot, state.size, 0.0
    size[1], size[2], size[3] = WIDE, WIDE, 1
    for slot in range(len(state.seen)):
        state.seen[slot] = -1
    restart(state.queue)
    _offer_nearest(tree, state, box, nearest + _FIRST_CANDIDATES)
    for target in range(WIDE):
        # Corners by the rows of a Hadamard matrix, then their opposites nearer the centre.
        stretch, width = 0.5 if target < 4 else -0.22, 0.0
        for a in range(len(box)):
            bits, side = target & (a % 3 + 1), box[a, 1] - box[a, 0]
            spot[a] = box[a, 0] + side * (
                0.5 - stretch if bits == 1 or bits == 2 else 0.5 + stretch
            )
            width = max(width, side)
        position = nearest_position(tree, spot) if len(box) <= 3 else state.positions[WIDE]
        for feature in range(to_features.shape[1]):
            value = sites.features[tree.rows[position], feature]
            for a in range(len(box)):
                value += (spot[a] - tree.coordinates[a, position]) * to_features[a, feature]
            state.points[0, feature, target] = value
    fill_panel(
        sites.terms, state.points, 0, WIDE, point(state.points, 0, 0), entry(state.cross, 0, 0)
    )
    for target in range(WIDE):
        state.variance[target] = state.prior[target] = state.cross[0, target, target]
    for _ in range(_FIRST_CANDIDATES if len(box) <= 3 else 0):
        _offer_around(tree, state, state.positions[WIDE], width, _FIRST_REACH * width)


@lean
def choose(
    sites: Sites,
    state: Selector,
    short: ShortList,
    box: Array,
    to_features: Array,
    nearest: int,
    wanted: int,
) -> None:
    """Go on until `wanted` are chosen, if that is possible. With none chosen, start on the box.

    The `nearest` sites come first, whatever they tell about the targets.
    """
    tree, size = sites.tree, state.size
    if size[0] == 0:
        _begin(sites, state, box, to_features, nearest)
    while size[0] < min(wanted, len(state.chosen)):
        _admit(sites, state, size[1])
        if size[2] - WIDE - size[0] < WIDE:
            return
        if size[0] < nearest:
            for i in range(WIDE):
                short.picks[i] = WIDE + size[0] + i
        else:
            _pick(sites.terms, state, short)
        _take(sites.terms, state, short.picks)
        _offer_nearest(tree, state, box, WIDE if len(box) <= 3 else WIDE * _CANDIDATES)
        for i in range(size[0] - WIDE, size[0] if len(box) <= 3 and size[0] > nearest else 0):
            squared = 1e-300
            for a in range(len(box)):
                squared += (tree.coordinates[a, state.chosen[i]] - (box[a, 0] + box[a, 1]) / 2) ** 2
            for _ in range(_CANDIDATES):
                distance = math.sqrt(squared)
                _offer_around(
                    tree, state, state.chosen[i], _NEAREST * distance, _FARTHEST * distance
                )
