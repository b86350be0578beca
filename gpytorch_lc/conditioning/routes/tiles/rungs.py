"""The kinds of conditioning set that a query can try. Each is a rung of the ladder."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from torch import Tensor

from ....numerics.kriging.search_loops import locate
from ....numerics.kriging.tile_loops import Queries
from ....numerics.kriging.tile_loops import Rung as Shape
from ....numerics.products.field import MOST_DIRECT, Field
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import Memo
from ....regions import Region
from ...shared import costs
from ...shared.accuracy import sd_errors
from ...shared.combinations import Probes
from ...shared.solves import Solves
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from ..direct import IterativePredictor, build_dense
from .bandwidth import Bandwidth
from .compiled import CompiledTiles
from .local import Group
from .screening import NOISY, tile_share
from .wide import AllSites, WideTile, combining_tile, near_tile

# A query that fails on pooled cells tries again on cells this much narrower.
_NARROWER = 0.75


@dataclass(frozen=True, eq=False)
class Ground:
    """What the rungs of a ladder share.

    Attributes:
        tol: What each query's check must meet.
        root: The box that is cut into tiles, in the tree's coordinates.
        compiled: None for a kernel that only torch can evaluate.
    """

    workspace: Workspace
    region: Region
    solves: Solves
    field: Field
    witnesses: Witnesses
    tol: float
    root: np.ndarray
    cache: Memo
    compiled: CompiledTiles | None

    def locate(self, places: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places' tiles, as `search_loops.locate` gives them."""
        return locate(self.workspace.tree, self.root, places, shape.sites, shape.share, shape.reach)


@dataclass
class Call:
    """One call's queries, and what the rungs have found for them.

    Attributes:
        exact: (m, s), the witnesses' exact means.
        keep: Whether to list the predictor of each query in `groups`.
        pending: The rows that have not passed.
    """

    x: Tensor
    exact: Tensor
    places: np.ndarray
    queries: Queries
    keep: bool
    pending: np.ndarray
    groups: list[Group] = field(default_factory=list)
    asked: int = 0
    built: int = 0
    rank: int = 0
    constant_time: bool = True

    def record(self, asked: int, groups: list[Group], built: int, rank: int) -> None:
        passed = self.queries.error <= self.queries.tol
        self.pending = self.pending[~passed[self.pending]]
        self.asked += asked
        self.built, self.rank = self.built + built, max(self.rank, rank)
        for local, rows, units in groups if self.keep else ():
            if (own := passed[rows]).any():
                self.groups.append(Group(local, rows[own], units[own]))


class Rung(ABC):
    """One kind and size of conditioning set.

    Attributes:
        name: By which tests and benchmarks know it.
        leaves_out: Whether it can also find entries of the diagonal of Σ⁻¹.
    """

    name: ClassVar[str]
    leaves_out: ClassVar[bool] = False

    @abstractmethod
    def answer(self, ground: Ground, call: Call) -> None:
        """Try the pending queries that it suits, and record the results."""


@dataclass(frozen=True)
class NearSites(Rung):
    shape: Shape

    name, leaves_out = "near", True

    def answer(self, ground: Ground, call: Call) -> None:
        _on_compiled_tiles(ground, call, call.pending, self.shape, selects=False)


@dataclass(frozen=True)
class SelectedSites(Rung):
    """Sites chosen by conditional selection, for holes and edges."""

    shape: Shape

    name, leaves_out = "selected", True

    def answer(self, ground: Ground, call: Call) -> None:
        _on_compiled_tiles(ground, call, call.pending, self.shape, selects=True)


@dataclass(frozen=True)
class PooledCells(Rung):
    """Moments of cells of dense, noisy sites, on finer cells at each attempt.

    Attributes:
        noise: The typical noise variance.
        most: The most moments of a tile.
        variance: The posterior variance to size tiles for, if no earlier rung has found one.
    """

    bandwidth: Bandwidth
    noise: float
    most: int
    attempt: int
    variance: float | None = None

    name, leaves_out = "pooled", True

    def shape(self, ground: Ground, frequency: float) -> Shape:
        share, fineness = tile_share(ground.workspace.dim), _NARROWER**self.attempt
        reach = self.bandwidth.distance(frequency, ground.tol) / (1 - share) / math.sqrt(fineness)
        sites = min(MOST_DIRECT, 2 * len(ground.workspace.sites) + WIDE)
        cells = self.bandwidth.cells(ground.tol, fineness)
        return Shape(costs.POOLED_UNITS, share * fineness, self.most // WIDE, sites, reach, *cells)

    def typical_shape(self, ground: Ground) -> Shape:
        return self.shape(ground, float(self.bandwidth.frequency(np.array(self.variance))))

    def answer(self, ground: Ground, call: Call) -> None:
        if self.variance is not None:
            return _on_compiled_tiles(ground, call, call.pending, self.typical_shape(ground), False)
        variance = np.maximum(call.queries.variance[call.pending], 1e-300)
        # Finer cells would only fill a tile sooner.
        had_room = call.queries.units[call.pending] < self.most // WIDE
        noisy = (self.noise > NOISY * variance) & (had_room | (self.attempt == 0))
        # In steps of √2, so that neighbouring queries share their tiles.
        steps = np.round(2 * np.log2(self.bandwidth.frequency(variance[noisy])))
        rows = call.pending[noisy]
        for step in np.unique(steps):
            shape = self.shape(ground, 2.0 ** (step / 2))
            _on_compiled_tiles(ground, call, rows[steps == step], shape, selects=False)


def _on_compiled_tiles(
    ground: Ground, call: Call, rows: np.ndarray, shape: Shape, selects: bool
) -> None:
    assert ground.compiled is not None
    order, starts, boxes = ground.locate(call.places[rows], shape)
    tiles, queries = (rows[order], starts, boxes), call.queries
    groups, built = ground.compiled.answer(shape, selects, queries, tiles, call.keep)
    units = queries.units[rows][queries.error[rows] <= queries.tol]
    call.record(len(rows), groups, built, WIDE * int(units.max(initial=0)))


@dataclass(frozen=True)
class UncompiledSites(Rung):
    """So many near sites, for a kernel that only torch can evaluate."""

    sites: int

    name = "uncompiled"

    def tile(self, ground: Ground, box: np.ndarray) -> WideTile:
        return near_tile(ground.workspace, box, self.sites)

    def answer(self, ground: Ground, call: Call) -> None:
        pending, witnesses = call.pending, ground.witnesses
        shape = Shape(self.sites, tile_share(ground.workspace.dim), 0, 0)
        order, starts, boxes = ground.locate(call.places[pending], shape)
        for box, rows in zip(boxes, np.split(pending[order], starts[1:-1]), strict=True):
            if fresh := (tile := ground.cache.peek(key := (self, box.tobytes()))) is None:
                tile = self.tile(ground, box)
                ground.cache.put(key, tile, tile.nbytes)
            probes = Probes.start(ground.workspace, call.x[rows], witnesses, call.exact[rows])
            probes = tile.given(probes)
            excess = witnesses.excess(probes.differences)
            errors = sd_errors(excess, probes.variance - excess, probes.prior)
            call.queries.variance[rows] = probes.variance.cpu().numpy()
            call.queries.error[rows] = errors.cpu().numpy()
            call.constant_time &= len(tile.support) <= MOST_DIRECT
            call.record(len(rows), [Group(tile, rows, rows)], fresh, tile.rank)


@dataclass(frozen=True)
class DenseCombinations(UncompiledSites):
    """`near` sites and dense combinations of the rest, for large holes in noisy data."""

    near: int

    name = "combined"

    def tile(self, ground: Ground, box: np.ndarray) -> WideTile:
        shared = ground.workspace, ground.solves, ground.field, ground.witnesses
        return combining_tile(*shared, box, self.near, ground.tol)


class AllData(Rung):
    """The direct route, which every query passes."""

    name = "all"

    def answer(self, ground: Ground, call: Call) -> None:
        rows, local = call.pending, ground.cache.get("all sites", lambda: self._build(ground))
        call.queries.variance[rows] = local.predictor.variance(call.x[rows]).cpu().numpy()
        call.queries.error[rows], call.constant_time = 0.0, False
        call.record(len(rows), [Group(local, rows, rows)], 0, len(local.support))

    @staticmethod
    def _build(ground: Ground) -> AllSites:
        workspace = ground.workspace
        if len(workspace.sites) > costs.DENSE_BEFORE_COMBINATIONS:
            workspace.warn_once(
                "all sites",
                "Some queries pass their check on no tile, so they are answered from all of "
                "the data, at a cost that grows with n. A larger tol would avoid that.",
            )
        if workspace.dense_fits:
            return AllSites(build_dense(workspace, ground.region, ground.tol))
        return AllSites(IterativePredictor(ground.solves, ground.tol))
