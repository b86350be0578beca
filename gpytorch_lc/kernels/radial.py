"""A family of `numerics.priors.families` as a GPyTorch kernel, which `structure` recognises."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..numerics.priors.distances import squared_distances
from ..numerics.priors.families import Radial


def pair_distances(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    return (x1 - x2).square().sum(-1) if diag else squared_distances(x1, x2)


class RadialKernel(Kernel):
    has_lengthscale = True

    def family(self, transform: Tensor) -> Radial:
        """The kernel as a factor, given the (d, k) map that selects and scales its columns."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        origin = x1.detach()[..., :1, :]
        z1, z2 = (x1 - origin) / self.lengthscale, (x2 - origin) / self.lengthscale
        family = self.family(torch.eye(z1.shape[-1], dtype=z1.dtype, device=z1.device))
        return family.profile(pair_distances(z1, z2, diag))
