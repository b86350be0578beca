"""A Matérn kernel whose lengthscale and amplitude vary in space."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..numerics.priors.covariance import Nonstationary
from ..numerics.priors.functions import PointFunction
from .matern import as_smoothness
from .named import NamedKernel


class NonstationaryMaternKernel(NamedKernel):
    """k(x, x') = a(x) a(x') (ℓ(x) ℓ(x')/s²)^(d/2) φ(|x − x'|/s), with s² = (ℓ(x)² + ℓ(x')²)/2.

    A constant ℓ gives GPyTorch's Matérn kernel.

    Args:
        nu: The smoothness of φ; `math.inf` is the RBF kernel.
        lengthscale_fn: ℓ, from (..., n, d) to positive (..., n). A module trains with the kernel.
        amplitude_fn: a, likewise; the default is 1.
    """

    def __init__(
        self,
        nu: float,
        lengthscale_fn: Callable[[Tensor], Tensor],
        amplitude_fn: Callable[[Tensor], Tensor] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not callable(lengthscale_fn) or not (amplitude_fn is None or callable(amplitude_fn)):
            raise TypeError(
                "lengthscale_fn and amplitude_fn must be functions or modules that map "
                "(..., n, d) to (..., n). For a constant lengthscale use GeneralMaternKernel."
            )
        self.nu = as_smoothness(nu)
        self.lengthscale_fn = lengthscale_fn
        self.amplitude_fn = amplitude_fn

    def covariance(self, columns: tuple[int, ...], one: Tensor) -> Nonstationary:
        lengthscale, amplitude = PointFunction(self.lengthscale_fn).to(one.device), None
        if self.amplitude_fn is not None:
            amplitude = PointFunction(self.amplitude_fn).to(one.device)
        return Nonstationary(self.nu, columns, lengthscale, amplitude, one)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        dtype, x1, x2 = x1.dtype, x1.double(), x2.double()
        covariance = self.covariance(tuple(range(x1.shape[-1])), x1.new_ones(()))
        if diag:
            return covariance(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0].to(dtype)
        return covariance(x1, x2).to(dtype)
