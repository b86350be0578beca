"""A family of `numerics.priors.families` as a GPyTorch kernel, which `structure` recognises."""

from typing import Any

import torch
from torch import Tensor

from ..inputs import as_tensor, like
from ..numerics.priors.distances import squared_distances
from ..numerics.priors.families import Radial
from .named import NamedKernel


def pair_distances(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    return (x1 - x2).square().sum(-1) if diag else squared_distances(x1, x2)


class RadialKernel(NamedKernel):
    """Its lengthscale may be given when it is built, and may be a duration."""

    has_lengthscale = True

    def __init__(self, *, lengthscale: Any = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if lengthscale is not None:
            self.lengthscale = lengthscale

    def _set_lengthscale(self, value: Any) -> None:
        if not isinstance(value, Tensor):
            value = like(as_tensor(value, "lengthscale"), self.raw_lengthscale)
        super()._set_lengthscale(value)

    def family(self, transform: Tensor) -> Radial:
        """The kernel as a factor, given the (d, k) map that selects and scales its columns."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        origin = x1.detach()[..., :1, :]
        z1, z2 = (x1 - origin) / self.lengthscale, (x2 - origin) / self.lengthscale
        family = self.family(torch.eye(z1.shape[-1], dtype=z1.dtype, device=z1.device))
        return family.profile(pair_distances(z1, z2, diag))
