"""The posterior from all of the data at every query: always right, at a cost that grows with n."""

import torch
from torch import Tensor

from ...numerics.dense.cholesky import solve_factored, solve_lower
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import CholeskySolver
from ...regions import Region
from ..shared import costs
from ..shared.accuracy import SD_FLOOR, Errors, relative_errors, unreachable
from ..shared.predictor import Predictor, pointwise
from ..shared.workspace import Workspace

_UNIT_ROUNDING = 1.1e-16


class _AllData(Predictor):
    route = "direct"
    constant_time = False

    def __init__(self, workspace: Workspace, alpha: Tensor) -> None:
        sites = workspace.sites
        self.covariance, self.x, self.alpha, self.rank = (
            sites.covariance,
            sites.x,
            alpha,
            len(sites),
        )

    def mean(self, x: Tensor) -> Tensor:
        return pointwise(lambda part: self.covariance(part, self.x) @ self.alpha, x, self.rank)


class DensePredictor(_AllData):
    """One triangular solve for each query."""

    checked = "estimated"

    def __init__(self, workspace: Workspace, solver: CholeskySolver, region: Region) -> None:
        sites = workspace.sites
        super().__init__(workspace, solve_factored(solver.factor, sites.y[:, None])[:, 0])
        self.factor = solver.factor
        # Cholesky is backward stable: it acts as if each entry of Σ had been rounded a few times.
        probes = region._sample(16, Random(device=self.x.device))
        probes = torch.cat([probes, sites.some_points[:16]])
        cross, prior = self.covariance(self.x, probes), self.covariance.diagonal(probes)
        weights = solve_factored(solver.factor, cross)
        scales = (self.covariance.diagonal(self.x) + sites.noise).sqrt()
        spread = (prior + (weights * scales[:, None]).square().sum(0)).sqrt()
        variance = prior - (cross * weights).sum(0)
        self.typical_variance = float(variance[:16].median())
        self.errors = relative_errors(
            4 * _UNIT_ROUNDING * spread * (self.alpha * scales).norm(),
            4 * _UNIT_ROUNDING * spread.square(),
            variance,
            prior,
        )

    def embed(self, x: Tensor) -> Tensor:
        return pointwise(
            lambda part: solve_lower(self.factor, self.covariance(part, self.x).T).T, x
        )

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def both(part: Tensor) -> Tensor:
            cross = self.covariance(part, self.x)
            explained = solve_lower(self.factor, cross.T).square().sum(0)
            return torch.stack([cross @ self.alpha, explained], dim=-1)

        mean, explained = pointwise(both, x, self.rank).unbind(-1)
        return mean, self.covariance.diagonal(x) - explained


class IterativePredictor(_AllData):
    """One iterative solve for each query, whose error enters the variance only squared."""

    checked = "bounded"
    chunk = 32

    def __init__(self, workspace: Workspace, tol: float) -> None:
        weights = workspace.weights(tol)
        super().__init__(workspace, weights.alpha)
        self.solver, self.tol = workspace.solver(tol), tol
        self.errors = Errors(weights.error, tol / 4)

    def embed(self, x: Tensor) -> Tensor:
        return pointwise(self._solve, x, 16 * self.rank)

    def _solve(self, x: Tensor) -> Tensor:
        """Kriging weights λ, and k(X, x) − Σλ/2, side by side."""
        cross = self.covariance(self.x, x)
        prior = self.covariance.diagonal(x).detach()
        target, weights, accuracy = cross.detach(), torch.zeros_like(cross), 1e-3
        residual = target
        for _ in range(4):
            step, error = self.solver.approximate(residual, accuracy * self.tol**0.5)
            weights = weights + step
            residual = target - self.solver.matmul(weights)
            variance = prior - (weights * (target + residual)).sum(0)
            reached = float((error.square() / variance.maximum(SD_FLOOR**2 * prior)).max()) / 2
            if reached <= self.tol / 4:
                return torch.cat([weights, cross - (target - residual) / 2]).T
        raise unreachable(self.tol, reached, "the iterative solve for a query stalled")

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        return self.covariance(x1, x2) - embedded1 @ embedded2.roll(self.rank, -1).mT

    def variance(self, x: Tensor) -> Tensor:
        def explained(part: Tensor) -> Tensor:
            weights, images = self._solve(part).split(self.rank, dim=-1)
            return 2 * (weights * images).sum(-1)

        return self.covariance.diagonal(x) - pointwise(explained, x, 16 * self.rank)


def forecast_direct(workspace: Workspace, region: Region) -> float:
    dense = workspace.dense_fits
    return costs.dense_seconds(len(workspace.sites)) if dense else workspace.solve_seconds(1)


def build_direct(workspace: Workspace, region: Region, tol: float) -> Predictor:
    if workspace.dense_fits:
        return build_dense(workspace, region, tol)
    return IterativePredictor(workspace, tol)


def build_dense(workspace: Workspace, region: Region, tol: float) -> DensePredictor:
    predictor = DensePredictor(workspace, workspace.dense_solver(), region)
    if predictor.errors.worst > tol:
        raise unreachable(tol, predictor.errors.worst, "of rounding in float64")
    return predictor
