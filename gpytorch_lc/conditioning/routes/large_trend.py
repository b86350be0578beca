"""The dense posterior where terms of finite rank dwarf the rest of the kernel.

A linear kernel on calendar years has entries of millions, whose rounding would swamp a small noise.
So such terms stay out of the matrix, and enter as regression on their features φ (Rasmussen and
Williams, section 2.7).
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.finite_rank import explicit_features
from ...numerics.dense.cholesky import kernel_cholesky, solve_lower, solve_upper
from ...numerics.priors.covariance import Covariance, Stationary, Sum
from ...numerics.smooth.weight_space import Regression
from ...regions import Region
from ..shared.accuracy import relative_errors
from ..shared.predictor import Predictor, pointwise
from ..shared.problem import Problem
from ..shared.route import Unsuitable
from ..shared.user_code import as_written
from ..shared.workspace import Workspace
from .rounding import dense_rounding, rounding_probes

# A term is kept apart once it would cost the matrix three digits.
_DWARFS = 1e3


def large_terms(workspace: Workspace) -> tuple[Covariance, ...]:
    """The terms to keep out of the dense matrix, if there is room for one."""
    terms, points = workspace.problem.covariance.terms, workspace.problem.some_points
    finite = tuple(
        term for term in terms if explicit_features(as_written(term), points) is not None
    )
    if not finite or not workspace.dense_fits:
        return ()
    rest = sum(float(term.diagonal(points).max()) for term in terms if term not in finite)
    rest += float(workspace.sites.noise.min())
    return finite if 0 < _DWARFS * rest < float(Sum(finite).diagonal(points).max()) else ()


def decline_large_terms(workspace: Workspace) -> None:
    if large_terms(workspace):
        raise Unsuitable("a term of finite rank is so large that it must be kept apart")


class LargeTrendPredictor(Predictor):
    """One triangular solve for each query."""

    route, checked, constant_time = "direct", "estimated", False

    def __init__(self, workspace: Workspace, large: tuple[Covariance, ...], region: Region) -> None:
        sites = workspace.sites
        self.covariance, self.large, self.x, self.rank = (
            sites.covariance,
            large,
            sites.x,
            len(sites),
        )
        nothing = Stationary(0.5, sites.x.new_zeros(sites.x.shape[1], 1), sites.x.new_zeros(()))
        self.rest = Sum(tuple(t for t in self.covariance.terms if t not in large) or (nothing,))
        self.factor = workspace.once(
            ("dense without large terms",), lambda: kernel_cholesky(self.rest, self.x, sites.noise)
        )
        features = self._features(self.x)
        self.design = solve_lower(self.factor, features)
        y = solve_lower(self.factor, sites.y[:, None])[:, 0]
        regression = Regression.prior(features.shape[1], y).absorb(self.design.T, y, 1 + 0 * y)
        self.trend_factor = regression.factor
        self.beta = solve_upper(regression.factor, regression.whitened[:, None])[:, 0]
        self.alpha = solve_upper(self.factor, (y - self.design @ self.beta)[:, None])[:, 0]
        detrended = replace(sites, covariance=self.rest, y=sites.y - features @ self.beta)
        self._estimate_errors(detrended, rounding_probes(sites, region))

    def _estimate_errors(self, detrended: Problem, probes: Tensor) -> None:
        found = dense_rounding(detrended, self.factor, self.alpha, probes)
        self.errors = relative_errors(
            found.mean_error,
            found.variance_error,
            self.variance(probes),
            self.covariance.diagonal(probes),
        )

    def _features(self, x: Tensor) -> Tensor:
        parts = (explicit_features(as_written(term), x) for term in self.large)
        return torch.cat([part for part in parts if part is not None], dim=-1)

    def mean(self, x: Tensor) -> Tensor:
        local = pointwise(lambda part: self.rest(part, self.x) @ self.alpha, x, self.rank)
        return local + self._features(x) @ self.beta

    def embed(self, x: Tensor) -> Tensor:
        """ψ of the rest, then a root of what the trend's uncertainty adds."""

        def both(part: Tensor) -> Tensor:
            root = solve_lower(self.factor, self.rest(part, self.x).T)
            unseen = self._features(part).T - self.design.T @ root
            return torch.cat([root, solve_lower(self.trend_factor, unseen)]).T

        return pointwise(both, x)

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        root1, trend1 = embedded1.tensor_split([self.rank], dim=-1)
        root2, trend2 = embedded2.tensor_split([self.rank], dim=-1)
        return self.rest(x1, x2) - root1 @ root2.mT + trend1 @ trend2.mT

    def variance(self, x: Tensor) -> Tensor:
        def change(part: Tensor) -> Tensor:
            root, trend = self.embed(part).square().tensor_split([self.rank], dim=-1)
            return trend.sum(-1) - root.sum(-1)

        return self.rest.diagonal(x) + pointwise(change, x, self.rank)
