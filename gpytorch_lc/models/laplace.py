"""A Gaussian process behind labels or counts."""

from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import BernoulliLikelihood, Likelihood, PoissonLikelihood
from gpytorch.means import Mean
from torch import Tensor

from ..columns import column_names, model_columns
from ..inputs import as_tensor, complete_rows, require_finite
from ..numerics.likelihoods.laplace import Observed
from .regression import GPRegression, make_kernel, make_mean

# What is added to a count before its logarithm is taken, for a first guess.
_HALF_COUNT = 0.5


class LogPoissonLikelihood(PoissonLikelihood):
    """Counts whose rate is exp(f), where GPyTorch's own has softplus(f)."""

    def forward(
        self, function_samples: Tensor, *args: Any, **kwargs: Any
    ) -> torch.distributions.Poisson:
        return torch.distributions.Poisson(function_samples.exp())


_BY_NAME = {"bernoulli": BernoulliLikelihood, "poisson": LogPoissonLikelihood}


class LaplaceGP(gpytorch.models.GP):
    """A model for `fit` and `condition`, which gives the Laplace approximation of the latent f.

    `tol` is then the distance from that approximation, not from the true posterior.

    Args:
        x: Points, as for `GPRegression`.
        y: Labels 0 and 1, or counts.
        likelihood: "bernoulli" or GPyTorch's `BernoulliLikelihood`, for which P(y = 1) = Φ(f);
            "poisson", for counts with the mean exposure · exp(f); or GPyTorch's
            `PoissonLikelihood`, with the mean exposure · softplus(f).
        kernel, mean: As for `GPRegression`.
        exposure: For counts, what each was counted over, such as an area. The default is 1.
        drop_missing: Leave out the rows in which x, y or the exposure is missing.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        likelihood: Likelihood | str,
        kernel: Kernel | None = None,
        mean: Mean | str | None = None,
        *,
        exposure: Any = None,
        drop_missing: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(likelihood, str) and likelihood in _BY_NAME:
            likelihood = _BY_NAME[likelihood]()
        if type(likelihood) not in (BernoulliLikelihood, PoissonLikelihood, LogPoissonLikelihood):
            is_name = isinstance(likelihood, str)
            given = repr(likelihood) if is_name else f"a {type(likelihood).__name__}"
            raise TypeError(
                f"likelihood is {given}; pass 'bernoulli', 'poisson', or GPyTorch's "
                "BernoulliLikelihood or PoissonLikelihood. For Gaussian noise, use lc.GPRegression."
            )
        self._column_names = column_names(x)
        x, y, exposure = complete_rows(x, y, exposure, "exposure", drop_missing)
        self.likelihood = likelihood
        self.train_inputs, self.train_targets = (x.detach(),), y.detach()
        if exposure is not None and isinstance(likelihood, BernoulliLikelihood):
            raise ValueError("exposure is for counts; leave it out for labels.")
        exposure = torch.ones_like(y) if exposure is None else exposure.detach().flatten()
        self.exposure = exposure.expand(len(x)).clone()
        guess = self.rough_targets()
        with x.device:
            self.mean_module = make_mean(mean, x, guess)
            self.covar_module = make_kernel(
                kernel, x, x.new_tensor([-1.0, 1.0]), self._column_names
            )

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior. `lc.condition` gives the posterior."""
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Any, **kwargs: Any) -> MultivariateNormal:
        if not self.training:
            raise ValueError("A LaplaceGP has no posterior of its own; use lc.condition(model).")
        return super().__call__(as_tensor(x, "x", columns=model_columns(self)), **kwargs)

    def observations(self) -> Observed:
        """The data's log density, once they have been checked against the likelihood."""
        y, exposure = self.train_targets.double().clone(), self.exposure.clone()
        if isinstance(self.likelihood, BernoulliLikelihood):
            _require(y, (y == 0) | (y == 1), "y", "labels must be 0 or 1")
            share = ((y.sum() + _HALF_COUNT) / (len(y) + 1)).expand(len(y))
            return Observed(partial(_probit, 2 * y - 1), torch.special.ndtri(share))
        _require(y, (y >= 0) & (y == y.round()), "y", "counts must be whole numbers from 0")
        require_finite(exposure, "exposure")
        _require(
            exposure, exposure > 0, "exposure", "it must be above zero, so leave such rows out"
        )
        rates = (y + _HALF_COUNT) / exposure
        is_log = isinstance(self.likelihood, LogPoissonLikelihood)
        start = rates.log() if is_log else rates + (-(-rates).expm1()).log()
        return Observed(partial(_poisson, y, exposure, is_log), start)

    def rough_targets(self) -> Tensor:
        """Numbers on the scale of f, whose Gaussian regression is near enough to start from."""
        observed = self.observations()
        is_label = isinstance(self.likelihood, BernoulliLikelihood)
        return observed.pseudo(observed.start, self.exposure)[0] if is_label else observed.start

    def as_regression(self, noise: float | None = 1.0) -> GPRegression:
        """A model of the `rough_targets` that shares this one's kernel and mean."""
        modules: Any = {"kernel": self.covar_module, "mean": self.mean_module}
        return GPRegression(self.train_inputs[0], self.rough_targets(), noise=noise, **modules)


def _require(values: Tensor, valid: Tensor, name: str, rule: str) -> None:
    if not bool(valid.all()):
        first = int((~valid).nonzero()[0])
        raise ValueError(
            f"{name} holds {float(values[first]):g} in row {first}, "
            f"one of {int((~valid).sum())} such values; {rule}."
        )


def _probit(signs: Tensor, latent: Tensor) -> Tensor:
    return torch.special.log_ndtr(signs * latent)


def _poisson(counts: Tensor, exposure: Tensor, is_log: bool, latent: Tensor) -> Tensor:
    logs = latent
    if not is_log:  # This is softplus without its switch to a line, which would have no curvature.
        logs = torch.logaddexp(latent, torch.zeros_like(latent)).clamp_min(1e-300).log()
    logs = logs + exposure.log()
    return counts * logs - logs.exp() - (counts + 1).lgamma()
