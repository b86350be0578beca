"""Covariances between queries that were conditioned on different sites.

Each query's answer is a linear predictor λ·y. The covariance of two such predictors' errors is
k − λ₁·k₂ − k₁·λ₂ + λ₁·Σλ₂. That is positive semi-definite whatever the weights are, and it exceeds
the exact covariance by no more than the geometric mean of the two variances' excesses.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.products import Product, plan_product
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.progress import progress
from ....numerics.runtime.threads import in_stages
from ...shared.predictor import pointwise
from ...shared.workspace import Workspace
from .local import Group

# The points of one step, and the most of their weights, so that it takes about a second.
_FEWEST_COLUMNS, _STEP_ENTRIES = 32, 2**22
FEWER_POINTS = (
    "No tol makes it much quicker. Use `predict` for variances, or `sample_paths` for draws."
)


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
    shared = torch.isin(second.support, first.support)
    places, noise = (
        torch.searchsorted(first.support, second.support[shared]),
        sites.noise[second.support[shared], None],
    )
    count = second.x.shape[-2]
    width = count if second.x.ndim > 2 else max(_FEWEST_COLUMNS, _STEP_ENTRIES // len(points1))
    product = _Plan(workspace, points1, None if same else points2, -(-count // width))

    def cross(x: Tensor, points: Tensor) -> Tensor:
        return pointwise(lambda part: kernel_block(covariance, part, points), x, len(points))

    cross1, parts = cross(first.x, points2), []
    with progress("This joint covariance", count, lambda _: FEWER_POINTS) as bar:
        for rows in row_blocks(count, 1, width):
            x, weights = second.x[..., rows, :], second.weights[..., rows, :]
            columns = weights.reshape(-1, len(points2)).T
            image = _KernelProduct.apply(columns, product).index_add(
                0, places, noise * columns[shared]
            )
            cross2 = cross1[..., rows, :] if same else cross(x, points1)
            residual = image.T.reshape(cross2.shape) - cross2
            parts.append(covariance(first.x, x) - cross1 @ weights.mT + first.weights @ residual.mT)
            bar.update(rows.stop - rows.start)
    result = parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
    return (result + result.mT) / 2 if same else result


def with_variances(joint: Tensor, variance: Tensor, groups: list[Group]) -> Tensor:
    """Rescaled to the tiles' own variances, where proxies have moved those a little."""
    if not (moved := [group.rows for group in groups if group.local.has_proxies]):
        return joint
    own, rows = joint.detach().diagonal(dim1=-2, dim2=-1), np.concatenate(moved)
    ratios = torch.ones_like(variance)
    ratios[rows] = variance[rows] / own.flatten()[rows]
    scale = ratios.where((ratios > 0) & ratios.isfinite(), 1.0).sqrt().reshape(own.shape)
    return joint * (scale[..., None] * scale[..., None, :])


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


class FixedKriging:
    """`error_covariance` of (m, d) fixed points with any others, which then takes no product."""

    def __init__(self, workspace: Workspace, x: Tensor, groups: list[Group]) -> None:
        self.sites = sites = workspace.sites
        self.kriging = _, support, weights = Kriging.of(x, groups)
        width = max(_FEWEST_COLUMNS, _STEP_ENTRIES // len(sites))
        product = _Plan(workspace, sites.x, sites.x[support], -(-len(x) // width))
        self.residuals = kernel_block(sites.covariance, sites.x, x).neg_()
        for rows in in_stages("The targets' covariances", len(x), width):
            self.residuals[:, rows] += product(weights[rows].T)
        self.residuals.index_add_(0, support, (weights * sites.noise[support]).T)

    def cross(self, x: Tensor, groups: list[Group]) -> Tensor:
        fixed, other, kernel = self.kriging, Kriging.of(x, groups), self.sites.covariance
        explained = fixed.weights @ kernel_block(kernel, x, self.sites.x[fixed.support]).T
        return kernel(fixed.x, x) - explained + (other.weights @ self.residuals[other.support]).T


class _Plan:
    """k(x1, x2) to rounding, planned at its first use. x2 is None where it equals x1."""

    def __init__(self, workspace: Workspace, x1: Tensor, x2: Tensor | None, calls: int) -> None:
        self.workspace, self.x1, self.x2, self.calls = workspace, x1, x2, calls
        self.product: Product | None = None

    def __call__(self, rhs: Tensor) -> Tensor:
        options: Any = {
            "columns": rhs.shape[1],
            "calls": self.calls,
            "memory": self.workspace.memory,
        }
        covariance = self.workspace.sites.covariance
        self.product = self.product or plan_product(
            covariance, self.x1, self.x2, tol=1e-13, **options
        )
        return self.product(rhs.contiguous())

    @cached_property
    def transposed(self) -> "_Plan":
        return self if self.x2 is None else _Plan(self.workspace, self.x2, self.x1, self.calls)


class _KernelProduct(torch.autograd.Function):
    """Differentiable in rhs."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, plan: _Plan) -> Tensor:
        ctx.plan = plan
        return plan(rhs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _KernelProduct.apply(grad, ctx.plan.transposed), None
