"""The factors of a product kernel that are not functions of a distance."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..runtime.randomness import Random
from .distances import common_offset
from .factor import Dot, Form, Shifting
from .families import GAUSSIAN
from .functions import UserFunction
from .radial import radial
from .strata import FEATURES, strata


@dataclass(frozen=True, eq=False)
class Cyclic(Shifting):
    """A function of angles.

    Attributes:
        periods: One for each column of x. `transform` is rounded, which would lose the phase of a
            point that is very many periods away, so whole periods are taken off it first.
    """

    periods: tuple[float, ...] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        """A copy with another transform must not keep the periods."""
        rates = self.transform.detach().abs().sum(1).tolist() if self.periods else []
        turns = (
            rate * period for rate, period in zip(rates, self.periods or (), strict=True) if rate
        )
        if not all(math.isclose(turn, 2 * math.pi, rel_tol=1e-15) for turn in turns):
            object.__setattr__(self, "periods", None)

    def angles(self, x: Tensor, origin: Tensor) -> Tensor:
        if self.periods is None:
            return (x - origin) @ self.transform
        periods = x.new_tensor(self.periods)
        rest = x.fmod(periods) - origin.fmod(periods)
        if not self.transform.requires_grad:
            return rest @ self.transform
        whole = (x - origin - rest).detach()  # It adds only to the gradient.
        return rest @ self.transform + whole @ (self.transform - self.transform.detach())

    def _lags(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., n, m, angles)."""
        origin = common_offset(x2) if x2.numel() else x2.new_zeros(x2.shape[-1])
        return self.angles(x1, origin).unsqueeze(-2) - self.angles(x2, origin).unsqueeze(-3)


@dataclass(frozen=True, eq=False)
class Periodic(Cyclic):
    """exp Σ (cos θ − 1) / width, over the angles θ: an RBF kernel of points on circles."""

    widths: Tensor

    def form(self, by_shape: bool = False) -> Form:
        return Form(GAUSSIAN)

    @property
    def metric(self) -> Tensor:
        return (self.transform * self.widths.rsqrt()).detach()

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        angles, radii = self.angles(x, origin), self.widths.rsqrt()
        return torch.cat([radii * angles.cos(), radii * angles.sin()], dim=-1)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        halves = (self._lags(x1, x2) / 2).sin()
        return radial(math.inf, halves.square() @ (4 / self.widths))

    def frequencies(self, axes: Tensor, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        harmonics, shares = axes.sign(), torch.full_like(axes[0], 1 / FEATURES)
        for axis, width in enumerate(self.widths.tolist()):
            # Half of the draws are even over the harmonics, so that the weak ones are met too.
            masses = shares.new_tensor(harmonic_variances(width, floor))
            chances = (masses + 1 / len(masses)) / (masses.sum() + 1)
            drawn = torch.searchsorted(chances.cumsum(0)[:-1], strata(FEATURES, random))
            harmonics[axis] *= drawn
            shares = shares * (masses / chances)[drawn]
        return harmonics, shares


def harmonic_variances(width: float, left_out: float) -> np.ndarray:
    """The weights of cos jθ in a periodic factor, for j from 0 until no more than that is left."""
    orders = np.arange(min(16 + math.ceil(12 / math.sqrt(width)), 100_000))
    variances = special.ive(orders, 1 / width) * (1 + (orders > 0))
    return variances[: max(1, int((variances[::-1].cumsum() > left_out).sum()))]


@dataclass(frozen=True, eq=False)
class Cosine(Cyclic, Dot):
    """cos θ, for one angle."""

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        angle = self.angles(x, origin)
        return torch.cat([angle.cos(), angle.sin()], dim=-1)

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._lags(x1, x2)[..., 0].cos()

    def frequencies(self, axes: Tensor, floor: float, random: Random) -> tuple[Tensor, Tensor]:
        return axes.sign(), torch.full_like(axes[0], 1 / FEATURES)


@dataclass(frozen=True, eq=False)
class Linear(Dot):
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
class Tasks(Dot):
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
