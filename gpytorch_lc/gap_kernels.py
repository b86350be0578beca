"""Choose a raster's kernel by how well it fills gaps like the raster's own.

The likeliest kernel can fill wide gaps worst, since the likelihood is set by neighbouring cells.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from .errors import ToleranceError

# Orders of Matérn kernels. Each is tried only if the one before did better than its own forerunner.
_ORDERS = (0.5, 1.5, 2.5)
# The shifts of the gaps along each axis, as shares of its length, and the most that are compared.
_SHIFTS, _MOST_SHIFTS = (0.5, 0.0, 0.25, 0.75, 0.37), 32
# Copies of the gaps are added until they hide so many cells, or this share of the observed ones.
# They never hide more than the last share.
_ENOUGH_CELLS, _ENOUGH_SHARE, _MOST_SHARE = 500, 0.15, 0.5
_FEWEST_CELLS = 10


class Candidate(NamedTuple):
    name: str
    rmse: float
    fitted: Any


def shifted_gaps(gaps: Tensor) -> Tensor:
    """Observed cells under copies of the gaps, or none if they are too few to judge by."""
    axes = tuple(axis for axis, size in enumerate(gaps.shape) if size > 1)
    shares = itertools.islice(itertools.product(_SHIFTS, repeat=len(axes)), _MOST_SHIFTS)
    shifts = [
        [round(s * gaps.shape[axis]) for s, axis in zip(own, axes, strict=True)] for own in shares
    ]
    shifts.append([1] * len(axes))  # For regular gaps, which the others may map to themselves.
    shifts.sort(key=lambda shift: -int((gaps.roll(shift, axes) & ~gaps).sum()))
    hidden, observed = torch.zeros_like(gaps), int((~gaps).sum())
    for shift in shifts:
        hidden |= gaps.roll(shift, axes) & ~gaps
        if hidden.sum() >= min(_ENOUGH_CELLS, _ENOUGH_SHARE * observed):
            break
    hidden &= hidden.flatten().cumsum(0).view_as(hidden) <= _MOST_SHARE * observed
    return hidden & (hidden.sum() >= _FEWEST_CELLS)


def compared_kernels(
    dim: int, fit: Callable[[Kernel], Any], rmse_of: Callable[[Any], float]
) -> list[Candidate]:
    """The kernels that were tried, in turn. One that float64 cannot serve has an infinite error."""
    found: list[Candidate] = []
    for nu in _ORDERS:
        try:
            fitted = fit(ScaleKernel(MaternKernel(nu, ard_num_dims=dim)))
            rmse = rmse_of(fitted)
        except ToleranceError:
            if not found:
                raise
            fitted, rmse = None, math.inf
        found.append(Candidate(f"Matern {2 * nu:.0f}/2", rmse, fitted))
        if len(found) > 1 and rmse >= found[-2].rmse:
            break
    return found
