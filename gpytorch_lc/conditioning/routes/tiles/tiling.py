"""The posterior among the data, in any dimension in which near sites screen off far ones.

The mean is k(x, X) Σ⁻¹y, from one tight solve. The variance is that given a few sites around x,
which can only be too large. The witnesses say by how much, at x itself, and a query that fails that
check goes up the ladder to a larger set. Their exact means and the real one are a single field.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ....numerics.products.direct_sums import DirectProduct
from ....numerics.products.field import Field
from ....numerics.runtime.memo import remembered
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.progress import progress
from ....numerics.runtime.randomness import Random
from ....regions import Region, hull
from ...shared import costs
from ...shared.accuracy import SD_FLOOR, Errors, worst
from ...shared.predictor import Predictor, corners
from ...shared.route import Forecast
from ...shared.solves import Solves
from ...shared.witnesses import QUERY_RISK, witness_count
from ...shared.workspace import Workspace
from .local import RUN, Group

# Tiles whose kriging weights make one dense matrix, when a map meets a few updates.
_GROUPS_AT_ONCE = 64
# The share of the tolerance that the mean's field may take, and the sites at which it is checked.
_FIELD_SHARE, _CHECKED_SITES = 0.4, 32


class TiledPredictor(Predictor):
    route, chunk, is_local = "tiles", 2**22, True
    # Each pending update costs a joint covariance, and tiles grow quickly as the tolerance falls.
    most_pending, tightest = 256, 1e-3

    def __init__(self, workspace: Workspace, region: Region, tol: float) -> None:
        from .ladder import Ladder
        from .screening import measure_screening

        sites, screening = workspace.sites, measure_screening(workspace, tol)
        self.workspace, self.covariance = workspace, sites.covariance
        self.solves = solves = workspace.solves(tol).checked()
        hard = not workspace.is_spatial and screening.need > costs.MANY_NEAR
        witnesses = solves.witnesses(count := witness_count(len(sites), hard))
        if len(sites) > costs.SOLVER_KEPT:
            solves.lazy.release()
        ends, least = corners(hull(workspace.problem.extent, region)), screening.variances.min()
        self.field, field_error = _checked_field(solves, count, ends, least)
        witnesses = witnesses._replace(risk=QUERY_RISK)
        self.ladder = Ladder(workspace, region, solves, self.field, witnesses, screening)
        self.errors = Errors(solves.solved().error + field_error, self.ladder.tol)
        points = workspace.sites.some_points
        self.variance(points[region.contains(points)][:1])  # So that the report has a rank.

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.ladder.rank

    @property
    def constant_time(self) -> bool:  # type: ignore[override]
        return self.field.constant_time and self.ladder.constant_time

    @property
    def tiles_built(self) -> int:
        return self.ladder.built

    def local_precisions(self, alpha: Tensor, tol: float) -> Tensor:
        return self.ladder.precisions(alpha, tol)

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
            mean, groups = self._groups(points)
            parts = [local.explained(points[rows], units) for local, rows, units in groups]
            order = np.concatenate([group.rows for group in groups]).argsort()
            variance = self.covariance.diagonal(points) - torch.cat(parts)[order]
            mean = self.field.first(points, mean)
        else:
            mean, variance = self._in_runs(points.detach())
        return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])

    def _in_runs(self, points: Tensor) -> tuple[Tensor, Tensor]:
        count = len(points)
        mean, variance = points.new_empty(count), points.new_empty(count)
        order = self.ladder.locate(points)[0] if count > RUN else np.arange(count)
        with progress("Tiles", count) as bar:
            for run in row_blocks(count, 1, RUN):
                rows = torch.from_numpy(order[run]).to(points.device)
                values = self.field(points[rows])
                mean[rows] = values[:, 0]
                variance[rows] = self.ladder.climb(points[rows], values[:, 1:], keep=False)[0]
                bar.update(len(rows))
        return mean, variance

    def _groups(self, x: Tensor) -> tuple[Tensor, list[Group]]:
        points = x.detach().reshape(-1, x.shape[-1])
        values = self.field(points)
        return values[:, 0], self.ladder.climb(points, values[:, 1:], keep=True)[1]

    def embed(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        from .joint import Kriging, by_member, error_covariance, in_parts

        if x1.numel() == 0 or x2.numel() == 0:
            return self.covariance(x1, x2)
        sides = [(x, self._groups(x)[1]) for x in ([x1] if x2 is x1 else [x1, x2])]
        if x2 is not x1 and x1.ndim == 2 and len(sides[0][1]) > _GROUPS_AT_ONCE:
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


@remembered
def _checked_field(
    solves: Solves, witnesses: int, ends: Tensor, variance: float
) -> tuple[Field, float]:
    """The field of the mean and the witnesses, and its error in sds against direct sums.

    Args:
        ends: (2, d), the corners of the box on which it is quick.
        variance: The least posterior variance that was seen.
    """
    sites, alpha, tol = solves.sites, solves.solved().alpha[:, None], solves.tol
    weights = torch.cat([alpha, solves.witnesses(witnesses).weights], dim=1)
    rows = Random(4, alpha.device).integers(len(sites), _CHECKED_SITES)
    points = sites.x[torch.cat([rows, sites.noise.argmin()[None], alpha.abs().argmax(0)])]
    exact = DirectProduct(sites.covariance, points, sites.x, compiled=True)(alpha)
    least = min(float(sites.noise.min()), variance)
    sd = math.sqrt(max(least, SD_FLOOR**2 * sites.prior_variance, 1e-300))
    ends = ends + 1e-4 * (ends - ends.flip(0))
    for accuracy in sites.field_accuracies(tol):
        field = Field(sites.covariance, sites.x, weights, ends, accuracy, solves.memory)
        # A few sites cannot show the worst error, nor the least sd.
        error = 4 * worst((field(points, first_only=True) - exact).abs()) / sd
        if error <= _FIELD_SHARE * tol:
            return field, error
    return field, 0.0  # Direct sums differ by rounding alone, which the weights' error includes.


def forecast_tiles(workspace: Workspace, region: Region, tol: float) -> Forecast:
    from .forecast import forecast_of
    from .screening import measure_screening

    return forecast_of(workspace, region, measure_screening(workspace, tol), tol)


def build_tiles(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if a first query needs all of the data after all."""
    tiled = TiledPredictor(workspace, region, tol)
    return None if workspace.dense_fits and not tiled.ladder.constant_time else tiled
