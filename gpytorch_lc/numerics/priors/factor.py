"""What a factor of a product kernel can say about itself.

Only its values are required. Compiled loops and sample paths are opt-in: without a `form` it is
evaluated in torch, and without `frequencies` its paths are refused.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from ..runtime.randomness import Random

# The kind of `Form` that is a dot product. The others are in `families`.
DOT = 0


class Form(NamedTuple):
    """A factor as `kernel_loops` evaluates it, from its `features`."""

    kind: int
    parameter: float = 0.0
    cost: float = 1.0  # of an entry, relative to a Matérn kernel in closed form
    table: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """Its fields that are tensors are its hyperparameters. Files hold its fields and class name."""

    classes: ClassVar[dict[str, type["Factor"]]] = {}

    def __init_subclass__(cls) -> None:
        Factor.classes.setdefault(cls.__name__, cls)

    @abstractmethod
    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., n, d) and (..., m, d) give a new (..., n, m) tensor."""

    @abstractmethod
    def reads(self, dim: int) -> Tensor:
        """(d,): whether it depends on each column."""

    def diagonal(self, x: Tensor) -> Tensor:
        return self(x.unsqueeze(-2), x.unsqueeze(-2))[..., 0, 0]

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        """(..., n, f). `origin` is any point near the data, the same for all that are compared."""
        raise NotImplementedError(f"{type(self).__name__} has a form, and so needs features.")

    def form(self, by_shape: bool = False) -> Form | None:
        """Its compiled form, or that of its derivative in `shape`. None if there is none."""
        return None

    def moved(self, slope: Tensor, shift: Tensor) -> Self | None:
        """As a function of x where it was one of slope · x + shift, if it keeps its class."""
        return None

    def require_defined(self, x: Tensor) -> None:  # noqa: B027
        """Raise a ValueError for points that it has no value at."""

    @property
    def shape(self) -> Tensor | None:
        """The hyperparameter that does not act through `features`, such as ν or α."""
        return None

    @property
    def smoothness(self) -> float:
        """The order of the Matérn kernel that is as rough."""
        return inf

    def hyperparameters(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


class Dot(Factor):
    """The dot product of its features."""

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        origin = x2.detach()[(0,) * (x2.ndim - 1)] if x2.numel() else x2.new_zeros(x2.shape[-1])
        return self.features(x1, origin) @ self.features(x2, origin).mT

    def diagonal(self, x: Tensor) -> Tensor:
        return self.features(x, x).square().sum(-1)

    def form(self, by_shape: bool = False) -> Form:
        return Form(DOT, cost=0.3)


@dataclass(frozen=True, eq=False)
class Shifting(Factor):
    """A function of (x − x') transform that is 1 at zero."""

    transform: Tensor

    def diagonal(self, x: Tensor) -> Tensor:
        return x.new_ones(()).expand(x.shape[:-1])

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        return (x - origin) @ self.transform

    def moved(self, slope: Tensor, shift: Tensor) -> Self:
        return replace(self, transform=slope[:, None] * self.transform)

    def reads(self, dim: int) -> Tensor:
        return self.transform.detach().any(dim=1)

    @property
    def metric(self) -> Tensor:
        """The map after which it falls off over a distance of about 1."""
        return self.transform.detach()

    def frequencies(self, axes: Tensor, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        """(k, FEATURES) draws from its spectrum, and their shares of the variance.

        `axes` are as many random unit vectors. The draws reach down to the share `floor`.
        """
        raise unknown_spectrum(self)


def unknown_spectrum(owner: object) -> TypeError:
    return TypeError(
        f"Sample paths cannot be drawn for the kernel of {type(owner).__name__}, whose "
        "spectrum is unknown. Use kernels that are recognised, such as RBF and Matérn, "
        "or draw at fixed points with rsample."
    )
