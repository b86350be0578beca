"""The exact likelihood of a kernel in one dimension, by a Kalman filter."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.prior import Prior
from ..numerics.likelihoods.restricted import restricted_columns
from ..numerics.statespace.model import StateSpace, state_space_of

# The share of the prior variance that a periodic factor's series leaves out is the noise's over
# this many times n, which moves the log likelihood by about the inverse of that number.
_STRICTNESS = 1e4
# A sample has this many runs of neighbours, which show the short scales.
_RUNS = 8


@dataclass(frozen=True, eq=False)
class SeriesLikelihood:
    """Of the model's `rows`, in rising order of time, times a `weight` if they are a sample."""

    x: Tensor
    y: Tensor
    rows: Tensor | None
    trend: Tensor | None
    weight: float = 1.0

    @staticmethod
    def build(
        x: Tensor, y: Tensor, prior: Prior, trend: Tensor | None
    ) -> "SeriesLikelihood | None":
        """None if the kernel has no state-space form."""
        if (model := state_space_of(prior.covariance, x[0], 1e-10)) is None:
            return None
        from ..numerics.statespace.smoother import time_order

        whole = SeriesLikelihood(x, y, None, trend)
        return whole if (rows := time_order(x[:, model.column])) is None else whole._taking(rows)

    def _taking(self, own: Tensor) -> "SeriesLikelihood":
        rows = own if self.rows is None else self.rows[own]
        trend = None if self.trend is None else self.trend[own]
        return SeriesLikelihood(self.x[own], self.y[own], rows, trend, len(self.x) / len(own))

    def __call__(self, prior: Prior, noise: Tensor) -> Tensor:
        from ..numerics.statespace.likelihood import log_likelihood

        gram = partial(self.gram, prior, noise)
        columns, constant = restricted_columns(self.y - prior.mean(self.x), self.trend, gram)
        model, noise = self._model(prior, noise)
        return self.weight * (log_likelihood(model, self.x, columns, noise) + constant)

    def gram(self, prior: Prior, noise: Tensor, columns: Tensor) -> Tensor:
        """columnsᵀ Σ⁻¹ columns."""
        from ..numerics.statespace.likelihood import gram

        model, noise = self._model(prior, noise)
        return gram(model, self.x, columns, noise)

    def _model(self, prior: Prior, noise: Tensor) -> tuple[StateSpace, Tensor]:
        """With the noise of its own rows."""
        noise = noise if self.rows is None or noise.ndim == 0 else noise[self.rows]
        with torch.no_grad():
            variances = prior.covariance.diagonal(self.x[:: 1 + len(self.x) // 64])
            share = float(noise.min() / variances.max())
        left_out = max(share / (_STRICTNESS * len(self.x)), 1e-15)
        if (model := state_space_of(prior.covariance, self.x[0], left_out)) is None:
            raise ToleranceError("A periodic factor is too sharp for the state-space likelihood.")
        return model, noise

    def sample(self, points: int) -> "SeriesLikelihood":
        """About so many points: three quarters in runs, and the others evenly spread."""
        count, device = len(self.x), self.x.device
        if count <= 2 * points:
            return self
        run = torch.arange(3 * points // 4 // _RUNS, device=device)
        starts = (2 * torch.arange(_RUNS, device=device) + 1) * (count - len(run)) // (2 * _RUNS)
        spread = torch.arange(0, count, 4 * count // points, device=device)
        return self._taking(torch.cat([(starts[:, None] + run).flatten(), spread]).unique())
