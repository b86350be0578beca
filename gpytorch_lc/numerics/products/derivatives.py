"""Gradients of Σ_c left_cᵀ K right_c in the hyperparameters."""

import torch
from torch import Tensor

from ..covariance import Covariance
from ..resources import row_blocks


def bilinear_gradients(
    covariance: Covariance,
    x1: Tensor,
    x2: Tensor | None,
    left: Tensor,
    right: Tensor,
    *,
    tol: float = 1e-9,
    backend: str = "auto",
    memory: float | None = None,
) -> tuple[Tensor | None, ...]:
    """One gradient for each of `covariance.tensors()`, for (n, k) `left` and (m, k) `right`."""
    leaves = [tensor.detach().requires_grad_() for tensor in covariance.tensors()]
    x1, x2 = x1.detach(), (x1 if x2 is None else x2).detach()
    totals = [torch.zeros_like(leaf) for leaf in leaves]
    with torch.enable_grad():
        for columns in row_blocks(len(x2), min(len(x1), 512)):
            for rows in row_blocks(len(x1), columns.stop - columns.start):
                block = covariance.with_tensors(leaves)(x1[rows], x2[columns])
                weights = (left[rows] @ right[columns].T).detach()
                parts = torch.autograd.grad(block, leaves, weights, allow_unused=True)
                for total, part in zip(totals, parts, strict=True):
                    if part is not None:
                        total += part
    return tuple(totals)
