"""Choose the features of the smooth route and refine them until the check passes.

An RBF kernel's eigenfunctions are far fewer than equispaced Fourier modes, and one type-1 NUFFT in
arccos x gives the data's Chebyshev moments. Where their Gram matrix would round too much, the data
are read again by Householder reflections. Other kernels take features from pivoted Cholesky, on the
data alone if they fail elsewhere.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ....numerics.dense.pivoted import pivoted_steps
from ....numerics.priors.covariance import Covariance, Stationary
from ....numerics.priors.metric import smoothness
from ....numerics.runtime.memo import remembered
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.progress import progress
from ....numerics.runtime.randomness import Random
from ....numerics.smooth import GridStatistics, SeparableBasis, grid_sizes, separable_frame
from ....numerics.smooth.nystrom_basis import NystromBasis
from ....numerics.smooth.separable import leading_energies
from ....numerics.smooth.weight_space import Regression
from ....regions import Box, Region, bounding_box, hull, projected_bounds
from ...shared import costs
from ...shared.predictor import pointwise
from ...shared.problem import Problem
from ...shared.route import Forecast, Unsuitable, stepping_aside
from ...shared.user_code import Undefined, has_user_code, require_semidefinite
from ...shared.workspace import Workspace
from .features import CHECK_BAND, CHECK_FEATURES, Basis, SmoothPredictor, choose_probes
from .nystrom import CheckedNystromPredictor, NystromPredictor, misrepresented

_SMALLEST_CUTOFF = 1e-28
_SMALLEST_PIVOT = 4e-15
# Passes over the data, each of which may find points that the skeleton must take in.
_MOST_PASSES = 3
# Numbers for each point, as a hand-written kernel may build a whole block to give its diagonal.
_DIAGONAL_ROOM = 2048


def _first_cutoff(signal_to_noise: float, tol: float) -> float:
    """A dropped feature moves the mean by about its energy times the signal-to-noise ratio."""
    return tol / (30 * signal_to_noise * CHECK_BAND)


def from_statistics(
    covariance: Covariance,
    statistics: Callable[[], GridStatistics],
    box: tuple[Tensor, Tensor, Tensor],
    region: Region,
    probes: Tensor,
    tol: float,
    *,
    signal_to_noise: float,
    limit: int,
    reread: Callable[[Basis], Regression] | None = None,
) -> SmoothPredictor | None:
    """The best predictor with at most `limit` features, which may still miss `tol`.

    Args:
        statistics: Gives the statistics on `box`, which is (frame, lower, upper).
        reread: A second pass over the data, for when the Gram matrix rounds too much.
    """
    cutoff, best, through_gram = _first_cutoff(signal_to_noise, tol), None, True
    while True:
        cutoff = max(cutoff, _SMALLEST_CUTOFF)
        basis = SeparableBasis.build(covariance, *box, cutoff=cutoff, extra=CHECK_FEATURES)
        if len(basis.energies) > limit:
            return best
        rules = statistics()
        precision = float(rules.precision.sum())
        if through_gram or reread is None:
            projections = basis.integrate(rules.weighted)
            regression = Regression.from_gram(basis.gram(rules.precision), projections)
        else:
            regression = reread(basis)
        if regression is not None:
            best = SmoothPredictor(
                covariance,
                basis,
                regression,
                region,
                probes,
                tol,
                precision * through_gram,
                precision,
            )
            truncation, rounding = best.error_parts
            if best.errors.worst <= tol:
                return best
            if rounding.worst <= tol / 2 and cutoff > _SMALLEST_CUTOFF:
                cutoff *= min(0.1, tol / (10 * truncation.worst))
                continue
        if not through_gram or reread is None:
            return best
        through_gram = False


def _require_noise(problem: Problem) -> None:
    if not math.isfinite(problem.signal_to_noise):
        raise Unsuitable("some observations have no noise")


def forecast_separable(workspace: Workspace, region: Region, tol: float) -> Forecast:
    if not workspace.is_spatial or separable_frame(workspace.problem.covariance) is None:
        raise Unsuitable("the kernel is not a sum of RBF kernels on 1 to 3 common axes")
    _require_noise(workspace.problem)
    return Forecast(costs.separable_seconds(len(workspace.problem)), linear=True)


def build_separable(workspace: Workspace, region: Region, tol: float) -> SmoothPredictor | None:
    """RBF kernels and their sums in up to three dimensions, with one transform of the data."""
    problem = workspace.problem
    frame = separable_frame(problem.covariance)
    if frame is None or not math.isfinite(problem.signal_to_noise):
        return None
    lower, upper = projected_bounds(hull(problem.extent, region), frame)
    sizes = grid_sizes(problem.covariance, frame, lower, upper)
    if sizes is None or 600 * math.prod(sizes) > workspace.costs.budget:
        return None
    predictor = from_statistics(
        problem.covariance,
        partial(_statistics, workspace, frame, lower, upper, tuple(sizes)),
        (frame, lower, upper),
        region,
        choose_probes(region, problem.some_points),
        tol,
        signal_to_noise=problem.signal_to_noise,
        limit=workspace.costs.most_features(len(problem)),
        reread=lambda basis: _read_by_reflections(problem, basis),
    )
    return predictor if predictor is not None and predictor.errors.worst <= tol else None


@remembered
def _statistics(
    workspace: Workspace, frame: Tensor, lower: Tensor, upper: Tensor, sizes: tuple[int, ...]
) -> GridStatistics:
    data, box = workspace.problem, {"frame": frame, "lower": lower, "upper": upper}
    return GridStatistics.collect(data.x, data.y, data.noise, sizes=list(sizes), **box)


def _read_by_reflections(problem: Problem, basis: Basis) -> Regression:
    regression = Regression.prior(len(basis.energies), problem.x)
    with progress("Reading the data", len(problem)) as bar:
        for rows in row_blocks(len(problem), 1, 4096):
            features = basis(problem.x[rows])
            regression = regression.absorb(features, problem.y[rows], problem.noise[rows])
            bar.update(features.shape[1])
    return regression


def may_be_smooth(covariance: Covariance) -> bool:
    return smoothness(covariance) >= 6


def forecast_nystrom(workspace: Workspace, region: Region, tol: float) -> Forecast:
    problem = workspace.problem
    if not may_be_smooth(problem.covariance):
        raise Unsuitable("the kernel is rough")
    _require_noise(problem)
    most = workspace.costs.most_nystrom_features(len(problem))
    return Forecast(costs.features_seconds(len(problem), most), linear=True)


@stepping_aside
def build_nystrom(workspace: Workspace, region: Region, tol: float) -> SmoothPredictor | None:
    """Any kernel of low numerical rank, in any dimension, in O(n M²)."""
    problem = workspace.problem
    box, limit = hull(problem.extent, region), workspace.costs.most_nystrom_features(len(problem))
    first = max(_first_cutoff(problem.signal_to_noise, tol), _SMALLEST_PIVOT)
    if isinstance(kernel := problem.covariance, Stationary):  # No kernel is smoother than the RBF.
        spread = (box.upper - box.lower) / 2 @ kernel.transform.abs()
        energies = leading_energies(spread, limit)
        if len(energies) == limit and float(energies[-1]) > first:
            return None
    random, probes = Random(4, problem.x.device), choose_probes(region, problem.some_points)
    data = problem.x[random.integers(len(problem), limit)]
    samples = box._sample(3 * limit, random)

    def attempt(candidates: Tensor, probes: Tensor) -> SmoothPredictor | None:
        for cutoff in sorted({first, _SMALLEST_PIVOT}, reverse=True):
            found = _regress(problem, candidates, box, cutoff * problem.prior_variance, limit, tol)
            if found is None:
                return None
            precision = float(problem.noise.reciprocal().sum())
            cls = CheckedNystromPredictor if has_user_code(kernel) else NystromPredictor
            predictor = cls(kernel, *found, region, probes, tol, 0.0, precision)
            if predictor.errors.worst <= tol:
                return predictor
        return None

    # If the kernel fails on the box, try the data's own bounds, and then the data alone.
    # Queries elsewhere check themselves.
    with suppress(Undefined):
        return attempt(torch.cat([samples, data]), probes)
    with suppress(Undefined):
        bounds = bounding_box(problem.x)
        return attempt(torch.cat([samples.clamp(*bounds), data]), probes.clamp(*bounds))
    return attempt(problem.x[random.integers(len(problem), 4 * limit)], data[: len(probes)])


def _regress(
    problem: Problem, candidates: Tensor, box: Box, cutoff: float, limit: int, tol: float
) -> tuple[NystromBasis, Regression] | None:
    """Features that represent every observation. Those that they fail join the candidates."""
    for _ in range(_MOST_PASSES):
        basis = _skeleton_basis(problem, candidates, box, cutoff, limit)
        if basis is None:
            return None
        regression, missed = _read_checked(problem, basis, cutoff, tol)
        if len(missed) == 0:
            return basis, regression
        candidates = torch.cat([candidates, missed[:limit]])
    return None


def _skeleton_basis(
    problem: Problem, candidates: Tensor, box: Box, cutoff: float, limit: int
) -> NystromBasis | None:
    covariance, scale = problem.covariance, problem.prior_variance
    if cutoff <= 0:
        return None
    digits = math.log(cutoff / scale)
    for step in pivoted_steps(covariance, candidates, tol=cutoff, max_rank=limit):
        left = max(float(step.residual.max()), cutoff)
        # Each digit costs more features than the last, so a slow start cannot be made up.
        spent = len(step.pivots) / limit
        if spent > 0.2 and math.log(left / scale) > digits * spent**0.75:
            break
    if has_user_code(covariance):
        prior = pointwise(covariance.diagonal, candidates, _DIAGONAL_ROOM)
        require_semidefinite(prior - step.factor.norm(dim=1).square(), prior.clamp_min(scale))
    if left > cutoff or len(step.pivots) == 0:
        return None
    points, factor = candidates[step.pivots], step.factor[step.pivots]
    return NystromBasis(covariance, points, factor, box.lower, box.upper)


def _read_checked(
    problem: Problem, basis: NystromBasis, cutoff: float, tol: float
) -> tuple[Regression, Tensor]:
    """The regression, unless there are points that the features fail, and those points."""
    regression, missed = Regression.prior(len(basis.energies), problem.x), problem.x[:0]
    # A stationary kernel has no narrow features, so only the noise limits what is left out.
    cutoff = cutoff if has_user_code(problem.covariance) else math.inf
    with progress("Reading the data", len(problem)) as bar:
        for rows in row_blocks(len(problem), 1, 4096):
            x, noise = problem.x[rows], problem.noise[rows]
            features, prior = basis(x), pointwise(problem.covariance.diagonal, x, _DIAGONAL_ROOM)
            left = prior - features.square().sum(0)
            require_semidefinite(left, prior.clamp_min(problem.prior_variance))
            missed = torch.cat([missed, x[misrepresented(left, prior, noise, cutoff, tol)]])
            if len(missed) == 0:
                regression = regression.absorb(features, problem.y[rows], noise)
            elif len(missed) > costs.MOST_NYSTROM_FEATURES:
                break
            bar.update(len(x))
    return regression, missed
