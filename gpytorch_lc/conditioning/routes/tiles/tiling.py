"""The posterior among the data, in any dimension in which near sites screen off far ones.

The mean is k(x, X) Σ⁻¹y, from one tight solve. The variance is that given a few sites around x,
which can only be too large. The witnesses say by how much, at x itself, and a query that fails that
check goes up the ladder to a larger set.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.progress import progress
from ....regions import Region, hull
from ...shared import costs
from ...shared.accuracy import Errors
from ...shared.dead_ends import tile_advice
from ...shared.findings import Findings
from ...shared.inquiries import Answer, Inquiry, answer_by, by_solves
from ...shared.neighbours import given_nearest
from ...shared.predictor import Against, Predictor, corners
from ...shared.route import Forecast
from ...shared.workspace import Workspace
from .fields import mean_field, witness_field
from .local import RUN, Group

# Tiles whose kriging weights make one dense matrix, when a map meets a few updates.
_GROUPS_AT_ONCE = 64
# The nearest sites whose variances serve as bounds.
_BOUNDING_SITES = 1, 16
# For each site and fixed point: three arrays while they are made, within a third of the budget.
_FIXED_BYTES = 72


class TiledPredictor(Predictor):
    route, chunk, is_local = "tiles", 2**22, True
    # Each pending update costs a joint covariance, and tiles grow quickly as the tolerance falls.
    most_pending, tightest = 256, 1e-3

    def __init__(self, workspace: Workspace, region: Region, tol: float) -> None:
        from .forecast import effort_of
        from .ladder import Ladder
        from .screening import measure_screening

        sites, screening = workspace.sites, measure_screening(workspace, tol)
        self.workspace, self.covariance = workspace, sites.covariance
        self.solves = solves = workspace.solves(tol).checked()
        self.effort = effort = effort_of(workspace, screening, tol)
        solves.draws(effort)
        if len(sites) > costs.SOLVER_KEPT:
            solves.lazy.release()
        ends, least = corners(hull(workspace.problem.extent, region)), screening.least
        self.field, field_error = mean_field(solves, ends, least)
        self.exact_means, witnesses = witness_field(solves, effort, ends, least)
        self.ladder = Ladder(workspace, region, solves, witnesses, screening, self.exact_means)
        self.errors = Errors(solves.solved().error + field_error, self.ladder.tol)
        points = workspace.sites.some_points
        self.variance(points[region.contains(points)][:1])  # So that the report has a rank.

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.ladder.rank

    @property
    def constant_time(self) -> bool:  # type: ignore[override]
        return all(part.constant_time for part in (self.field, self.exact_means, self.ladder))

    @property
    def tiles_built(self) -> int:
        return self.ladder.built

    def local_precisions(self, alpha: Tensor, tol: float) -> Tensor:
        return self.ladder.precisions(alpha, tol)

    def functionals(self, inquiry: Inquiry) -> Answer:
        from .functionals import on_tiles

        def find(found: Findings) -> Callable[[], Tensor] | None:
            if not found.asked.is_differentiated:
                on_tiles(self.ladder, self.effort, found)
            return by_solves(found, solves)

        solves = self.solves_for(self.workspace, inquiry.tol)
        return answer_by(inquiry, solves, find)

    def variance_bounds(self) -> list[Callable[[Tensor], Tensor]]:
        return [partial(given_nearest, self.workspace, count) for count in _BOUNDING_SITES]

    def against(self, x: Tensor) -> Against:
        from .joint import FixedKriging

        if _FIXED_BYTES * len(x) * len(self.workspace.sites) > self.workspace.costs.budget:
            return super().against(x)
        variance, groups = self._climb(x)
        fixed = FixedKriging(self.workspace, x, groups)
        return Against(self.mean(x), variance, lambda x2, _: fixed.cross(x2, self._climb(x2)[1]))

    def tasks(self, x: Tensor, count: int) -> list[Tensor]:
        """Runs of neighbouring tiles."""
        order, starts, _ = self.ladder.locate(x)
        cuts = np.unique(starts[starts.searchsorted(len(x) * np.arange(1, count) / count)])
        return list(torch.from_numpy(order).to(x.device).tensor_split(cuts.tolist()))

    def mean(self, x: Tensor) -> Tensor:
        return self.field.first(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def variance(self, x: Tensor) -> Tensor:
        return self.moments(x)[1]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = x.reshape(-1, x.shape[-1])
        if x.requires_grad and torch.is_grad_enabled() and len(points):
            groups = self._climb(points)[1]
            parts = [local.explained(points[rows], units) for local, rows, units in groups]
            order = np.concatenate([group.rows for group in groups]).argsort()
            variance = self.covariance.diagonal(points) - torch.cat(parts)[order]
            mean = self.field.first(points)
        else:
            mean, variance = self._in_runs(points.detach())
        return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])

    def _in_runs(self, points: Tensor) -> tuple[Tensor, Tensor]:
        count = len(points)
        mean, variance = points.new_empty(count), points.new_empty(count)
        order = self.ladder.locate(points)[0] if count > RUN else np.arange(count)
        with progress("Predicting", count, tile_advice(self.ladder.tol, count)) as bar:
            for run in row_blocks(count, 1, RUN):
                rows = torch.from_numpy(order[run]).to(points.device)
                mean[rows], exact = self.field(points[rows])[:, 0], self.exact_means(points[rows])
                variance[rows] = self.ladder.climb(points[rows], exact, keep=False)[0]
                bar.update(len(rows))
        return mean, variance

    def _climb(self, x: Tensor) -> tuple[Tensor, list[Group]]:
        points = x.detach().reshape(-1, x.shape[-1])
        return self.ladder.climb(points, self.exact_means(points), keep=True)

    def embed(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        from .joint import FEWER_POINTS, with_variances

        if x1.numel() == 0 or x2.numel() == 0:
            return self.covariance(x1, x2)
        with progress("This joint covariance", None, lambda _: FEWER_POINTS) as bar:
            fewer, more = sorted(x.shape[-2] for x in (x1, x2))
            members = max(x.shape[:-2].numel() for x in (x1, x2))
            bar.expect(
                members * costs.joint_seconds(fewer, more, self.rank, len(self.workspace.sites))
            )
            variance, groups = self._climb(x1)
            if x2 is not x1:
                return self._cross([(x1, groups), (x2, self._climb(x2)[1])])
            return with_variances(self._cross([(x1, groups)]), variance, groups)

    def _cross(self, sides: list[tuple[Tensor, list[Group]]]) -> Tensor:
        from .joint import Kriging, by_member, error_covariance, in_parts

        x1, x2 = sides[0][0], sides[-1][0]
        if len(sides) > 1 and x1.ndim == 2 and len(sides[0][1]) > _GROUPS_AT_ONCE:
            return in_parts(self.workspace, *sides[0], Kriging.of(*sides[1]), _GROUPS_AT_ONCE)
        batch = x1.shape[:-2]
        if (
            batch.numel() < 2
            or batch != x2.shape[:-2]
            or not _lie_apart(sides, len(self.workspace.sites))
        ):
            krigings = [Kriging.of(*side) for side in sides]
            return error_covariance(self.workspace, krigings[0], krigings[-1])
        members = [
            map(Kriging.of, x.flatten(0, -3), by_member(groups, x.shape[-2], batch.numel()))
            for x, groups in sides
        ]
        blocks = [error_covariance(self.workspace, k[0], k[-1]) for k in zip(*members, strict=True)]
        return torch.stack(blocks).unflatten(0, batch)


def _lie_apart(sides: list[tuple[Tensor, list[Group]]], count: int) -> bool:
    """Whether a batch's members gain nothing from one product over all of their sites."""
    each, together, members = 1.0, 1.0, sides[0][0].shape[:-2].numel()
    for x, groups in sides[0], sides[-1]:
        sizes = [len(group.local.support) for group in groups]
        together *= (union := min(count, sum(sizes)))
        each *= min(union, max(sizes) * x.shape[-2])
    columns = min(x.shape[:-1].numel() for x, _ in sides)
    return members * (each + costs.CALL_ENTRIES) < together * (
        1 + columns / costs.COLUMNS_PER_ENTRY
    )


def forecast_tiles(workspace: Workspace, region: Region, tol: float) -> Forecast:
    from .forecast import forecast_of
    from .screening import measure_screening

    return forecast_of(workspace, region, measure_screening(workspace, tol), tol)


def build_tiles(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if a first query needs all of the data after all."""
    tiled = TiledPredictor(workspace, region, tol)
    return None if workspace.dense_fits and not tiled.ladder.constant_time else tiled
