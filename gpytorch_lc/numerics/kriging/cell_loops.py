"""A cell of the tree as eight numbers: its sites if it has no more, and otherwise their moments.

Moments are averages, weighted by polynomials over the noise. Kriging weights are the posterior
covariance over the noise. Where a site says little alone they vary smoothly from one to the next,
so that within a small cell they are nearly such a polynomial.

A large cell's moments are combinations of its halves'. From a distance the kernel is nearly a
polynomial on the cell too, so a few of its sites serve as proxies for all in a sum. That distance
is measured for each cell. Weights are stored negated, since products of blocks subtract.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import TILE, clear, copy_rows, entry, new_block, padded, subtract_tile
from ..geometry.kdtree_loops import Tree
from ..priors.compiled_kernel import Terms
from ..priors.kernel_loops import fill_panel, place, point
from ..runtime.compiling import inner
from ..runtime.lanes import WIDE, Pointer, aligned, load_wide, on_stack, pointer, store
from .polynomial_loops import (
    fill_identity,
    fill_monomials,
    interpolate,
    lowest_powers,
    orthonormalize,
)
from .search_loops import span

Array = np.ndarray
# By dimension: the most proxies, which are exact to degree 15, 6 and 6, and the most sites of a
# cell that has none. That is over two leaves, so that the halves of any other have moments.
# Tuned on `benchmarks.layouts`, as are the distances.
_PROXIES = {1: (16, 24), 2: (32, 40), 3: (88, 24)}
_MOST_CANDIDATES = 2 * 96
_CANDIDATE_ENTRIES = WIDE * _MOST_CANDIDATES
# A moment that keeps less of its squared length than this, beside the earlier ones, is dropped.
_DEPENDENT = 1e-10
# The distances at which proxies are tested, in diameters of their cell. A cell takes more proxies
# until they serve from `_WANTED`.
_WANTED = 1.0
_DISTANCES = (256.0, 64.0, 16.0, 6.0, 3.0, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25, 0.12)
# The columns of `Cells.table`: a cell's name, where its points start and how many they are, the
# sites that they stand for, and its place among the large cells or −1.
NAME, START, COUNT, SITES, LARGE = range(5)
# The entries of `Cells.size`. The last counts the sites of the cells that this tile has asked for.
SLOTS, POINTS, _LARGE, _ASKED = range(4)
# The first slots are for panels of other points, whose name is zero.
FREE_SLOTS = 4


class Sites(NamedTuple):
    """Everything by the sites' own rows, except the tree."""

    terms: Terms
    features: Array  # (n, f)
    noise: Array  # (n,)
    simulated: Array  # (n, s), with s a multiple of eight
    tree: Tree
    precisions: Array  # (nodes,) sums of 1/noise
    to_features: Array  # (d, f): how features move with the tree's coordinates
    accuracy: float  # of a covariance by proxies, with a moment whose noise is one


class Cells(NamedTuple):
    """The cells that one thread has met. A name is a node, or for a sample of eight of that node's
    sites, the node plus the number of nodes. Each holds the same whenever it is made."""

    slots: Array  # by name, or zero
    table: Array
    size: Array
    boxes: Array  # (slots, d, 2)
    least: Array  # (slots,) noise of a site, which is that of each moment
    clearance: Array  # (slots,) the squared distance from which the points stand for the sites
    positions: Array  # of the points in the tree's order, or −1
    points: Array  # their features, in panels
    basis: Array  # (1, points, 8): their weights in their cell's moments
    transfers: Array  # (large, 16, 8): the weights of its halves' moments
    simulated: Array  # (large, s, 8): the moments of those data, as tiles
    values: Array  # room for polynomials
    powers: Array
    directions: Array  # in which proxies are tested
    small: int  # the most sites of a cell that is not large
    most_sites: int  # that one tile may ask for


def _room(small: int, proxies: int, sites: int) -> tuple[int, int, int]:
    """The most slots, points and large cells that cells of so many sites in all can add."""
    large, levels = sites // WIDE, math.log2(proxies / small + 1) + 3
    return 2 * large + 1, int(sites * (1 + levels)) + 2 * _MOST_CANDIDATES, large + 1


def new_cells(sites: Sites, most_sites: int) -> Cells:
    """With room for two tiles that share nothing. Memory that is never reached costs nothing."""
    dim, width = len(sites.tree.coordinates), sites.features.shape[1]
    proxies, small = _PROXIES[min(dim, 3)]
    slots, points, large = (2 * padded(size) for size in _room(small, proxies, most_sites + TILE))
    ways = [way for way in itertools.product((-1.0, 0, 1), repeat=min(dim, 3)) if any(way)]
    ways.sort(key=lambda way: np.count_nonzero(way) % dim > 1)  # Faces and corners come first.
    return Cells(
        slots=np.zeros(2 * len(sites.tree.boxes), np.int64),
        table=np.zeros((slots, LARGE + 1), np.int64),
        size=np.array([FREE_SLOTS, WIDE * FREE_SLOTS, 0, 0]),
        boxes=np.empty((slots, dim, 2)),
        least=np.zeros(slots),
        clearance=np.zeros(slots),
        positions=np.empty(points, np.int64),
        points=aligned(points * width).reshape(-1, width, WIDE),
        basis=new_block(points, WIDE),
        transfers=new_block(2 * WIDE, WIDE * large),
        simulated=new_block(sites.simulated.shape[1], WIDE * large),
        values=new_block(_MOST_CANDIDATES, proxies),
        powers=lowest_powers(dim, proxies),
        directions=np.resize(np.array(ways), (WIDE * (1 + (dim > 2)), len(ways[0]))),
        small=small,
        most_sites=most_sites,
    )


@inner
def start_tile(cells: Cells) -> None:
    """Forget all cells, unless half of the room is left."""
    size = cells.size
    crowded = 2 * size[SLOTS] > len(cells.table) or 2 * size[POINTS] > len(cells.positions)
    if crowded or 2 * size[_LARGE] > len(cells.transfers):
        for slot in range(FREE_SLOTS, size[SLOTS]):
            cells.slots[cells.table[slot, NAME]] = 0
        size[SLOTS], size[POINTS], size[_LARGE] = FREE_SLOTS, WIDE * FREE_SLOTS, 0
    size[_ASKED] = 0


@inner
def cell_of(sites: Sites, cells: Cells, name: int) -> int:
    """A cell's slot, or zero if it is empty or the tile has had its share of sites."""
    node = name % len(sites.tree.boxes)
    start, stop = span(sites.tree, node)
    count = stop - start if name == node else WIDE
    if count == 0 or cells.size[_ASKED] + padded(count) > cells.most_sites:
        return 0
    cells.size[_ASKED] += padded(count)
    waiting = name
    while not cells.slots[name]:  # Each large cell after its halves.
        start, stop = span(sites.tree, waiting if name == node else node)
        if stop - start <= cells.small or name != node:
            _add_small(sites, cells, waiting, start, stop)
        elif not cells.slots[2 * waiting] or not cells.slots[2 * waiting + 1]:
            waiting = 2 * waiting + (cells.slots[2 * waiting] > 0)
            continue
        else:
            _add_large(sites, cells, waiting, stop - start)
        waiting //= 2
    return cells.slots[name]


@inner
def _open(sites: Sites, cells: Cells, name: int, count: int, stands_for: int) -> int:
    """List the `count` points after the last ones as a cell, and pad them to whole panels."""
    slot, first, tree = cells.size[SLOTS], cells.size[POINTS], sites.tree
    row = pointer(cells.table, slot * cells.table.shape[1])
    row[NAME], row[START], row[COUNT], row[SITES], row[LARGE] = name, first, count, stands_for, -1
    cells.slots[name], cells.clearance[slot] = slot, 0.0
    cells.size[SLOTS], cells.size[POINTS] = slot + 1, first + padded(count)
    for a in range(len(tree.coordinates)):
        for side in range(2):
            cells.boxes[slot, a, side] = tree.boxes[name % len(tree.boxes), a, side]
    for i in range(first, first + padded(count)):
        cells.positions[i] = cells.positions[min(i, first + count - 1)]
        place(sites.features, tree.rows[cells.positions[i]], point(cells.points, i, 0))
    clear(entry(cells.basis, 0, first + count), padded(count) - count)
    return slot


@inner
def _precision(noise: float, least: float) -> float:
    return least / noise if noise > least else 1.0


@inner
def _add_small(sites: Sites, cells: Cells, name: int, start: int, stop: int) -> None:
    tree, first, least = sites.tree, cells.size[POINTS], np.inf
    count = stop - start if name < len(tree.boxes) else WIDE
    positions, basis = pointer(cells.positions, first), entry(cells.basis, 0, first)
    weights = on_stack(_MOST_CANDIDATES, 0.0)
    for i in range(count):
        positions[i] = start + (2 * i + 1) * (stop - start) // (2 * count)
        weights[i] = sites.noise[tree.rows[positions[i]]]
        least = min(least, weights[i])
    if count > WIDE:
        for i in range(count):
            weights[i] = _precision(weights[i], least)
        fill_monomials(tree, name, positions, count, cells.powers, 0, basis)
        orthonormalize(basis, weights, count, _DEPENDENT)
    else:
        fill_identity(basis)
    cells.least[_open(sites, cells, name, count, stop - start)] = least


@inner
def _add_large(sites: Sites, cells: Cells, node: int, stands_for: int) -> None:
    """Its halves' points are the candidates for proxies, and are gathered past their room."""
    tree, large, values = sites.tree, cells.size[_LARGE], cells.values
    halves = cells.slots[2 * node], cells.slots[2 * node + 1]
    least = min(cells.least[halves[0]], cells.least[halves[1]])
    first, count = cells.size[POINTS] + len(cells.powers), 0
    transfer, work = entry(cells.transfers, large, 0), on_stack(_MOST_CANDIDATES, 0.0)
    for half in halves:
        start, size = cells.table[half, START], padded(cells.table[half, COUNT])
        for i in range(size):
            cells.positions[first + count + i] = cells.positions[start + i]
        rows = size // WIDE * cells.points.shape[1]
        copy_rows(point(cells.points, start, 0), point(cells.points, first + count, 0), rows)
        count += size
    positions = pointer(cells.positions, first)
    fill_monomials(tree, node, positions, count, cells.powers, 0, entry(values, 0, 0))

    clear(transfer, 2 * WIDE)
    for side in range(2):
        start, size = cells.table[halves[side], START], padded(cells.table[halves[side], COUNT])
        own, basis = entry(values, 0, side * (count - size)), entry(cells.basis, 0, start)
        subtract_tile(pointer(transfer, TILE * side), basis, 1, WIDE, own, size)
        for r in range(WIDE):
            work[WIDE * side + r] = _precision(cells.least[halves[side]], least)
    orthonormalize(transfer, work, 2 * WIDE, _DEPENDENT)

    clear(entry(cells.basis, 0, first), count)
    clear(entry(cells.simulated, large, 0), cells.simulated.shape[1])
    for side in range(2):
        start, size = cells.table[halves[side], START], padded(cells.table[halves[side], COUNT])
        mix = pointer(transfer, TILE * side)
        for i in range(0, size, WIDE):
            out = entry(cells.basis, 0, first + side * (count - size) + i)
            subtract_tile(out, entry(cells.basis, 0, start + i), WIDE, 1, mix, WIDE)
        for group in range(0, cells.simulated.shape[1], WIDE):
            add_simulated(
                sites, cells, halves[side], group, mix, entry(cells.simulated, large, group)
            )

    proxies, clearance = _choose_proxies(sites, cells, node, first, count, least)
    slot = _open(sites, cells, node, proxies, stands_for)
    cells.table[slot, LARGE], cells.least[slot], cells.size[_LARGE] = large, least, large + 1
    cells.clearance[slot] = max(clearance, cells.clearance[halves[0]], cells.clearance[halves[1]])


@inner
def _choose_proxies(
    sites: Sites, cells: Cells, node: int, first: int, count: int, least: float
) -> tuple[int, float]:
    """Put them after the last points, eight more at a time. Gives their number and clearance."""
    chosen, work = on_stack(_MOST_CANDIDATES, 0), on_stack(_CANDIDATE_ENTRIES, 0.0)
    errors, values, basis = (
        on_stack(_CANDIDATE_ENTRIES, 0.0),
        cells.values,
        entry(cells.basis, 0, first),
    )
    width, allowed = diameter(sites.tree.boxes[node]), sites.accuracy * math.sqrt(least)
    at, distance = cells.size[POINTS], np.inf
    for last in range(len(values)):
        positions, out = pointer(cells.positions, first), entry(values, last, 0)
        fill_monomials(sites.tree, node, positions, count, cells.powers, WIDE * last, out)
        interpolate(values, last, count, chosen, work)
        clear(work, WIDE * (last + 1))
        for panel in range(last + 1):
            lagrange = entry(values, panel, 0)
            subtract_tile(pointer(work, TILE * panel), lagrange, 1, WIDE, basis, count)
        copy_rows(basis, errors, count)
        at = cells.size[POINTS]
        for column in range(WIDE * (last + 1)):
            if chosen[column] >= 0:
                weights, own = load_wide(work, WIDE * column) * -1.0, WIDE * chosen[column]
                store(errors, own, load_wide(errors, own) - weights)
                store(cells.basis, WIDE * at, weights)
                cells.positions[at] = cells.positions[first + chosen[column]]
                at += 1
        distance = np.inf
        for nearer in _DISTANCES:
            if not (
                allowed > 0
                and _is_within(sites, cells, node, first, count, errors, nearer * width, allowed)
            ):
                break
            distance = nearer
        if distance <= _WANTED or (last and not allowed > 0):
            break
    return at - cells.size[POINTS], (distance * width) ** 2 if width > 0 else np.inf


@inner
def _is_within(
    sites: Sites,
    cells: Cells,
    node: int,
    first: int,
    count: int,
    weights: Pointer,
    distance: float,
    allowed: float,
) -> bool:
    """Whether weighted sums over the points from `first` are so small at probes round a node."""
    box, directions = sites.tree.boxes[node], cells.directions
    spot, errors = on_stack(WIDE, 0.0), on_stack(TILE, 0.0)
    work, probes = on_stack(_CANDIDATE_ENTRIES, 0.0), point(cells.points, first + count, 0)
    for panel in range(0, len(directions), WIDE):
        for i in range(WIDE):
            moved = 0.0
            for a in range(len(box)):
                moved += directions[panel + i, a] ** 2
            for a in range(len(box)):
                half, way = (box[a, 1] - box[a, 0]) / 2, directions[panel + i, a]
                spot[a] = box[a, 0] + half + way * (half + distance / math.sqrt(moved))
            place_at(sites, cells.positions[first], spot, pointer(probes, i))
        fill_panel(sites.terms, cells.points, first, first + count, probes, work)
        clear(errors, WIDE)
        subtract_tile(errors, weights, 1, WIDE, work, count)
        for i in range(TILE):
            if not abs(errors[i]) <= allowed:
                return False
    return True


@inner
def diameter(box: Array) -> float:
    squared = 0.0
    for a in range(len(box)):
        squared += (box[a, 1] - box[a, 0]) ** 2
    return math.sqrt(squared)


@inner
def place_at(sites: Sites, position: int, spot: Pointer, target: Pointer) -> None:
    """Give a point the features of a site, moved to a spot in the tree's coordinates."""
    for feature in range(sites.features.shape[1]):
        value = sites.features[sites.tree.rows[position], feature]
        for a in range(len(sites.to_features)):
            value += (spot[a] - sites.tree.coordinates[a, position]) * sites.to_features[a, feature]
        target[WIDE * feature] = value


@inner
def add_simulated(
    sites: Sites, cells: Cells, slot: int, first: int, mix: Pointer, out: Pointer
) -> None:
    """Add a mix of a cell's moments, of the eight simulated data sets from `first` on."""
    start, count, large = (
        cells.table[slot, START],
        cells.table[slot, COUNT],
        cells.table[slot, LARGE],
    )
    moments, data = on_stack(TILE, 0.0), on_stack(_CANDIDATE_ENTRIES, 0.0)
    if large >= 0:
        moments = entry(cells.simulated, large, first)
    else:
        for i in range(count):
            at = sites.tree.rows[cells.positions[start + i]] * sites.simulated.shape[1] + first
            store(data, WIDE * i, load_wide(sites.simulated, at))
        clear(moments, WIDE)
        subtract_tile(moments, entry(cells.basis, 0, start), 1, WIDE, data, count)
    subtract_tile(out, mix, 1, WIDE, moments, WIDE)
