"""How much rounding a dense factor leaves in the posterior."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.dense.cholesky import solve_lower, solve_upper
from ...numerics.priors.kernel_blocks import kernel_block
from ...numerics.runtime.randomness import Random
from ...regions import Region
from ..shared.accuracy import UNIT_ROUNDING
from ..shared.problem import Problem
from ..shared.user_code import has_user_code, usable_points

# Of each kind: points of the region, data at random, and the most precise data.
PROBES = 16
# The worst query is a few times worse than the typical probe.
_TAIL = 4
# The sites with the largest weights, whose residuals are summed.
_RESIDUALS = 32


class Rounding(NamedTuple):
    """Absolute errors at the probes, and the posterior variance there."""

    mean_error: Tensor
    variance_error: Tensor
    variance: Tensor


def rounding_probes(sites: Problem, region: Region) -> Tensor:
    inside = region._sample(PROBES, Random(device=sites.x.device))
    precise = sites.x[sites.noise.topk(min(PROBES, len(sites)), largest=False).indices]
    data = sites.some_points[:PROBES]
    return torch.cat([usable_points(sites.covariance, inside, data), data, precise])


def heaviest_sites(sites: Problem, alpha: Tensor, count: int) -> Tensor:
    """Rounding does most harm beside the largest weights, as round a reading that does not fit."""
    return (alpha.abs() / sites.noise_sd).topk(min(count, len(sites))).indices


def dense_rounding(sites: Problem, factor: Tensor, alpha: Tensor, probes: Tensor) -> Rounding:
    """For `factor` of Σ and α = Σ⁻¹y."""
    covariance = sites.covariance
    cross, prior = covariance(sites.x, probes), covariance.diagonal(probes)
    root = solve_lower(factor, cross)
    weights, variance = solve_upper(factor, root), prior - root.square().sum(0)
    # Cholesky is backward stable: it acts as if each entry of Σ had been rounded a few times.
    scales = (covariance.diagonal(sites.x) + sites.noise).sqrt()
    spread = (prior + (weights * scales[:, None]).square().sum(0)).sqrt()
    mean_error = 4 * UNIT_ROUNDING * spread * (alpha * scales).norm()
    # Long sums round more than that, and a user's kernel may too. Both show when the mean is
    # found in two ways, with the kernel's arguments in either order.
    swapped = covariance(probes, sites.x) if has_user_code(covariance) else cross.T.contiguous()
    gaps = swapped @ alpha - solve_lower(factor, sites.y[:, None])[:, 0] @ root
    seen = _TAIL * spread * (gaps / spread.clamp_min(1e-300)).square().mean().sqrt()
    # A residual r moves the mean by λ·r. It also shows entries that are rounded in several ways.
    rows = heaviest_sites(sites, alpha, _RESIDUALS)
    blocks = covariance.matrix, partial(kernel_block, covariance)
    images = torch.stack([block(sites.x[rows], sites.x) @ alpha for block in blocks])
    residuals = (sites.y[rows] - sites.noise[rows] * alpha[rows] - images) / scales[rows]
    seen = seen.maximum(_TAIL * spread * residuals.abs().max())
    return Rounding(mean_error.maximum(seen), 4 * UNIT_ROUNDING * spread.square(), variance)
