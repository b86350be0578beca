"""A smooth kernel is a sum of features, so the data reduce to one number for each.

With k(x, x') = g(x) · g(x'), the process is Bayesian linear regression on g. Its posterior needs
only a triangular factor with one row for each feature, whatever n is. The error comes from the
features that are left out, and is judged by what the weakest of those that are kept contribute.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ....errors import ToleranceError
from ....numerics.dense.cholesky import solve_lower, solve_upper
from ....numerics.interpolation.chebyshev import Table
from ....numerics.priors.covariance import Covariance
from ....numerics.priors.random_features import in_blocks
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.randomness import Random
from ....numerics.smooth.moments import SeparableMoments
from ....numerics.smooth.nystrom_basis import NystromBasis
from ....numerics.smooth.separable import SeparableBasis, half_widths, resolving_size
from ....numerics.smooth.weight_space import Regression
from ....regions import Box, Region, hull, projected_bounds
from ...shared.accuracy import VARIANCE_ROUNDING, Errors, floored_sd, relative_errors, worst
from ...shared.column_means import ColumnMeans
from ...shared.inquiries import Answer, Inquiry
from ...shared.paths import Draws, Paths
from ...shared.predictor import Predictor, fields_of, pointwise
from ...shared.problem import Observations
from ...shared.workspace import Workspace
from .column_means import means_on_features
from .functionals import on_features

Basis = SeparableBasis | NystromBasis

_ROUNDING = 5e-16
# The most that a Gram matrix differed from Householder reflections, on 90 random layouts.
_GRAM_ROUNDING = 2e-15
# The check drops the features within this factor of the weakest, and at least a few.
CHECK_BAND, CHECK_FEATURES = 100.0, 4
_BULK = 1024
# Of products of slopes, over that of the features. Products of values have √2.
_SLOPE_BANDWIDTH = 1.5
# Of `tol`, for the features that are tried for functionals.
_TIGHTER = 1e-2, 1e-4


def choose_probes(region: Region, data: Tensor) -> Tensor:
    """The boundary, where errors are largest, and data points, where the sd is smallest."""
    inside = data[region.contains(data)][:64]
    return torch.cat([region._sample(256 - len(inside), Random(3, data.device)), inside])


@dataclass(frozen=True, eq=False)
class SmoothPredictor(Predictor):
    """f(x) = g(x) · β with Gaussian β. Bulk queries read tables that agree with it to rounding.

    Attributes:
        probes: Where `truncation` and `rounding` are taken.
        gram_precision: Σ 1/noise over the data that came in through a Gram matrix.
        precision: Σ 1/noise over all of the data.
    """

    covariance: Covariance
    basis: Basis
    regression: Regression
    region: Region
    probes: Tensor
    tol: float
    gram_precision: float
    precision: float
    _memo: Memo = field(default_factory=Memo, init=False)

    route, is_low_rank, cheap_variance, most_pending = "smooth", True, True, 0
    keeps_left_out = False  # Whether what the features leave out keeps its prior covariance.

    def __post_init__(self) -> None:
        factor, whitened = self.regression
        vars(self).update(rank=len(factor), _weights=solve_upper(factor, whitened[:, None])[:, 0])

    @property
    def weights(self) -> Tensor:
        """The posterior mean of β."""
        return vars(self)["_weights"]

    @cached_property
    def band(self) -> int:
        """How many of the weakest features the check drops."""
        energies = self.basis.energies
        return max(int((energies < CHECK_BAND * energies.min()).sum()), CHECK_FEATURES)

    @cached_property
    def error_parts(self) -> tuple[Errors, Errors]:
        """The errors from truncating the features, and from rounding.

        Truncation is the change when the weakest features are dropped, so it overstates the
        error. Rounding is the first-order effect of errors of random sign in the statistics.
        """
        features, prior = self.basis(self.probes), self.covariance.diagonal(self.probes)
        root = solve_lower(self.regression.factor, features)
        return self.errors_of(root, prior, prior - features.square().sum(0))

    def errors_of(
        self, root: Tensor, prior: Tensor, unexplained: Tensor, size: Tensor | float = 1.0
    ) -> tuple[Errors, Errors]:
        """The same for any functionals, whose prior sds are `size` times that of f."""
        energies, (factor, whitened) = self.basis.energies, self.regression
        variance, band = root.square().sum(0), self.band
        truncation = relative_errors(
            whitened[-band:] @ root[-band:],
            root[-band:].square().sum(0) + unexplained * self.keeps_left_out,
            variance,
            prior,
        )
        response = (solve_upper(factor, root) * energies.sqrt()[:, None]).norm(dim=0)
        signal, sd = (self.weights * energies.sqrt()).norm(), floored_sd(variance, prior)
        gram, direct = _GRAM_ROUNDING * self.gram_precision, _ROUNDING * math.sqrt(self.precision)
        rounding = relative_errors(
            gram * response * signal
            + direct * (signal * sd + response)
            + 4 * _ROUNDING * signal * size,
            gram * response.square() + 2 * direct * response * sd,
            variance,
            prior,
        )
        return truncation, rounding

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        return self.error_parts[0].plus(self.error_parts[1])

    def absorbing(
        self, more: Observations, joined: Workspace | None, tol: float
    ) -> "SmoothPredictor | None":
        """The predictor with more data, in O(M²) for each point, if it still meets `tol`."""
        if not bool(self.basis.covers(more.x).all() and (more.noise > 0).all()):
            return None
        inside = more.x[self.region.contains(more.x)]
        # The sd shrinks most at the new points, so they take turns among the probes.
        turn = min(len(inside), len(self.probes) // 4)
        kept, recent = self.probes.tensor_split([len(self.probes) - len(self.probes) // 4])
        grown = replace(
            self,
            regression=self.regression.absorb(self.basis(more.x), more.y, more.noise),
            probes=torch.cat([kept, recent[turn:], inside[:turn]]),
            precision=self.precision + float(more.noise.reciprocal().sum()),
        )
        return grown if grown.errors.worst <= self.tol else None

    def relaxed(self, tol: float) -> "SmoothPredictor":
        return replace(self, tol=tol)

    def moved_to(self, region: Region) -> "SmoothPredictor | None":
        """The same features on another region, if they cover it and still meet `tol` there."""
        probes = choose_probes(region, self.probes)
        # Features hold on a convex set, so the corners decide.
        corners = Box(region.lower, region.upper)._sample(
            4 << min(region.dim, 10), Random(device=probes.device)
        )
        if not bool(self.basis.covers(torch.cat([corners, probes])).all()):
            return None
        moved = replace(self, region=region, probes=probes)
        return moved if moved.errors.worst <= self.tol else None

    def precisions(self, workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
        """p = (noise − variance)/noise², which subtracts little where many sites share the work."""
        sites = workspace.sites
        parts = [self.moments(sites.x[rows]) for rows in row_blocks(len(sites), 1, self.chunk)]
        mean, variance = (torch.cat(part) for part in zip(*parts, strict=True))
        left, alpha = (sites.noise - variance).clamp_min(1e-300), (sites.y - mean) / sites.noise
        precisions, (of_mean, of_sd) = left / sites.noise.square(), self.errors
        relative = (2 * of_sd * variance + VARIANCE_ROUNDING * sites.prior_variance) / left
        residuals = (alpha.abs() * precisions.rsqrt()).clamp_min(0.5)
        if worst(of_mean * (variance / left).sqrt() + relative * residuals) <= tol:
            return precisions, alpha
        return super().precisions(workspace, tol)

    def column_means(self, workspace: Workspace, region: Region, tol: float) -> ColumnMeans:
        if tol < self.tol:
            return super().column_means(workspace, region, tol)
        return means_on_features(workspace, self)

    def functionals(self, inquiry: Inquiry) -> Answer:
        """If these features leave too much of a functional out, more of them are tried."""
        if inquiry.asked.terms is not None:
            return super().functionals(inquiry)
        covered = bool(self.basis.covers(inquiry.asked.x).all())
        if answer := covered and on_features(self, inquiry):
            return answer
        for share in _TIGHTER:
            other = inquiry.route(inquiry.data(), "smooth", share * inquiry.tol)
            covered = other and bool(other.basis.covers(inquiry.asked.x).all())
            if answer := covered and on_features(other, inquiry):
                return answer
            if not covered:
                break
        return super().functionals(inquiry)

    def paths(self, draws: Draws) -> Paths | None:
        """g(x) · β, with β drawn from its Gaussian posterior. It needs no data."""
        source = self.absorbing(draws.pending, None, self.tol) if draws.pending else self
        if source is None:
            return super().paths(draws)
        if draws.extent is not None:
            source = source.moved_to(hull(draws.extent, self.region)) or source
        draws.require_room(3 * self.rank)
        (factor, whitened), noise = source.regression, draws.random.normal(draws.size, self.rank)
        return partial(source._path_values, solve_upper(factor, whitened[:, None] + noise.T))

    def _path_values(self, weights: Tensor, x: Tensor) -> Tensor:
        if not bool(self.region.contains(x.detach()).all()):
            raise ValueError(
                "x lies outside the region on which these paths were drawn. Draw them from a "
                "posterior whose region (or bounds) covers x, such as post.with_region(...)."
            )
        if len(x) and (reached := worst(self.query_errors(x.detach()))) > self.tol:
            raise ToleranceError(
                "The kernel changes too abruptly at some of these points for the paths to "
                f"meet tol (the error may reach {reached:.2g} sd). Draw there with "
                "post(x).rsample()."
            )
        return in_blocks(lambda part: self.basis(part).T @ weights, x, *weights.shape)

    def state(self) -> dict[str, Any]:
        separable = isinstance(self.basis, SeparableBasis)
        names = "frame functions index energies" if separable else "points factor"
        return {
            "type": "separable" if separable else "nystrom",
            "basis": fields_of(self.basis, names + " lower upper"),
            "regression": fields_of(self.regression, "factor whitened"),
            "rest": fields_of(self, "probes tol gram_precision precision"),
        }

    def observed_points(self) -> Tensor:
        return self.probes.flip(0)

    def embed(self, x: Tensor) -> Tensor:
        return pointwise(lambda part: solve_lower(self.regression.factor, self.basis(part)).T, x)

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        return embedded1 @ embedded2.mT

    def _is_bulk(self, x: Tensor) -> bool:
        many = x.numel() >= _BULK * x.shape[-1]
        return many and not x.requires_grad and isinstance(self.basis, SeparableBasis)

    def mean(self, x: Tensor) -> Tensor:
        if self._is_bulk(x):
            return self._read(self._memo.get("mean", lambda: self._table_of(self.weights[None])), x)
        return pointwise(lambda part: self.weights @ self.basis(part), x, self.rank)

    def combinations(self, weights: Tensor, memo: Memo, x: Tensor) -> Tensor:
        """The (m, c) means for other (c, M) weights. Their table is kept in `memo`."""
        if self._is_bulk(x):
            return memo.get("table", lambda: self._table_of(weights))(x @ self._separable.frame)
        return pointwise(lambda part: (weights @ self.basis(part)).T, x, self.rank)

    def variance(self, x: Tensor) -> Tensor:
        if not self._is_bulk(x):
            return self._feature_variance(x)
        table, smallest = self._memo.get("variance", self._variance_table)
        variance = self._read(table, x)
        if float(variance.min()) < smallest:
            lost = variance < smallest
            variance[lost] = self._feature_variance(x[lost])
        return variance

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.numel() >= _BULK * x.shape[-1]:
            return super().moments(x)
        basis, factor, points = self.basis, self.regression.factor, x.reshape(-1, x.shape[-1])
        if x.requires_grad and isinstance(basis, SeparableBasis):
            fused = self._memo.get("moments", lambda: SeparableMoments(basis, factor, self.weights))
            mean, variance = fused(points)
        else:
            features = basis(points)
            mean, variance = self.weights @ features, solve_lower(factor, features).square().sum(0)
        return mean.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])

    def _feature_variance(self, x: Tensor) -> Tensor:
        return pointwise(lambda part: self.embed(part).square().sum(-1), x, self.rank)

    @property
    def _separable(self) -> SeparableBasis:
        assert isinstance(self.basis, SeparableBasis)
        return self.basis

    def _read(self, table: Table, x: Tensor) -> Tensor:
        return pointwise(lambda part: table(part @ self._separable.frame)[:, 0], x)

    def _table_grid(self, bandwidth: float) -> tuple[Tensor, Tensor, list[int]]:
        basis = self._separable
        lower, upper = projected_bounds(self.region, basis.frame)
        lower, upper = lower.maximum(basis.lower), upper.minimum(basis.upper)
        widths = half_widths(self.covariance, basis.frame, lower, upper).amax(0).tolist()
        return lower, upper, [resolving_size(bandwidth * width) + 2 for width in widths]

    def _table_of(self, weights: Tensor) -> Table:
        # The data can weight the weakest features heavily, so allow for more than a sample path.
        grid = self._table_grid(1.25)
        values = torch.stack([self._separable.combination(row, *grid) for row in weights], dim=-1)
        return Table.from_values(*grid, values).trimmed(1e-15 * values.abs().flatten(0, -2).amax(0))

    def tabulated_slopes(self, x: Tensor) -> Tensor | None:
        """(m, d, 1 + d): the gradient's mean and covariance, if tables serve these points.

        They are NaN where a table's rounding would matter.
        """
        if not (self._is_bulk(x) and bool(self.region.contains(x).all())):
            return None
        frame, (table, smallest) = (
            self._separable.frame,
            self._memo.get("slopes", self._slope_table),
        )
        values = pointwise(lambda part: table(part @ frame), x).unflatten(1, (frame.shape[1], -1))
        values[(values[..., 1:].diagonal(dim1=1, dim2=2) < smallest).any(1)] = math.nan
        return frame @ torch.cat([values[..., :1], values[..., 1:] @ frame.T], dim=-1)

    def _slope_table(self) -> tuple[Table, Tensor]:
        basis, grid = self._separable, self._table_grid(_SLOPE_BANDWIDTH)
        axes, inverse = range(len(grid[2])), self._inverse_factor()
        means = [basis.differentiated(axis).combination(self.weights, *grid) for axis in axes]
        products = basis.slope_products(inverse, *grid)
        table = Table.from_values(
            *grid, torch.cat([torch.stack(means, -1)[..., None], products], -1)
        )
        own = (Table.from_values(*grid, products[..., axis, axis]) for axis in axes)
        least = [
            self._least_variance(t, products[..., a, a]) for a, t in zip(axes, own, strict=True)
        ]
        return table, products.new_tensor(least)

    def _inverse_factor(self) -> Tensor:
        factor = self.regression.factor
        return solve_lower(factor, torch.ones_like(factor[0]).diag())

    def _least_variance(self, table: Table, values: Tensor) -> float:
        """Below this, the rounding of a table of these variances would matter."""
        last_degrees = (table.coefficients.select(axis, -1) for axis in range(values.ndim))
        error = 2e-14 * float(values.max()) + 4 * max(float(c.abs().max()) for c in last_degrees)
        return error / min(self.tol / 10, 1e-7)

    def _variance_table(self) -> tuple[Table, float]:
        """The table, and the variance below which its rounding would matter."""
        grid = self._table_grid(math.sqrt(2))
        values = self._separable.sum_of_squares(self._inverse_factor(), *grid)
        table = Table.from_values(*grid, values)
        return table.trimmed(5e-16 * float(values.max())), self._least_variance(table, values)
