"""The gradient of a kernel's bilinear form in the points."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..priors.covariance import Covariance, Stationary
from ..priors.slopes import rougher, weighted_gradient
from ..runtime.memory import row_blocks
from .planning import plan_product


@torch.no_grad()
def point_gradients(
    covariance: Covariance, x1: Tensor, x2: Tensor, left: Tensor, right: Tensor, **options: Any
) -> Tensor:
    """d/dx1 of Σ_c left_cᵀ K(x1, x2) right_c, with the shape of x1. `options` go to the plans.

    It costs d + 1 products for a stationary kernel with nu > 1, and direct sums for any other.
    """
    x1, x2 = x1.detach(), x2.detach()
    total = torch.zeros_like(x1)
    for term in covariance.frozen().terms:
        if isinstance(term, Stationary) and term.nu > 1:
            total += (slope_sums(term, x1, x2, right, options) * left[:, None]).sum(-1)
            continue
        for rows in row_blocks(len(x1), len(x2)):
            total[rows] += weighted_gradient(partial(term, x2=x2), x1[rows], left[rows] @ right.T)
    return total


def slope_sums(
    term: Stationary, x1: Tensor, x2: Tensor, weights: Tensor, options: dict[str, Any]
) -> Tensor:
    """(m, d, k): the derivatives in x1 of K(x1, x2) weights, by d + 1 products for each column."""
    z1, z2 = ((x - x2.mean(0)) @ term.transform for x in (x1, x2))
    columns = torch.cat([weights[:, None], z2[:, :, None] * weights[:, None]], dim=1)
    product = plan_product(rougher(term), x1, x2, columns=columns[0].numel(), **options)
    sums = product(columns.flatten(1)).unflatten(1, columns.shape[1:])
    return term.transform @ (sums[:, 1:] - z1[:, :, None] * sums[:, :1])
