"""The exact GP on the pseudo-observations and some new data."""

import copy
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from ..models.regression import make_likelihood


class FantasyGP(ExactGP):
    def __init__(self, x: Tensor, y: Tensor, noise: Tensor, mean: Any, kernel: Any) -> None:
        super().__init__(x, y, make_likelihood(noise, y))
        self.mean_module, self.covar_module = copy.deepcopy(mean), copy.deepcopy(kernel)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def fantasy_model(
    strategy: Any, x: Tensor, y: Tensor, noise: Tensor | None, modules: dict[str, Any]
) -> FantasyGP:
    if noise is None:
        if not isinstance(strategy.likelihood, GaussianLikelihood):
            raise NotImplementedError(
                "A fantasy model needs a GaussianLikelihood as model.likelihood, or the new "
                "points' variances as noise=."
            )
        noise = strategy.likelihood.noise
    for name in modules:
        if modules[name] is None:
            modules[name] = getattr(strategy.model, name, None)
        if modules[name] is None:  # GPyTorch's own strategies raise this class.
            raise ModuleNotFoundError(f"model has no {name}; pass one to get_fantasy_model.")
    z, values, variances = (t.to(strategy.inducing_points) for t in strategy.pseudo_observations())
    x = x.unsqueeze(-1) if x.ndim == 1 else x
    batch = torch.broadcast_shapes(z.shape[:-2], values.shape[:-1], x.shape[:-2], y.shape[:-1])

    def join(old: Tensor, new: Tensor, *event: int) -> Tensor:
        old = old.expand(*batch, z.shape[-2], *event)
        return torch.cat([old, new.to(old).expand(*batch, x.shape[-2], *event)], len(batch))

    data = join(z, x, z.shape[-1]), join(values, y), join(variances, noise)
    model = FantasyGP(*data, *modules.values()).to(z).eval()
    model(z[..., :1, :])  # As in GPyTorch, a fantasy model comes with its caches.
    return model
