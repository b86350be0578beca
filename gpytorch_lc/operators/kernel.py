"""A kernel matrix that is never stored, with fast products and solves to a tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..columns import column_names
from ..inputs import (
    answer_dtype,
    as_noise,
    as_points,
    as_positive,
    as_tensor,
    as_tolerance,
    require_finite,
)
from ..kernels.structure import read_kernel
from ..numerics.likelihoods.determinant import log_determinant
from ..numerics.priors.covariance import Covariance
from ..numerics.products.derivatives import bilinear_gradients
from ..numerics.products.planning import BACKENDS
from ..numerics.products.point_gradients import point_gradients
from ..numerics.runtime.memory import require_memory
from .indexing import IndexedOnDevice
from .kernel_plan import KernelPlan

Index = slice | Tensor


def kernel_operator(
    kernel: Any,
    x1: Any,
    x2: Any = None,
    *,
    noise: Any = None,
    tol: float = 1e-9,
    backend: str = "auto",
    memory: float | None = None,
) -> "KernelOperator":
    """K(x1, x2) + noise as a `LinearOperator` that never stores the matrix.

    Products and solves take near-linear time for RBF and Matérn kernels in 1 to 3 dimensions,
    whatever GPyTorch's settings are. They are computed in float64, and are differentiable in the
    right-hand side, the kernel's parameters, the noise and the points.

    Args:
        kernel: Any single-output GPyTorch kernel. Make a new operator after it has changed.
        x1: The rows' points, (n, d) or (n,). The operator has their floating dtype and device.
        x2: The columns' points, (m, d); by default x1.
        noise: A variance to add to the diagonal: one number, or one for each point.
        tol: For a product, the relative 2-norm error on a random vector. For a solve, each
            column's relative residual; a solve that misses it raises `ToleranceError`.
        backend: The method for products, or "auto" for the one estimated to be cheapest.
        memory: The bytes that a plan or a preconditioner may take.
    """
    given = as_tensor(x1, "x1")
    rows = columns = as_points(given, "x1")
    if x2 is not None:
        x2 = as_tensor(x2, "x2", columns=column_names(x1))
        columns = as_points(x2, "x2", dim=rows.shape[1], device=rows.device)
    symmetric = x2 is None or torch.equal(rows, columns)
    if noise is not None and not symmetric:
        raise ValueError("noise lies on the diagonal of K(x1, x1); leave out either x2 or noise.")
    if backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r}; choose one of {', '.join(BACKENDS)}.")
    covariance = read_kernel(kernel, rows)
    template = covariance.with_tensors([tensor.detach() for tensor in covariance.tensors()])
    memory = None if memory is None else as_positive(memory, "memory")
    return KernelOperator(
        rows,
        columns,
        rows.new_ones((), dtype=answer_dtype(given)),
        rows.new_zeros(()) if noise is None else as_noise(noise, len(rows), rows.device),
        *covariance.tensors(),
        plan=KernelPlan(template, symmetric, as_tolerance(tol), backend, memory),
    )


class KernelOperator(IndexedOnDevice):
    """scale · (K(x1, x2) + noise). Make one with `kernel_operator`.

    `scale` carries the dtype. All members of a `batch` are the same matrix.
    """

    def __init__(
        self,
        x1: Tensor,
        x2: Tensor,
        scale: Tensor,
        noise: Tensor,
        *hyperparameters: Tensor,
        plan: KernelPlan,
        batch: tuple[int, ...] = (),
    ) -> None:
        super().__init__(x1, x2, scale, noise, *hyperparameters, plan=plan, batch=batch)
        self.x1, self.x2, self.scale, self.noise = x1, x2, scale, noise
        self.hyperparameters, self.plan, self.batch = hyperparameters, plan, batch

    @property
    def dtype(self) -> torch.dtype:
        return self.scale.dtype

    @property
    def backend(self) -> str:
        """The name of the method that computes products."""
        return self.plan.product(self.x1, self.x2, *self.hyperparameters).backend

    @property
    def iterations(self) -> int | None:
        """How many conjugate gradient iterations the last solve took; None before the first."""
        return getattr(self.plan.inverse.value, "iterations", None)

    def _with(self, **changes: Any) -> "KernelOperator":
        names = ("x1", "x2", "scale", "noise", "plan", "batch")
        *tensors, plan, batch = (changes.get(name, getattr(self, name)) for name in names)
        return KernelOperator(*tensors, *self.hyperparameters, plan=plan, batch=tuple(batch))

    def _covariance(self) -> Covariance:
        return self.plan.template.with_tensors([t.double() for t in self.hyperparameters])

    def _size(self) -> torch.Size:
        return torch.Size((*self.batch, len(self.x1), len(self.x2)))

    def _transpose_nonbatch(self) -> "KernelOperator":
        return self._with(x1=self.x2, x2=self.x1, plan=self.plan.transposed())

    def _expand_batch(self, batch_shape: torch.Size) -> "KernelOperator":
        return self._with(batch=batch_shape)

    def _unsqueeze_batch(self, dim: int) -> "KernelOperator":
        return self._with(batch=(*self.batch[:dim], 1, *self.batch[dim:]))

    def _permute_batch(self, *dims: int) -> "KernelOperator":
        return self._with(batch=[self.batch[dim] for dim in dims])

    # Products

    def matmul(self, other: Any) -> Tensor | LinearOperator:
        if isinstance(other, LinearOperator):
            return super().matmul(other)
        return self._on_columns(super().matmul, other)

    def _on_columns(self, apply: Callable[[Tensor], Tensor], rhs: Any) -> Tensor:
        rhs = self._checked(rhs, "the right-hand side")
        if rhs.ndim == 1:
            return self._on_columns(apply, rhs.unsqueeze(-1)).squeeze(-1)
        # The base class sums gradients wrongly over dimensions that it has to broadcast.
        return apply(rhs.expand(*torch.broadcast_shapes(self.batch, rhs.shape[:-2]), -1, -1))

    def _checked(self, rhs: Any, name: str) -> Tensor:
        rhs = as_tensor(rhs, name, self.device)
        if rhs.ndim == 0 or rhs.shape[-min(rhs.ndim, 2)] != len(self.x2):
            raise ValueError(
                f"{name} has shape {tuple(rhs.shape)}; pass one of shape ({len(self.x2)},) or "
                f"(..., {len(self.x2)}, k)."
            )
        require_finite(rhs, name)
        return rhs.to(torch.promote_types(rhs.dtype, self.dtype))

    @torch.no_grad()
    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = _as_columns(rhs)
        if columns.numel() and len(self.x1):
            result = self.plan.product(self.x1, self.x2, *self.hyperparameters)(columns)
        else:
            result = columns.new_zeros(len(self.x1), columns.shape[1])
        if self.plan.symmetric:
            result = result + self.noise.reshape(-1, 1) * columns
        return self._shaped_like(rhs, result * self.scale)

    def _shaped_like(self, rhs: Tensor, columns: Tensor) -> Tensor:
        """Undo `_as_columns`, and broadcast over the batch."""
        if rhs.ndim == 1:
            return columns[:, 0].to(rhs.dtype).expand(*self.batch, -1).contiguous()
        result = columns.reshape(len(columns), *rhs.shape[:-2], rhs.shape[-1]).movedim(0, -2)
        batch = torch.broadcast_shapes(self.batch, rhs.shape[:-2])
        return result.to(rhs.dtype).expand(*batch, -1, -1).contiguous()

    @torch.no_grad()
    def _bilinear_derivative(self, left: Tensor, right: Tensor) -> tuple[Tensor | None, ...]:
        if left.ndim > 2 or right.ndim > 2:
            batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
            left, right = left.expand(*batch, -1, -1), right.expand(*batch, -1, -1)
        left, right = _as_columns(left), _as_columns(right)
        tensors, scaled = self.representation(), left * self.scale
        gradients: list[Tensor | None] = [None] * len(tensors)
        covariance, x1, x2 = self._covariance(), self.x1.double(), self.x2.double()
        options = {"tol": self.plan.tol, **self.plan.options}
        if self.x1.requires_grad:
            gradients[0] = point_gradients(covariance, x1, x2, scaled, right, **options)
        if self.x2.requires_grad:
            gradients[1] = point_gradients(covariance, x2, x1, right, scaled, **options)
        if self.scale.requires_grad:
            unscaled = self._with(scale=left.new_ones(()), batch=())
            gradients[2] = (left * unscaled._matmul(right)).sum()
        if self.noise.requires_grad and self.plan.symmetric:
            gradients[3] = (scaled * right).sum(1).sum_to_size(self.noise.shape)
        if any(tensor.requires_grad for tensor in self.hyperparameters):
            sources = None if self.plan.symmetric else x2.detach()
            gradients[4:] = bilinear_gradients(
                covariance, x1.detach(), sources, scaled, right, **options
            )
        return tuple(
            gradient.to(tensor.dtype) if gradient is not None and tensor.requires_grad else None
            for gradient, tensor in zip(gradients, tensors, strict=True)
        )

    # Solves. The base class would go dense under BoTorch's settings, or use a loose tolerance.

    def _require_positive_definite(self) -> None:
        if not self.plan.symmetric or not self.scale > 0:
            raise ValueError(
                "Solves and determinants need a positive definite operator: K(x1, x1) + noise, "
                "times a positive number. Leave out x2, and index rows and columns alike."
            )

    def solve(self, right_tensor: Any, left_tensor: Any = None) -> Tensor:
        """left_tensor @ A⁻¹ @ right_tensor, with each column's relative residual at most `tol`."""
        tensors = self.representation()
        solution = self._on_columns(lambda rhs: _Solve.apply(self, rhs, *tensors), right_tensor)
        if left_tensor is None:
            return solution
        return as_tensor(left_tensor, "left_tensor", self.device).to(solution.dtype) @ solution

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if num_tridiag:
            return super()._solve(rhs, preconditioner, num_tridiag)
        self._require_positive_definite()
        solver = self.plan.solver(self.x1, self.noise, *self.hyperparameters)
        columns = _as_columns(rhs)
        solution = solver.solve(columns, self.plan.tol) if columns.numel() else columns
        return self._shaped_like(rhs, solution / self.scale.detach())

    def inv_quad(self, inv_quad_rhs: Any, reduce_inv_quad: bool = True) -> Tensor:
        rhs = self._checked(inv_quad_rhs, "inv_quad_rhs")
        rhs = rhs.unsqueeze(-1) if rhs.ndim == 1 else rhs
        # 2 bᵀα − αᵀAα has the right gradient at fixed α, so the backward pass needs no solve.
        with torch.no_grad():
            solution = self._solve(rhs.double())
        forms = (solution * (2 * rhs - self.matmul(solution))).sum(-2).to(rhs.dtype)
        return forms.sum(-1) if reduce_inv_quad else forms

    def inv_quad_logdet(
        self, inv_quad_rhs: Any = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        """As in linear_operator. docs/reference/operators.md gives the determinant's accuracy."""
        if inv_quad_rhs is None and not logdet:
            raise ValueError("Pass inv_quad_rhs, logdet=True, or both.")
        forms, determinant = self.scale.new_empty(0), self.scale.new_zeros(())
        if inv_quad_rhs is not None:
            forms = self.inv_quad(inv_quad_rhs, reduce_inv_quad)
        if logdet:
            self._require_positive_definite()
            x, noise = (self.x1.double() + self.x2) / 2, self.noise.double()
            matmul = self._with(scale=x.new_ones(()), batch=()).matmul
            unscaled = log_determinant(self._covariance(), x, noise, matmul, self.plan.memory)
            determinant = (unscaled + len(self.x1) * self.scale.double().log()).to(self.dtype)
        return forms, determinant.expand(self.batch)

    # Sums and multiples. The base class would wrap this operator and lose its solver.

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if other.ndim:
            return super()._mul_constant(other)
        return self._with(scale=(self.scale * other).to(self.dtype))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        fits = diag.shape in ((), (1,), (len(self.x1),))
        if not (self.plan.symmetric and fits and self.scale != 0):
            return super().add_diagonal(diag)
        noise = self.noise + diag.double().squeeze() / self.scale
        return self._with(noise=noise, plan=self.plan.for_other_noise())

    def __add__(self, other: Any) -> LinearOperator:
        diagonal = isinstance(other, DiagLinearOperator) and other.shape == self.matrix_shape
        if diagonal and self.plan.symmetric and self.scale != 0:
            return self.add_diagonal(other.diagonal())
        return super().__add__(other)

    # Entries

    def __getitem__(self, index: Any) -> Tensor | LinearOperator:
        # The base class turns -1 into the empty slice(-1, 0).
        index = index if isinstance(index, tuple) else (index,)
        after_ellipsis, wrapped = False, []
        for position, item in enumerate(index):
            after_ellipsis |= item is Ellipsis
            if isinstance(item, int | np.integer) or getattr(item, "shape", None) == ():
                size = self.shape[position - len(index) if after_ellipsis else position]
                item = range(size)[item]
            wrapped.append(item)
        return super().__getitem__(tuple(wrapped))

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Any) -> LinearOperator:
        rows, columns = (
            torch.arange(size, device=self.device)[index]
            for size, index in zip(self.matrix_shape, (row_index, col_index), strict=True)
        )
        symmetric = self.plan.symmetric and torch.equal(rows, columns)
        block = self._with(
            x1=self.x1[rows],
            x2=self.x2[columns],
            noise=self.noise.new_zeros(()),
            plan=self.plan.for_other_points(symmetric),
            batch=self.scale.expand(self.batch)[batch_indices].shape,
        )
        if not (self.noise.requires_grad or self.noise.any()):
            return block
        noise = self.noise.expand(len(self.x1))
        if symmetric and len(rows.unique()) == len(rows):
            return block._with(noise=noise[rows])
        noise = (self.scale * noise).to(self.dtype)
        if len(rows) * len(columns) <= max(len(noise), 2**20):
            return block + noise[rows, None] * (rows[:, None] == columns)
        return block + DiagLinearOperator(noise)._getitem(rows, columns)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *_ = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        pairs = self.x1[rows].double().unsqueeze(-2), self.x2[columns].double().unsqueeze(-2)
        values = self._covariance()(*pairs)[..., 0, 0]
        if self.plan.symmetric:
            on_diagonal = (rows - columns) % len(self.x1) == 0
            values = values + self.noise.expand(len(self.x1))[rows] * on_diagonal
        return (values * self.scale).to(self.dtype)

    def _diagonal(self) -> Tensor:
        if self.plan.symmetric:
            values = (self._covariance().diagonal(self.x1.double()) + self.noise) * self.scale
        else:
            every = torch.arange(len(self.x1), device=self.device)
            values = self._get_indices(every, every)
        return values.to(self.dtype).expand(*self.batch, -1).contiguous()

    def to_dense(self) -> Tensor:
        """The matrix itself, refused if it would pass the memory budget."""
        recording = torch.is_grad_enabled() and self.requires_grad
        require_memory(
            8 * self.matrix_shape.numel() * (8 + self.x1.shape[1] if recording else 2),
            f"A dense {len(self.x1)} × {len(self.x2)} kernel matrix",
            "Use @, solve and logdet, which do not store it.",
            self.plan.memory,
            self.device,
        )
        covariance = self._covariance()
        evaluate = covariance if recording else covariance.matrix
        values = evaluate(self.x1.double(), self.x2.double())
        if self.plan.symmetric:
            values = values.diagonal_scatter(values.diagonal() + self.noise)
        return (values * self.scale).to(self.dtype).expand(self.shape)


def _as_columns(rhs: Tensor) -> Tensor:
    """(m,) or (..., m, k) as float64 (m, columns)."""
    columns = rhs.unsqueeze(-1) if rhs.ndim == 1 else rhs.movedim(-2, 0).flatten(1)
    return columns.detach().double().contiguous()


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: KernelOperator, rhs: Tensor, *tensors: Tensor) -> Tensor:
        solution = operator._solve(rhs.double())
        ctx.operator = operator
        ctx.save_for_backward(solution, *tensors)
        return solution.to(rhs.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        adjoint = ctx.operator._solve(grad.double())
        rows, columns, *rest = ctx.operator._bilinear_derivative(-adjoint, ctx.saved_tensors[0])
        if rows is not None and columns is not None:
            rows = columns = (rows + columns) / 2  # As in the base class, A stays symmetric.
        return None, adjoint.to(grad.dtype), rows, columns, *rest
