"""The means of a trend's columns, as regressions on the same features as the targets'."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.memory import row_blocks
from ....numerics.smooth import GridStatistics, SeparableBasis, grid_sizes
from ....numerics.smooth.weight_space import Regression
from ....regions import hull
from ...shared.column_means import ColumnMeans
from ...shared.workspace import Workspace

# Of Cᵀ noise⁻¹ C: fifty times the rounding that `features` allows for a Gram matrix.
_DIFFERENCE_ROUNDING = 1e-13


def means_on_features(workspace: Workspace, base: Any) -> ColumnMeans:
    """`base` is the `SmoothPredictor` of the workspace's own targets."""
    data, basis, factor = workspace.sites, base.basis, base.regression.factor
    columns = workspace.companions
    assert columns is not None
    both = torch.column_stack([columns, data.y])
    if isinstance(basis, SeparableBasis):
        box = {"frame": basis.frame, "lower": basis.lower, "upper": basis.upper}
        sizes = grid_sizes(data.covariance, *box.values())
        assert sizes is not None  # The basis was made on this grid.
        statistics = (
            GridStatistics.collect(data.x, c.contiguous(), data.noise, sizes=sizes, **box)
            for c in columns.T
        )
        projections = torch.stack([basis.integrate(each.weighted) for each in statistics], dim=1)
    else:
        blocks = row_blocks(len(data), 1, 4096)
        projections = sum(
            basis(data.x[rows]) @ (columns[rows] / data.noise[rows, None]) for rows in blocks
        )  # type: ignore[assignment]
    everywhere = hull(data.extent, base.region)
    predictors = [
        replace(
            base,
            regression=Regression(factor, whitened),
            region=everywhere,
            gram_precision=base.precision,
        )
        for whitened in solve_lower(factor, projections).T
    ]
    every, wide = [*predictors, base], replace(base, region=everywhere)
    weights = torch.stack([each.weights for each in every])
    whitened = torch.stack([each.regression.whitened for each in every])
    squares = (both / data.noise[:, None]).T @ both
    products = squares - whitened @ whitened.T
    if not _difference_serves(squares, products, base.tol):
        # This form subtracts nothing, and its error is quadratic in that of the means.
        left = both - wide.combinations(weights, Memo(), data.x)
        products = (left / data.noise[:, None]).T @ left + weights @ weights.T
    errors = both.new_tensor([predictor.errors.mean for predictor in predictors])
    means = partial(wide.combinations, weights[:-1], Memo())
    return ColumnMeans(means, products[:-1], errors.diag())


def _difference_serves(squares: Tensor, products: Tensor, tol: float) -> bool:
    """Whether rounding in `squares` moves the coefficients by a negligible share of `tol`."""
    factor, failed = torch.linalg.cholesky_ex(products[:-1, :-1])
    if failed:
        return False
    sizes, inverse = squares.diagonal().sqrt(), torch.cholesky_inverse(factor)
    spread = sizes[:-1] @ inverse.diagonal().sqrt()
    pull = sizes[-1] + sizes[:-1] @ (inverse @ products[:-1, -1]).abs()
    return bool(_DIFFERENCE_ROUNDING * spread * (spread + pull) <= 1e-2 * tol)
