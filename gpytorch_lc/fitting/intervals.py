"""Wald intervals for hyperparameters, from the observed information."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor

from ..models.snapshot import is_affine, outcome_scaling
from .coordinates import Coordinates, Hyperparameter
from .starts import is_lengthscale

Z_95 = 1.959964
# A coordinate with less curvature than this, or this near to a bound, is held where it is.
_FLAT, _AT_BOUND = 1e-2, 1e-3
# The least eigenvalue of the information, as a share of its diagonal. Rounding hides smaller ones.
_LEAST_EIGENVALUE = 1e-8
# In coordinates of order one, a standard error beyond which the data say nothing.
_UNDETERMINED = 3.0


def observed_information(
    gradient_at: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    coordinates: Coordinates,
    step: float,
    central: bool,
) -> np.ndarray:
    """Differences of the loss's gradient. Rows are zero for coordinates that are on a bound."""
    bounds, rows = coordinates.bounds(), np.zeros((len(point), len(point)))
    free = np.minimum(point - bounds.lb, bounds.ub - point) > max(step, _AT_BOUND)
    here = None if central else gradient_at(point)
    for axis in np.flatnonzero(free):
        shift = step * np.eye(len(point))[axis]
        behind = gradient_at(point - shift) if here is None else here
        rows[axis] = (gradient_at(point + shift) - behind) / (step * (1 + central))
    coordinates.write(point)
    return np.nan_to_num((rows + rows.T) / 2 * np.outer(free, free))


def covariance_from(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates' covariance with the flat coordinates held, and which those are."""
    free = np.abs(information.diagonal()) > _FLAT
    scales, covariance = np.abs(information.diagonal()[free]) ** -0.5, np.zeros_like(information)
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)] * np.outer(scales, scales))
    root = scales[:, None] * vectors / np.sqrt(np.abs(values).clip(_LEAST_EIGENVALUE))
    covariance[np.ix_(free, free)] = root @ root.T
    return covariance, ~free


def intervals(
    coordinates: Coordinates, point: np.ndarray, information: np.ndarray
) -> Iterator[tuple[Hyperparameter, Tensor, Tensor]]:
    """For each hyperparameter: (3, entries) values and ends, and which entries are undetermined.

    A positive value's interval is symmetric in its logarithm.
    """
    (covariance, held), start = covariance_from(information), 0
    for item in coordinates.items:
        own = slice(start, start := start + item.raw.numel())
        value = (
            item.raw if item.constraint is None else item.constraint.transform(item.raw)
        ).flatten()
        slopes = coordinates.jacobian(point, value.log() if item.positive else value)
        reach = Z_95 * value.new_tensor(np.einsum("ij,jk,ik->i", slopes, covariance, slopes)).sqrt()
        unknown = held[own] | (covariance.diagonal()[own] > _UNDETERMINED**2)
        reach[torch.from_numpy(held[own]).to(value.device)] = math.inf
        signs, value = value.new_tensor([[-1], [1]]), value.detach()
        ends = value * (signs * reach).exp() if item.positive else value + signs * reach
        lower = item.lower.flatten().where(item.lower.flatten().abs() > 1e-20, 0.0)
        ends = ends.clamp(lower.minimum(value), item.upper.flatten().maximum(value))
        yield item, torch.cat([value[None], ends]), torch.from_numpy(unknown)


class UserUnits:
    """Undoes BoTorch's affine transforms.

    Attributes:
        scale, shift: The user's y is scale times the model's, plus shift.
    """

    def __init__(self, model: Any, coordinates: Coordinates, raw_noises: list[Any]) -> None:
        self.coordinates, self.raw_noises = coordinates, raw_noises
        outcomes, inputs = (
            getattr(model, f"{name}_transform", None) for name in ("outcome", "input")
        )
        self.scale, self.shift = (1.0, 0.0) if outcomes is None else outcome_scaling(outcomes)
        self.is_plain, ones = (
            outcomes is None and inputs is None,
            torch.ones_like(coordinates.centre),
        )
        self.lengths: Tensor | None = ones
        if inputs is not None and is_affine(inputs):
            self.lengths = inputs.untransform(torch.stack([0 * ones, ones])).diff(dim=0)[0].abs()
        elif inputs is not None:
            self.lengths = None
        kernel = next((m for m in model.modules() if isinstance(m, kernels.Kernel)), None)
        self.outermost = list(_outermost_scales(kernel))

    def converted(self, item: Hyperparameter, values: Tensor) -> Tensor | None:
        """None for a value that stays in the transformed units."""
        if self.is_plain:
            return values
        if isinstance(item.module, ConstantMean):
            return self.scale * values + self.shift
        if item.module in self.outermost or any(item.raw is raw for raw in self.raw_noises):
            return self.scale**2 * values
        if item.name == "raw_period_length" or (is_lengthscale(item) and item.positive):
            columns = self.coordinates.columns(item)
            return None if self.lengths is None or not columns else values * self.lengths[columns]
        has_units = LinearMean | kernels.LinearKernel | kernels.IndexKernel | kernels.ConstantKernel
        return None if isinstance(item.module, has_units) or is_lengthscale(item) else values


def _outermost_scales(kernel: Any) -> Iterator[Any]:
    """The `ScaleKernel`s that carry the units of y."""
    if isinstance(kernel, kernels.ScaleKernel):
        yield kernel
    for part in getattr(kernel, "kernels", ()):
        yield from (found := list(_outermost_scales(part)))
        if found and isinstance(kernel, kernels.ProductKernel):
            return
