"""The posterior among the data, in any dimension in which near sites screen off far ones.

The mean is k(x, X) Σ⁻¹y, from one tight solve. The variance is that given a few sites around x,
which can only be too large. The witnesses say by how much, at x itself, and a query that fails that
check goes up the ladder to a larger set. Their exact means and the real one are a single field.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ....numerics.priors.compiled_kernel import is_compilable
from ....numerics.priors.composed import factors_of
from ....numerics.priors.covariance import Covariance, Nonstationary
from ....numerics.priors.factors import Matern
from ....numerics.priors.metric import is_tensor_product
from ....numerics.products.direct_sums import DirectProduct
from ....numerics.products.field import Field
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.progress import progress
from ....numerics.runtime.randomness import Random
from ....regions import Region, hull
from ...shared import costs
from ...shared.accuracy import SD_FLOOR, Errors, worst
from ...shared.dead_ends import warn_if_slow
from ...shared.predictor import Predictor
from ...shared.route import Unsuitable
from ...shared.witnesses import QUERY_RISK
from ...shared.workspace import Workspace
from .sizes import RUN, dense_is_quicker, most_sites

if TYPE_CHECKING:
    from .local import Group
    from .screening import Screening

# Tiles whose kriging weights make one dense matrix, when a map meets a few updates.
_GROUPS_AT_ONCE = 64
# The share of the tolerance that the mean's field may take, and the sites at which it is checked.
_FIELD_SHARE, _CHECKED_SITES = 0.4, 32


class TiledPredictor(Predictor):
    route = "tiles"
    chunk = 2**22

    def __init__(
        self, workspace: Workspace, region: Region, screening: "Screening", tol: float
    ) -> None:
        from .ladder import Ladder

        self.workspace, self.covariance = workspace, workspace.sites.covariance
        hard = not workspace.is_spatial and float(np.median(screening.needs)) > costs.MANY_NEAR
        weights, witnesses = workspace.weights(tol), workspace.witnesses(tol, hard)
        if len(workspace.sites) > costs.SOLVER_KEPT:
            workspace.forget_solvers()
        box = hull(workspace.problem.extent, region)
        self.field, field_error = workspace.once(
            ("field", tol, *box.lower.tolist(), *box.upper.tolist()),
            lambda: _checked_field(workspace, box, screening, tol),
        )
        witnesses = witnesses._replace(risk=QUERY_RISK)
        self.ladder = Ladder(workspace, region, self.field, witnesses, screening, tol)
        self.errors = Errors(weights.error + field_error, self.ladder.tol)
        points = workspace.sites.some_points
        self.variance(points[region.contains(points)][:1])  # So that the report has a rank.

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.ladder.rank

    @property
    def constant_time(self) -> bool:  # type: ignore[override]
        return self.field.constant_time and self.ladder.constant_time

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
        mean, variance, count = (
            points.new_empty(len(points)),
            points.new_empty(len(points)),
            len(points),
        )
        order = (
            self.ladder.locate(self.ladder.places(points))[0] if count > RUN else np.arange(count)
        )
        with progress("Tiles", count) as bar:
            for run in row_blocks(count, 1, RUN):
                rows = torch.from_numpy(order[run]).to(points.device)
                values = self.field(points[rows])
                mean[rows] = values[:, 0]
                variance[rows] = self.ladder.climb(points[rows], values[:, 1:], keep=False)[0]
                bar.update(len(rows))
        return mean, variance

    def _groups(self, x: Tensor) -> tuple[Tensor, list["Group"]]:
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


def _lie_apart(sides: list[tuple[Tensor, list["Group"]]], count: int) -> bool:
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


def _checked_field(
    workspace: Workspace, box: Region, screening: "Screening", tol: float
) -> tuple[Field, float]:
    """The field of the mean and the witnesses, and its error in sds against direct sums."""
    sites, alpha = workspace.sites, workspace.weights(tol).alpha[:, None]
    weights = torch.cat([alpha, workspace.witnesses(tol).weights], dim=1)
    rows = Random(4, alpha.device).integers(len(sites), _CHECKED_SITES)
    points = sites.x[torch.cat([rows, sites.noise.argmin()[None], alpha.abs().argmax(0)])]
    exact = DirectProduct(sites.covariance, points, sites.x, compiled=True)(alpha)
    least = min(float(sites.noise.min()), screening.variances.min())
    sd = math.sqrt(max(least, SD_FLOOR**2 * sites.prior_variance, 1e-300))
    ends = torch.stack([box.lower, box.upper])
    ends = ends + 1e-4 * torch.stack([box.lower - box.upper, box.upper - box.lower])
    for accuracy in (workspace.product_tol(tol), 1e-3 * workspace.product_tol(tol), 1e-17):
        field = Field(sites.covariance, sites.x, weights, ends, accuracy, workspace.memory)
        # A few sites cannot show the worst error, nor the least sd.
        error = 4 * worst((field(points, first_only=True) - exact).abs()) / sd
        if error <= _FIELD_SHARE * tol:
            return field, error
    return field, 0.0  # Direct sums differ by rounding alone, which the weights' error includes.


def forecast_tiles(workspace: Workspace, region: Region) -> float:
    fewest = costs.FEWEST_FOR_TILES if _fades(workspace) else costs.FEWEST_FOR_TILES_WITHOUT_FADING
    if len(workspace.sites) <= fewest and workspace.dense_fits:
        raise Unsuitable("a dense factor of so few points is quicker")
    return workspace.solve_seconds(costs.TILE_COLUMNS)


def build_tiles(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if a first query needs all of the data after all."""
    from .gaps import gaps_are_costly
    from .screening import NOISY, measure_screening

    most = min(most_sites(workspace), costs.TRIAL_SITES)
    screening = workspace.once(("screening", tol), lambda: measure_screening(workspace, tol, most))
    need, pooled = np.median(screening.needs), (screening.worths > NOISY) & workspace.is_spatial
    if workspace.dense_fits and dense_is_quicker(workspace, screening.needs, pooled):
        raise Unsuitable(
            f"a query needs about {need:.0f} near points, so a dense factor is quicker"
        )
    known = is_compilable(workspace.sites.covariance)  # A user's may be undefined in the gaps.
    if workspace.dense_fits and known and gaps_are_costly(workspace, region, tol):
        raise Unsuitable("the data leave wide gaps, in which a dense factor is quicker")
    if not workspace.is_spatial and need > costs.SELECTION_GAIN * most_sites(workspace):
        raise Unsuitable(f"near points do not screen: a query needs {need:.0f} or more")
    # A query that needs more sites than a tile holds pays for the largest selection.
    most = most_sites(workspace)
    setup = workspace.solve_seconds(costs.TILE_COLUMNS)
    selects = need > most / 2 and not workspace.is_spatial
    if is_tensor_product(workspace.sites.covariance):
        setup, selects = costs.TENSOR_PRODUCT_SLOWNESS * setup, selects or need > most
    warn_if_slow(workspace, setup, costs.SELECTION_SECONDS * most**3 if selects else 0.0)
    tiled = TiledPredictor(workspace, region, screening, tol)
    return None if workspace.dense_fits and not tiled.ladder.constant_time else tiled


def _fades(workspace: Workspace) -> bool:
    """Whether correlations are known to fade in every direction, which the trials rely on."""
    dim = workspace.metric.shape[1]

    def fades(term: Covariance) -> bool:
        widths = [f.transform.shape[1] for f in factors_of(term) or () if isinstance(f, Matern)]
        return isinstance(term, Nonstationary) or sum(widths) >= dim

    return all(map(fades, workspace.sites.covariance.terms))
