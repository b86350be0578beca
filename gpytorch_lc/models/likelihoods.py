"""The likelihoods with a log link, which GPyTorch lacks."""

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import PoissonLikelihood, _OneDimensionalLikelihood
from torch import Tensor


class LogPoissonLikelihood(PoissonLikelihood):
    """Counts whose rate is exp(f), where GPyTorch's own has softplus(f)."""

    def forward(
        self, function_samples: Tensor, *args: Any, **kwargs: Any
    ) -> torch.distributions.Poisson:
        return torch.distributions.Poisson(function_samples.exp())


class _Dispersed(_OneDimensionalLikelihood):
    """With the mean μ = exp(f), and a term μ² / concentration in the variance."""

    def __init__(self) -> None:
        super().__init__()
        self.register_parameter("raw_concentration", torch.nn.Parameter(torch.full((1,), 2.0)))
        self.register_constraint("raw_concentration", Positive())

    @property
    def concentration(self) -> Tensor:
        return self.raw_concentration_constraint.transform(self.raw_concentration)

    @concentration.setter
    def concentration(self, value: Any) -> None:
        value = torch.as_tensor(value, dtype=torch.float64).to(self.raw_concentration)
        self.initialize(
            raw_concentration=self.raw_concentration_constraint.inverse_transform(value)
        )


class LogNegativeBinomialLikelihood(_Dispersed):
    """Counts with the variance μ + μ² / concentration."""

    def forward(
        self, function_samples: Tensor, *args: Any, **kwargs: Any
    ) -> torch.distributions.NegativeBinomial:
        logits = function_samples - self.concentration.log()
        return torch.distributions.NegativeBinomial(self.concentration, logits=logits)


class LogGammaLikelihood(_Dispersed):
    """Positive amounts with the variance μ² / concentration, which is their shape."""

    def forward(
        self, function_samples: Tensor, *args: Any, **kwargs: Any
    ) -> torch.distributions.Gamma:
        rate = self.concentration * (-function_samples).exp()
        return torch.distributions.Gamma(self.concentration, rate)
