"""The families of kernels that are functions of a distance. Each is one class."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, final

import torch
from scipy import special
from torch import Tensor

from ..runtime.randomness import Random
from .distances import squared_distances, whiten
from .factor import Form, Shifting
from .radial import CLOSED_FORMS, LARGEST_EXPONENT, radial, tables
from .strata import HIGHEST_FREQUENCY, tail_probabilities

# The kinds of `Form`, each a branch of `kernel_loops.profile`.
GAUSSIAN, HALF_INTEGER, TABULATED, RATIONAL, RATIONAL_BY_ALPHA, SPHERICAL = range(1, 7)


class Radial(Shifting):
    """φ(r) for r = |(x − x') transform|. A family must give `profile` and `smoothness`.

    Attributes:
        support: The r from which φ is zero.
        fades: Whether sums may skip far pairs. It needs a finite support, or else a mixture of
            Gaussians with exponential tails.
    """

    support: ClassVar[float] = math.inf
    fades: ClassVar[bool] = False

    @abstractmethod
    def profile(self, squared: Tensor) -> Tensor:
        """φ from r², with a finite gradient at r = 0. It may overwrite an r² that needs none."""

    @property
    @abstractmethod
    def smoothness(self) -> float: ...

    @property
    def shape(self) -> Tensor | None:
        return next((t for t in self.hyperparameters().values() if t is not self.transform), None)

    def with_slope(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """φ and dφ/d(r²), without gradients. It may overwrite r²."""
        with torch.enable_grad():
            values = self.profile(squared.requires_grad_())
            return values.detach(), torch.autograd.grad(values.sum(), squared)[0]

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.profile(squared_distances(*whiten(x1, x2, self.transform)))


@final
@dataclass(frozen=True, eq=False)
class Matern(Radial):
    """nu = inf is the RBF kernel."""

    nu: float | Tensor
    fades = True

    @property
    def smoothness(self) -> float:
        return float(self.nu.detach() if isinstance(self.nu, Tensor) else self.nu)

    def profile(self, squared: Tensor) -> Tensor:
        return radial(self.nu, squared)

    def with_slope(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        if (nu := self.smoothness) not in CLOSED_FORMS:
            return super().with_slope(squared)
        if nu in (1.5, 2.5):
            ratio = nu / (nu - 1)
            slopes = radial(nu - 1, ratio * squared).mul_(-ratio / 2)
            return radial(nu, squared), slopes
        inverse = squared.rsqrt().nan_to_num_(posinf=0.0) if nu == 0.5 else None
        slopes = -0.5 * (values := radial(nu, squared))
        return values, slopes if inverse is None else slopes.mul_(inverse)

    def form(self, by_shape: bool = False) -> Form:
        if (nu := self.smoothness) in CLOSED_FORMS and not by_shape:
            return Form(GAUSSIAN) if nu == math.inf else Form(HALF_INTEGER, nu)
        # A table's parameter is its value at zero.
        return Form(TABULATED, float(not by_shape), 8.0, tables(nu)[2 if by_shape else 0])

    def frequencies(self, axes: Tensor, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        lengths, shares = self.wavenumbers(floor, random)
        return axes * lengths, shares

    def wavenumbers(self, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        """The lengths of `frequencies`, and their shares of the variance."""
        tails, shares = tail_probabilities(floor, random)
        nu, half, chances = self.smoothness, self.transform.shape[1] / 2, tails.cpu().numpy()
        if nu == math.inf:
            squared = 2 * special.gammainccinv(half, chances)
        else:
            squared = 2 * nu * (1 / special.betaincinv(nu, half, chances).clip(1e-300) - 1)
        return tails.new_tensor(squared).sqrt().clamp_max(HIGHEST_FREQUENCY), shares


@final
@dataclass(frozen=True, eq=False)
class RationalQuadratic(Radial):
    """A mixture of Gaussians whose precisions are Gamma(α, α)."""

    alpha: Tensor
    smoothness = math.inf

    def profile(self, squared: Tensor) -> Tensor:
        exponent = self.alpha * (squared / (2 * self.alpha)).log1p()
        return exponent.clamp_max(LARGEST_EXPONENT).neg().exp()

    def form(self, by_shape: bool = False) -> Form:
        return Form(RATIONAL_BY_ALPHA if by_shape else RATIONAL, self.alpha.item(), 2.0)

    def frequencies(self, axes: Tensor, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        (tails, shares), alpha = tail_probabilities(floor, random), self.alpha.item()
        precisions = special.gammainccinv(alpha, tails.cpu().numpy()) / alpha
        return random.normal(*axes.shape) * tails.new_tensor(precisions).sqrt(), shares


@final
class Spherical(Radial):
    """1 − 1.5 r + 0.5 r³: the overlap of two balls of unit diameter whose centres are r apart."""

    support, fades, smoothness = 1.0, True, 0.5

    def __init__(self, transform: Tensor) -> None:
        if transform.shape[1] > 3:
            raise ValueError(
                f"SphericalKernel is given {transform.shape[1]} columns, but is a covariance in at "
                "most 3. Choose up to 3 with active_dims, or use MaternKernel(nu=0.5)."
            )
        super().__init__(transform)

    def profile(self, squared: Tensor) -> Tensor:
        r = squared.clamp(torch.finfo(squared.dtype).tiny, 1).sqrt()
        return (1 - r).square() * (1 + r / 2)

    def form(self, by_shape: bool = False) -> Form:
        return Form(SPHERICAL)

    def frequencies(self, axes: Tensor, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        """Projections of those in three dimensions, where u = |ω|/2 has the density 6 j₁(u)²/π.

        u is drawn from a half-Cauchy distribution of scale 2, which has the same tail.
        """
        tails, shares = tail_probabilities(floor, random)
        u = (2 / (math.pi / 2 * tails).tan()).clamp_max(HIGHEST_FREQUENCY)
        bessel = u.new_tensor(special.spherical_jn(1, u.cpu().numpy()))
        in_space = torch.nn.functional.normalize(random.normal(3, len(u)), dim=0)
        return 2 * u * in_space[: len(axes)], shares * 1.5 * (4 + u.square()) * bessel.square()
