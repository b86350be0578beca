"""The factors of a product kernel. Each is a profile of the distance between features, or their dot
product, which is all that compiled loops need to know."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .covariance import squared_distances, whiten
from .functions import UserFunction
from .radial import LARGEST_EXPONENT, radial

# A factor's `code` is a Matérn kernel's ν, minus a rational quadratic's α, or this.
DOT = 0.0


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """Its fields that are tensors are its hyperparameters."""

    @property
    def code(self) -> float:
        return DOT

    @property
    def shape(self) -> Tensor | None:
        """ν or α, if it is a hyperparameter."""
        return None

    @abstractmethod
    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        """(..., n, f). `origin` is any point near the data, the same for all that are compared."""

    @abstractmethod
    def moved(self, slope: Tensor, shift: Tensor) -> Self | None:
        """As a function of x where it was one of slope · x + shift, if it keeps its form."""

    @abstractmethod
    def reads(self, dim: int) -> Tensor:
        """(d,): whether it depends on each column."""

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        origin = x2.detach()[(0,) * (x2.ndim - 1)] if x2.numel() else x2.new_zeros(x2.shape[-1])
        return self.features(x1, origin) @ self.features(x2, origin).mT

    def hyperparameters(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


@dataclass(frozen=True, eq=False)
class Shifting(Factor):
    """A function of (x − x') transform that is 1 at zero."""

    transform: Tensor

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


@dataclass(frozen=True, eq=False)
class Matern(Shifting):
    nu: float | Tensor

    @property
    def code(self) -> float:
        return float(self.nu.detach() if isinstance(self.nu, Tensor) else self.nu)

    @property
    def shape(self) -> Tensor | None:
        return self.nu if isinstance(self.nu, Tensor) else None

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return radial(self.nu, squared_distances(*whiten(x1, x2, self.transform)))


@dataclass(frozen=True, eq=False)
class RationalQuadratic(Shifting):
    alpha: Tensor

    @property
    def code(self) -> float:
        return -float(self.alpha.detach())

    @property
    def shape(self) -> Tensor:
        return self.alpha

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        squared = squared_distances(*whiten(x1, x2, self.transform))
        exponent = self.alpha * (squared / (2 * self.alpha)).log1p()
        return exponent.clamp_max(LARGEST_EXPONENT).neg().exp()


@dataclass(frozen=True, eq=False)
class Periodic(Shifting):
    """exp Σ (cos θ − 1) / width, over the angles θ: an RBF kernel of points on circles."""

    widths: Tensor

    @property
    def code(self) -> float:
        return math.inf

    @property
    def metric(self) -> Tensor:
        return (self.transform * self.widths.rsqrt()).detach()

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        angles, radii = super().features(x, origin), self.widths.rsqrt()
        return torch.cat([radii * angles.cos(), radii * angles.sin()], dim=-1)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        first, second = whiten(x1, x2, self.transform / 2)
        halves = (first.unsqueeze(-2) - second.unsqueeze(-3)).sin()
        return radial(math.inf, halves.square() @ (4 / self.widths))


def harmonic_variances(width: float, left_out: float) -> np.ndarray:
    """The weights of cos jθ in a periodic factor, for j from 0 until no more than that is left."""
    orders = np.arange(min(16 + math.ceil(12 / math.sqrt(width)), 100_000))
    variances = special.ive(orders, 1 / width) * (1 + (orders > 0))
    return variances[: max(1, int((variances[::-1].cumsum() > left_out).sum()))]


@dataclass(frozen=True, eq=False)
class Cosine(Shifting):
    """cos θ, for one angle."""

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        angle = super().features(x, origin)
        return torch.cat([angle.cos(), angle.sin()], dim=-1)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        first, second = whiten(x1, x2, self.transform)
        return (first - second.mT).cos()


@dataclass(frozen=True, eq=False)
class Linear(Factor):
    transform: Tensor
    offset: Tensor

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        return x @ self.transform + self.offset

    def moved(self, slope: Tensor, shift: Tensor) -> "Linear":
        return Linear(slope[:, None] * self.transform, self.offset + shift @ self.transform)

    def reads(self, dim: int) -> Tensor:
        return self.transform.detach().any(dim=1)


def task_numbers(x: Tensor, column: int, count: int) -> Tensor:
    """Truncated, as in GPyTorch. Routes may probe beyond the tasks, and then get the nearest."""
    return x.detach()[..., column].clamp(0, count - 1).long()


@dataclass(frozen=True, eq=False)
class Tasks(Factor):
    """(root rootᵀ)[t, t'], for the task numbers t in a column."""

    column: int
    root: Tensor

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        return self.root[task_numbers(x, self.column, len(self.root))]

    def moved(self, slope: Tensor, shift: Tensor) -> Self | None:
        return self if slope[self.column] == 1 and shift[self.column] == 0 else None

    def reads(self, dim: int) -> Tensor:
        return torch.arange(dim, device=self.root.device) == self.column

    def require_defined(self, x: Tensor) -> None:
        tasks, count = x.detach()[..., self.column], len(self.root)
        if bool((unknown := (tasks <= -1) | (tasks >= count)).any()):
            raise ValueError(
                f"Column {self.column} of x holds the task {float(tasks[unknown][0]):g}, but the "
                f"kernel has {count} tasks; number them from 0 to {count - 1}."
            )


class TaskValues(UserFunction):
    """One number for each task, such as its mean or its noise, as a function of points."""

    def __init__(self, column: int, values: Tensor) -> None:
        super().__init__(task_numbers, {"values": values})
        self.column, self.values = column, values

    def __call__(self, *args: Tensor) -> Tensor:
        return self.values[task_numbers(args[0], self.column, len(self.values))]

    def frozen(self) -> "TaskValues":
        return TaskValues(self.column, self.values.detach().clone())
