"""The noise of a model's observations, and of those that are added to it later."""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

_NOISE_METHODS = ("__call__", "marginal", "_shaped_noise_covar")


class ExtraNoise(NamedTuple):
    """Variances that a model adds by itself, the same at every point.

    Attributes:
        learned: The likelihood's `learn_additional_noise`, added to any noise that is given.
        nugget: White noise in the kernel. As in GPyTorch, it is in each observation, and also
            in f at each query.
    """

    learned: float = 0.0
    nugget: float = 0.0

    @property
    def observed(self) -> float:
        """What a new observation has on top of the noise that is given for it."""
        return self.learned + self.nugget

    def scaled(self, factor: float) -> "ExtraNoise":
        return ExtraNoise(*(factor * variance for variance in self))


def learned_noise(likelihood: Any) -> float:
    if getattr(likelihood, "second_noise_covar", None) is None:
        return 0.0
    if likelihood.second_noise.numel() != 1:
        raise ValueError(
            "model.likelihood learns additional noise of shape "
            f"{tuple(likelihood.second_noise.shape)}; give it one variance."
        )
    return float(likelihood.second_noise.detach())


def require_same_noise(likelihood: Any, x: Tensor, noise: Tensor) -> None:
    """Refuse a subclass that adds other noise at the data x than its parameters say."""
    fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    cls, base = type(likelihood), FixedNoiseGaussianLikelihood if fixed else GaussianLikelihood
    changed = [name for name in _NOISE_METHODS if getattr(cls, name) is not getattr(base, name)]
    if not changed:
        return
    zeros = x.new_zeros(len(x))
    marginal = likelihood(MultivariateNormal(zeros, DiagLinearOperator(zeros)), [x])
    # Row sums also show noise that is correlated.
    added = marginal.lazy_covariance_matrix @ torch.ones_like(marginal.mean)
    if marginal.mean.any() or not torch.allclose(added.double(), noise, rtol=1e-5, atol=0):
        raise TypeError(
            f"model.likelihood is a {cls.__name__}, whose {changed[0]} adds something other than "
            "its `noise`. Pass each point's variance to a FixedNoiseGaussianLikelihood instead."
        )
