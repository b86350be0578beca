"""A region above three dimensions, where grids explode: interpolate on a kernel skeleton.

A skeleton Z is a set of points, chosen by pivoted Cholesky, whose kernel functions k(x, Z) span all
others on the region to a given accuracy. The mean and ψ(x) = Qᵀk(X, x) are sums of such functions,
so their values at Z fix them. Z grows until they match the dense posterior at probe points.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_factored, solve_lower, solve_upper
from ....numerics.dense.pivoted import pivoted_root, pivoted_steps
from ....numerics.priors.covariance import Covariance, Stationary
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.products.direct_sums import DirectProduct
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.progress import progress
from ....numerics.runtime.randomness import Random
from ....numerics.runtime.speeds import dense_seconds
from ....numerics.smooth.separable import leading_energies
from ....regions import Box, Region
from ...shared.accuracy import (
    VARIANCE_ROUNDING,
    Errors,
    floored_sd,
    relative_errors,
    sd_errors,
    worst,
)
from ...shared.predictor import Predictor, fields_of, pointwise
from ...shared.route import Forecast, Unsuitable, stepping_aside
from ...shared.self_checking import SelfChecking
from ...shared.solves import Solves
from ...shared.user_code import has_user_code, require_semidefinite
from ...shared.workspace import Workspace
from ..direct import DensePredictor, build_dense

_PROBES = 192
# Few probes cannot find the worst place in many dimensions, so they must pass with room to spare.
_MARGIN = 2.5
# Errors grow as the root of the variance left out, and the probes pass at 0.6 tol.
_MOST_LEFT_OUT = 2.5
# A probe that leaves out this many times more than 99% of the others is an outlier.
_OUTLIER = 10
_CENTRE_POINTS = 16


@dataclass(frozen=True, eq=False)
class SkeletonPredictor(Predictor):
    """mean = k(x, Z) mean_weights and ψ = k(x, Z) root_weights, the latter on a prefix of Z.

    Where only the variance has a skeleton, Z goes on to list all of the data for the mean.
    """

    covariance: Covariance
    points: Tensor
    mean_weights: Tensor
    root_weights: Tensor
    errors: Errors
    constant_time: bool = True
    solves: Solves | None = field(default=None, kw_only=True)

    route = "region"

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.root_weights.shape[1]

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _centre(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of k(z, Z) over some of the skeleton, and the mean and ψ that it gives.

        The weights are large and cancel. With this taken out of the entries, the order of their
        sum, which depends on the other queries, changes a result less.
        """
        some = self.points[: min(len(self.root_weights), _CENTRE_POINTS) or 1]
        row = self.covariance.matrix(some, self.points).mean(0)
        return row, row @ self.mean_weights, row[: len(self.root_weights)] @ self.root_weights

    def _centred(self, x: Tensor, count: int) -> Tensor:
        block = kernel_block(self.covariance, x, self.points[:count], alike=True)
        return block - self._centre[0][:count]

    def _expand(self, x: Tensor, weights: Tensor, offset: Tensor) -> Tensor:
        count = len(weights)
        return pointwise(lambda part: self._centred(part, count) @ weights + offset, x, count)

    def mean(self, x: Tensor) -> Tensor:
        return self._expand(x, self.mean_weights, self._centre[1])

    def embed(self, x: Tensor) -> Tensor:
        return self._expand(x, self.root_weights, self._centre[2])

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def both(part: Tensor) -> Tensor:
            cross, (_, mean, root) = self._centred(part, len(self.points)), self._centre
            root = cross[:, : len(self.root_weights)] @ self.root_weights + root
            return torch.stack([cross @ self.mean_weights + mean, root.square().sum(-1)], dim=-1)

        mean, explained = pointwise(both, x, len(self.points)).unbind(-1)
        return mean, self.covariance.diagonal(x) - explained

    def state(self) -> dict[str, Any]:
        rest = fields_of(self, "points mean_weights root_weights constant_time")
        return {"type": "skeleton", "errors": self.errors, "rest": rest}


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedSkeletonPredictor(SkeletonPredictor, SelfChecking):
    """For a user's kernel: a query must be spanned about as well as the probes that passed.

    Attributes:
        factor: Of k(Z, Z), for as much of Z as is a skeleton.
        ceilings: The most that the probes' `_left_out` reached.
    """

    factor: Tensor
    ceilings: Tensor

    def checked_moments(self, x: Tensor) -> Tensor:
        cross, prior = self.covariance(x, self.points), self.covariance.diagonal(x)
        size = len(self.root_weights)
        variance = prior - (cross[:, :size] @ self.root_weights).square().sum(-1)
        with torch.no_grad():
            left = _left_out(self.factor, size, cross, prior).abs() - VARIANCE_ROUNDING * prior
            ratio = (left / self.ceilings[:, None]).amax(0)
            error = self.errors.worst * ratio.clamp_min(1).sqrt()
            error = error.masked_fill(ratio > _MOST_LEFT_OUT, math.inf)
        return torch.stack([cross @ self.mean_weights, variance, error], dim=-1)


def _left_out(factor: Tensor, root_size: int, cross: Tensor, prior: Tensor) -> Tensor:
    """(2, m): k(x, x) − |features|², on the skeletons of ψ and of the mean."""
    squares = solve_lower(factor, cross[:, : len(factor)].T).square()
    return prior - torch.stack([squares[:root_size].sum(0), squares.sum(0)])


def _self_checking(
    predictor: SkeletonPredictor, factor: Tensor, probes: Tensor
) -> CheckedSkeletonPredictor:
    covariance, size = predictor.covariance, len(predictor.root_weights)
    factor = factor if predictor.constant_time else factor[:size, :size].contiguous()
    prior = covariance.diagonal(probes)
    left = _left_out(
        factor, size, covariance.matrix(probes, predictor.points[: len(factor)]), prior
    )
    require_semidefinite(left, float(prior.max()))
    # A probe that hit a narrow feature must not excuse every query as poorly spanned as it is.
    ceilings = left.amax(1).minimum(_OUTLIER * left.quantile(0.99, dim=1)).clamp_min(1e-300)
    return CheckedSkeletonPredictor(**vars(predictor), factor=factor, ceilings=ceilings)


class _Trial:
    """The errors at the probes for every prefix of a growing skeleton, with no new solve."""

    def __init__(self, dense: DensePredictor, probes: Tensor) -> None:
        self.dense, self.probes, self.prior = dense, probes, dense.covariance.diagonal(probes)
        cross = dense.covariance.matrix(dense.x, probes)
        kriging = solve_factored(dense.factor, cross)
        self.mean, self.explained = dense.alpha @ cross, (cross * kriging).sum(0)
        require_semidefinite(self.prior - self.explained, float(self.prior.abs().max()))
        self.weights = torch.cat([dense.alpha[:, None], kriging], dim=1)
        self.fields = probes.new_empty(0, self.weights.shape[1])

    def errors(self, points: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The worst errors of the mean and of the sd, (R,) each, to first order."""
        covariance, variance = self.dense.covariance, self.prior - self.explained
        more = DirectProduct(covariance, points[len(self.fields) :], self.dense.x)(self.weights)
        self.fields = torch.cat([self.fields, more])
        features = solve_lower(factor, covariance.matrix(points, self.probes))
        fields = solve_lower(factor, self.fields)
        mean = (features * fields[:, :1]).cumsum(0) - self.mean
        explained = (features * fields[:, 1:]).cumsum(0) - self.explained
        return (
            (mean.abs() / floored_sd(variance, self.prior)).amax(1),
            sd_errors(2 * explained, variance, self.prior).amax(1),
        )


class Size(NamedTuple):
    """How large a skeleton to allow, or 0 for none.

    Attributes:
        roots: The part that the variance is forecast to need.
        backed: Whether the kernel's spectrum backs the forecast.
    """

    limit: int
    roots: int
    backed: bool


def require_small_region(workspace: Workspace, region: Region) -> None:
    if workspace.is_spatial:
        raise Unsuitable("tables and tiles serve up to 3 dimensions better")
    if workspace.problem.has_extent(region):
        raise Unsuitable("it pays on a chosen region, and this one holds all of the data")


def forecast_skeleton(workspace: Workspace, region: Region, tol: float) -> Forecast:
    require_small_region(workspace, region)
    if not workspace.dense_fits:
        raise Unsuitable("it starts from a dense factor, which does not fit")
    _paying_size(workspace, region, tol, workspace.sites.prior_variance)
    return Forecast(2 * dense_seconds(len(workspace.sites)))


def _paying_size(workspace: Workspace, region: Region, tol: float, variance: float) -> Size:
    sites, model = workspace.sites, workspace.costs
    most = model.most_skeleton_points(len(sites))
    size = forecast_size(sites.covariance, variance, region, tol, most)
    if size.limit == 0:
        raise Unsuitable("the region spans too many lengthscales")
    if size.backed and not model.skeleton_pays(len(sites), size.roots):
        raise Unsuitable(f"it would need {size.roots} points, which saves less than it costs")
    return size


@stepping_aside
def build_skeleton(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if no skeleton that is worth its cost meets `tol`."""
    covariance, goal = workspace.sites.covariance, tol / _MARGIN
    dense, random = build_dense(workspace, region, tol), Random(9, region.lower.device)
    limit, _, forecast = _paying_size(workspace, region, tol, dense.typical_variance)
    trial = _Trial(dense, _probes(dense, region, _PROBES, random))
    candidates = region._sample(3 * limit, random)
    smallest, next_check = 4e-15 * workspace.problem.prior_variance, 100
    means: list[tuple[int, float]] = []
    sds: list[tuple[int, float]] = []
    with progress("Skeleton", limit) as bar:
        for step in pivoted_steps(covariance, candidates, tol=smallest, max_rank=limit):
            size = len(step.pivots)
            bar.update(size - limit + bar.left)
            last = size == limit or float(step.residual.max()) <= smallest
            if size == 0 or (size < next_check and not last):
                continue
            points, factor = candidates[step.pivots], step.factor[step.pivots]
            mean_errors, root_errors = trial.errors(points, factor)
            means.append((size, worst(mean_errors[-1:])))
            sds.append((size, worst(root_errors[-1:])))
            mean_passes = means[-1][1] <= goal
            if sds[-1][1] <= goal and (mean_passes or last or _is_hopeless(means, goal, limit)):
                # The sd converges sooner than the mean, and its skeleton is the costly one.
                later_worst = root_errors.flip(0).cummax(0).values
                needed = min(size, size + 1 - int((later_worst <= goal / 2).sum()))
                if not mean_passes and needed > 0.7 * dense.rank:
                    return None
                at_skeleton = trial.fields[:, :1] if mean_passes else None
                predictor = _assemble(dense, points, factor, at_skeleton, needed)
                fresh = _probes(dense, region, 16 * _PROBES, random)
                errors = _measure(predictor, dense, _hardest(predictor, dense, factor, fresh))
                at_probes = Errors(means[-1][1] * mean_passes, float(root_errors[needed - 1]))
                if errors.worst <= 0.6 * tol:
                    predictor = replace(
                        predictor, errors=errors.maximum(at_probes), solves=dense.solves
                    )
                    own = has_user_code(covariance)
                    return _self_checking(predictor, factor, fresh) if own else predictor
                goal *= goal / errors.worst
            elif not forecast and _is_hopeless(sds, goal, limit):
                return None
            next_check = math.ceil(1.3 * size)
    return None


def forecast_size(
    kernel: Covariance, variance: float, region: Region, tol: float, most: int
) -> Size:
    """From a typical posterior variance.

    With the largest eigenvalue left out being λ, the sd's error is a few times √λ / sd, and the
    mean's up to a thousand times.
    """
    if not isinstance(kernel, Stationary) or not isinstance(region, Box):
        return Size(most, most, False)
    widths = (region.upper - region.lower) / 2 @ kernel.transform.abs()
    share, goal = variance / float(kernel.variance), tol / _MARGIN
    if kernel.nu == math.inf:
        energies = leading_energies(widths, most)
        roots, limit = (int((gain * energies > goal**2 * share).sum()) for gain in (9, 1e7))
        return Size(0, 0, True) if roots == most else Size(min(most, 100 + limit), 1 + roots, True)
    # A rough kernel leaves a variance of about spacing^2ν between the skeleton's points.
    descending = widths[widths > 0].sort(descending=True).values
    counts = torch.arange(1, len(descending) + 1, device=widths.device)
    spacing = float((2 * ((descending.log().cumsum(0) - math.log(most)) / counts).exp()).max())
    size = 0 if 0.01 * spacing ** (2 * kernel.nu) > goal * share else most
    return Size(size, size, False)


def _is_hopeless(history: list[tuple[int, float]], goal: float, limit: int) -> bool:
    """Whether the error would miss the goal even if it fell much faster than it has."""
    if len(history) < 4:
        return False
    (first_size, first_error), (size, error) = history[-4], history[-1]
    order = math.log(max(first_error / max(error, 1e-300), 1)) / math.log(size / first_size)
    return error * (size / limit) ** (1.3 * order + 3) > goal


def _assemble(
    dense: DensePredictor, points: Tensor, factor: Tensor, means: Tensor | None, root_size: int
) -> SkeletonPredictor:
    """Q spans the leading directions of Σ⁻¹k(X, Z); only their Gram matrix is ever needed."""
    leading = factor[:root_size, :root_size].contiguous()
    whitened = dense.x.new_empty(root_size, dense.rank)
    for rows in row_blocks(root_size, 1, 1024):
        whitened[rows] = dense.embed(points[rows])
    gram = whitened.new_zeros(root_size, root_size)
    for columns in row_blocks(dense.rank, 1, 2048):
        part = solve_lower(leading, whitened[:, columns])
        gram.addmm_(part, part.T)
    roots = solve_upper(leading, pivoted_root(gram, 1e-15)[0]).contiguous()
    if means is not None:
        weights = solve_factored(factor, means)[:, 0]
        return SkeletonPredictor(dense.covariance, points, weights, roots, dense.errors)
    points = torch.cat([points[:root_size], dense.x])
    weights = torch.nn.functional.pad(dense.alpha, (root_size, 0))
    return SkeletonPredictor(dense.covariance, points, weights, roots, dense.errors, False)


def _probes(dense: DensePredictor, region: Region, count: int, random: Random) -> Tensor:
    """Points of the region, and data in it, where the sd is smallest."""
    inside = dense.x[region.contains(dense.x)]
    inside = inside[random.permutation(len(inside))[: count // 4]]
    return torch.cat([region._sample(count - len(inside), random), inside])


def _hardest(
    predictor: SkeletonPredictor, dense: DensePredictor, factor: Tensor, fresh: Tensor
) -> Tensor:
    """Of many points, those where the mean is worst, and where the skeleton leaves out most."""
    (mean, variance), prior = predictor.moments(fresh), dense.covariance.diagonal(fresh)
    sd, size = floored_sd(variance, prior), len(predictor.root_weights)
    cross = dense.covariance.matrix(predictor.points[:size], fresh)
    left = prior - solve_lower(factor[:size, :size], cross).square().sum(0)
    suspicions = (mean - dense.mean(fresh)).abs() / sd, left / sd, left / sd.square(), -sd
    return fresh[torch.cat([value.topk(_PROBES // 4).indices for value in suspicions]).unique()]


def _measure(predictor: Predictor, dense: DensePredictor, probes: Tensor) -> Errors:
    (mean, variance), (exact_mean, exact) = predictor.moments(probes), dense.moments(probes)
    prior = dense.covariance.diagonal(probes)
    return relative_errors(mean - exact_mean, variance - exact, exact, prior).plus(dense.errors)
