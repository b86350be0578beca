"""The posterior from all of the data at every query: always right, at a cost that grows with n."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ...numerics.dense.cholesky import solve_factored, solve_lower, solve_upper
from ...numerics.priors.kernel_blocks import kernel_block
from ...numerics.runtime.progress import progress
from ...numerics.runtime.speeds import dense_seconds
from ...numerics.solvers.solver import CholeskySolver, second_order
from ...regions import Region
from ..shared.accuracy import Errors, floored_sd, relative_errors, unreachable, worst
from ..shared.dead_ends import all_data_advice
from ..shared.findings import Findings
from ..shared.inquiries import Answer, Inquiry, answer_by, prior_joint
from ..shared.predictor import Predictor, pointwise
from ..shared.route import Forecast
from ..shared.solves import Solves
from ..shared.user_code import INDEFINITE, require_semidefinite
from ..shared.workspace import Workspace
from .rounding import PROBES, dense_rounding, heaviest_sites, rounding_probes

# Of a query's solves, times √tol. The first suffices for a two-hundredth of the prior's variance.
_FIRST_ACCURACY, _ACCURACY = 0.05, 1e-3
_BOUNDING_SHARES = 1 / 16, 1 / 4, 1 / 2


class DirectPredictor(Predictor):
    route = "direct"
    constant_time = False
    solves: Solves

    def __init__(self, solves: Solves, alpha: Tensor) -> None:
        self.solves, self.alpha, self.rank = solves, alpha, len(alpha)
        self.covariance, self.x = solves.sites.covariance, solves.sites.x

    @abstractmethod
    def kriging_weights(self, x: Tensor) -> Tensor:
        """(m, n) for (m, d) points."""

    def mean(self, x: Tensor) -> Tensor:
        return pointwise(
            lambda part: kernel_block(self.covariance, part, self.x) @ self.alpha, x, self.rank
        )


class DensePredictor(DirectPredictor):
    """One triangular solve for each query."""

    checked = "estimated"

    def __init__(self, solves: Solves, region: Region) -> None:
        sites, self.factor = solves.sites, cast(CholeskySolver, solves.solver).factor
        super().__init__(solves, solve_factored(self.factor, sites.y[:, None])[:, 0])
        heavy = sites.x[heaviest_sites(sites, self.alpha, PROBES)]
        probes = torch.cat([rounding_probes(sites, region), heavy])
        found = dense_rounding(sites, self.factor, self.alpha, probes)
        prior = self.covariance.diagonal(probes)
        self.typical_variance = float(found.variance[:PROBES].median())
        # Away from the data, a user's kernel need not be a covariance.
        valid = found.variance >= -INDEFINITE * prior
        valid[-PROBES:] = True
        self.errors = relative_errors(*(part[valid] for part in (*found, prior)))

    def embed(self, x: Tensor) -> Tensor:
        return pointwise(
            lambda part: solve_lower(self.factor, kernel_block(self.covariance, part, self.x).T).T,
            x,
            self.rank,
            all_data_advice,
        )

    def kriging_weights(self, x: Tensor) -> Tensor:
        return solve_upper(self.factor, self.embed(x).T).T

    def functionals(self, inquiry: Inquiry) -> Answer:
        weights = self.alpha[:, None]
        if (columns := self.solves.companions) is not None:
            weights = torch.cat([solve_factored(self.factor, columns), weights], dim=1)
        return answer_by(inquiry, self.solves, self._find, weights)

    def variance_bounds(self) -> list[Callable[[Tensor], Tensor]]:
        """Given the first few observations alone, at the square of their share of the cost."""

        def given_first(count: int, x: Tensor) -> Tensor:
            factor, first = self.factor[:count, :count].contiguous(), self.x[:count]

            def explained(part: Tensor) -> Tensor:
                cross = kernel_block(self.covariance, part, first)
                return solve_lower(factor, cross.T).square().sum(0)

            return self.covariance.diagonal(x) - pointwise(explained, x, count)

        return [partial(given_first, math.ceil(share * self.rank)) for share in _BOUNDING_SHARES]

    def _find(self, found: Findings) -> Callable[[], Tensor]:
        def roots(rows: Tensor) -> Tensor:
            cross = found.asked[rows].cross(found.kernel, self.x, found.accuracy)
            return solve_lower(self.factor, cross.flatten(0, 1).T).T.reshape(cross.shape)

        def explained(rows: Tensor) -> Tensor:
            return (root := roots(rows[:, 0])) @ root.mT

        def joint() -> Tensor:
            root = pointwise(lambda part: roots(part[:, 0])[:, 0], rows[:, None], self.rank)
            return prior_joint(found.asked, found.kernel, found.accuracy) - root @ root.T

        rows, room = found.pending, self.rank * found.asked.width
        found.record(rows, found.prior - pointwise(explained, rows[:, None], room, all_data_advice))
        return joint

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def both(part: Tensor) -> Tensor:
            cross = kernel_block(self.covariance, part, self.x)
            explained = solve_lower(self.factor, cross.T).square().sum(0)
            return torch.stack([cross @ self.alpha, explained], dim=-1)

        mean, explained = pointwise(both, x, self.rank, all_data_advice).unbind(-1)
        return mean, self.covariance.diagonal(x) - explained


class IterativePredictor(DirectPredictor):
    """One iterative solve for each query, whose error enters the variance only squared."""

    checked = "bounded"
    chunk = 32

    def __init__(self, solves: Solves, tol: float) -> None:
        super().__init__(solves, solves.solved().alpha)
        self.solver, self.tol = solves.solver, tol
        self.errors = Errors(solves.solved().error, tol / 4)

    def kriging_weights(self, x: Tensor) -> Tensor:
        return self.embed(x)[:, : self.rank]

    def functionals(self, inquiry: Inquiry) -> Answer:
        return answer_by(inquiry, self.solves)

    def embed(self, x: Tensor) -> Tensor:
        return self._in_batches(self._solve, x)

    def _in_batches(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        with progress("Solving for these points", None, all_data_advice) as bar:
            bar.expect(x.shape[:-1].numel() * self.solver.seconds / 2)
            return pointwise(function, x, 4 * self.rank)

    def _solve(self, x: Tensor) -> Tensor:
        """Kriging weights λ, and k(X, x) − Σλ/2, side by side."""
        cross = self.covariance(self.x, x)
        prior = self.covariance.diagonal(x).detach()
        target, weights = cross.detach(), torch.zeros_like(cross)
        # The solve's error enters a gradient as it is, and a variance squared.
        residual, first = target, _ACCURACY if x.requires_grad else _FIRST_ACCURACY
        for accuracy in (first, *3 * [_ACCURACY]):
            step, error = self.solver.approximate(residual, accuracy * self.tol**0.5)
            weights = weights + step
            residual = target - self.solver.matmul(weights)
            variance = prior - (weights * (target + residual)).sum(0)
            require_semidefinite(variance, prior.abs())
            reached = worst((error / floored_sd(variance, prior)).square()) / 2
            if reached <= self.tol / 4:
                return torch.cat([weights, cross - (target - residual) / 2]).T
        raise unreachable(self.tol, reached, "the iterative solve for a query stalled")

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        bend = second_order(self.solver, embedded1[..., self.rank :], embedded2[..., self.rank :])
        return self.covariance(x1, x2) - embedded1 @ embedded2.roll(self.rank, -1).mT - bend

    def variance(self, x: Tensor) -> Tensor:
        def explained(part: Tensor) -> Tensor:
            weights, images = self._solve(part).split(self.rank, dim=-1)
            bend = second_order(self.solver, images[:, None], images[:, None])
            return (2 * (weights * images).sum(-1)[:, None, None] + bend)[:, 0, 0]

        return self.covariance.diagonal(x) - self._in_batches(explained, x)


def forecast_direct(workspace: Workspace, region: Region, tol: float) -> Forecast:
    if workspace.dense_fits:
        return Forecast(dense_seconds(len(workspace.sites)))
    return Forecast(workspace.solve_seconds(1), workspace.solve_seconds(1))


def build_direct(workspace: Workspace, region: Region, tol: float) -> Predictor:
    if workspace.dense_fits:
        return build_dense(workspace, region, tol)
    return IterativePredictor(workspace.solves(tol), tol)


def build_dense(workspace: Workspace, region: Region, tol: float) -> DensePredictor:
    predictor = DensePredictor(workspace.dense_solves(tol), region)
    if predictor.errors.worst > tol:
        raise unreachable(tol, predictor.errors.worst, "of rounding in float64")
    return predictor
