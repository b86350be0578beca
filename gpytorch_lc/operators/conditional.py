"""The posterior covariance as a LinearOperator."""

import math
from typing import Any, Protocol

import torch
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from ..errors import ToleranceError
from ..numerics.runtime.memory import memory_budget, require_memory, row_blocks
from .indexing import IndexedOnDevice

_BYTES_PER_ENTRY, _ALWAYS_FITS = 24, 2**24


class CovarianceSource(Protocol):
    """A covariance function of float64 points (..., m, d), on any device."""

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor: ...

    def variance(self, x: Tensor) -> Tensor: ...


class SharedRows(Protocol):
    """Declares the first `count` points of all batch members equal. They are read as constants."""

    count: int

    def noted(self, value: Tensor, first_row: int | None) -> Tensor:
        """The value to use for a result that was computed with the shared points as constants.

        It is the mean if `first_row` is None, and otherwise the covariance from that row on.
        """


def is_too_large(shape: torch.Size, device: torch.device) -> bool:
    """Whether a dense covariance of this shape is over the memory budget."""
    entries = shape.numel()
    return entries > _ALWAYS_FITS and _BYTES_PER_ENTRY * entries > memory_budget(device=device)


def require_room(shape: torch.Size, device: torch.device) -> None:
    if is_too_large(shape, device):
        most = math.isqrt(int(memory_budget(device=device)) // _BYTES_PER_ENTRY)
        require_memory(
            _BYTES_PER_ENTRY * shape.numel(),
            f"A joint covariance of shape {tuple(shape)}",
            f"That holds one of {most:,} points. Use predict for variances, or sample_paths for "
            "joint samples of a large map.",
            device=device,
        )


def semidefinite_cholesky(matrix: Tensor, tol: float) -> Tensor:
    """A triangular root of a covariance that may be singular, as it is at repeated points.

    Pivots that are mostly rounding would make later solves with the root noisy. So where the matrix
    is that close to singular, each variance is raised by a share that moves a sample by far less
    than `tol` sds, and then by the least that helps. Past the tolerance on covariances, it raises.
    """
    variances = matrix.detach().diagonal(dim1=-2, dim2=-1)
    largest = variances.amax(-1, keepdim=True).clamp_min(1e-300)
    scales = variances.maximum(1e-4 * largest).diag_embed()
    share, least = torch.zeros_like(largest).unsqueeze(-1), min(max(tol**2 / 100, 1e-15), 1e-8)
    while True:
        factor, info = torch.linalg.cholesky_ex(matrix + share * scales)
        pivots = factor.detach().diagonal(dim1=-2, dim2=-1).square()
        failed = (info > 0) | (pivots < least / 100 * variances).any(-1)
        if not bool(failed.any()):
            return factor
        share = torch.where(failed[..., None, None], (10 * share).clamp_min(least), share)
        if float(share.max()) > max(tol, 1e-9):
            raise ToleranceError(
                f"The joint covariance is not positive semi-definite to tol={tol:g}, because "
                "rounding swamps variances this small. Raise the noise variance or tol."
            )


class _ExactFactorizations(IndexedOnDevice):
    """Replaces the defaults, which add absolute jitter or cut the rank to 100 without saying so."""

    tol: float

    def _dense64(self) -> Tensor:
        return self.to_dense().double()

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        factor = semidefinite_cholesky(self._dense64(), self.tol).to(self.dtype)
        return TriangularLinearOperator(factor.mT if upper else factor, upper=upper)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if method not in (None, "cholesky"):
            return super().root_decomposition(method=method)
        return CholLinearOperator(self.cholesky())

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self.root_decomposition().solve(right_tensor, left_tensor)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        return self.root_decomposition().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)


class DenseCovarianceOperator(_ExactFactorizations, DenseLinearOperator):
    """A covariance that is already a tensor, with the same factorizations as the lazy one."""

    def __init__(self, tsr: Tensor, tol: float = 1e-6) -> None:
        LinearOperator.__init__(self, tsr, tol=tol)
        self.tensor, self.tol = tsr, tol

    def _check_args(self, tsr: Tensor, tol: float) -> str | None:
        return DenseLinearOperator._check_args(self, tsr)


class ConditionalCovarianceOperator(_ExactFactorizations):
    """Cov(f(x1), f(x2) | Qᵀy), computed only where it is read, and differentiable in the points.

    The points stay in float64 whatever `answer_dtype` is. Both have the operator's batch shape.
    If x2 is x1, it may have `shared` points. The rows below them then cost those points' work once,
    not once for each member.
    """

    def __init__(
        self,
        x1: Tensor,
        x2: Tensor,
        source: CovarianceSource,
        tol: float,
        answer_dtype: torch.dtype = torch.float64,
        shared: SharedRows | None = None,
    ) -> None:
        super().__init__(x1, x2, source=source, tol=tol, answer_dtype=answer_dtype, shared=shared)
        self.x1, self.x2, self.source, self.tol = x1, x2, source, tol
        self.answer_dtype, self.shared = answer_dtype, shared

    def _mapped(self, change: Any, **options: Any) -> "ConditionalCovarianceOperator":
        """The operator with `change` applied to x1 and x2, which stay one object if they were."""
        x1 = change(self.x1)
        x2 = x1 if self.x2 is self.x1 else change(self.x2)
        shared = self.shared if x1.numel() == self.x1.numel() else None
        return ConditionalCovarianceOperator(x1, x2, **self._kwargs | {"shared": shared} | options)

    @property
    def dtype(self) -> torch.dtype:
        return self.answer_dtype

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self._mapped(lambda x: x, answer_dtype=dtype)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        like = self.x1.new_empty(0, dtype=self.dtype).to(*args, **kwargs)
        return self._mapped(lambda x: x.to(like.device), answer_dtype=like.dtype)

    def _size(self) -> torch.Size:
        return torch.Size([*self.x1.shape[:-1], self.x2.shape[-2]])

    def _transpose_nonbatch(self) -> LinearOperator:
        return ConditionalCovarianceOperator(self.x2, self.x1, **self._kwargs)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._mapped(lambda x: x.expand(*batch_shape, -1, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._mapped(lambda x: x.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._mapped(lambda x: x.permute(*dims, -2, -1), shared=None)

    def _dense64(self) -> Tensor:
        require_room(self.shape, self.device)
        if self.shape[-2:] == (1, 1):
            return self._pairs(self.x1, self.x2).unsqueeze(-1)
        return self.source.joint(self.x1, self.x2)

    def to_dense(self) -> Tensor:
        return self._dense64().to(self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = (rhs[:, None] if rhs.ndim == 1 else rhs).double()
        blocks = list(row_blocks(self.shape[-2], self.x2[..., 0].numel(), 2**24))
        parts = [self.x1] if len(blocks) <= 1 else [self.x1[..., rows, :] for rows in blocks]
        product = torch.cat([self.source.joint(x, self.x2) @ columns for x in parts], dim=-2)
        return (product[..., 0] if rhs.ndim == 1 else product).to(rhs.dtype)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # Plain autograd also reaches the observations of an update, which are not arguments here.
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    def _pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        if x1 is x2 or (not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2)):
            return self.source.variance(x1)
        return self.source.joint(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]

    def _diagonal(self) -> Tensor:
        return self._pairs(self.x1, self.x2).to(self.dtype)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        x1, x2 = self.x1[(*batch_indices, row_index)], self.x2[(*batch_indices, col_index)]
        return self._pairs(*torch.broadcast_tensors(x1, x2)).to(self.dtype)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        selected = self._mapped(lambda x: x[(*batch_indices, ...)])
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return selected._mapped(lambda x: x[..., row_index, :], shared=None)
        if self.x2 is self.x1 and isinstance(row_index, slice) and isinstance(col_index, slice):
            every = range(self.shape[-1])
            rows = every[row_index]
            to_the_end = len(rows) > 0 and rows == every[rows.start :] and every[col_index] == every
            in_order = all(isinstance(index, slice | int) for index in batch_indices)
            shared = selected.shared if to_the_end and in_order else None
            if shared is not None and 0 < rows.start <= shared.count:
                values = selected._rows_from(rows.start).to(self.dtype)
                return DenseLinearOperator(shared.noted(values, rows.start))
        x1, x2 = selected.x1[..., row_index, :], selected.x2[..., col_index, :]
        return ConditionalCovarianceOperator(x1, x2, **self._kwargs | {"shared": None})

    def _rows_from(self, start: int) -> Tensor:
        """The covariance's rows from `start` on, for batch members that share the earlier points.

        The members are taken in groups, each by one joint covariance with the shared points.
        """
        points = self.x1.reshape(-1, *self.x1.shape[-2:])
        common, own, parts = points[0, :start].detach(), points[:, start:], []
        for members in row_blocks(len(own), own.shape[1], max(start, 256)):
            together = torch.cat([common, own[members].flatten(0, 1)])
            shape = own[members].shape[:2]
            rows = self.source.joint(together, together)[start:].unflatten(0, shape)
            blocks = rows[..., start:].unflatten(-1, shape).diagonal(dim1=0, dim2=2).movedim(-1, 0)
            parts.append(torch.cat([rows[..., :start], blocks], dim=-1))
        return torch.cat(parts).reshape(*self.batch_shape, own.shape[1], -1)
