"""What the operators that hold a finished approximation of Σ share."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..inputs import as_tensor, require_finite
from ..numerics.runtime.memory import require_memory, row_blocks
from .indexing import IndexedOnDevice

Map = Callable[[Tensor], Tensor]


class SnapshotOperator(IndexedOnDevice):
    """A fixed symmetric matrix, differentiable in what it is applied to and in nothing else.

    `like` is an (n, 0) tensor that carries the size, the dtype and the device. Subclasses act on
    float64 (n, k) columns through `parts`, which rebuilding the operator leaves alone.
    """

    def __init__(self, like: Tensor, *, parts: Any) -> None:
        super().__init__(like, parts=parts)
        self.like, self.parts = like, parts

    def _times(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def _inverse_times(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def _logdet(self) -> float:
        raise NotImplementedError

    def _size(self) -> torch.Size:
        return torch.Size((len(self.like), len(self.like)))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _apply(self, forward: Map, backward: Map, rhs: Any) -> Tensor:
        rhs, count = as_tensor(rhs, "the right-hand side", self.device), len(self.like)
        if rhs.shape != (count,) and rhs.shape[-2:-1] != (count,):
            raise ValueError(
                f"the right-hand side has shape {tuple(rhs.shape)}; give it {count} rows."
            )
        require_finite(rhs, "the right-hand side")
        dtype, axis = torch.promote_types(rhs.dtype, self.dtype), max(rhs.ndim - 2, 0)
        if not rhs.numel():
            return rhs.to(dtype)
        moved = rhs.double().movedim(axis, 0)
        result = _Linear.apply(forward, backward, moved.reshape(count, -1))
        return result.reshape(moved.shape).movedim(0, axis).to(dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._apply(self._times, self._times, rhs)

    def _bilinear_derivative(self, left: Tensor, right: Tensor) -> tuple[None]:
        return (None,)

    def matmul(self, other: Any) -> Tensor | LinearOperator:
        return super().matmul(other) if isinstance(other, LinearOperator) else self._matmul(other)

    # The base class would make a dense matrix for these under BoTorch's settings.

    def solve(self, right_tensor: Any, left_tensor: Tensor | None = None) -> Tensor:
        """A⁻¹ right_tensor, multiplied from the left by left_tensor if one is given."""
        solution = self._apply(self._inverse_times, self._inverse_times, right_tensor)
        return solution if left_tensor is None else left_tensor.to(solution) @ solution

    def inv_quad(self, inv_quad_rhs: Any, reduce_inv_quad: bool = True) -> Tensor:
        terms = self.solve(inv_quad_rhs) * as_tensor(inv_quad_rhs, "inv_quad_rhs", self.device)
        forms = (terms[:, None] if terms.ndim == 1 else terms).sum(-2)
        return forms.sum(-1) if reduce_inv_quad else forms

    def inv_quad_logdet(
        self, inv_quad_rhs: Any = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        determinant = self.like.new_tensor(self._logdet() if logdet else 0.0)
        if inv_quad_rhs is None:
            return self.like.new_empty(0), determinant
        return self.inv_quad(inv_quad_rhs, reduce_inv_quad), determinant

    def _get_indices(self, row_index: Tensor, col_index: Tensor) -> Tensor:
        count = len(self.like)
        rows, columns = torch.broadcast_tensors(row_index, col_index % count)
        needed, place = columns.unique(return_inverse=True)
        values = self.like.new_empty(rows.shape)
        for part in row_blocks(len(needed), count, 2**22):
            units = torch.arange(count, device=self.device)[:, None] == needed[part]
            inside = (place >= part.start) & (place < part.stop)
            values[inside] = self._matmul(units)[rows[inside], place[inside] - part.start]
        return values

    def to_dense(self) -> Tensor:
        """The matrix itself, refused if it would pass the memory budget."""
        count = len(self.like)
        require_memory(
            40 * count**2,
            f"A dense matrix of order {count}",
            "Use @ and solve.",
            device=self.device,
        )
        return self._matmul(torch.eye(count, dtype=self.dtype, device=self.device))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.repeat(1, 1, 1)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Map, backward: Map, columns: Tensor) -> Tensor:
        ctx.maps = backward, forward
        return forward(columns.detach())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _Linear.apply(*ctx.maps, grad)
