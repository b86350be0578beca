"""A small region above three dimensions, among more data than a dense factor can take.

Iterative solves find the combinations Qᵀy that predict the region, as they do for a hole in the
data. The mean and ψ are then interpolated on a skeleton, if one of a fair size will do.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ....numerics.dense.cholesky import kernel_cholesky, solve_lower
from ....numerics.dense.pivoted import pivoted_cholesky
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.runtime.memo import remembered
from ....numerics.runtime.randomness import Random
from ....regions import Region
from ...shared.accuracy import Errors
from ...shared.combinations import MOST_COMBINATIONS, Probes, find_combinations
from ...shared.predictor import Predictor
from ...shared.route import Forecast, Unsuitable
from ...shared.user_code import has_user_code
from ...shared.witnesses import witness_effort
from ...shared.workspace import Workspace
from .interpolating import Measured, on_skeleton
from .skeleton import SkeletonPredictor, forecast_size, require_small_region

_PROBES = 1024
# The data nearest to the region, from which its posterior variance is forecast.
_NEAREST = 1500
# Combinations for each point of the skeleton that the variance is forecast to need.
_COMBINATION_SHARE = 0.5
# Columns that share a product's kernel entries. More would only add to the memory.
_LARGEST_BLOCK = 256
# The shares of the tolerance for the combinations, and for interpolation. Probes cannot find the
# worst place in many dimensions, so they must pass with room to spare.
_COMBINING, _INTERPOLATING = 0.3, 0.4


def forecast_solved(workspace: Workspace, region: Region, tol: float) -> Forecast:
    require_small_region(workspace, region)
    if workspace.dense_fits:
        raise Unsuitable("a dense factor fits")
    if has_user_code(workspace.problem.covariance):
        raise Unsuitable("probes cannot vouch for this kernel")
    return Forecast(workspace.solve_seconds(_sizes(workspace, region, tol)[1]))


def _sizes(workspace: Workspace, region: Region, tol: float) -> tuple[int, int]:
    """The points of a skeleton, and the combinations, that the variance is forecast to need."""
    variance = _central_variance(workspace, (region.lower + region.upper)[None] / 2)
    most = workspace.costs.at_most(MOST_COMBINATIONS / _COMBINATION_SHARE)
    size = forecast_size(workspace.sites.covariance, variance, region, tol, most).roots
    if size == 0:
        raise Unsuitable("the region spans too many lengthscales")
    return size, max(1, int(_COMBINATION_SHARE * size))


def build_solved(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if the combinations that memory allows do not meet `tol`."""
    sites, random = workspace.sites, Random(22, region.lower.device)
    covariance, (size, columns) = sites.covariance, _sizes(workspace, region, tol)
    # In powers of two, so that regions of about one size share a solver.
    solves = workspace.solves(tol, 2 ** round(math.log2(columns)))
    effort = witness_effort(len(sites), workspace.dim, many=True)
    weights, witnesses = solves.solved(), solves.witnesses(effort)
    least = 4e-15 * sites.prior_variance
    candidates = region._sample(3 * size, random)
    targets = candidates[pivoted_cholesky(covariance, candidates, tol=least, max_rank=size).pivots]
    inside = sites.x[region.contains(sites.x)]
    inside = inside[random.permutation(len(inside))[: _PROBES // 4]]
    checks = torch.cat([region._sample(_PROBES - len(inside), random), inside])
    probes = Probes.start(workspace, checks, witnesses, solves.sums(checks, witnesses.weights))
    block = min(len(targets), columns, _LARGEST_BLOCK)
    found = find_combinations(solves, targets, probes, _COMBINING * tol, first_block=block)
    if found.error > _COMBINING * tol:
        return None
    both = torch.cat([weights.alpha[:, None], found.weights], 1)
    errors = Errors(weights.error, found.error)

    def evaluate(points: Tensor) -> Tensor:
        return solves.sums(points, both)

    values, prior = evaluate(checks), covariance.diagonal(checks)
    measured = Measured(errors, checks, values, prior - values[:, 1:].square().sum(1), prior)
    allowed = Errors(_INTERPOLATING * tol, _INTERPOLATING * tol)
    if (predictor := on_skeleton(workspace, region, evaluate, measured, allowed)) is None:
        sums = sites.x, weights.alpha, found.weights
        predictor = SkeletonPredictor(covariance, *sums, Errors(0.0, 0.0), False)
    return replace(predictor, errors=predictor.errors.plus(errors), solves=solves)


@remembered
def _central_variance(workspace: Workspace, centre: Tensor) -> float:
    sites = workspace.sites
    cross = kernel_block(sites.covariance, centre, sites.x)[0]
    near = cross.topk(min(_NEAREST, len(sites))).indices
    noise = sites.noise[near].clamp_min(1e-10 * sites.prior_variance)
    root = solve_lower(kernel_cholesky(sites.covariance, sites.x[near], noise), cross[near, None])
    return float(sites.covariance.diagonal(centre) - root.square().sum())
