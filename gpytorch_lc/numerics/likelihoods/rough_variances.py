"""Unchecked variances at the data, where those have few degrees of freedom, as rare labels do.

Tiles are at their slowest there, since a query needs much of the data. Nyström features of the
points with most leverage serve instead, and what they leave out counts as independent.
"""

import torch
from torch import Tensor

from ..dense.cholesky import cholesky, solve_lower
from ..dense.pivoted import pivoted_root
from ..priors.covariance import Covariance
from ..priors.kernel_blocks import kernel_block
from ..runtime.randomness import Random

# For Matérn 3/2 in the plane, the error is about (scale · freedom / rank) to this power.
_SCALE, _POWER = 1.4, 2.4
# Past the second rank, or so many entries, tiles are as quick.
_LEAST_RANK, _MOST_RANK, _MOST_ENTRIES = 64, 800, 2**25
# A rank that missed grows by this much more than that power asks for.
_ROOM = 1.3
# The error over the change from half of the rank was 0.25 to 0.65 on the benchmark's hard cases.
_ERROR_PER_CHANGE = 0.5
# Every point's weight beside its leverage, as a share of the mean leverage.
_EVEN_SHARE = 0.3


def rough_variances(
    covariance: Covariance, x: Tensor, noise: Tensor, guess: Tensor, tol: float
) -> tuple[Tensor, float] | None:
    """With an estimate of the error in the sds. None if that is over `tol`."""
    rank = max(_LEAST_RANK, round(_SCALE * float((guess / noise).sum()) * tol ** (-1 / _POWER)))
    while rank <= min(_MOST_RANK, _MOST_ENTRIES / len(x), len(x) / 2):
        variances, error = _at_rank(covariance, x, noise, guess, rank)
        if error <= tol:
            return variances, error
        rank = round(rank * min(_ROOM * (error / tol) ** (1 / _POWER), _MOST_RANK))
    return None


def _at_rank(
    covariance: Covariance, x: Tensor, noise: Tensor, guess: Tensor, rank: int
) -> tuple[Tensor, float]:
    leverage = guess / noise
    keys = Random(29, x.device).uniform(len(x)).log() / (leverage + _EVEN_SHARE * leverage.mean())
    rows = keys.topk(2 * rank).indices
    scales = guess[rows].rsqrt()
    matrix = kernel_block(covariance, x[rows], x[rows]) * scales * scales[:, None]
    root, pivots = pivoted_root(matrix, 1e-12 * float(matrix.max()))
    triangle = root[pivots := pivots[:rank], : len(pivots)] / scales[pivots, None]
    features = solve_lower(triangle, kernel_block(covariance, x[rows[pivots]], x))
    prior = covariance.diagonal(x)
    coarse, fine = (_given(part, prior, noise) for part in (features[: rank // 2], features))
    change = float((coarse / fine).log().abs().max().nan_to_num(nan=torch.inf))
    return fine, _ERROR_PER_CHANGE * change / 2


def _given(features: Tensor, prior: Tensor, noise: Tensor) -> Tensor:
    left = (prior - features.square().sum(0)).clamp_min(0)
    precision = (features / (noise + left)) @ features.T + torch.eye(len(features)).to(prior)
    share = noise / (noise + left)
    return share * (left + share * solve_lower(cholesky(precision), features).square().sum(0))
