"""The kinds of conditioning set that a query can try. Each is a rung of the ladder."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from torch import Tensor

from ....numerics.kriging.growth_loops import NEAR, POOLED, Shape
from ....numerics.kriging.search_loops import locate
from ....numerics.kriging.tile_loops import Queries
from ....numerics.priors.metric import pooling_tasks
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.progress import progress
from ....regions import Region
from ...shared import costs
from ...shared.accuracy import sd_errors
from ...shared.combinations import Probes
from ...shared.dead_ends import tile_advice
from ...shared.solves import Solves
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from ..direct import IterativePredictor, build_dense
from .bandwidth import Bandwidth
from .compiled import CompiledTiles
from .local import Group
from .screening import tile_share
from .wide import AllSites, NearTile, near_tile

# A query that misses by less than this factor on pooled cells tries narrower ones.
_NEAR_MISS, _NARROWER = 4.0, 0.8
# A pooled tile's half-diagonal over its reach, by dimension. Tuned on `benchmarks.layouts`.
_POOLED_SHARE = {1: 0.45, 2: 0.34, 3: 0.23}
# How many times 24 witnesses overstate an excess, for which `bandwidth` is tuned.
_USUAL_SLACK = 7.5
# Of graded cells: the sites that set a tile's width, and the most moments, as a number and as a
# share of the sites. Tuned on `benchmarks.functionals --rows scales`.
_GRADED_SITES, _MOST_GRADED, _GRADED_SHARE = 600, 2400, 1 / 4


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
    witnesses: Witnesses
    tol: float
    root: np.ndarray
    cache: Memo
    compiled: CompiledTiles | None

    def locate(self, places: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places' tiles, as `search_loops.locate` gives them."""
        return locate(self.workspace.tree, self.root, places, shape.sites, shape.share, shape.reach)

    def frequencies(self, bandwidth: Bandwidth, places: np.ndarray) -> np.ndarray:
        assert self.compiled is not None
        return bandwidth.around(self.workspace.tree, self.compiled.sites.precisions, places)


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

    def on_tiles(self, ground: Ground, rows: np.ndarray, shape: Shape) -> None:
        """Try these rows on compiled tiles."""
        assert ground.compiled is not None
        order, starts, boxes = ground.locate(self.places[rows], shape)
        rows, queries = rows[order], self.queries
        groups, built = ground.compiled.answer(shape, queries, (rows, starts, boxes), self.keep)
        units = queries.units[rows][queries.error[rows] <= queries.tol]
        self.record(len(rows), groups, built, WIDE * int(units.max(initial=0)))

    def on_sites(self, ground: Ground, tile: NearTile, rows: np.ndarray) -> None:
        """Find these rows' variances and errors on one tile."""
        witnesses = ground.witnesses
        probes = tile.given(
            Probes.start(ground.workspace, self.x[rows], witnesses, self.exact[rows])
        )
        excess = witnesses.excess(probes.differences)
        errors = sd_errors(excess, probes.variance - excess, probes.prior)
        self.queries.variance[rows] = probes.variance.cpu().numpy()
        self.queries.error[rows] = errors.cpu().numpy()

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

    def finer(self, order: int) -> "Rung":
        """The one for derivatives of f of this order."""
        return self


@dataclass(frozen=True)
class NearSites(Rung):
    """With a `bandwidth`, it takes only the queries round which the sites lie evenly."""

    shape: Shape
    bandwidth: Bandwidth | None = None

    name, leaves_out = "near", True

    def answer(self, ground: Ground, call: Call) -> None:
        rows = call.pending
        if self.bandwidth is not None:
            rows = rows[np.isfinite(ground.frequencies(self.bandwidth, call.places[rows]))]
        call.on_tiles(ground, rows, self.shape)


@dataclass(frozen=True)
class SelectedAverages(Rung):
    """Averages of cells, chosen by conditional selection, for gaps, rims and edges.

    Attributes:
        is_wide: Near misses are few and scattered, so they would not share a wide tile.
    """

    shape: Shape
    is_wide: bool

    name, leaves_out = "selected", True

    def answer(self, ground: Ground, call: Call) -> None:
        near_miss = call.queries.error[call.pending] < _NEAR_MISS * call.queries.tol
        rows = call.pending[~(near_miss & self.is_wide)]
        # A tile is selected for one task.
        tasks = pooling_tasks(ground.workspace.sites.covariance, call.x[rows])
        labels = np.zeros(len(rows)) if tasks is None else tasks.cpu().numpy()
        for label in np.unique(labels):
            call.on_tiles(ground, rows[labels == label], self.shape)


@dataclass(frozen=True)
class PooledCells(Rung):
    """Moments of cells of dense, noisy sites, on finer cells at each attempt.

    Attributes:
        noise: The typical noise variance.
        most: The most moments of a tile.
        typical: The frequency at a typical site.
        least_worth: The noise over the variance, below which a query is left to other rungs.
    """

    bandwidth: Bandwidth
    noise: float
    most: int
    typical: float
    least_worth: float
    attempt: int
    is_retry: bool = False

    name, leaves_out = "pooled", True

    def finer(self, order: int) -> Rung:
        """A slope's weights vary faster, and reach farther."""
        return replace(self, attempt=self.attempt + order)

    def shape(self, ground: Ground, frequency: float) -> Shape:
        share, fineness = _POOLED_SHARE[ground.workspace.dim], _NARROWER**self.attempt
        witnesses = ground.witnesses
        tol = ground.tol * _USUAL_SLACK / (witnesses.allowance * witnesses.data.shape[1])
        reach = self.bandwidth.distance(frequency, tol) / (1 - share) / math.sqrt(fineness)
        most = self.most // WIDE, min(costs.MOST_POOLED, 2 * len(ground.workspace.sites) + WIDE)
        cells = self.bandwidth.cells(tol, fineness)
        return Shape(POOLED, costs.POOLED_UNITS, share * fineness, *most, reach, *cells)

    def answer(self, ground: Ground, call: Call) -> None:
        rows = call.pending
        if self.is_retry:  # Finer cells would only fill a full tile sooner.
            had_room = call.queries.units[rows] < self.most // WIDE
            rows = rows[had_room & (call.queries.error[rows] < _NEAR_MISS * call.queries.tol)]
        frequency = ground.frequencies(self.bandwidth, call.places[rows])
        noisy = self.noise > self.least_worth * self.bandwidth.variance(frequency)
        # In steps of √2, so that neighbouring queries share their tiles.
        steps, rows = np.round(2 * np.log2(frequency[noisy] / self.typical)), rows[noisy]
        for step in np.unique(steps):
            shape = self.shape(ground, self.typical * 2.0 ** (step / 2))
            call.on_tiles(ground, rows[steps == step], shape)


@dataclass(frozen=True)
class GradedCells(Rung):
    """Near sites, then moments of cells that widen with their distance, to the end of the data.

    A long-range term beside a rough one gives weights with a faint, wide tail. It hardly matters to
    f at a point, but does to an average or a component, from which the rough term has gone.
    """

    opening: float

    name = "graded"

    def answer(self, ground: Ground, call: Call) -> None:
        workspace = ground.workspace
        most = workspace.costs.at_most(_MOST_GRADED, _GRADED_SHARE * len(workspace.sites))
        sizes = _GRADED_SITES, tile_share(workspace.dim), 1 + most // WIDE, costs.MOST_POOLED
        call.on_tiles(ground, call.pending, Shape(POOLED, *sizes, opening=self.opening))


@dataclass(frozen=True)
class UncompiledSites(Rung):
    """So many near sites, for a kernel that only torch can evaluate."""

    sites: int

    name = "uncompiled"

    def answer(self, ground: Ground, call: Call) -> None:
        pending = call.pending
        shape = Shape(NEAR, self.sites, tile_share(ground.workspace.dim), 0, 0)
        order, starts, boxes = ground.locate(call.places[pending], shape)
        advice = tile_advice(ground.tol, len(pending))
        with progress(f"Answering {len(pending):,} points", len(boxes), advice) as bar:
            for box, rows in zip(boxes, np.split(pending[order], starts[1:-1]), strict=True):
                if fresh := (tile := ground.cache.peek(key := (self, box.tobytes()))) is None:
                    tile = near_tile(ground.workspace, box, self.sites)
                    ground.cache.put(key, tile, tile.nbytes)
                call.on_sites(ground, tile, rows)
                call.record(len(rows), [Group(tile, rows, rows)], fresh, len(tile.support))
                bar.update()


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
        if len(workspace.sites) > costs.QUIETLY_DENSE:
            workspace.warn_once(
                "all sites",
                "Some queries pass their check on no tile, so they are answered from all of "
                "the data, at a cost that grows with n. A larger tol would avoid that.",
            )
        if workspace.dense_fits:
            return AllSites(build_dense(workspace, ground.region, ground.tol))
        return AllSites(IterativePredictor(ground.solves, ground.tol))
