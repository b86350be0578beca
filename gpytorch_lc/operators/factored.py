"""Approximations of Σ = K + noise that are held as a triangular factor of their inverse."""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator, RootLinearOperator
from torch import Tensor

from ..inputs import answer_dtype, as_count, as_noise, as_points, as_tensor, require_finite
from ..kernels.structure import read_kernel
from ..numerics.geometry.ordering import earlier_neighbors, leveled_order, maximin_order
from ..numerics.priors.covariance import Covariance
from ..numerics.priors.metric import metric_coordinates
from ..numerics.runtime.memory import require_memory, row_blocks
from ..numerics.sparse.afn import NystromTriangle
from ..numerics.sparse.entries import DenseEntries, Entries, KernelEntries
from ..numerics.sparse.factor import SparseTriangle, inverse_factor
from ..numerics.sparse.patterns import (
    conditional_pattern,
    correlated_neighbors,
    correlation_order,
    shared_neighbors,
)
from .approximation import SnapshotOperator


def read_problem(kernel: Any, x: Any, noise: Any) -> tuple[Covariance, Tensor, Tensor, Tensor]:
    """Snapshots of the kernel, the points and the noise, and the `like` of a SnapshotOperator."""
    given = as_tensor(x, "x")
    points = as_points(given).detach()
    like = points.new_empty(len(points), 0, dtype=answer_dtype(given))
    noise = as_noise(noise, len(points), points.device).detach()
    return read_kernel(kernel, points).frozen(), points, noise, like


def require_choice(value: Any, name: str, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; pass {' or '.join(map(repr, choices))}.")


@torch.no_grad()
def sparse_cholesky(
    kernel: Any,
    x: Any = None,
    *,
    noise: Any = 0.0,
    neighbors: int = 30,
    pattern: str = "nearest",
    group: int = 1,
    candidates: int | None = None,
) -> "SparseCholeskyOperator":
    """An approximation of Σ = K(x, x) + noise whose inverse has a sparse Cholesky factor.

    The points are put in maximin order, and each is conditioned on a few earlier ones. Of all
    factors with that pattern, this one has the least KL divergence from N(0, Σ). It takes
    O(n neighbors³) time to build and O(n neighbors) to use, and is exact with n − 1 neighbours.

    Args:
        kernel: A GPyTorch kernel, or an (n, n) positive definite matrix in place of K.
        x: The points, (n, d) or (n,). Leave it out with a matrix: correlation then serves as
            nearness.
        noise: A variance to add to the diagonal: one number, or one for each point.
        neighbors: The most off-diagonal entries in a row of the factor.
        pattern: "nearest", or "conditional" for greedy selection, which is slower to build and
            more accurate at the same number of entries.
        group: Aggregate this many nearby points, so that they share their earlier points and one
            small factorisation. It is less accurate, and faster for many neighbours.
        candidates: How many of the nearest earlier points the conditional pattern chooses from;
            by default three times `neighbors`.

    Returns:
        A `LinearOperator` whose `@`, `solve`, `logdet` and samples are exact for the approximation
        and never make a dense matrix. It is a snapshot: no gradient reaches the kernel.

    Raises:
        ToleranceError: If Σ is singular in float64, as with repeated points and no noise.
    """
    require_choice(pattern, "pattern", "nearest", "conditional")
    neighbors, group = as_count(neighbors, "neighbors", 0), as_count(group, "group")
    if group > neighbors + 1:
        raise ValueError(f"group is {group}; pass at most neighbors + 1 = {neighbors + 1}.")
    listed = 3 * neighbors if candidates is None else as_count(candidates, "candidates", neighbors)
    if isinstance(kernel, Kernel) and x is None:
        raise ValueError("x is missing; pass the points, or a matrix in place of the kernel.")
    if x is None:
        matrix, like = _read_matrix(kernel, noise)
    else:
        covariance, x, noise, like = read_problem(kernel, x, noise)
    count = len(like)
    kept = min(neighbors - group + 1, count - 1)
    listed = min(listed, count - 1) if pattern == "conditional" else kept
    searched = min(listed + group - 1, count - 1)
    require_memory(
        count * (8 * searched + 20 * (kept + group)) + 2048 * (listed + group) ** 2,
        f"A factor of {count} rows with {neighbors} neighbours",
        "Lower neighbors or candidates.",
    )
    entries: Entries
    if x is None:
        order = correlation_order(matrix)
        entries, near = DenseEntries(matrix, order), correlated_neighbors(matrix, order, searched)
    else:
        points = metric_coordinates(covariance, x)
        order = maximin_order(points)[0] if group == 1 else leveled_order(points, 2.0)
        entries = KernelEntries(covariance, x[order], noise.expand(count)[order])
        near = earlier_neighbors(points[order], searched)
    shared = shared_neighbors(near, group, listed)
    if listed > kept:
        shared = conditional_pattern(entries, shared, group, kept)
    triangle = inverse_factor(entries, shared, group=group)
    return SparseCholeskyOperator(like, parts=OrderedFactor(triangle, order, order.argsort()))


def _read_matrix(value: Any, noise: Any) -> tuple[Tensor, Tensor]:
    if isinstance(value, LinearOperator):
        remedy = "Pass the kernel and its points instead."
        require_memory(
            16 * value.shape.numel(), "The operator as a dense matrix", remedy, device=value.device
        )
        value = value.to_dense()
    given = as_tensor(value, "kernel")
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not len(given):
        raise ValueError(
            f"kernel has shape {tuple(given.shape)}; pass a GPyTorch kernel with x, or an (n, n) "
            "matrix."
        )
    require_finite(given, "kernel")
    matrix = given.to(torch.float64, copy=True)
    matrix.diagonal().add_(as_noise(noise, len(matrix), matrix.device))
    scale = matrix.diagonal().rsqrt()
    if not bool(scale.isfinite().all()):
        raise ValueError("kernel has a diagonal entry of zero or less; pass a definite matrix.")
    for rows in row_blocks(len(matrix), len(matrix)):
        asymmetry = (matrix[rows] - matrix[:, rows].T) * scale[rows].outer(scale)
        if float(asymmetry.abs().max()) > 1e-5:
            raise ValueError("kernel is not symmetric; pass a positive definite matrix.")
    return matrix, given.new_empty(len(given), 0, dtype=answer_dtype(given))


@dataclass(frozen=True, eq=False)
class OrderedFactor:
    """W = triangle · permutation, which whitens: the approximation is (WᵀW)⁻¹."""

    triangle: SparseTriangle | NystromTriangle
    order: Tensor
    restore: Tensor

    def act(self, columns: Tensor, *, inverse: bool, transposed: bool) -> Tensor:
        method = self.triangle.solve if inverse else self.triangle.matmul
        placed = columns.to(self.order.device)
        if inverse == transposed:
            return method(placed[self.order], transposed=transposed).to(columns.device)
        return method(placed, transposed=transposed)[self.restore].to(columns.device)


class FactoredOperator(SnapshotOperator):
    """(WᵀW)⁻¹, for a factor W that is triangular in the order `order` of the points."""

    parts: OrderedFactor

    @property
    def order(self) -> Tensor:
        """(n,) rows of x, in the order in which they are conditioned."""
        return self.parts.order.clone()

    def _times(self, columns: Tensor) -> Tensor:
        half = self.parts.act(columns, inverse=True, transposed=True)
        return self.parts.act(half, inverse=True, transposed=False)

    def _inverse_times(self, columns: Tensor) -> Tensor:
        half = self.parts.act(columns, inverse=False, transposed=False)
        return self.parts.act(half, inverse=False, transposed=True)

    def _logdet(self) -> float:
        return -2 * self.parts.triangle.logdet()

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return RootLinearOperator(_Root(self.like, parts=(self.parts, True, False)))

    def root_inv_decomposition(self, *args: Any, **options: Any) -> LinearOperator:
        return RootLinearOperator(_Root(self.like, parts=(self.parts, False, True)))


class SparseCholeskyOperator(FactoredOperator):
    """What `sparse_cholesky` returns."""

    @property
    def factor(self) -> Tensor:
        """The sparse lower triangular B with Σ[order][:, order]⁻¹ ≈ BᵀB, as a COO tensor."""
        assert isinstance(self.parts.triangle, SparseTriangle)
        where, values = (t.to(self.device) for t in self.parts.triangle.entries())
        options = {"device": self.device, "check_invariants": True}
        return torch.sparse_coo_tensor(where, values, self.shape, **options).coalesce()


class _Root(SnapshotOperator):
    """W, its inverse or a transpose: `parts` is (factor, inverse, transposed)."""

    def _times(self, columns: Tensor) -> Tensor:
        factor, inverse, transposed = self.parts
        return factor.act(columns, inverse=inverse, transposed=transposed)

    def _transpose_nonbatch(self) -> "_Root":
        return _Root(self.like, parts=(*self.parts[:2], not self.parts[2]))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._apply(self._times, self._transpose_nonbatch()._times, rhs)
