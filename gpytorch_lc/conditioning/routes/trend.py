"""A posterior with a linear part: a trend with a flat prior, or the kernel's terms of finite rank.

In the matrix such terms would spoil the screening, and their size would swamp a small noise. So any
route serves the rest of the kernel, and they enter as a regression on their features φ (Rasmussen
and Williams, section 2.7). That needs only the means m(x) that the rest gives each column of φ:
the posterior gains r(x) · β, where r = φ − m and β is Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import ToleranceError
from ...kernels.finite_rank import explicit_features
from ...numerics.dense.cholesky import cholesky, solve_factored, solve_lower, solve_upper
from ...numerics.priors.covariance import Covariance, Stationary, sum_of
from ...numerics.runtime.memo import remembered
from ...numerics.runtime.randomness import Random
from ...regions import Region
from ..shared.accuracy import Errors, floored_sd, unreachable, worst
from ..shared.column_means import ColumnMeans
from ..shared.inquiries import Answer, Inquiry
from ..shared.paths import Draws, Paths
from ..shared.precisions import precisions_by_solves
from ..shared.predictor import Predictor, fields_of, pointwise
from ..shared.problem import Problem
from ..shared.user_code import as_written, usable_points
from ..shared.workspace import Workspace

# The share of the tolerance for the rest of the kernel.
BASE_SHARE = 0.85
# Features that are kept apart where each costs an iterative solve.
_MOST_SOLVED = 64
# Up to this leverage, a trend's subtraction from a precision is allowed for by a tighter tolerance.
_USUAL_LEVERAGE = 0.2
# Half a unit in float64's last place, and the share of the tolerance that is not worth measuring.
_ROUNDING, _NEGLIGIBLE = 2**-53, 1e-3


class Coefficients(NamedTuple):
    """The posterior of the trend's coefficients."""

    mean: Tensor
    covariance: Tensor


@dataclass(frozen=True, eq=False)
class Trend:
    """The linear part, in a basis that is orthonormal on the data. Flat coefficients come first.

    Attributes:
        raw: Maps points (..., d) to features (..., p).
        factor: Their coefficients are `start` + factor⁻ᵀ β.
        prior: The prior on β, as rows of one more regression: prior[:, :-1] β ≈ prior[:, -1].
        rest: The other terms, with what `start` leaves of the targets.
    """

    covariance: Covariance
    raw: "_Features"
    factor: Tensor
    start: Tensor
    prior: Tensor
    rest: Workspace
    has_process: bool

    def features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For (m, d) points: the features of β, and the trend at β = 0."""
        raw = self.raw(x)
        return solve_lower(self.factor, raw.T).T, raw @ self.start

    def predictor(self, base: Predictor | None, region: Region, tol: float) -> "TrendPredictor":
        base = base or _Nothing(self.rest.problem.covariance)
        allowed = (1 - BASE_SHARE) * tol
        accuracy = tol
        while True:
            found = TrendPredictor(self, base, base.column_means(self.rest, region, accuracy))
            if found.own_error <= allowed or found.errors.worst <= tol:
                return found.with_rounding(region, tol)
            if accuracy < 1e-4 * tol:
                raise unreachable(tol, found.errors.worst, "the trend's solves round too much")
            accuracy *= min(0.1, allowed / found.own_error / 3)


class _Nothing(Predictor):
    """The rest of a kernel that is all of finite rank."""

    route, rank, errors, checked, everywhere = "smooth", 0, Errors(0.0, 0.0), "estimated", True
    cheap_variance = True

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def mean(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def embed(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def column_means(self, workspace: Workspace, region: Region, tol: float) -> ColumnMeans:
        data, columns = workspace.sites, workspace.companions
        assert columns is not None
        products = (columns / data.noise[:, None]).T @ torch.column_stack([columns, data.y])
        return ColumnMeans(_zero, products, torch.zeros_like(products[:, :-1]))

    def paths(self, draws: Draws) -> Paths:
        return _zero


def _zero(x: Tensor) -> Tensor:
    return x.new_zeros(())


@remembered
def trend_of(workspace: Workspace) -> Trend | None:
    problem, points = workspace.problem, workspace.problem.x[:1]
    widths = {
        term: explicit_features(as_written(term), points) for term in problem.covariance.terms
    }
    finite = [term for term, features in widths.items() if features is not None]
    count = sum(features.shape[1] for features in widths.values() if features is not None)
    # Without noise the rest may be singular where the whole is not.
    if finite and not (problem.noise.min() > 0 and (count <= _MOST_SOLVED or workspace.dense_fits)):
        finite, count = [], 0
    if not finite and problem.trend is None:
        return None
    others = [term for term in problem.covariance.terms if term not in finite]
    nothing = Stationary(0.5, torch.ones_like(points.T), points.new_zeros(()))
    covariance, raw = sum_of(others or [nothing]), _Features(problem.trend, tuple(finite))
    data = workspace.sites
    features = raw(data.x)
    weights = (covariance.diagonal(data.x) + data.noise).rsqrt()[:, None]
    rows = torch.nn.functional.pad(points.new_ones(count).diag(), (features.shape[1] - count, 1))
    triangle = torch.linalg.qr(
        torch.cat([weights * torch.column_stack([features, data.y]), rows]), mode="r"
    ).R
    triangle = torch.nn.functional.pad(triangle, (0, 0, 0, triangle.shape[1] - len(triangle)))
    factor = triangle[:-1, :-1].T
    if not bool((factor.diagonal().abs() > 0).all()):
        raise ToleranceError("The data do not determine the trend; give it fewer columns.")
    start = solve_upper(factor, triangle[:-1, -1:])[:, 0]
    prior = torch.column_stack([solve_lower(factor, rows[:, :-1].T).T, -rows[:, :-1] @ start])
    rest = Problem(covariance, data.x, data.y - features @ start, data.noise)
    columns = solve_lower(factor, features.T).T
    inner = Workspace(rest, workspace.memory, companions=columns, forced=workspace.costs.forced)
    return Trend(problem.covariance, raw, factor, start, prior, inner, bool(others))


@dataclass(frozen=True, eq=False)
class _Features:
    flat: Callable[[Tensor], Tensor] | None
    finite: tuple[Covariance, ...]

    def __call__(self, x: Tensor) -> Tensor:
        parts = [
            self.flat and self.flat(x),
            *(explicit_features(as_written(t), x) for t in self.finite),
        ]
        return torch.cat([part for part in parts if part is not None], dim=-1)

    def only(self, terms: tuple[Covariance, ...], x: Tensor) -> Tensor:
        """With zeros for the flat trend, and for the terms that are not among these."""
        parts = [_Features(None, (term,))(x) * (term in terms) for term in self.finite]
        return torch.cat([*([0 * self.flat(x)] if self.flat else []), *parts], dim=-1)


@dataclass(frozen=True, eq=False)
class TrendPredictor(Predictor):
    trend: Trend
    base: Predictor
    means: ColumnMeans
    rounding: float = 0.0

    def __post_init__(self) -> None:
        shared = "route checked chunk everywhere cheap_variance is_low_rank is_local tightest"
        vars(self).update(fields_of(self.base, shared), covariance=self.trend.covariance)
        # It absorbs no updates, so they wait even where the rest would take them at once.
        vars(self).update(most_pending=self.base.most_pending or Predictor.most_pending)

    @cached_property
    @torch.inference_mode(False)
    def _regression(self) -> tuple[Tensor, Tensor]:
        """The factor of β's posterior precision, and its mean."""
        prior = self.trend.prior
        products = self.means.products + prior[:, :-1].T @ prior
        factor = cholesky(products[:, :-1])
        return factor, solve_factored(factor, products[:, -1:])[:, 0]

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.base.rank + len(self.trend.start)

    @property
    def constant_time(self) -> bool:  # type: ignore[override]
        return self.base.constant_time and self.means.constant_time

    @cached_property
    def own_error(self) -> float:
        """What the errors of the columns' means do to the mean, and at most to the sd."""
        factor, beta = self._regression
        spreads = solve_lower(factor, self.means.errors).norm()
        return float((beta @ self.means.errors).norm() + spreads)

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        return self.base.errors.plus(Errors(self.own_error + self.rounding, self.own_error))

    def with_rounding(self, region: Region, tol: float) -> "TrendPredictor":
        """A user's columns may cancel, as powers of a year do, which magnifies their rounding."""
        if getattr(self.trend.raw.flat, "function", None) is None:
            return self
        data, (mean, root) = self.trend.rest.sites, self._raw_coefficients()
        points = data.some_points
        sizes = _ROUNDING * self.trend.raw(points).abs() @ (mean.abs() + root.norm(dim=1))
        prior = self.covariance.diagonal(points)
        least = data.covariance.diagonal(points) / (1 + data.signal_to_noise)
        if worst(sizes / floored_sd(least, prior)) <= _NEGLIGIBLE * tol:
            return self
        # The base holds only on the region, and its sd is least at the data.
        inside = data.x[region.contains(data.x)]
        if not len(inside):
            samples = region._sample(len(points), Random(24, points.device))
            inside = usable_points(data.covariance, samples, points[:8])
        if not len(inside := inside[:: 1 + len(inside) // len(points)]):
            return self
        variance = self.base.variance(inside)
        if not self.trend.has_process:
            inside, variance = points, self.variance(points)
        sd = floored_sd(variance, self.covariance.diagonal(inside))
        found = replace(self, rounding=worst(sizes.max() / sd))
        if found.errors.mean > tol:
            raise ToleranceError(
                f"tol={tol:g} cannot be met: the trend's columns nearly cancel, and their rounding "
                f"may move the mean by {found.rounding:.2g} posterior sd. Subtract a fixed centre "
                "from x inside the trend function, or pass a larger tol."
            )
        return found

    def linear_part(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What it adds to the mean (...), and a root (..., p) of what it adds to the covariance."""
        factor, beta = self._regression

        def both(part: Tensor) -> Tensor:
            features, start = self.trend.features(part)
            left = features - self.means.at(part)
            return torch.column_stack([start + left @ beta, solve_lower(factor, left.T).T])

        values = pointwise(both, x, len(beta))
        return values[..., 0], values[..., 1:]

    def mean(self, x: Tensor) -> Tensor:
        return self.base.mean(x) + self.linear_part(x)[0]

    def variance(self, x: Tensor) -> Tensor:
        return self.base.variance(x) + self.linear_part(x)[1].square().sum(-1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), (shift, root) = self.base.moments(x), self.linear_part(x)
        return mean + shift, variance + root.square().sum(-1)

    def embed(self, x: Tensor) -> Tensor:
        return torch.cat([self.linear_part(x)[1], self.base.embed(x)], dim=-1)

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        (root1, own1), (root2, own2) = (
            e.tensor_split([len(self.trend.start)], -1) for e in (embedded1, embedded2)
        )
        return self.base.cross(x1, own1, x2, own2) + root1 @ root2.mT

    def functionals(self, inquiry: Inquiry) -> Answer:
        """A component has its own terms of finite rank, and none of the flat trend."""
        asked, trend, (factor, beta) = inquiry.asked, self.trend, self._regression
        terms, others = asked.kernel_in(self.covariance).terms, trend.rest.problem.covariance.terms
        own = tuple(index for index, term in enumerate(others) if term in terms)
        zeros, count = asked.x.new_zeros, len(asked)
        rest = Answer(zeros(count, asked.width, len(beta) + 1), zeros(()), lambda: zeros(()))
        if own:
            inner = replace(asked, terms=None if len(own) == len(others) else own)
            tol = BASE_SHARE * inquiry.tol
            given = inner, inquiry.wanted, tol, lambda: trend.rest, inquiry.route, True
            rest = self.base.functionals(Inquiry(*given))
        features = trend.raw if asked.terms is None else partial(trend.raw.only, terms)
        raw = asked.of(features, len(beta)).flatten(0, 1)
        left = solve_lower(trend.factor, raw.T).T - rest.means.flatten(0, 1)[:, :-1]
        means = rest.means[..., -1:] + (raw @ trend.start + left @ beta).reshape(count, -1, 1)
        if rest.blocks is None:
            return Answer(means)
        root = solve_lower(factor, left.T).T
        each, joint = root.reshape(count, asked.width, -1), rest.joint
        return Answer(
            means, rest.blocks + each @ each.mT, joint and (lambda: joint() + root @ root.T)
        )

    def variance_bounds(self) -> list[Callable[[Tensor], Tensor]]:
        def whole(bound: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
            return bound(x) + self.linear_part(x)[1].square().sum(-1)

        return [partial(whole, bound) for bound in self.base.variance_bounds()]

    def query_errors(self, x: Tensor) -> Tensor:
        return self.base.query_errors(x) / BASE_SHARE

    def moved_to(self, region: Region) -> None:
        return None  # The rounding of its columns depends on the region.

    def tasks(self, x: Tensor, count: int) -> list[Tensor]:
        return self.base.tasks(x, count)

    @property
    def tiles_built(self) -> int:
        return self.base.tiles_built

    def paths(self, draws: Draws) -> Paths | None:
        """Draws of the rest of the kernel, plus independent ones of the coefficients."""
        if draws.pending:
            return None
        rest = self.base.paths(draws._replace(data=lambda: self.trend.rest))
        weights = draws.random.normal(len(self.trend.start), draws.size)
        return rest and partial(self._path_values, rest, weights)

    def _path_values(self, rest: Paths, weights: Tensor, x: Tensor) -> Tensor:
        shift, root = self.linear_part(x)
        return rest(x) + shift[:, None] + root @ weights

    def precisions(self, workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
        """The coefficients are estimated again without each row."""
        rest, columns, prior = self.trend.rest, self.trend.rest.companions, self.trend.prior
        assert columns is not None
        if has_process := self.trend.has_process:
            precisions, _ = self.base.precisions(rest, (1 - _USUAL_LEVERAGE) * tol)
            solved = self.base.solves_for(rest, tol / 2).solved(tol / 2).weights
        else:
            precisions = 1 / rest.sites.noise
            solved = torch.column_stack([columns, rest.sites.y]) * precisions[:, None]
        products = columns.T @ solved + prior[:, :-1].T @ prior
        factor = cholesky((products[:, :-1] + products[:, :-1].T) / 2)
        explained = solve_lower(factor, solved[:, :-1].T).square().sum(0)
        if has_process and len(rows := (explained > _USUAL_LEVERAGE * precisions).nonzero()[:, 0]):
            solves = self.base.solves_for(rest, 1e-4 * tol, len(rows))
            precisions[rows] = precisions_by_solves(solves, rows, 1e-4 * tol)
        if (least := float((1 - explained / precisions).min())) < 1e-9:
            point = rest.sites.x[(explained / precisions).argmax()].tolist()
            raise ToleranceError(
                f"Without the observation at {point} from the data's centre, the others do not "
                f"determine the trend (they keep {max(least, 0):.1g} of its precision). "
                "Give the trend fewer columns."
            )
        beta = solve_factored(factor, products[:, -1:])[:, 0]
        return precisions - explained, solved[:, -1] - solved[:, :-1] @ beta

    def coefficients(self) -> tuple[Tensor, Tensor]:
        mean, root = self._raw_coefficients()
        return mean, root @ root.T

    def covariance_with_coefficients(self, x: Tensor) -> Tensor:
        return self.linear_part(x)[1] @ self._raw_coefficients()[1].T

    def _raw_coefficients(self) -> tuple[Tensor, Tensor]:
        """Of the raw features: their mean, and a root that goes with that of `linear_part`."""
        factor, beta = self._regression
        root = solve_upper(self.trend.factor, solve_upper(factor, torch.ones_like(beta).diag()))
        return self.trend.start + solve_upper(self.trend.factor, beta[:, None])[:, 0], root
