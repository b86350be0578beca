"""Products of known factors, which with sums make up the kernels that users compose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import torch
from torch import Tensor

from .covariance import Covariance, Stationary
from .factor import Factor
from .families import Matern


@dataclass(frozen=True, eq=False)
class Composed(Covariance):
    """variance · Π factors. Make one by `compose`."""

    factors: tuple[Factor, ...] = field()  # without the default of other kernels
    variance: Tensor

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return reduce(torch.mul, (factor(x1, x2) for factor in self.factors), self.variance)

    def diagonal(self, x: Tensor) -> Tensor:
        return reduce(torch.mul, (factor.diagonal(x) for factor in self.factors), self.variance)

    def tensors(self) -> tuple[Tensor, ...]:
        return *(t for f in self.factors for t in f.hyperparameters().values()), self.variance

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Composed":
        rest = iter(tensors)
        factors = (
            replace(f, **{name: next(rest) for name in f.hyperparameters()}) for f in self.factors
        )
        return Composed(tuple(factors), tensors[-1])

    def frozen(self) -> Covariance:
        """A learned ν becomes a number, which may leave a plain Matérn kernel."""
        copy = super().frozen()
        fixed = [replace(f, nu=f.smoothness) if isinstance(f, Matern) else f for f in copy.factors]
        return compose(fixed, copy.variance)


def compose(factors: Sequence[Factor], variance: Tensor) -> Covariance:
    """The simplest form of the product. RBF factors join into one."""
    gaussians = [f for f in factors if isinstance(f, Matern) and f.smoothness == math.inf]
    if len(gaussians) > 1:
        joined = Matern(torch.cat([f.transform for f in gaussians], dim=1), math.inf)
        factors = [joined, *(f for f in factors if f not in gaussians)]
    if len(factors) == 1 and isinstance(only := factors[0], Matern) and only.shape is None:
        return Stationary(only.smoothness, only.transform, variance)
    return Composed(tuple(factors), variance)


def outer_features(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """The features (..., n, Π f) of a product of dot products, for points `like` (..., n, d)."""
    features = like.new_ones(*like.shape[:-1], 1)
    for part in parts:
        features = (features.unsqueeze(-1) * part.unsqueeze(-2)).flatten(-2)
    return features


def moved(term: Covariance, slope: Tensor, shift: Tensor) -> Covariance | None:
    """As a function of x where it was one of slope · x + shift, if it keeps its form."""
    factors = [factor.moved(slope, shift) for factor in term.factors]
    kept = [factor for factor in factors if factor is not None]
    return compose(kept, term.variance) if kept and len(kept) == len(factors) else None
