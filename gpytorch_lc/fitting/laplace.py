"""The Laplace marginal likelihood, with its exact gradient, in near-linear time.

At the mode f it is the Gaussian likelihood of the pseudo-observations, times their true density
over their Gaussian one. The mode moves with the parameters by noise · Σ⁻¹ (d mean + dK α), which
one more solve accounts for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.prior import Prior
from ..numerics.likelihoods.laplace import Observed, find_mode
from ..numerics.likelihoods.linearised import with_gradients
from ..numerics.priors.covariance import unmapped
from ..numerics.products.derivatives import bilinear_gradients
from .likelihoods import BlockLikelihood

# In units of f, which moves the value by less than a hundredth.
_MODE_ACCURACY = 3e-3
_ADJOINT_ACCURACY, _PRODUCT_ACCURACY = 1e-3, 1e-6


@dataclass(eq=False)
class LaplaceLikelihood:
    """`blocks` says how the Gaussian part is found. `latent` is where the last mode was."""

    blocks: BlockLikelihood
    observed: Observed
    latent: Tensor

    note = "The likelihood is the Laplace approximation."
    sparse_tolerance = 0.05

    def __call__(self, prior: Prior, _: Tensor) -> Tensor:
        return self._evaluate(prior, lambda blocks, noise: (blocks(prior, noise),))[0]

    def has_information(self, prior: Prior) -> bool:
        return self.blocks.has_information(prior)

    def with_information(
        self, prior: Prior, _: Tensor, parameters: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """The information is that of the Gaussian part."""
        return self._evaluate(
            prior, lambda blocks, noise: blocks.with_information(prior, noise, parameters)
        )

    def _evaluate(self, prior: Prior, gaussian: Callable[[BlockLikelihood, Tensor], Any]) -> Any:
        x, frozen = self.blocks.sites.x, prior.covariance.frozen()
        mean = prior.mean(x)
        given = self.observed, *unmapped(frozen, x), mean.detach(), self.latent
        mode = find_mode(*given, _MODE_ACCURACY, product_tol=1e-4 * _MODE_ACCURACY)
        self.latent = mode.latent
        latent = mode.latent.clone().requires_grad_(torch.is_grad_enabled())
        targets, noise = self.observed.pseudo(latent, frozen.diagonal(x))
        value, *rest = gaussian(replace(self.blocks, y=targets), noise)
        stand_in = ((targets - latent).square() / noise + (2 * math.pi * noise).log()).sum() / 2
        value = value + stand_in + self.observed.log_density(latent).sum()
        if latent.requires_grad:
            (slope,) = torch.autograd.grad(value, latent, retain_graph=True)
            pull = (mode.noise * slope)[:, None]
            pulled = mode.solver.approximate(pull, _ADJOINT_ACCURACY)[0]
            sides = pulled, mode.alpha[:, None]
            found = bilinear_gradients(prior.covariance, x, None, *sides, tol=_PRODUCT_ACCURACY)
            moving = pulled[:, 0] @ (mean - mean.detach())
            tensors = prior.covariance.tensors()
            value = value + moving + with_gradients(x.new_zeros(()), tensors, found)
        return value, *rest
