"""The leading singular vectors of Λ = Σ⁻¹ k(X, nodes), the kriging weights of a set of nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from ...errors import ToleranceError
from ..dense.cholesky import solve_lower
from ..priors.covariance import Covariance
from ..products import plan_product
from ..runtime.memory import memory_budget, require_memory, reserve_rows, with_room
from ..runtime.progress import progress
from ..runtime.randomness import Random
from .solver import Solver

METHODS = ("auto", "cross", "randomized")

_BLOCK = 48
# Relative to the largest entry: below this, a kernel matrix's residual is rounding.
_CROSS_TOL = 1e-14
# A pivot may be this much smaller than the largest residual seen. Less would amplify rounding.
_PIVOT_RATIO = 1e-3
_SOLVE_TOL = 1e-11
_POWER_STEPS = 2
# The leading vectors have converged once the rest is this much weaker than the last of them.
_GAP = 0.01
_USUAL_CROSS_RANK, _CHEAP_SOLVES_SECONDS = 500, 1.0
_WORK_ARRAYS = 5

Map = Callable[[Tensor], Tensor]


class Factors(NamedTuple):
    """left diag(values) rightᵀ, with orthonormal columns and falling values."""

    left: Tensor  # (n, r)
    values: Tensor  # (r,)
    right: Tensor  # (m, r)


def cross_approximation(
    covariance: Covariance, x: Tensor, nodes: Tensor, *, max_rank: int
) -> tuple[Tensor, Tensor] | None:
    """U (n, k) and V (m, k) with k(x, nodes) = U Vᵀ to rounding, or None if k passes `max_rank`.

    Adaptive cross approximation, a block of pivots at a time, in O((n + m) k²). Each round looks
    at the columns that matter most on a sample of rows and at some random ones, and the method
    stops when nothing is left in any of them.
    """
    random, count, width = Random(10, x.device), len(x), len(nodes)
    most = max_rank + _BLOCK
    left, right = (reserve_rows(x, most, size) for size in (count, width))
    rank, largest, suspects = 0, 0.0, random.integers(count, _BLOCK)

    def residual_rows(rows: Tensor) -> Tensor:
        return covariance.matrix(x[rows], nodes).addmm_(left[:rank, rows].T, right[:rank], alpha=-1)

    with progress("Cross approximation") as bar:
        while rank <= max_rank:
            sample = residual_rows(torch.cat([suspects, random.integers(count, 4 * _BLOCK)]))
            promising = _column_order(sample)[: 3 * _BLOCK // 4]
            columns = torch.cat([promising, random.integers(width, _BLOCK // 4)]).unique()
            block = covariance.matrix(x, nodes[columns])
            block.addmm_(left[:rank].T, right[:rank, columns], alpha=-1)
            peaks, suspects = block.abs().max(0)
            largest = max(largest, float(peaks.max()))
            if float(peaks.max()) <= _CROSS_TOL * largest:
                return left[:rank].T, right[:rank].T
            # Lengths on the rows that matter reveal which of the columns are independent.
            rows = _row_pivots(block)[0]
            least = max(_CROSS_TOL * largest, _PIVOT_RATIO * float(peaks.max())) / 2
            kept = _column_order(block[torch.cat([rows, suspects])], least)
            rows, lower = _row_pivots(block[:, kept])
            new = slice(rank, rank + len(rows))
            left, right = (with_room(side, new.stop, most) for side in (left, right))
            left[new], right[new] = lower.T, solve_lower(lower[rows], residual_rows(rows))
            rank = new.stop
            bar.update(len(rows))
    return None


def _column_order(matrix: Tensor, least: float = -1.0) -> Tensor:
    """The columns that pivoted QR takes, for as long as what is left of them exceeds `least`."""
    triangle, order = qr(matrix.cpu().numpy(), mode="r", pivoting=True)
    count = int((np.abs(triangle.diagonal()) > least).sum())
    return torch.from_numpy(order[:count]).long().to(matrix.device)


def _row_pivots(block: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that partial pivoting takes, and L, whose entries are at most 1, in block = L U."""
    packed, swaps, _ = torch.linalg.lu_factor_ex(block)
    order = np.arange(len(block))
    for row, other in enumerate(swaps.tolist()):
        order[[row, other - 1]] = order[[other - 1, row]]
    lower = packed[:, : len(swaps)].tril_(-1)
    lower.diagonal().fill_(1)
    rows = torch.from_numpy(order).to(block.device)
    return rows[: len(swaps)], torch.empty_like(lower).index_copy_(0, rows, lower)


def _factors(left: Tensor, right: Tensor) -> Factors:
    """The SVD of left rightᵀ."""
    (left, first), (right, second) = torch.linalg.qr(left), torch.linalg.qr(right)
    inner_left, values, inner_right = torch.linalg.svd(first @ second.T, full_matrices=False)
    return Factors(left @ inner_left, values, right @ inner_right.T)


def _extension(basis: Tensor, new: Tensor) -> Tensor:
    """Orthonormal columns, orthogonal to `basis`, which together with it span `new`."""
    for _ in range(2):
        new = torch.linalg.qr(new - basis @ (basis.T @ new)).Q
    if float((basis.T @ new).norm()) > 1e-13:  # `new` held nothing new, not even rounding.
        return torch.linalg.qr(torch.cat([basis, new], dim=1)).Q[:, basis.shape[1] :]
    return new


def randomized_factors(
    times: Map,
    transposed_times: Map,
    like: Tensor,
    width: int,
    *,
    rank: int | None,
    tol: float,
    max_rank: int,
) -> Factors | None:
    """The leading singular triples of an (n, width) matrix that is known by its products.

    A randomized sketch grows until what it leaves is below `tol` relative to the largest singular
    value, or until the `rank` leading vectors have settled. Without a rank, the result is None if
    `max_rank` columns are too few.

    Args:
        like: Any tensor with n rows, in the matrix's dtype and on its device.
    """
    random, full = Random(11, like.device), min(len(like), width)
    basis, images = like.new_empty(len(like), 0), like.new_empty(width, 0)
    block = _BLOCK // 2 if rank is None else rank + 10
    with progress("Sketch") as bar:
        while (room := min(max_rank, full) - basis.shape[1]) > 0:
            new = _extension(basis, times(random.normal(width, min(block, room))))
            basis = torch.cat([basis, new], 1)
            images = torch.cat([images, transposed_times(new)], 1)
            values = torch.linalg.svdvals(images)
            floor = tol * values[0]
            if rank is not None:
                floor = floor.maximum(_GAP * values[min(rank, len(values)) - 1])
            # A sketch understates its last singular values, so several must be small.
            if basis.shape[1] == full or (len(values) > 8 and values[-8] <= floor):
                return _factors(basis, images)
            block = max(_BLOCK // 2, basis.shape[1] // 3)
            bar.update(new.shape[1])
    if rank is None:
        return None
    for _ in range(_POWER_STEPS):  # The singular values fall slowly.
        basis = torch.linalg.qr(times(torch.linalg.qr(images).Q)).Q
        images = transposed_times(basis)
    return _factors(basis, images)


@torch.no_grad()
def kriging_factors(
    covariance: Covariance,
    x: Tensor,
    nodes: Tensor,
    solver: Solver,
    *,
    rank: int | None = None,
    tol: float = 1e-9,
    method: str = "auto",
    memory: float | None = None,
) -> Factors:
    """The truncated SVD of Σ⁻¹ k(x, nodes).

    Args:
        solver: Applies Σ⁻¹.
        rank: Keep exactly so many vectors, at most n. Past the matrix's own rank they are
            arbitrary, with singular values of zero.
        tol: Without a rank, keep the singular values above this share of the largest.
        method: "cross" factors k(x, nodes) and solves once for each of its columns. "randomized"
            needs only products. "auto" tries the first while it takes few columns.
    """
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; pass one of {METHODS}.")
    column_bytes, full = 8 * _WORK_ARRAYS * (len(x) + len(nodes)), min(len(x), len(nodes))
    remedy = "Lower the rank, or raise memory=."
    require_memory(
        column_bytes * ((rank or 0) + 20), "A sketch of this size", remedy, memory, x.device
    )
    fits = min(full, int(memory_budget(memory, x.device) / column_bytes))

    def solve(rhs: Tensor) -> Tensor:
        solution, error = solver.approximate(rhs, _SOLVE_TOL if rank else tol / 100)
        reached = float(error.norm() / (solution * rhs).sum().clamp_min(1e-300).sqrt())
        if rank is None and reached > tol:  # With a rank no accuracy is promised: any Q is safe.
            raise ToleranceError(
                f"tol={tol:g} cannot be met: the solves reached a relative error of "
                f"{reached:.2g}. Pass a larger tol or a rank, or raise the noise variance."
            )
        return solution

    factors = None
    if method != "randomized":
        cheap = min(_USUAL_CROSS_RANK, _CHEAP_SOLVES_SECONDS / solver.seconds)
        worthwhile = max(4 * rank + 80, cheap) if rank else _USUAL_CROSS_RANK
        limit = fits if method == "cross" else int(min(fits, worthwhile))
        if (cross := cross_approximation(covariance, x, nodes, max_rank=limit)) is not None:
            lengths = cross[1].norm(dim=0)  # Weights each solve by how much it matters.
            left, right = cross[0].mul_(lengths), cross[1] / lengths
            factors = _factors(solve(left) if left.numel() else left, right)
    if factors is None and method != "cross":
        forward, backward = (
            plan_product(covariance, a, b, tol=1e-13, columns=_BLOCK, calls=4, memory=memory)
            for a, b in ((x, nodes), (nodes, x))
        )
        factors = randomized_factors(
            lambda columns: solve(forward(columns)),
            lambda columns: backward(solve(columns)),
            x,
            len(nodes),
            rank=rank,
            tol=tol if rank is None else _SOLVE_TOL,
            max_rank=fits if rank is None else min(fits, 2 * rank + 20),
        )
    if factors is None:
        raise MemoryError(
            f"The sketch needs more than {fits} columns, which is all that the memory budget "
            "holds. Pass a rank, with method='auto' or 'randomized', or raise tol or memory=."
        )
    if rank is None:
        rank = max(1, int((factors.values > tol * factors.values[:1]).sum()))
    return _resized(factors, rank)


def _resized(factors: Factors, rank: int) -> Factors:
    """Exactly `rank` triples: the leading ones, padded if need be with singular values of zero."""
    left, values, right = (part[..., :rank].contiguous() for part in factors)
    missing = rank - len(values)
    if missing == 0:
        return Factors(left, values, right)
    more = _extension(left, Random(12, left.device).normal(len(left), missing))
    values, right = (torch.nn.functional.pad(part, (0, missing)) for part in (values, right))
    return Factors(torch.cat([left, more], dim=1), values, right)
