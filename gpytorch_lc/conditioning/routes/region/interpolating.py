"""Replace a mean and ψ that are sums over all of the data by sums over a skeleton of the region."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower, solve_upper
from ....numerics.dense.pivoted import pivoted_steps
from ....numerics.runtime.randomness import Random
from ....regions import Region
from ...shared.accuracy import Errors, relative_errors
from ...shared.workspace import Workspace
from ..smooth.building import may_be_smooth
from .skeleton import SkeletonPredictor

_LARGEST_SKELETON = 4000


class Measured(NamedTuple):
    """A conditional's errors against the exact posterior, and its values at probes."""

    errors: Errors
    probes: Tensor
    values: Tensor  # the mean, then ψ
    variance: Tensor
    prior: Tensor


def on_skeleton(
    workspace: Workspace,
    region: Region,
    evaluate: Callable[[Tensor], Tensor],
    measured: Measured,
    allowed: Errors,
) -> SkeletonPredictor | None:
    """Kernel interpolation of the mean and ψ, on a skeleton that grows while it may yet succeed."""
    sites = workspace.sites
    covariance = sites.covariance
    if not may_be_smooth(covariance) and bool(region.contains(sites.x).any()):
        return None
    limit = min(_LARGEST_SKELETON, workspace.costs.most_skeleton_points(len(sites)))
    candidates = region._sample(3 * limit, Random(15, sites.x.device))
    smallest, next_check, previous = 4e-15 * sites.prior_variance, limit / 16, math.inf
    known = measured.values[:0]
    for step in pivoted_steps(covariance, candidates, tol=smallest, max_rank=limit):
        size = len(step.pivots)
        if size < min(next_check, limit) and float(step.residual.max()) > smallest:
            continue
        points, factor = candidates[step.pivots], step.factor[step.pivots]
        known = torch.cat([known, evaluate(points[len(known) :])])
        weights = solve_upper(factor, solve_lower(factor, known))
        found = covariance.matrix(measured.probes, points) @ weights
        variance = measured.prior - found[:, 1:].square().sum(1)
        errors = relative_errors(
            found[:, 0] - measured.values[:, 0],
            variance - measured.variance,
            measured.variance,
            measured.prior,
        )
        # Few probes cannot find the worst place, so they must pass with room to spare.
        miss = 2 * max(errors.mean / allowed.mean, errors.sd / allowed.sd)
        if miss == math.inf:
            break
        if miss <= 1:
            mean_weights, root_weights = weights[:, 0].clone(), weights[:, 1:].clone()
            return SkeletonPredictor(covariance, points, mean_weights, root_weights, errors)
        if math.log(miss) > 2 * math.log2(limit / size) * math.log(max(previous / miss, 2)):
            break
        next_check, previous = 2 * size, miss
    return None
