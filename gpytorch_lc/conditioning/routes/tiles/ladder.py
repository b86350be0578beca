"""The conditioning sets that a query tries in turn, until one passes its check.

1. The nearest sites. Among dense, noisy data they are pooled into moments, on ever finer cells.
2. Sites chosen by conditional selection, first for a small tile and then for a wide one.
3. Dense combinations of the data, in up to three dimensions.
4. All of the data.

Which set comes next depends on the query's position and on its own results so far. So an answer
does not depend on the other points in the call.
"""

import math
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....errors import PerformanceWarning
from ....numerics.kriging.search_loops import locate
from ....numerics.kriging.tile_loops import Queries, Rung
from ....numerics.priors.compiled_kernel import is_compilable
from ....numerics.priors.metric import is_tensor_product
from ....numerics.products.field import MOST_DIRECT, Field
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.memory import memory_budget, row_blocks
from ....regions import Region
from ...shared import costs
from ...shared.accuracy import SD_FLOOR, VARIANCE_ROUNDING, sd_errors
from ...shared.combinations import Probes
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from ..direct import IterativePredictor, build_dense
from .bandwidth import Bandwidth
from .compiled import CompiledTiles
from .local import Group
from .screening import NOISY, Screening, places_of, root_box, tree_of
from .sizes import RUN, most_sites, tile_share
from .wide import AllSites, combining_tile, near_tile

# The share of the tolerance that a query's check must meet.
SHARE = 0.95
_LARGEST_CACHE = 2**29
# A query that fails on pooled cells tries again so often, each time on cells this much narrower.
_POOLED_TRIES, _NARROWER = 2, 0.75
# The nearest sites that a tile takes before selection is cheaper. In more than three dimensions
# it never is: on UCI protein it halves the sites, at nine times the cost for each cube of them.
_FEWEST_NEAR, _MOST_NEAR = 192, 640
# For each rung of selection, the sites that set its tiles' size and the most that it chooses.
_SELECTED = ((200, 512), (1000, 1536))
# The sites that set the size of a tile with combinations, and the near ones that it takes.
_COMBINING, _COMBINING_NEAR = 2500, 2000


@dataclass
class _Call:
    """One call's queries. `pending` are the rows that have not passed."""

    x: Tensor
    exact: Tensor
    places: np.ndarray
    queries: Queries
    keep: bool
    pending: np.ndarray
    groups: list[Group] = field(default_factory=list)

    def record(self, groups: list[Group]) -> None:
        passed = self.queries.error <= self.queries.tol
        self.pending = self.pending[~passed[self.pending]]
        for local, rows, units in groups if self.keep else ():
            if (own := passed[rows]).any():
                self.groups.append(Group(local, rows[own], units[own]))


class Ladder:
    """The rungs for one region and tolerance, and a cache of their tiles.

    Attributes:
        built: How many tiles have been built.
        rank: The most numbers that any query has been conditioned on.
        constant_time: Whether every query so far has passed on a set of bounded size.
    """

    def __init__(
        self,
        workspace: Workspace,
        region: Region,
        field: Field,
        witnesses: Witnesses,
        screening: Screening,
        tol: float,
    ) -> None:
        self.workspace, self.region, self.tol = workspace, region, SHARE * tol
        self.field, self.witnesses, self.tree = field, witnesses, tree_of(workspace)
        self.built, self.rank, self.constant_time = 0, 0, True
        sites = workspace.sites
        self.root, self.dim = root_box(workspace, region), workspace.metric.shape[1]
        self.cache = Memo(min(memory_budget(workspace.memory) / 4, _LARGEST_CACHE))
        compilable = is_compilable(sites.covariance)
        self.compiled = CompiledTiles(workspace, witnesses, self.cache) if compilable else None
        self.need = float(np.median(screening.needs))
        self.noise = float(sites.noise.median())
        ends_dense = workspace.dense_fits and len(sites) <= costs.DENSE_BEFORE_COMBINATIONS
        # Where far sites matter one by one, a tile's combinations cost more than a query's solve.
        unscreened = is_tensor_product(sites.covariance) and self.need > _COMBINING_NEAR
        self.combines = self.dim <= 3 and not (ends_dense or unscreened)
        self.most, typical = most_sites(workspace), np.median(screening.variances) + 1e-300
        self.most_pooled = most_sites(workspace, pooled=True)
        self.bandwidth = Bandwidth.of(workspace, typical) if compilable and self.dim <= 3 else None
        self.first = self._near_rung()
        if self.bandwidth and np.median(screening.worths) > NOISY:
            self.first = self._pooled_rung(float(self.bandwidth.frequency(typical)), 0)

    def places(self, x: Tensor) -> np.ndarray:
        return places_of(self.workspace, x)

    def locate(
        self, places: np.ndarray, rung: Rung | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A rung's tiles, by default the first's, as `search_loops.locate` gives them."""
        rung = rung or self.first
        return locate(self.tree, self.root, places, rung.sites, rung.share, rung.reach)

    @torch.no_grad()
    def climb(self, x: Tensor, exact: Tensor, keep: bool) -> tuple[Tensor, list[Group]]:
        """The variances at (m, d) points, and if `keep`, the predictors that gave them.

        Args:
            exact: (m, s), the witnesses' exact means there.
        """
        call = self._call(x, exact, keep)
        with torch.inference_mode(False), torch.no_grad():
            self._compiled_rungs(call) if self.compiled else self._near_rungs(call)
            if self.compiled and self.combines:
                build = partial(combining_tile, self.workspace, self.field, self.witnesses)
                self._wide_rung(
                    call, _COMBINING, partial(build, count=_COMBINING_NEAR, tol=self.tol)
                )
            self._last_rung(call)
        return torch.from_numpy(call.queries.variance).to(x.device), call.groups

    @torch.no_grad()
    def precisions(self, alpha: Tensor, tol: float) -> Tensor:
        """The diagonal of Σ⁻¹ as leave-one-out needs it: NaN where no compiled tile will do."""
        x, found = self.workspace.sites.x, np.empty(len(alpha))
        for run in row_blocks(len(x), 1, RUN):
            rows = self.tree.rows[run]
            call = self._call(x[rows], self.witnesses.weights[rows], keep=False)
            own = alpha[rows].cpu().numpy()
            call.queries = call.queries._replace(
                tol=tol, sites=rows, weights=own, precision=np.empty(len(rows))
            )
            self._compiled_rungs(call)
            found[rows] = np.where(call.queries.error <= tol, call.queries.precision, np.nan)
        return torch.from_numpy(found).to(x.device)

    def _call(self, x: Tensor, exact: Tensor, keep: bool) -> _Call:
        count, prior = len(x), self.workspace.sites.covariance.diagonal(x).cpu().numpy().copy()
        queries = Queries(
            self.compiled.kernel.features(x) if self.compiled else np.empty((0, 0)),
            np.ascontiguousarray(exact.cpu().numpy()),
            prior,
            self.witnesses.allowance,
            self.tol,
            SD_FLOOR**2,
            VARIANCE_ROUNDING / 2,
            prior.copy(),
            np.full(count, np.inf),
            np.zeros(count, np.int64),
            np.zeros(count, bool),
            np.empty(0, np.int64),
            np.empty(0),
            np.empty(0),
        )
        return _Call(x, exact, self.places(x), queries, keep, np.arange(count))

    def _near_rung(self) -> Rung:
        share = tile_share(self.dim)
        sites = max(self.need, 2 * WIDE) / (1 - share) ** self.dim
        near = np.clip(2.5 * sites, _FEWEST_NEAR, _MOST_NEAR) if self.dim <= 3 else math.inf
        most = int(min(near, self.most)) // WIDE * WIDE
        return Rung(int(min(sites, most / 1.5)), share, most // WIDE, most)

    def _pooled_rung(self, frequency: float, attempt: int) -> Rung:
        assert self.bandwidth is not None
        share, fineness = tile_share(self.dim), _NARROWER**attempt
        reach = self.bandwidth.distance(frequency, self.tol) / (1 - share) / math.sqrt(fineness)
        most = min(MOST_DIRECT, 2 * len(self.workspace.sites) + WIDE)
        cells = self.bandwidth.cells(self.tol, fineness)
        return Rung(
            costs.POOLED_UNITS, share * fineness, self.most_pooled // WIDE, most, reach, *cells
        )

    def _compiled_rungs(self, call: _Call) -> None:
        if self.first.reach or self.need <= _MOST_NEAR / 1.5 or self.dim > 3:
            self._compiled_rung(call, call.pending, self.first, False)
        skipped = 1 if self.first.reach else 0
        for attempt in range(
            skipped, 1 + _POOLED_TRIES if self.bandwidth and len(call.pending) else 0
        ):
            assert self.bandwidth is not None
            variance = np.maximum(call.queries.variance[call.pending], 1e-300)
            # Finer cells would only fill a tile sooner.
            had_room = call.queries.units[call.pending] < self.most_pooled // WIDE
            noisy = (self.noise > NOISY * variance) & (had_room | (attempt == 0))
            # In steps of √2, so that neighbouring queries share their tiles.
            steps = np.round(2 * np.log2(self.bandwidth.frequency(variance[noisy])))
            rows = call.pending[noisy]
            for step in np.unique(steps):
                rung = self._pooled_rung(2.0 ** (step / 2), attempt)
                self._compiled_rung(call, rows[steps == step], rung, False)
        for sites, most in _SELECTED if self.dim <= 3 else [(self.most, self.most)]:
            units = min(most, self.most) // WIDE
            rung = Rung(min(sites, 4 * units), tile_share(self.dim), units, WIDE * units)
            self._compiled_rung(call, call.pending, rung, True)
            if most >= self.most:
                break

    def _compiled_rung(self, call: _Call, rows: np.ndarray, rung: Rung, selects: bool) -> None:
        if not len(rows):
            return
        assert self.compiled is not None
        order, starts, boxes = self.locate(call.places[rows], rung)
        tiles = rows[order], starts, boxes
        groups, built = self.compiled.answer(rung, selects, call.queries, tiles, call.keep)
        passed = call.queries.error[rows] <= call.queries.tol
        self._count(built, WIDE * int(call.queries.units[rows][passed].max(initial=0)))
        call.record(groups)

    def _near_rungs(self, call: _Call) -> None:
        """For a kernel that only torch can evaluate."""
        count = int(min(max(2 * self.need, 64), self.most))
        while len(call.pending):
            self._wide_rung(call, count, partial(near_tile, self.workspace, count=count))
            if count == self.most:
                break
            count = min(2 * count, self.most)

    def _wide_rung(self, call: _Call, sites: int, build: Any) -> None:
        if not len(pending := call.pending):
            return
        rung, groups = Rung(sites, tile_share(self.dim), 0, 0), []
        order, starts, boxes = self.locate(call.places[pending], rung)
        for box, rows in zip(boxes, np.split(pending[order], starts[1:-1]), strict=True):
            key = sites, box.tobytes()
            if fresh := (tile := self.cache.peek(key)) is None:
                tile = build(box)
                self.cache.put(key, tile, tile.nbytes)
            probes = Probes.start(self.workspace, call.x[rows], self.witnesses, call.exact[rows])
            probes = tile.given(probes)
            excess = self.witnesses.excess(probes.differences)
            errors = sd_errors(excess, probes.variance - excess, probes.prior)
            call.queries.variance[rows] = probes.variance.cpu().numpy()
            call.queries.error[rows] = errors.cpu().numpy()
            self._count(fresh, tile.rank, len(tile.support) <= MOST_DIRECT)
            groups += [Group(tile, rows, rows)] * call.keep
        call.record(groups)

    def _last_rung(self, call: _Call) -> None:
        if not len(rows := call.pending):
            return
        workspace = self.workspace

        def build() -> AllSites:
            if len(workspace.sites) > costs.DENSE_BEFORE_COMBINATIONS:
                warnings.warn(
                    "Some queries pass their check on no tile, so they are answered from all of "
                    "the data, at a cost that grows with n. A larger tol would avoid that.",
                    PerformanceWarning,
                    stacklevel=2,
                )
            if workspace.dense_fits:
                return AllSites(build_dense(workspace, self.region, self.tol))
            return AllSites(IterativePredictor(workspace, self.tol))

        local = self.cache.get("all sites", build)
        call.queries.variance[rows] = local.predictor.variance(call.x[rows]).cpu().numpy()
        call.queries.error[rows] = 0.0
        self._count(0, len(local.support), False)
        call.record([Group(local, rows, rows)])

    def _count(self, built: int, rank: int, constant_time: bool = True) -> None:
        with self.cache.lock:
            self.built, self.rank = self.built + built, max(self.rank, rank)
            self.constant_time &= constant_time
