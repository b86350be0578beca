"""The posterior means that a trend's columns would have as targets."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.products.direct_sums import DirectProduct
from ...numerics.products.field import Field
from ...numerics.runtime.memo import remembered
from .accuracy import SD_FLOOR
from .problem import Problem
from .solves import Solves


class ColumnMeans(NamedTuple):
    """For a workspace's companions C.

    Attributes:
        at: Maps (m, d) points to k(x, X) Σ⁻¹C, differentiably.
        products: CᵀΣ⁻¹[C, y].
        errors: (p, p): a combination b of the means is within about |b @ errors| posterior sds.
    """

    at: Callable[[Tensor], Tensor]
    products: Tensor
    errors: Tensor
    constant_time: bool = True


def scaled_errors(data: Problem, columns: Tensor, error: float) -> Tensor:
    """`ColumnMeans.errors`, if they grow with a column's size from the targets' own `error`."""
    sizes = columns.abs().amax(0) / max(float(data.y.abs().max()), math.sqrt(data.prior_variance))
    return (error * sizes).diag()


@remembered
def means_by_solves(solves: Solves, ends: Tensor, tol: float) -> ColumnMeans:
    """The means on the box with these (2, d) corners."""
    data, columns, solved = solves.sites, solves.companions, solves.solved(tol)
    assert columns is not None
    # With residuals R, this is CᵀΣ⁻¹[C, y] but for a term in R².
    products = columns.T @ solved.weights + solved.weights[:, :-1].T @ solved.residuals
    products[:, :-1] = (products[:, :-1] + products[:, :-1].T) / 2
    weights, points = solved.weights[:, :-1] @ solved.mixing, data.some_points[:32]
    exact = DirectProduct(data.covariance, points, data.x, compiled=True)(weights)
    # No sd is below that given all of the data at one place.
    sd = math.sqrt(data.prior_variance * max(1 / (1 + data.signal_to_noise), SD_FLOOR**2))
    unmixing = torch.linalg.inv(solved.mixing)
    for accuracy in data.field_accuracies(tol):
        field = Field(data.covariance, data.x, weights, ends, accuracy, solves.memory)
        if (error := 4 * float((field(points) - exact).abs().max()) / sd) <= tol / 2:
            break
    errors = (solved.error + min(error, tol / 2)) * unmixing.T
    return ColumnMeans(partial(_unmixed, field, unmixing), products, errors, field.constant_time)


def _unmixed(field: Field, unmixing: Tensor, x: Tensor) -> Tensor:
    return field.columns(x) @ unmixing
