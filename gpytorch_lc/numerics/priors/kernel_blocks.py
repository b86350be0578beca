"""Kernel blocks for callers that make thousands of small ones."""

import numpy as np
import torch
from torch import Tensor

from .covariance import Covariance, Stationary


def kernel_block(covariance: Covariance, x1: Tensor, x2: Tensor) -> Tensor:
    """k(x1, x2) for (n, d) and (m, d) points; differentiable in x1, by the slower way."""
    from .kernel_loops import CLOSED_FORMS, fill_block

    if x1.requires_grad and torch.is_grad_enabled():
        return covariance(x1, x2)
    usable = x1.is_cpu and len(x1) > 0
    if not (usable and isinstance(covariance, Stationary) and covariance.nu in CLOSED_FORMS):
        return covariance.matrix(x1, x2)
    transform, variance = (tensor.numpy() for tensor in covariance.tensors())
    first, second = x1.detach().numpy(), x2.numpy()
    block = np.empty((len(first), len(second)))
    rows, columns = (first - first[0]) @ transform, transform.T @ (second - first[0]).T
    fill_block(float(covariance.nu), float(variance), rows, columns, block)
    return torch.from_numpy(block)
