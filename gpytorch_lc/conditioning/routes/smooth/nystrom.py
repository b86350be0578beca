"""The smooth route on Nyström features, which know what they leave out: k(x, x) − |g(x)|²."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower
from ....regions import Region
from ...shared.accuracy import VARIANCE_ROUNDING, floored_sd, sd_errors
from ...shared.predictor import pointwise
from ...shared.problem import Observations
from ...shared.self_checking import SelfChecking
from ...shared.user_code import Undefined
from ...shared.workspace import Workspace
from .features import CHECK_BAND, SmoothPredictor

# The share of tol that one query's own omission may use. The probes' errors come on top.
_QUERY_SHARE = 0.25


def misrepresented(left: Tensor, prior: Tensor, noise: Tensor, cutoff: float, tol: float) -> Tensor:
    """Which data the features fail: those whose variance `left` out is not far below the noise,
    or is above the weakest features, by which the error is judged.
    """
    within_band = left.abs() <= CHECK_BAND * cutoff + VARIANCE_ROUNDING * prior
    return ~(within_band & (left <= tol / 4 * noise))


@dataclass(frozen=True, eq=False)
class NystromPredictor(SmoothPredictor):
    keeps_left_out = True

    def absorbing(
        self, more: Observations, joined: Workspace | None, tol: float
    ) -> SmoothPredictor | None:
        prior = self.covariance.diagonal(more.x)
        left = prior - self.basis(more.x).square().sum(0)
        weakest = float(self.basis.energies.min())
        if bool(misrepresented(left, prior, more.noise, weakest, self.tol).any()):
            return None
        return super().absorbing(more, joined, tol)

    def moved_to(self, region: Region) -> SmoothPredictor | None:
        try:
            return super().moved_to(region)
        except Undefined:
            return None

    def embed(self, x: Tensor) -> Tensor:
        def both(part: Tensor) -> Tensor:
            features = self.basis(part)
            return torch.cat([features, solve_lower(self.regression.factor, features)]).T

        return pointwise(both, x)

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        (features1, root1), (features2, root2) = embedded1.chunk(2, -1), embedded2.chunk(2, -1)
        return root1 @ root2.mT + (self.covariance(x1, x2) - features1 @ features2.mT)

    def variance(self, x: Tensor) -> Tensor:
        return self.moments(x)[1]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        both = pointwise(lambda part: torch.stack(self._parts(part)[:2], dim=-1), x, self.rank)
        return both[..., 0], both[..., 1]

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean, the variance, the prior variance, and the part of it that is left out."""
        features, prior = self.basis(x), self.covariance.diagonal(x)
        left = prior - features.square().sum(0)
        variance = solve_lower(self.regression.factor, features).square().sum(0) + left
        return self.weights @ features, variance, prior, left


@dataclass(frozen=True, eq=False)
class CheckedNystromPredictor(NystromPredictor, SelfChecking):
    """For a user's kernel."""

    def checked_moments(self, x: Tensor) -> Tensor:
        mean, variance, prior, left = self._parts(x)
        with torch.no_grad():
            # The missing features would get weights no larger than the weakest that are kept.
            missing = (left.abs() - VARIANCE_ROUNDING * prior).clamp_min(0).sqrt()
            shift = missing * self.weights[-self.band :].norm() / floored_sd(variance, prior)
            error = shift.maximum(sd_errors(left, variance, prior)) / _QUERY_SHARE
        return torch.stack([mean, variance, error], dim=-1)
