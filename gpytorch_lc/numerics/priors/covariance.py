"""Covariance functions as plain float64 objects, which expose the structure fast methods use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..runtime.memory import row_blocks
from .distances import squared_distances
from .factor import Factor
from .families import Matern, Radial
from .functions import UserFunction
from .radial import radial


class Covariance(ABC):
    """k(x, x'), differentiable in the points and in `tensors()`.

    Attributes:
        variance: What multiplies a term. A sum has none.
        factors: Those whose product a term is. Empty for any other kernel.
    """

    variance: Tensor
    factors: tuple[Factor, ...] = ()

    @abstractmethod
    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., n, d) and (..., m, d) give a new (..., n, m) tensor."""

    @abstractmethod
    def diagonal(self, x: Tensor) -> Tensor:
        """(..., n, d) gives (..., n)."""

    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """The hyperparameters."""

    @abstractmethod
    def with_tensors(self, tensors: Sequence[Tensor]) -> "Covariance":
        """The same function at other hyperparameters."""

    def frozen(self) -> "Covariance":
        """A snapshot with no gradients, which later changes to the source do not reach."""
        return self.with_tensors([tensor.detach().clone() for tensor in self.tensors()])

    def scaled(self, factor: Tensor) -> "Covariance":
        """factor · k."""
        return replace(self, variance=self.variance * factor)  # type: ignore[type-var]

    @property
    def radial(self) -> Radial | None:
        """A term's only factor, if that is radial and `tensors()` are (transform, variance)."""
        only = self.factors[0] if len(self.factors) == 1 else None
        return only if isinstance(only, Radial) and only.shape is None else None

    @property
    def terms(self) -> tuple["Covariance", ...]:
        """The summands, none of which is a sum."""
        return (self,)

    @property
    def summands(self) -> tuple[int, ...]:
        """As `Sum.sizes`."""
        return ()

    def of_terms(self, positions: Sequence[int] | None) -> "Covariance":
        """The sum of the terms at these positions. None stands for all."""
        return self if positions is None else sum_of([self.terms[i] for i in positions])

    def require_defined(self, x: Tensor) -> None:
        """Raise a ValueError for points that the kernel is known to have no value at."""
        for term in self.terms:
            for factor in term.factors:
                factor.require_defined(x)

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """A large (n, m) block without gradients, filled in pieces that stay in the cache."""
        result = x1.new_empty(len(x1), len(x2))
        with torch.no_grad():
            for rows in row_blocks(len(x1), len(x2)):
                result[rows] = self(x1[rows], x2)
        return result


@dataclass(frozen=True, eq=False)
class Stationary(Covariance):
    """variance · one `Matern` factor of a fixed order: the term that grids of Gaussians serve.

    The (d, k) `transform` carries lengthscales, active dimensions and rotations alike.
    """

    nu: float
    transform: Tensor
    variance: Tensor

    @property
    def radial(self) -> Matern:
        return Matern(self.transform, self.nu)

    @property
    def factors(self) -> tuple[Factor, ...]:  # type: ignore[override]
        return (self.radial,)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        values = self.radial(x1, x2)
        return values * self.variance if values.requires_grad else values.mul_(self.variance)

    def diagonal(self, x: Tensor) -> Tensor:
        return self.variance.expand(x.shape[:-1])

    def tensors(self) -> tuple[Tensor, ...]:
        return self.transform, self.variance

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Stationary":
        return Stationary(self.nu, *tensors)


@dataclass(frozen=True, eq=False)
class Nonstationary(Covariance):
    """variance · a(z) a(z') (ℓ(z) ℓ(z')/s²)^(k/2) φ(|z − z'|/s), where z = x[..., columns].

    φ is the Matérn function, and s² = (ℓ(z)² + ℓ(z')²)/2.
    """

    nu: float
    columns: tuple[int, ...]
    lengthscale: UserFunction
    amplitude: UserFunction | None
    variance: Tensor

    def fields(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z (..., n, k), ℓ(z) (..., n), and √variance · a(z) (..., n)."""
        z = x[..., list(self.columns)]
        lengthscale = _evaluate_field(self.lengthscale, z, "lengthscale_fn")
        if not bool((lengthscale > 0).all()):
            raise ValueError("lengthscale_fn must be positive; end it with exp or softplus.")
        amplitude = self.variance.sqrt().expand(z.shape[:-1])
        if self.amplitude is not None:
            amplitude = amplitude * _evaluate_field(self.amplitude, z, "amplitude_fn")
        return z, lengthscale, amplitude

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        (z1, scale1, amplitude1), (z2, scale2, amplitude2) = self.fields(x1), self.fields(x2)
        scale1, scale2 = scale1.unsqueeze(-1), scale2.unsqueeze(-2)
        mean_square = 0.5 * scale1.square() + 0.5 * scale2.square()
        overlap = (scale1 * scale2 / mean_square).pow(len(self.columns) / 2)
        values = overlap * radial(self.nu, squared_distances(z1, z2) / mean_square)
        return values * amplitude1.unsqueeze(-1) * amplitude2.unsqueeze(-2)

    def diagonal(self, x: Tensor) -> Tensor:
        return self.fields(x)[2].square()

    def tensors(self) -> tuple[Tensor, ...]:
        amplitude = self.amplitude.tensors() if self.amplitude else ()
        return self.variance, *self.lengthscale.tensors(), *amplitude

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Nonstationary":
        split = 1 + len(self.lengthscale.tensors())
        lengthscale = self.lengthscale.with_tensors(tensors[1:split])
        amplitude = self.amplitude.with_tensors(tensors[split:]) if self.amplitude else None
        return Nonstationary(self.nu, self.columns, lengthscale, amplitude, tensors[0])

    def frozen(self) -> "Nonstationary":
        amplitude = self.amplitude.frozen() if self.amplitude else None
        variance = self.variance.detach().clone()
        return Nonstationary(self.nu, self.columns, self.lengthscale.frozen(), amplitude, variance)


def _evaluate_field(function: UserFunction, z: Tensor, name: str) -> Tensor:
    values = function(z)
    if not isinstance(values, Tensor) or values.shape not in (z.shape[:-1], (*z.shape[:-1], 1)):
        got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"{name} gave {got} for points of shape {tuple(z.shape)}; "
            "make it map (..., n, d) to a tensor of shape (..., n)."
        )
    if not bool(values.isfinite().all()):
        raise ValueError(f"{name} gave NaN or infinite values; make it finite at every point.")
    return values.reshape(z.shape[:-1]).to(z)


@dataclass(frozen=True, eq=False)
class General(Covariance):
    """variance · any kernel. `function(x1, x2)` is a block, `function(x, None)` the diagonal."""

    function: UserFunction
    variance: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.function(x1, x2) * self.variance

    def diagonal(self, x: Tensor) -> Tensor:
        return self.function(x, None) * self.variance

    def tensors(self) -> tuple[Tensor, ...]:
        return self.variance, *self.function.tensors()

    def with_tensors(self, tensors: Sequence[Tensor]) -> "General":
        return General(self.function.with_tensors(tensors[1:]), tensors[0])

    def frozen(self) -> "General":
        return General(self.function.frozen(), self.variance.detach().clone())


@dataclass(frozen=True, eq=False)
class Mapped(General):
    """A general kernel that is known to be variance · inner(mapping(x), mapping(x'))."""

    mapping: UserFunction
    inner: Covariance

    @property
    def summands(self) -> tuple[int, ...]:
        return self.inner.summands

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        first = self.mapping(x1)
        return self.inner(first, first if x2 is x1 else self.mapping(x2)) * self.variance

    def diagonal(self, x: Tensor) -> Tensor:
        return self.inner.diagonal(self.mapping(x)) * self.variance

    def tensors(self) -> tuple[Tensor, ...]:
        return self.variance, *self.mapping.tensors(), *self.inner.tensors()

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Mapped":
        split = 1 + len(self.mapping.tensors())
        mapping, inner = self.mapping.with_tensors(tensors[1:split]), tensors[split:]
        return Mapped(self.function, tensors[0], mapping, self.inner.with_tensors(inner))

    def frozen(self) -> "Mapped":
        variance = self.variance.detach().clone()
        return Mapped(self.function.frozen(), variance, self.mapping.frozen(), self.inner.frozen())


def unmapped(covariance: Covariance, x: Tensor) -> tuple[Covariance, Tensor]:
    """The same matrix, from a known kernel on the points' images if there is one."""
    if isinstance(covariance, Mapped):
        return covariance.inner.scaled(covariance.variance), covariance.mapping(x)
    return covariance, x


@dataclass(frozen=True, eq=False)
class Sum(Covariance):
    """`sizes` says how many of the parts each of the user's summands has, if any has several."""

    parts: tuple[Covariance, ...]
    sizes: tuple[int, ...] = ()

    @property
    def summands(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def terms(self) -> tuple[Covariance, ...]:
        return self.parts

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return sum((part(x1, x2) for part in self.parts[1:]), self.parts[0](x1, x2))

    def diagonal(self, x: Tensor) -> Tensor:
        return sum((part.diagonal(x) for part in self.parts[1:]), self.parts[0].diagonal(x))

    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(tensor for part in self.parts for tensor in part.tensors())

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Sum":
        remaining = iter(tensors)
        parts = (p.with_tensors([next(remaining) for _ in p.tensors()]) for p in self.parts)
        return Sum(tuple(parts), self.sizes)

    def frozen(self) -> "Sum":
        return Sum(tuple(part.frozen() for part in self.parts), self.sizes)

    def scaled(self, factor: Tensor) -> "Sum":
        return Sum(tuple(part.scaled(factor) for part in self.parts), self.sizes)


def sum_of(terms: Sequence[Covariance]) -> Covariance:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))
