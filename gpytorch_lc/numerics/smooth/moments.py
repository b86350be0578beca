"""The mean and variance of a regression on separable features, for a few points with gradients.

An optimiser asks for a handful of points at a time, so its cost is the number of tensor
operations. Here the features and their slopes come from one table, and autograd sees one node.
"""

from typing import Any

import torch
from numpy.polynomial.chebyshev import chebder
from torch import Tensor

from ..dense.cholesky import solve_lower, solve_upper
from .separable import SeparableBasis


class SeparableMoments:
    """(m, d) points give g · weights and |factor⁻¹ g|², each (m,), differentiable in them."""

    def __init__(self, basis: SeparableBasis, factor: Tensor, weights: Tensor) -> None:
        self.basis, self.factor, self.weights = basis, factor, weights
        scale = 2 / (basis.upper - basis.lower)
        self.to_unit = (basis.frame * scale).T
        self.shift = (-(basis.lower + basis.upper) / 2 * scale)[:, None]
        size, width = (max(table.shape[axis] for table in basis.functions) for axis in (0, 1))
        self.degrees = torch.arange(size, dtype=factor.dtype, device=factor.device)[:, None]
        # For each axis, the coefficients of its functions and then those of their slopes.
        self.tables = factor.new_zeros(len(scale), 2 * width, size)
        for table, functions in zip(self.tables, basis.functions, strict=True):
            slopes = torch.from_numpy(chebder(functions.cpu().numpy()))
            table[: functions.shape[1], : len(functions)] = functions.T
            table[width : width + functions.shape[1], : len(slopes)] = slopes.T
        rows = basis.index + 2 * width * torch.arange(len(scale), device=factor.device)[:, None]
        self.rows = torch.cat([rows, rows + width]).flatten()

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _Moments.apply(x, self)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, plan: SeparableMoments) -> tuple[Tensor, Tensor]:
        angles = torch.addmm(plan.shift, plan.to_unit, x.T).clamp_(-1, 1).acos_()
        table = torch.bmm(plan.tables, (plan.degrees * angles[:, None]).cos_()).flatten(0, 1)
        parts = table.index_select(0, plan.rows).split(len(plan.weights))
        values, slopes = parts[: len(angles)], parts[len(angles) :]
        features = values[0]
        for value in values[1:]:
            features = features * value
        root = solve_lower(plan.factor, features)
        ctx.save_for_backward(x)
        ctx.work = plan, values, slopes, root
        return plan.weights @ features, torch.linalg.vecdot(root, root, dim=0)

    @staticmethod
    def backward(ctx: Any, mean: Tensor, variance: Tensor) -> tuple[Tensor, None]:
        plan, values, slopes, root = ctx.work
        if torch.is_grad_enabled():  # Higher derivatives need a graph.
            (x,) = ctx.saved_tensors
            features = plan.basis(x)
            moments = plan.weights @ features, solve_lower(plan.factor, features).square().sum(0)
            return torch.autograd.grad(moments, x, (mean, variance), create_graph=True)[0], None
        pull = solve_upper(plan.factor, root * variance).addr_(plan.weights, mean, beta=2)
        along = []
        for axis, slope in enumerate(slopes):
            for value in (*values[:axis], *values[axis + 1 :]):
                slope = slope * value
            along.append(torch.linalg.vecdot(slope, pull, dim=0))
        return torch.stack(along, dim=1) @ plan.to_unit, None
