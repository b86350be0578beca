"""The columns of a trend whose coefficients are unknown, with a flat prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..numerics.priors.functions import PointFunction

# A column that the earlier ones explain to this share of its length holds nothing but rounding.
_COLLINEAR = 1e-11
# Below this share of the largest, a column takes no part in such a relation.
_UNINVOLVED = 1e-6
# Rounding, as shares of a column's range (for code that works in float32) and of its size.
_SAME_RANGE, _SAME_SIZE = 1e-5, 1e-13


@dataclass(frozen=True, eq=False)
class TrendBasis:
    """[1], [1, x − centre] or a user's function. Centring keeps the digits of far coordinates."""

    centre: Tensor | None = None
    function: PointFunction | None = None

    @staticmethod
    def of(trend: Any, x: Tensor) -> "TrendBasis":
        """For `GPRegression`'s argument, checked on its data."""
        if isinstance(trend, str) and trend not in ("constant", "linear"):
            raise ValueError(f"trend is {trend!r}; pass 'constant', 'linear' or a function of x.")
        if not isinstance(trend, str) and not callable(trend):
            raise TypeError(
                f"trend is a {type(trend).__name__}; pass 'constant', 'linear' or a function of x."
            )
        if callable(trend):
            basis = TrendBasis(function=PointFunction(trend).frozen())  # type: ignore[arg-type]
            basis._require_pointwise(x)
        else:
            basis = TrendBasis(x.mean(0) if trend == "linear" else None)
        basis.require_independent(x)
        return basis

    def __call__(self, x: Tensor) -> Tensor:
        """(..., n, d) gives (..., n, p)."""
        ones = x.new_ones(*x.shape[:-1], 1)
        if self.function is None:
            return ones if self.centre is None else torch.cat([ones, x - self.centre.to(x)], dim=-1)
        values = self.function(x)
        if (
            not isinstance(values, Tensor)
            or values.shape[:-1] != x.shape[:-1]
            or not values.shape[-1]
        ):
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"trend gave {found} for points of shape {tuple(x.shape)}; make it map (..., n, d) "
                "to a tensor of shape (..., n, p)."
            )
        if not bool(values.isfinite().all()):
            raise ValueError("trend gave NaN or infinite values; make it finite at every point.")
        return values.to(x)

    def moved(self, shift: Tensor) -> "TrendBasis":
        """The same columns for points that have been moved by `shift`. A function takes none."""
        return self if self.centre is None else replace(self, centre=self.centre.to(shift) + shift)

    def to_raw(self, like: Tensor) -> Tensor:
        """The matrix that turns (p,) coefficients `like` these into those of [1, x]."""
        matrix = torch.ones_like(like).diag()
        if self.centre is not None:
            matrix[0, 1:] = -self.centre.to(like)
        return matrix

    @torch.no_grad()
    def _require_pointwise(self, x: Tensor) -> None:
        """Queries come in batches of their own, where the columns must mean the same."""
        whole = self(x)
        lower, upper = whole.aminmax(dim=0)
        allowed = _SAME_RANGE * (upper - lower) + _SAME_SIZE * upper.maximum(-lower)
        message = (
            "trend at a point depends on the other points in the batch, or is random. Compute any "
            "statistics (mean, sd, knots, number of classes) once from the training data, and "
            "pass covariates as columns of x."
        )
        # No statistic of the batch is the same at both ends of a column.
        for row in torch.cat([x.argmin(0), x.argmax(0)]).unique().tolist():
            try:
                alone = self(x[[row, row]])
            except ValueError as error:
                raise ValueError(message) from error
            if alone.shape[1] != whole.shape[1] or ((alone - whole[row]).abs() > allowed).any():
                raise ValueError(message)

    @torch.no_grad()
    def require_independent(self, x: Tensor) -> None:
        columns = self(x)
        if len(x) <= columns.shape[1]:
            raise ValueError(
                f"The trend has {columns.shape[1]} columns, but there are only {len(x)} "
                "observations; give it fewer columns than that."
            )
        # Lengths from before centring, since that is the size to which the columns were rounded.
        raw = columns if self.centre is None else torch.column_stack([columns[:, 0], x])
        lengths = raw.norm(dim=0).clamp_min(1e-300)
        triangle = torch.linalg.qr(columns / lengths, mode="r").R
        for column in (triangle.diagonal().abs() < _COLLINEAR).nonzero()[:1, 0].tolist():
            own = torch.linalg.qr(raw[:, : column + 1] / lengths[: column + 1], mode="r").R
            weights = torch.linalg.solve_triangular(own[:-1, :-1], own[:-1, -1:], upper=True)[:, 0]
            others = (weights.abs() > _UNINVOLVED * weights.norm()).nonzero()[:, 0].tolist()
            relation = (
                f"collinear with {' and '.join(map(self._name, others))}" if others else "zero"
            )
            raise ValueError(
                f"In the trend, {self._name(column)} is {relation} on these data, so the "
                "coefficients are not determined. Pass as trend= a function that leaves it out."
            )

    def _name(self, column: int) -> str:
        if self.function is not None:
            return f"column {column}"
        return f"column {column - 1} of x" if column else "the constant"


def trend_basis(model: Any) -> TrendBasis | None:
    return getattr(model, "_trend_basis", None)


def orthonormal_trend(
    basis: Callable[[Tensor], Tensor], x: Tensor, y: Tensor
) -> tuple[Tensor, Tensor, float]:
    """A trend's orthonormal columns, what they leave of y, and the log determinant between them."""
    columns, triangle = torch.linalg.qr(basis(x).detach())
    return columns, y - columns @ (columns.T @ y), float(triangle.diagonal().abs().log().sum())
