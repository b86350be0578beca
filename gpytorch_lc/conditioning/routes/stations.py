"""The posterior of a product of space and time at few stations, from a Kalman smoother.

It is exact at any place and time, and the stations need not report at the same times.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...errors import ToleranceError
from ...numerics.priors.covariance import Covariance
from ...numerics.priors.kernel_blocks import kernel_block
from ...numerics.products.direct_sums import DirectProduct
from ...numerics.runtime.memo import remembered
from ...numerics.runtime.memory import row_blocks
from ...numerics.statespace.blocks import BlockSmoother, Sums, block_sites, stored_bytes
from ...numerics.statespace.model import StateSpace
from ...numerics.statespace.stations import station_model
from ...regions import Region
from ..shared import costs
from ..shared.accuracy import Errors, relative_errors
from ..shared.column_means import ColumnMeans, scaled_errors
from ..shared.inquiries import Answer, Inquiry, answer_by
from ..shared.predictor import Predictor
from ..shared.problem import Problem
from ..shared.route import Forecast, Job, Unsuitable
from ..shared.solves import LazySolver, Solves
from ..shared.workspace import Workspace
from .rounding import heaviest_sites, rounding_probes

# The heaviest sites of the mean and of each probe, whose residuals are summed directly.
_CHECKED_SITES = 4
# The worst query is a few times worse than the worst probe.
_TAIL = 4
# The points of a batch's members that share one pass of the filter.
_POINTS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class StationPredictor(Predictor):
    covariance: Covariance
    smoother: BlockSmoother
    sums: dict[int, Sums]
    errors: Errors

    route, checked, everywhere, chunk = "stations", "estimated", True, 2**20

    @property
    def rank(self) -> int:  # type: ignore[override]
        return 2 * self.smoother.model.size + block_sites(self.smoother.model.size)

    def mean(self, x: Tensor) -> Tensor:
        return self.smoother.means(self.sums, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.smoother.moments(self.sums, x.reshape(-1, x.shape[-1]))
        return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])

    def variance(self, x: Tensor) -> Tensor:
        return self.moments(x)[1]

    def embed(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        if x1.numel() == 0 or x2.numel() == 0:
            return self.covariance(x1, x2)
        if x2 is x1 and x1.shape[-2] == 1:
            return self.variance(x1)[..., None]
        if x2.numel() > x1.numel():
            return self.cross(x2, embedded2, x1, embedded1).mT
        if x2.ndim == 2:
            explained = self.smoother.explained(x1.flatten(0, -2), x2).unflatten(0, x1.shape[:-1])
        elif x1.ndim == 2:
            explained = self.smoother.explained(x1, x2.flatten(0, -2)).T
            explained = explained.unflatten(0, x2.shape[:-1]).mT
        else:
            explained = self._by_member(x1, x2)
        joint = self.covariance(x1, x2) - explained
        return (joint + joint.mT) / 2 if x2 is x1 else joint

    def solves_for(self, workspace: Workspace, tol: float, columns: int = 1) -> Solves:
        lazy = LazySolver(partial(getattr, self, "smoother"))
        return Solves(workspace.sites, workspace.companions, tol, workspace.memory, lazy)

    def functionals(self, inquiry: Inquiry) -> Answer:
        return answer_by(inquiry, self.solves_for(inquiry.data(), inquiry.tol))

    def precisions(self, workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
        return self.smoother.precisions(), self.smoother.weights(self.sums)[:, 0]

    def column_means(self, workspace: Workspace, region: Region, tol: float) -> ColumnMeans:
        data, columns = workspace.sites, workspace.companions
        assert columns is not None
        sums, errors = self.smoother.sums(columns), scaled_errors(data, columns, self.errors.mean)
        products = self.smoother.weights(sums).T @ torch.column_stack([columns, data.y])
        return ColumnMeans(partial(self.smoother.means, sums), products, errors)

    def _by_member(self, x1: Tensor, x2: Tensor) -> Tensor:
        batch, parts = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]), []
        first, second = (x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (x1, x2))
        for rows in row_blocks(len(first), max(x1.shape[-2], x2.shape[-2]), _POINTS_AT_ONCE):
            a, b = first[rows], second[rows]
            every = self.smoother.explained(a.flatten(0, 1), b.flatten(0, 1))
            parts.append(every.view(*a.shape[:2], *b.shape[:2]).diagonal(0, 0, 2).movedim(-1, 0))
        return torch.cat(parts).unflatten(0, batch)


@remembered
def _model(workspace: Workspace) -> StateSpace | None:
    data, most = workspace.problem, workspace.costs.at_most(costs.LARGEST_STATION_STATE)
    return station_model(data.covariance, data.x, most)


def forecast_stations(workspace: Workspace, region: Region, tol: float) -> Forecast:
    if (model := _model(workspace)) is None:
        raise Unsuitable("the kernel is not a Matérn kernel in time, times one on a few stations")
    count = len(workspace.sites)
    if (size := stored_bytes(count, model.size)) > workspace.costs.budget:
        raise Unsuitable(f"it would take {size / 1e9:.2g} GB, which is over the memory budget")
    seconds = costs.stations_seconds(count, model.size)
    setup = Job(0, seconds, f"its state has {model.size} numbers")
    return Forecast(seconds, hard_jobs=[setup], linear=True)


def build_stations(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if rounding rules out `tol`."""
    predictor = _filtered(workspace)
    return None if predictor is None or predictor.errors.worst > tol else predictor


@remembered
def _filtered(workspace: Workspace) -> StationPredictor | None:
    sites, model = workspace.sites, _model(workspace)
    assert model is not None
    try:
        smoother = BlockSmoother(sites.covariance, model, sites.x, sites.noise)
    except ToleranceError:
        return None
    sums = smoother.sums(sites.y[:, None])
    return StationPredictor(sites.covariance, smoother, sums, _rounding(sites, smoother, sums))


def _rounding(sites: Problem, smoother: BlockSmoother, sums: dict[int, Sums]) -> Errors:
    """Against direct sums. A solve's residual r moves a result by λ·r, for kriging weights λ."""
    covariance, alpha = sites.covariance, smoother.weights(sums)
    heaviest = heaviest_sites(sites, alpha[:, 0], _CHECKED_SITES)
    probes = torch.cat([rounding_probes(sites, sites.extent), sites.x[heaviest]])
    cross = kernel_block(covariance, sites.x, probes)
    kriging = smoother.approximate(cross, 0.0)[0]
    rows = kriging.abs().topk(len(heaviest), dim=0).indices.unique()
    weights = torch.cat([alpha, kriging], dim=1)
    image = DirectProduct(covariance, sites.x[rows], sites.x, compiled=True)(weights)
    image.addcmul_(weights[rows], sites.noise[rows, None])
    residuals = (torch.column_stack([sites.y[rows], cross[rows]]) - image).abs().amax(0)
    (mean, variance), prior = smoother.moments(sums, probes), covariance.diagonal(probes)
    lengths = kriging.norm(dim=0)
    of_mean = (mean - cross.T @ alpha)[:, 0].abs() + lengths * residuals[0]
    of_variance = (variance - prior + (cross * kriging).sum(0)).abs() + lengths * residuals[1:]
    found = relative_errors(_TAIL * of_mean, _TAIL * of_variance, variance, prior)
    return found.maximum(Errors(sites.rounding_of(alpha), 0.0))
