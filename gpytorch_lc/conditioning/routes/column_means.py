"""The posterior means that other targets would have, on each route by its own means."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...numerics.dense.cholesky import solve_lower
from ...numerics.products.direct_sums import DirectProduct
from ...numerics.products.field import Field
from ...numerics.runtime.memo import Memo
from ...numerics.runtime.memory import row_blocks
from ...numerics.smooth import GridStatistics, SeparableBasis, grid_sizes
from ...numerics.smooth.weight_space import Regression
from ...regions import Region, hull
from ..shared.accuracy import SD_FLOOR
from ..shared.predictor import Predictor
from ..shared.workspace import Workspace
from .series import SeriesPredictor, smoothed
from .smooth.features import SmoothPredictor
from .stations import StationPredictor

# Of Cᵀ noise⁻¹ C: fifty times the rounding that smooth/features.py allows for a Gram matrix.
_DIFFERENCE_ROUNDING = 1e-13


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


def column_means(
    workspace: Workspace, base: Predictor | None, region: Region, tol: float
) -> ColumnMeans:
    """`base` serves the workspace's own targets, and is None if its kernel is zero."""
    data, columns = workspace.sites, workspace.companions
    assert columns is not None
    both, unit = torch.column_stack([columns, data.y]), torch.ones_like(columns[0]).diag()
    if base is None:
        return ColumnMeans(_no_means, (columns / data.noise[:, None]).T @ both, 0 * unit)
    sizes = columns.abs().amax(0) / max(float(data.y.abs().max()), math.sqrt(data.prior_variance))
    if isinstance(base, SeriesPredictor):
        model = base.recent.model
        smoother = workspace.once(
            ("smoother of columns", model), lambda: smoothed(model, data, both)
        )
        products = both.new_tensor(smoother.gram[:-1])
        return ColumnMeans(partial(_filtered, smoother), products, unit * sizes * base.errors.mean)
    if isinstance(base, StationPredictor):
        sums = base.smoother.sums(columns)
        means, products = partial(base.smoother.means, sums), base.smoother.weights(sums).T @ both
        return ColumnMeans(means, products, unit * sizes * base.errors.mean)
    fine = isinstance(base, SmoothPredictor) and tol >= base.tol
    if fine and (found := _on_features(workspace, cast(SmoothPredictor, base), both)) is not None:
        return found
    box = hull(data.extent, region)
    return workspace.once(("column means", tol), lambda: _by_solves(workspace, box, tol))


def _no_means(x: Tensor) -> Tensor:
    return x.new_zeros(())


def _filtered(smoother: object, x: Tensor) -> Tensor:
    return smoother.moments(x)[0][:, :-1]  # type: ignore[attr-defined]


def _on_features(workspace: Workspace, base: SmoothPredictor, both: Tensor) -> ColumnMeans | None:
    data, basis, factor = workspace.sites, base.basis, base.regression.factor
    columns = both[:, :-1]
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


def _by_solves(workspace: Workspace, box: Region, tol: float) -> ColumnMeans:
    data, columns, solved = workspace.sites, workspace.companions, workspace.companion_weights(tol)
    assert columns is not None
    # With residuals R, this is CᵀΣ⁻¹[C, y] but for a term in R².
    products = columns.T @ solved.weights + solved.weights[:, :-1].T @ solved.residuals
    products[:, :-1] = (products[:, :-1] + products[:, :-1].T) / 2
    weights, points = solved.weights[:, :-1] @ solved.mixing, data.some_points[:32]
    exact = DirectProduct(data.covariance, points, data.x, compiled=True)(weights)
    # No sd is below that given all of the data at one place.
    sd = math.sqrt(data.prior_variance * max(1 / (1 + data.signal_to_noise), SD_FLOOR**2))
    ends, unmixing = torch.stack([box.lower, box.upper]), torch.linalg.inv(solved.mixing)
    for accuracy in (workspace.product_tol(tol), 1e-3 * workspace.product_tol(tol), 1e-17):
        field = Field(data.covariance, data.x, weights, ends, accuracy, workspace.memory)
        if (error := 4 * float((field(points) - exact).abs().max()) / sd) <= tol / 2:
            break
    errors = (solved.error + min(error, tol / 2)) * unmixing.T
    return ColumnMeans(partial(_unmixed, field, unmixing), products, errors, field.constant_time)


def _unmixed(field: Field, unmixing: Tensor, x: Tensor) -> Tensor:
    return field.columns(x) @ unmixing
