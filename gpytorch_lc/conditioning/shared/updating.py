"""Condition a posterior on a few more observations, using only its own covariance."""

import torch
from torch import Tensor

from ...numerics.dense.cholesky import cholesky, solve_lower, solve_upper
from .accuracy import SD_FLOOR, Errors, worst
from .predictor import Against, Predictor
from .problem import Observations

# Fixed points whose work is kept for later fantasies: the fewest, and the most numbers for them.
_FEWEST_TARGETS, _KEPT_ENTRIES = 64, 2**27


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

    def _at_targets(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The moments at many fixed points that all fantasies share, or None for other points.

        An acquisition asks again for each candidate, so the base keeps their share of the work.
        """
        count, batch = x.shape[:-1].numel(), self.factor.shape[:-2]
        is_fantasy = (batch or self.factor.requires_grad) and not x.requires_grad
        if not is_fantasy or not _FEWEST_TARGETS <= count <= _KEPT_ENTRIES / max(1, self.base.rank):
            return None
        if (
            torch.broadcast_shapes(x.shape[:-2], batch).numel() * x.shape[-2]
            < count * batch.numel()
        ):
            return None
        points = x.reshape(count, -1)
        key = points.cpu().numpy().tobytes()

        def whitened() -> tuple[Against, Tensor]:
            fixed = self.base.last_targets.get(key, lambda: self.base.against(points.clone()), 1)
            cross = fixed.cross(self.x.flatten(0, -2), self.embedded.flatten(0, -2))
            return fixed, solve_lower(self.factor, cross.T.reshape(*self.x.shape[:-1], count))

        fixed, news = self.last_targets.get((key, torch.is_grad_enabled()), whitened, 1)
        rows = torch.arange(count, device=x.device).reshape(x.shape[:-1])

        def at_rows(values: Tensor) -> Tensor:
            members = torch.arange(values.numel() // count, device=x.device)
            return values.reshape(-1, count)[members.reshape(*values.shape[:-1], 1), rows]

        mean = at_rows(fixed.mean + (self.whitened.mT @ news)[..., 0, :])
        return mean, at_rows(fixed.variance - news.square().sum(-2))

    def mean(self, x: Tensor) -> Tensor:
        if found := self._at_targets(x):
            return found[0]
        return self.base.mean(x) + (self.news(x, self.base.embed(x)) @ self.whitened).squeeze(-1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if found := self._at_targets(x):
            return found[0], found[1].expand(found[0].shape)
        (mean, variance), news = self.base.moments(x), self.news(x, self.base.embed(x))
        mean = mean + (news @ self.whitened).squeeze(-1)
        return mean, (variance - news.square().sum(-1)).expand(mean.shape)

    def variance(self, x: Tensor) -> Tensor:
        if found := self._at_targets(x):
            return found[1]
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
