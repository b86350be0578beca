"""A model's trainable parameters as one vector whose entries are all of order one.

GPyTorch's raw parameters are logarithmic below 1 and linear above it, so their scale depends on
the data's units. Here positive values are logarithms, a mean is in units of y about the centre of
x, and constraints are bounds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from scipy.optimize import Bounds
from torch import Tensor, nn

from .optimize import Limits
from .supports import Support, bounded_supports

# Values keep this relative distance from a constraint, where the raw parameter is infinite.
_MARGIN = 1e-9
_SMALLEST, _LARGEST = 1e-100, 1e100


@dataclass(eq=False)
class Hyperparameter:
    """One trainable tensor. Its value is exp(u) − offset if `positive`, else offset + scale · u."""

    module: Any
    name: str
    raw: nn.Parameter
    constraint: Any  # What maps the raw parameter to the value, or None.
    lower: Tensor
    upper: Tensor
    positive: bool
    offset: Tensor | float = 0.0
    scale: Tensor | float = 1.0
    limit: Tensor | None = None  # An upper bound that is the search's own, and not the user's.

    @staticmethod
    def read(module: Any, name: str, raw: nn.Parameter) -> "Hyperparameter":
        lower, upper = torch.full_like(raw, -math.inf), torch.full_like(raw, math.inf)
        constraint = getattr(module, "_constraints", {}).get(f"{name}_constraint")
        if constraint is not None and constraint.enforced and not _is_invertible(constraint, raw):
            constraint = None
        enforced = constraint if constraint is not None and constraint.enforced else None
        item = Hyperparameter(module, name, raw, enforced, lower, upper, False)
        if constraint is not None:
            item.restrict(constraint.lower_bound.to(raw), constraint.upper_bound.to(raw))
        return item

    def restrict(self, lower: Tensor, upper: Tensor) -> None:
        lower = torch.where(lower.isfinite(), lower + _MARGIN * lower.abs() + _SMALLEST, lower)
        upper = torch.where(upper.isfinite(), upper - _MARGIN * upper.abs() - _SMALLEST, upper)
        self.lower, self.upper = self.lower.maximum(lower), self.upper.minimum(upper)
        self.positive = bool((self.lower >= 0).all())

    @torch.no_grad()
    def is_value_of(self, support: Support) -> bool:
        """Whether a prior is on the value itself. Two functions can agree at one point."""
        present = self.raw.clone()
        try:
            for shift in (0.0, 0.37, -1.1):
                self.raw.copy_(present + shift)
                quantity = support.quantity()
                if quantity.numel() != present.numel():
                    return False
                if not torch.equal(quantity.flatten(), self.value.flatten()):
                    return False
            return True
        finally:
            self.raw.copy_(present)

    @property
    def value(self) -> Tensor:
        raw = self.raw.detach()
        return raw.clone() if self.constraint is None else self.constraint.transform(raw)

    def to_raw(self, value: Tensor) -> Tensor:
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Set the nearest value that the constraint allows."""
        self.raw.copy_(self.to_raw(value.expand_as(self.raw).clamp(self.lower, self.upper)))

    def encode(self, value: Tensor) -> Tensor:
        value = value.clamp(self.lower, self.upper)
        if self.positive:
            return (value.clamp_max(_LARGEST) + self.offset).log()
        return (value - self.offset) / self.scale

    def decode(self, u: Tensor) -> Tensor:
        return u.exp() - self.offset if self.positive else self.offset + self.scale * u


def _is_invertible(constraint: Any, like: Tensor) -> bool:
    """GPyTorch keeps softplus's inverse when it is given another transform alone."""
    trial = torch.full_like(like, 0.5)
    return torch.allclose(constraint.inverse_transform(constraint.transform(trial)), trial, 1e-3)


def _columns_read(module: nn.Module, given: list[int], called: bool = True) -> Iterator[Any]:
    """Each module's id and columns. A `ScaleKernel` applies its base's `active_dims` for it."""
    active = getattr(module, "active_dims", None) if called else None
    if active is not None:
        places = active.flatten().tolist()
        given = [given[at] for at in places] if all(at < len(given) for at in places) else []
    yield id(module), given
    for child in module.children():
        yield from _columns_read(child, given, not isinstance(module, ScaleKernel))


class Coordinates:
    """The map between a vector and the float64 parameters of `model` that require gradients.

    Args:
        model: Any module.
        x: Typical points, (m, d).
        y: Their targets, (m,).
    """

    def __init__(self, model: nn.Module, x: Tensor, y: Tensor) -> None:
        owners = {
            id(raw): (module, name, raw)
            for module in model.modules()
            for name, raw in module.named_parameters(recurse=False)
            if raw.requires_grad and raw.numel()
        }
        self.items = [Hyperparameter.read(*owner) for owner in owners.values()]
        self.parameters = [item.raw for item in self.items]
        self._columns = dict(_columns_read(model, list(range(x.shape[1]))))
        self.supports = [s for s in bounded_supports(model, x) if not self._absorb(s)]
        self.centre, spread = x.mean(0), x.std(0, correction=0)
        self.spread = torch.where(spread > 1e-14 * self.centre.abs(), spread, math.inf)
        unit = float(y.std(correction=0)) or float(y[0].abs()) or 1.0
        self.unit = unit
        self.lines: list[tuple[Hyperparameter, Hyperparameter]] = []
        for item in self.items:
            if not isinstance(item.module, ConstantMean | LinearMean):
                continue
            item.positive, item.scale = False, unit
            if item.name != "weights":
                item.offset = y.mean()
            elif item.raw.shape == (x.shape[1], 1):
                item.scale = unit / torch.where(self.spread.isinf(), 1.0, self.spread)[:, None]
                bias = self.find(item.module.bias)
                if bias is None or bias.constraint is not None:
                    continue
                if bias.lower.isinf().all() and bias.upper.isinf().all():
                    self.lines.append((item, bias))

    def widen_means(self, unit: float) -> None:
        """Measure the mean in this unit if it is larger, as a latent f's prior sd may be."""
        for item in self.items if unit > self.unit else ():
            if isinstance(item.module, ConstantMean | LinearMean):
                item.scale = item.scale * (unit / self.unit)
        self.unit = max(unit, self.unit)

    def _absorb(self, support: Support) -> bool:
        """Turn a prior's support into bounds on one parameter's value, if it is that."""
        involved = support.depends_on(self.parameters) if self.parameters else []
        item = self.find(involved[0]) if len(involved) == 1 else None
        if item is None or not item.is_value_of(support):
            return not involved
        shape = support.quantity().shape
        if math.prod(torch.broadcast_shapes(shape, support.lower.shape)) != item.raw.numel():
            return False
        lower, upper = (
            edge.reshape(item.raw.shape) if edge.numel() == item.raw.numel() else edge.squeeze()
            for edge in (support.lower, support.upper)
        )
        item.restrict(lower, upper)
        if (item.lower > item.upper).any():
            raise ValueError(
                f"The prior {support.name} allows no value of {item.name} that its constraint and "
                "its other priors do; widen one of them."
            )
        return True

    def limits(self) -> Limits | None:
        """What the priors demand beyond `bounds`, as when one is on a function of parameters."""
        return self._slack if self.supports else None

    @torch.enable_grad()
    def _slack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.write(point)
        slack = torch.cat([support.slack() for support in self.supports])
        return _flatten([slack]), self.jacobian(point, slack)

    def find(self, raw: Tensor | None) -> Hyperparameter | None:
        return next((item for item in self.items if item.raw is raw), None)

    def bounds(self) -> Bounds:
        lower = _flatten([item.encode(item.lower) for item in self.items])
        return Bounds(lower, _flatten([item.encode(item.upper) for item in self.items]))

    def columns(self, item: Hyperparameter) -> list[int]:
        return self.columns_of(item.module)

    def columns_of(self, kernel: Any) -> list[int]:
        """Those of x that it reads: none, if it reads features that outnumber them."""
        return self._columns.get(id(kernel), list(range(len(self.spread))))

    def values(self) -> list[Tensor]:
        """The raw parameters, which stay what they are when the coordinates change."""
        return [parameter.detach().clone() for parameter in self.parameters]

    @torch.no_grad()
    def restore(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.copy_(value)

    def plateaus(self) -> np.ndarray:
        """For each lengthscale without a prior, its coordinate at its column's spread; else ∞."""
        starts = []
        for item in self.items:
            starts.append(torch.full_like(item.raw, math.inf))
            if item.name == "raw_lengthscale" and item.positive and not item.module._priors:
                spread = self.spread[self.columns(item)]
                if len(spread) == item.raw.numel():
                    starts[-1] = spread.log()
        return _flatten(starts)

    def read(self) -> np.ndarray:
        """The vector for the model's present parameters."""
        values = {item: item.value for item in self.items}
        for weights, bias in self.lines:
            values[bias] = values[bias] + self.centre @ values[weights]
        return _flatten([item.encode(value) for item, value in values.items()])

    def write(self, point: np.ndarray) -> None:
        with torch.no_grad():
            for parameter, raw in zip(
                self.parameters, self._raws(self._tensor(point)), strict=True
            ):
                parameter.copy_(raw)

    def gradient(self, point: np.ndarray, value: Tensor) -> np.ndarray:
        """The gradient of a value that was computed after `write(point)`."""
        if not value.requires_grad:
            return np.zeros_like(point)
        by_raw = torch.autograd.grad(value, self.parameters, materialize_grads=True)
        vector = self._tensor(point).requires_grad_()
        return _flatten(torch.autograd.grad(self._raws(vector), vector, by_raw))

    def jacobian(self, point: np.ndarray, values: Tensor) -> np.ndarray:
        """The derivatives, one row for each, of values that were computed after `write(point)`."""
        if not values.requires_grad:
            return np.zeros((len(values), len(point)))
        vector = self._tensor(point).requires_grad_()
        batched: Any = {"is_grads_batched": True, "allow_unused": True, "retain_graph": True}
        unit = torch.eye(len(values), dtype=values.dtype, device=values.device)
        by_raw = torch.autograd.grad(values, self.parameters, unit, **batched)
        used = [
            pair for pair in zip(self._raws(vector), by_raw, strict=True) if pair[1] is not None
        ]
        raws, slopes = zip(*used, strict=True)
        return torch.autograd.grad(raws, vector, slopes, **batched)[0].cpu().numpy()

    def _tensor(self, point: np.ndarray) -> Tensor:
        return self.centre.new_tensor(point)

    def _raws(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split([raw.numel() for raw in self.parameters])
        values = {
            item: item.decode(piece.reshape(item.raw.shape))
            for item, piece in zip(self.items, pieces, strict=True)
        }
        for weights, bias in self.lines:
            values[bias] = values[bias] - self.centre @ values[weights]
        raws = []
        for item, value in values.items():
            # Undo rounding at a bound, where a clamp would cut off the gradient.
            rounding = (value.clamp(item.lower, item.upper) - value).detach()
            raws.append(item.to_raw(value + rounding))
        return raws


def _flatten(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).cpu().numpy()
