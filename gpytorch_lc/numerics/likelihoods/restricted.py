"""The log likelihood with a trend's coefficients integrated out under a flat prior (REML)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..dense.cholesky import cholesky, solve_factored, solve_lower


def restricted_columns(
    residual: Tensor, trend: Tensor | None, gram: Callable[[Tensor], Tensor]
) -> tuple[Tensor, float]:
    """Columns for a likelihood that takes the quadratic forms of several, and what to add to it.

    They are the residual at the best coefficients, then the trend's whitened columns. At these,
    the forms have the gradient of the coefficients' log determinant. `gram` gives CᵀΣ⁻¹C for
    (n, c) columns.
    """
    if trend is None:
        return residual, 0.0
    with torch.no_grad():
        products = gram(torch.column_stack([trend, residual]))
        factor = cholesky(products[:-1, :-1])
        fitted = trend @ solve_factored(factor, products[:-1, -1:])[:, 0]
    constant = len(factor) * (1 + math.log(2 * math.pi)) / 2 - float(factor.diagonal().log().sum())
    return torch.column_stack([residual - fitted, solve_lower(factor, trend.T).T]), constant
