"""Condition a posterior on a few more observations, using only its own covariance."""

import torch
from torch import Tensor

from ...numerics.dense.cholesky import cholesky, solve_lower, solve_upper
from .accuracy import SD_FLOOR, Errors, worst
from .predictor import Predictor
from .problem import Observations


class UpdatedPredictor(Predictor):
    """Batched and differentiable in the observations, whose batch shapes broadcast with queries'.

    The base's errors are relative to its sd. New data shrink the sd by at most
    gain = √(1 + Σ sd²/noise), and their weights amplify errors by at most as much again.
    """

    checked = "estimated"
    chunk = 2**12

    def __init__(self, base: Predictor, more: Observations) -> None:
        self.base, self.x, self.covariance = base, more.x, base.covariance
        self.route, self.chunk = base.route, min(self.chunk, base.chunk)
        self.embedded = base.embed(more.x)
        joint = base.cross(more.x, self.embedded, more.x, self.embedded)
        self.factor = cholesky(joint + more.noise.diag_embed())
        self.whitened = solve_lower(self.factor, (more.y - base.mean(more.x)).unsqueeze(-1))
        with torch.no_grad():
            variance = joint.diagonal(dim1=-2, dim2=-1).clamp_min(0)
            noise = more.noise.maximum(SD_FLOOR**2 * self.covariance.diagonal(more.x))
            self.gain = worst((1 + (variance / noise).sum(-1)).sqrt())
            weights = solve_upper(self.factor, self.whitened).squeeze(-1)
            self.pull = worst((weights * variance.sqrt()).norm(dim=-1))

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        if not self.base.enforces_tol:  # Bounds on errors that are not small would say nothing.
            return self.base.errors
        mean, sd = self.base.errors
        spread = 2 * self.gain - 1
        return Errors(spread * (mean + 2 * sd * self.pull), spread**2 * sd)

    @property
    def amplification(self) -> float:
        """The most that an error of the base, in its mean and sd alike, can grow."""
        spread = 2 * self.gain - 1
        return spread * max(spread, 1 + 2 * self.pull)

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.base.rank + self.x.shape[-2]

    @property
    def constant_time(self) -> bool:  # type: ignore[override]
        return self.base.constant_time

    def news(self, x: Tensor, embedded: Tensor) -> Tensor:
        """(..., m, q): the whitened covariance with the new observations."""
        return solve_lower(self.factor, self.base.cross(x, embedded, self.x, self.embedded).mT).mT

    def mean(self, x: Tensor) -> Tensor:
        return self.base.mean(x) + (self.news(x, self.base.embed(x)) @ self.whitened).squeeze(-1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), news = self.base.moments(x), self.news(x, self.base.embed(x))
        mean = mean + (news @ self.whitened).squeeze(-1)
        return mean, (variance - news.square().sum(-1)).expand(mean.shape)

    def variance(self, x: Tensor) -> Tensor:
        return self.base.variance(x) - self.news(x, self.base.embed(x)).square().sum(-1)

    def embed(self, x: Tensor) -> Tensor:
        embedded = self.base.embed(x)
        news = self.news(x, embedded)
        return torch.cat([news, embedded.expand(*news.shape[:-1], -1)], dim=-1)

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        news1, base1 = embedded1.tensor_split([self.x.shape[-2]], dim=-1)
        news2, base2 = embedded2.tensor_split([self.x.shape[-2]], dim=-1)
        return self.base.cross(x1, base1, x2, base2) - news1 @ news2.mT

    def query_errors(self, x: Tensor) -> Tensor:
        return self.amplification * self.base.query_errors(x)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        mean, covariance = self.base.coefficients()
        news = solve_lower(self.factor, self.base.covariance_with_coefficients(self.x)).mT
        return mean + (news @ self.whitened)[..., 0], covariance - news @ news.mT
