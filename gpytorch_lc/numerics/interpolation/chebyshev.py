"""Tensor-product Chebyshev interpolation on boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..runtime.memory import row_blocks


def nodes(size: int, like: Tensor) -> Tensor:
    """The roots of T_size, on [−1, 1]."""
    steps = torch.arange(size, dtype=like.dtype, device=like.device) + 0.5
    return (steps * (math.pi / size)).cos()


def analysis_matrix(size: int, like: Tensor) -> Tensor:
    """Maps values at the nodes to coefficients. Small ones are shared, so never write to it."""
    return (_cached_analysis if size <= 64 else _analysis)(size, like.device)


@torch.inference_mode(False)
def _analysis(size: int, device: torch.device) -> Tensor:
    degree = torch.arange(size, device=device)
    # Reducing the angle in integers keeps the cosines exact to rounding at any degree.
    steps = torch.outer(degree, 2 * degree + 1) % (4 * size)
    matrix = (steps.double() * (math.pi / (2 * size))).cos() * (2 / size)
    matrix[0] /= 2
    return matrix


_cached_analysis = cache(_analysis)


def along_axes(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one matrix to each of the leading axes."""
    for axis, matrix in enumerate(matrices):
        values = torch.tensordot(matrix, values, dims=([1], [axis])).movedim(0, axis)
    return values


class _Polynomials(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, t: Tensor, size: int) -> Tensor:
        if t.numel() < 2048 or size < 3:
            degree = torch.arange(size, dtype=t.dtype, device=t.device)
            values = (degree.reshape(-1, *[1] * t.ndim) * t.clamp(-1, 1).acos()).cos_()
        else:
            values, twice = t.new_empty(size, *t.shape), 2 * t
            rows = values.unbind(0)
            rows[0].fill_(1)
            rows[1].copy_(t)
            for k in range(2, size):
                torch.mul(twice, rows[k - 1], out=rows[k]).sub_(rows[k - 2])
        ctx.save_for_backward(values)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        # T_k' = 2k (T_{k−1} + T_{k−3} + ...), with T_0 halved. This holds at the ends too.
        (values,) = ctx.saved_tensors
        degree = torch.arange(len(values), device=grad.device)
        matrix = (((degree[:, None] - degree) & 1) * (2 * degree[:, None])).tril().to(grad.dtype)
        matrix[:, 0] /= 2
        return (torch.tensordot(matrix, values, dims=1) * grad).sum(0), None


def polynomials(t: Tensor, size: int) -> Tensor:
    """T_0(t), ..., T_{size−1}(t) along a new first axis, differentiable in t."""
    return _Polynomials.apply(t, size)


def outer_rows(factors: Sequence[Tensor]) -> Tensor:
    """Column-wise Kronecker product of (p_i, m) matrices."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product.unsqueeze(1) * factor).flatten(0, 1)
    return product


def to_unit(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return (x - (lower + upper) / 2) * (2 / (upper - lower))


def axis_nodes(lower: Tensor, upper: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    center, half = (lower + upper) / 2, (upper - lower) / 2
    return [center[axis] + half[axis] * nodes(size, lower) for axis, size in enumerate(sizes)]


def grid(lower: Tensor, upper: Tensor, sizes: Sequence[int]) -> Tensor:
    """The (∏ sizes, d) nodes of a box, in the order that `Table.from_values` expects."""
    return torch.cartesian_prod(*axis_nodes(lower, upper, sizes)).reshape(-1, len(sizes))


@dataclass(frozen=True, eq=False)
class Table:
    """r functions on a box, as coefficients of shape (p_1, ..., p_d, r)."""

    lower: Tensor
    upper: Tensor
    coefficients: Tensor

    @staticmethod
    def from_values(lower: Tensor, upper: Tensor, sizes: Sequence[int], values: Tensor) -> "Table":
        matrices = [analysis_matrix(size, values) for size in sizes]
        return Table(lower, upper, along_axes(values.reshape(*sizes, -1), matrices).contiguous())

    def trimmed(self, negligible: float | Tensor) -> "Table":
        """Without the last degrees on each axis whose coefficients are all negligible."""
        coefficients = self.coefficients
        for axis in range(coefficients.ndim - 1):
            matters = (coefficients.abs() > negligible).movedim(axis, 0).flatten(1).any(1)
            size = 1 + int(matters.nonzero().max()) if bool(matters.any()) else 1
            coefficients = coefficients.narrow(axis, 0, size)
        return Table(
            self.lower, self.upper, coefficients.clone(memory_format=torch.contiguous_format)
        )

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) points inside the box give (m, r), differentiable in x."""
        *sizes, count = self.coefficients.shape
        width = max(math.prod(sizes[1:]) * min(count, sizes[0]), sum(sizes))
        t = to_unit(x, self.lower, self.upper).T.contiguous()
        parts = [self._evaluate(t[:, rows]) for rows in row_blocks(len(x), width, 2**19)]
        return parts[0] if len(parts) == 1 else torch.cat([x.new_empty(0, count), *parts])

    def _evaluate(self, t: Tensor) -> Tensor:
        *sizes, count = self.coefficients.shape
        values = polynomials(t, max(sizes))
        bases = [values[:size, axis] for axis, size in enumerate(sizes)]
        if count >= sizes[0]:
            return outer_rows(bases).T @ self.coefficients.reshape(-1, count)
        partial = self.coefficients.reshape(sizes[0], -1).T @ bases[0]
        for basis in bases[1:]:
            partial = partial.reshape(len(basis), -1, t.shape[1])
            terms = partial * basis[:, None] if t.requires_grad else partial.mul_(basis[:, None])
            partial = terms.sum(0)
        return partial.T
