"""Covariances between queries that were conditioned on different sites.

Each query's answer is a linear predictor λ·y. The covariance of two such predictors' errors is
k − λ₁·k₂ − k₁·λ₂ + λ₁·Σλ₂. That is positive semi-definite whatever the weights are, and it exceeds
the exact covariance by no more than the geometric mean of the two variances' excesses.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.products import plan_product
from ...shared.predictor import pointwise
from ...shared.workspace import Workspace
from .local import Group


class Kriging(NamedTuple):
    """Points (..., m, d), the u sites that they use in rising order, and weights (..., m, u)."""

    x: Tensor
    support: Tensor
    weights: Tensor

    @staticmethod
    def of(x: Tensor, groups: list[Group]) -> "Kriging":
        points = x.reshape(-1, x.shape[-1])
        support, parts = torch.cat([group.local.support for group in groups]).unique(), []
        for local, rows, units in groups:
            weights = local.weights(points[rows], units)
            columns = torch.searchsorted(support, local.support)
            parts.append(weights.new_zeros(len(rows), len(support)).index_add(1, columns, weights))
        order = np.concatenate([group.rows for group in groups])
        weights = torch.cat(parts)[torch.from_numpy(order.argsort()).to(x.device)]
        return Kriging(x, support, weights.reshape(*x.shape[:-1], len(support)))


def by_member(groups: list[Group], size: int, members: int) -> list[list[Group]]:
    """The groups of each run of `size` rows, with the rows counted from its start."""
    found: list[list[Group]] = [[] for _ in range(members)]
    for local, rows, units in groups:
        for member in np.unique(owners := rows // size):
            own = owners == member
            found[member].append(Group(local, rows[own] % size, units[own]))
    return found


def error_covariance(workspace: Workspace, first: Kriging, second: Kriging) -> Tensor:
    if second.x.numel() > first.x.numel():
        return error_covariance(workspace, second, first).mT
    sites, same, covariance = workspace.sites, first is second, workspace.sites.covariance
    points1, points2 = sites.x[first.support], sites.x[second.support]
    columns = second.weights.reshape(-1, len(points2)).T
    image = _KernelProduct.apply(columns, workspace, points1, None if same else points2)
    shared = torch.isin(second.support, first.support)
    noise = sites.noise[second.support[shared], None] * columns[shared]
    image = image.index_add(0, torch.searchsorted(first.support, second.support[shared]), noise)

    def cross(x: Tensor, points: Tensor) -> Tensor:
        return pointwise(lambda part: kernel_block(covariance, part, points), x, len(points))

    cross2 = cross(second.x, points1)
    cross1 = cross2 if same else cross(first.x, points2)
    residual = image.T.reshape(cross2.shape) - cross2
    result = covariance(first.x, second.x) - cross1 @ second.weights.mT
    result = result + first.weights @ residual.mT
    return (result + result.mT) / 2 if same else result


def in_parts(
    workspace: Workspace, x: Tensor, groups: list[Group], second: Kriging, size: int
) -> Tensor:
    """`error_covariance` for many (m, d) points, a few of their groups at a time."""
    parts, taken = [], []
    for first in range(0, len(groups), size):
        some = groups[first : first + size]
        taken.append(rows := np.sort(np.concatenate([group.rows for group in some])))
        own = [group._replace(rows=rows.searchsorted(group.rows)) for group in some]
        parts.append(error_covariance(workspace, Kriging.of(x[rows], own), second))
    return torch.cat(parts, dim=-2)[..., np.concatenate(taken).argsort(), :]


class _KernelProduct(torch.autograd.Function):
    """k(x1, x2) rhs to rounding, differentiable in rhs. x2 is None where it equals x1."""

    @staticmethod
    def forward(
        ctx: Any, rhs: Tensor, workspace: Workspace, x1: Tensor, x2: Tensor | None
    ) -> Tensor:
        ctx.transposed = (workspace, x1, None) if x2 is None else (workspace, x2, x1)
        product = plan_product(
            workspace.sites.covariance,
            x1,
            x2,
            tol=1e-13,
            columns=rhs.shape[1],
            memory=workspace.memory,
        )
        return product(rhs.contiguous())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _KernelProduct.apply(grad, *ctx.transposed), None, None, None
