"""Pivoted Cholesky of a kernel matrix, a block of pivots at a time."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from ..priors.covariance import Covariance
from ..priors.kernel_blocks import kernel_block
from ..runtime.memory import reserve_rows, row_blocks, with_room
from ..runtime.randomness import Random
from .cholesky import solve_lower

# A pivot may be this much smaller than the largest residual. Less would amplify rounding.
_PIVOT_RATIO = 0.05
# A drawn pivot is dropped if the others of its block leave it this share of a typical residual.
_SAMPLED_RATIO = 0.3


class Pivoted(NamedTuple):
    """K ≈ factor factorᵀ, where factor[pivots] is lower triangular."""

    factor: Tensor  # (n, r)
    pivots: Tensor  # (r,)
    residual: Tensor  # (n,), the diagonal of what is left


def pivoted_root(matrix: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """A root (m, r) of a dense semi-definite matrix and its r pivots, each above `tol`."""
    packed, order, rank, _ = dpstrf(matrix.cpu().numpy(), tol=tol, lower=1)
    root = np.empty((len(order), rank))
    root[order - 1] = np.tril(packed[:, :rank])
    pivots = torch.from_numpy(order[:rank] - 1).long()
    return torch.from_numpy(root).to(matrix), pivots.to(matrix.device)


def _finite(values: Tensor) -> Tensor:
    if not bool(values.isfinite().all()):
        raise ValueError(
            "The kernel gives NaN or infinite values at these points. Check its parameters, and "
            "that it is defined at every point."
        )
    return values


def _trial_pivots(
    residual: Tensor, count: int, tol: float, sampled: bool, random: Random
) -> tuple[Tensor, float]:
    """Candidates for the next pivots, and the least residual that one may have."""
    if sampled:
        totals = residual.where(residual > tol, 0.0).cumsum(0)
        drawn = torch.searchsorted(totals, (1 - random.uniform(count)) * totals[-1])
        return drawn.unique(), max(tol, _SAMPLED_RATIO * float(residual[drawn].median()))
    threshold = max(tol, _PIVOT_RATIO * float(residual.max()))
    eligible = (residual > threshold).nonzero()[:, 0]
    drawn = eligible[random.integers(len(eligible), count)]
    return torch.cat([residual.argmax().reshape(1), drawn]).unique(), threshold


def pivoted_steps(
    covariance: Covariance, x: Tensor, *, tol: float, max_rank: int, sampled: bool = False
) -> Iterator[Pivoted]:
    """Ever better factors, each extending the last, for callers with their own stopping rule.

    Args:
        sampled: Draw pivots in proportion to their residuals (Chen, Epperly, Tropp and Webber,
            2022). That lowers the sum of the residuals, and so follows the points' density.

    Raises:
        ValueError: If the kernel gives NaN or infinite values.
    """
    count, max_rank = len(x), min(max_rank, len(x))
    random = Random(device=x.device)
    residual = _finite(covariance.diagonal(x).detach().clone())
    rows = reserve_rows(x, max_rank, count)
    pivots = torch.empty(0, dtype=torch.long, device=x.device)
    yield Pivoted(rows[:0].T, pivots, residual)
    while (rank := len(pivots)) < max_rank and float(residual.max()) > tol:
        trial, threshold = _trial_pivots(residual, min(max(64, rank), 384), tol, sampled, random)
        known = rows[:rank, trial]
        block = _finite(covariance.matrix(x[trial], x[trial]).addmm_(known.T, known, alpha=-1))
        if float(block.diagonal().max()) <= threshold:  # The running residual was rounding.
            residual[trial] = 0
            continue
        root, kept = pivoted_root(block, threshold)
        kept = kept[: max_rank - rank]
        chosen, triangle, known = trial[kept], root[kept, : len(kept)], known[:, kept].T
        rows = with_room(rows, rank + len(kept), max_rank)
        new = rows[rank : rank + len(kept)]
        for columns in row_blocks(count, len(kept), 2**20):
            part = kernel_block(covariance, x[chosen], x[columns])
            part = solve_lower(triangle, part.addmm_(known, rows[:rank, columns], alpha=-1))
            new[:, columns] = part
            residual[columns] -= part.square_().sum(0)
        new[:, pivots], new[:, chosen] = 0, triangle.T
        _finite(residual).clamp_min_(0)[chosen] = 0
        pivots = torch.cat([pivots, chosen])
        yield Pivoted(rows[: len(pivots)].T, pivots, residual)


def pivoted_cholesky(
    covariance: Covariance, x: Tensor, *, tol: float, max_rank: int, sampled: bool = False
) -> Pivoted:
    """Stop when no residual variance exceeds `tol`, or at `max_rank`. Costs O(n r²)."""
    steps = pivoted_steps(covariance, x, tol=tol, max_rank=max_rank, sampled=sampled)
    return deque(steps, maxlen=1)[0]  # Earlier steps would keep outgrown arrays alive.
