"""Matérn kernels of any smoothness, with axis-aligned or rotated lengthscales."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from ..inputs import as_positive, as_tensor, require_finite
from ..numerics.priors.families import Matern
from .named import NamedKernel
from .radial import RadialKernel, pair_distances

# Rougher kernels are next to white noise, and data cannot tell smoother ones from the RBF.
_LEARNED_NU = (0.05, 20.0)


def as_smoothness(nu: Any) -> float:
    return math.inf if nu == math.inf else as_positive(nu, "nu")


class GeneralMaternKernel(RadialKernel):
    """GPyTorch's `MaternKernel` for any `nu` > 0; `nu=math.inf` is the RBF kernel.

    Takes GPyTorch's usual options, such as `ard_num_dims` and `active_dims`.

    Args:
        learn_nu: Make the smoothness a hyperparameter, which starts at `nu` and stays between
            0.05 and 20. The attribute `nu` is then a tensor.
    """

    def __init__(self, nu: float, *, learn_nu: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if learn_nu:
            self.register_parameter("raw_nu", torch.nn.Parameter(torch.zeros(())))
            self.register_constraint("raw_nu", Interval(*_LEARNED_NU))
        self.nu = nu

    @property
    def nu(self) -> Any:
        if "raw_nu" in self._parameters:
            return self.raw_nu_constraint.transform(self.raw_nu)
        return vars(self)["nu"]

    @nu.setter
    def nu(self, value: Any) -> None:
        nu, (lowest, highest) = as_smoothness(value), _LEARNED_NU
        if "raw_nu" not in self._parameters:
            self.__dict__["nu"] = nu
        elif lowest < nu < highest:
            self.initialize(
                raw_nu=self.raw_nu_constraint.inverse_transform(self.raw_nu.new_tensor(nu))
            )
        else:
            raise ValueError(f"nu is {nu}; to learn it, start between {lowest} and {highest}.")

    def family(self, transform: Tensor) -> Matern:
        return Matern(transform, nu.to(transform) if isinstance(nu := self.nu, Tensor) else nu)


class AnisotropicKernel(NamedKernel):
    """φ(r) with r² = (x − x')ᵀ metric (x − x'), for a trainable positive definite matrix.

    Args:
        metric: The starting (d, d) matrix. Lengthscales ℓ correspond to diag(1/ℓ²), and the
            kernel exp(−(x − x')ᵀ M (x − x')) to `metric=2 * M`.
        nu: The Matérn smoothness; the default is the RBF kernel.
    """

    def __init__(self, metric: Any, *, nu: float = math.inf, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = as_smoothness(nu)
        metric = as_tensor(metric, "metric").detach().double()
        require_finite(metric, "metric")
        square = metric.ndim == 2 and metric.shape[0] == metric.shape[1]
        if not square or not torch.allclose(metric, metric.T, atol=1e-6 * float(metric.norm())):
            raise ValueError("metric must be a symmetric (d, d) matrix.")
        root, failed = torch.linalg.cholesky_ex(metric)
        if failed:
            raise ValueError("metric is not positive definite; pass one with eigenvalues above 0.")
        # Log scales and a unit triangle keep the metric positive definite while it trains.
        self.log_scales = torch.nn.Parameter(root.diagonal().log())
        self.shears = torch.nn.Parameter((root / root.diagonal().unsqueeze(-1)).tril(-1))

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def transform(self) -> Tensor:
        """The lower triangular root of `metric`."""
        scales = self.log_scales.exp()
        return scales.unsqueeze(-1) * self.shears.tril(-1) + scales.diag()

    @property
    def metric(self) -> Tensor:
        return self.transform @ self.transform.T

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        origin, transform = x1.detach()[..., :1, :], self.transform.to(x1.dtype)
        z1, z2 = (x1 - origin) @ transform, (x2 - origin) @ transform
        return Matern(transform, self.nu).profile(pair_distances(z1, z2, diag))
