"""One level of the split: a grid, a near field, and finer levels for its clusters.

A cluster that is much denser than the rest has too many close pairs to list. Among its own points,
the narrow Gaussians are a kernel like any other, and are split again on a finer grid.
"""

import copy
import itertools
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .far_field import FarField
from .mixture import Mixture
from .near_field import NearField, strips
from .point_sets import Cells, Geometry
from .tuning import CROWD, SECONDS_TO_LIST_PAIR, Density, Workload, choose

_DEEPEST = 10
# A cluster with fewer pairs is summed directly.
_SMALLEST_CLUSTER = 600**2

Rows = tuple[np.ndarray, np.ndarray]


class Plan:
    """A level's parameters and its cost for the whole workload. It allocates no grid or matrix."""

    def __init__(
        self,
        geometry: Geometry,
        mixture: Mixture,
        allowance: float,
        workload: Workload,
        density: Density,
        depth: int = 0,
    ) -> None:
        mixture = mixture.over(geometry.scale_range)
        self.geometry, self.mixture = geometry, mixture
        self.stretch = mixture.stretch(geometry.scale_range)[1]
        self.choice, nested = choose(geometry, density, mixture, allowance, workload)
        self.seconds = self.choice.far_seconds + self.choice.near_seconds
        self.clusters: list[tuple[Rows, Plan]] = []
        if nested is None or depth == _DEEPEST:
            return
        found, pairs_left = _clusters(geometry, nested.radius * self.stretch)
        seconds = nested.far_seconds + nested.near_seconds
        seconds += float(workload.near_seconds(pairs_left, SECONDS_TO_LIST_PAIR))
        clusters, narrow = [], mixture.narrow(nested.cut)
        for rows in found:
            if seconds > self.seconds:
                return
            part, share = geometry.subset(*rows), len(rows[0]) / len(geometry.targets)
            smaller = replace(workload, memory=workload.memory * max(share, 0.02))
            plan = Plan(part, narrow, allowance * share**0.5, smaller, Density(part), depth + 1)
            clusters.append((rows, plan))
            seconds += plan.seconds + 5e-3
        if clusters and seconds < self.seconds:
            self.choice, self.seconds, self.clusters = nested, seconds, clusters

    def transposed(self) -> "Plan":
        plan, geometry = copy.copy(self), self.geometry
        plan.geometry = Geometry(geometry.sources, geometry.targets, geometry.overlap_dim)
        plan.clusters = [((rows[1], rows[0]), part.transposed()) for rows, part in self.clusters]
        return plan


def _clusters(geometry: Geometry, radius: float) -> tuple[list[Rows], float]:
    """The targets and sources of each small patch of crowded cells, which is out of range of the
    other patches; and about how many pairs are left in the crowded cells outside them."""
    cells = Cells(geometry, np.full(geometry.dim, radius * (1 + 1e-9)), 1)
    keys = np.concatenate([cells.keys(side) for side in geometry.sides])
    occupied, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sides = np.split(cell, [len(geometry.targets)])[: len(geometry.sides)]
    populations = [np.bincount(side, minlength=len(occupied)) for side in sides]
    pairs = 3.0 * populations[0] * populations[-1] * (counts >= CROWD * len(sides))
    # If the patches join up across the whole box, ask for a denser crowd.
    for crowd in CROWD * len(sides) * np.array([1, 4, 16]):
        patch = np.full(len(occupied), -1)
        patch[counts >= crowd] = _components(occupied[counts >= crowd], cells.strides)
        members = [_members(patch[side], patch.max() + 1) for side in sides]
        found, labels, sprawls = [], [], False
        for label, rows in enumerate(zip(members[0], members[-1], strict=True)):
            if len(rows[0]) * len(rows[1]) >= _SMALLEST_CLUSTER:
                extent = geometry.subset(*rows).extent
                if np.prod((extent + radius) / (geometry.extent + radius)) < 0.5:
                    found.append(rows)
                    labels.append(label)
                else:
                    sprawls = True
        if not sprawls:
            break
    return found, float(pairs[~np.isin(patch, labels)].sum())


def _components(keys: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """A label for each sorted cell, equal where cells touch."""
    if not len(keys):
        return keys
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(strides)))) @ strides
    wanted = keys[:, None] + steps
    position = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    touches = keys[position] == wanted
    edges = touches.nonzero()[0], position[touches]
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(len(keys), len(keys)))
    return connected_components(graph, directed=False)[1]


def _members(labels: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, labels[order].searchsorted(np.arange(count)))[1:]


class Level:
    """A plan carried out. It works on points sorted by cell, which keeps its loops in the cache."""

    def __init__(self, plan: Plan) -> None:
        geometry, choice = plan.geometry, plan.choice
        cells = sorting_cells(plan)
        orders = [np.argsort(cells.keys(side)) for side in geometry.sides]
        places = [np.empty_like(order) for order in orders]
        for place, order in zip(places, orders, strict=True):
            place[order] = np.arange(len(order))
        self.source_order, self.target_place = orders[-1], places[0]
        geometry = geometry.subset(orders[0], orders[-1])

        self.whole: list[FarField | NearField] = []
        self.parts: list[tuple[np.ndarray, np.ndarray, Level | NearField]] = []
        if choice.lattice is not None:
            wide = plan.mixture.wide(choice.cut)
            self.whole.append(FarField(geometry, wide, choice.lattice, choice.far_error))
        near = plan.mixture.narrow(choice.cut), choice.radius, choice.near_error, cells
        if not plan.clusters:
            if choice.radius:
                self.whole.append(NearField(geometry, *near))
            return
        inside = np.zeros(len(geometry.targets), bool), np.zeros(len(geometry.sources), bool)
        for (rows, columns), cluster in plan.clusters:
            rows, columns = places[0][rows], places[-1][columns]
            inside[0][rows] = inside[1][columns] = True
            self.parts.append((rows, columns, Level(cluster)))
        for masks in (~inside[0], np.ones_like(inside[1])), (inside[0], ~inside[1]):
            rows, columns = (np.flatnonzero(mask) for mask in masks)
            if len(rows) and len(columns):
                self.parts.append((rows, columns, NearField(geometry.subset(rows, columns), *near)))

    def store(self, memory: float) -> float:
        """Keep near fields within `memory` bytes, and return what is left of it."""
        for part in [*self.whole, *(part for _, _, part in self.parts)]:
            if not isinstance(part, FarField):
                memory = part.store(memory)
        return memory

    def __call__(self, rhs: np.ndarray, derivatives: tuple[int | None, ...]) -> np.ndarray:
        """(m, k) gives (derivatives, n, k), where None asks for the plain product."""
        rhs = rhs.take(self.source_order, 0)
        if self.whole:
            result = self.whole[0](rhs, derivatives)
        else:
            result = np.zeros((len(derivatives), len(self.target_place), rhs.shape[1]))
        for field in self.whole[1:]:
            result += field(rhs, derivatives)
        for rows, columns, part in self.parts:
            result[:, rows] += part(rhs.take(columns, 0), derivatives)
        return result.take(self.target_place, 1)


def sorting_cells(plan: Plan) -> Cells:
    geometry, choice = plan.geometry, plan.choice
    if choice.radius:
        crowded = choice.pairs > 12 * 2**geometry.dim * len(geometry.targets)
        return strips(geometry, choice.radius * plan.stretch, crowded)
    spacing = choice.lattice.spacing if choice.lattice else geometry.extent.max()
    return Cells(geometry, np.full(geometry.dim, 4 * spacing), 0)
