"""Blocks of a kernel matrix, by compiled loops wherever those apply and pay."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..runtime.threads import in_slices
from .compiled_kernel import CompiledKernel, is_compilable
from .covariance import Covariance
from .distances import common_offset

# Entries that take about as long as preparing the loops, and as starting a thread.
_FEW_ENTRIES, _THREAD_ENTRIES = 2**15, 2**18


def kernel_block(covariance: Covariance, x1: Tensor, x2: Tensor, *, alike: bool = False) -> Tensor:
    """k(x1, x2) for (n, d) and (m, d) points; differentiable in x1, by the slower way.

    With `alike`, a small block is rounded as a large one is.
    """
    if x1.requires_grad and torch.is_grad_enabled():
        return covariance(x1, x2)
    if (
        not x1.is_cpu
        or len(x1) * len(x2) < (1 if alike else _FEW_ENTRIES)
        or not is_compilable(covariance)
    ):
        return covariance.matrix(x1, x2)
    from .kernel_loops import WIDE, fill_matrix, in_panels

    kernel, block = CompiledKernel(covariance, common_offset(x2)), x1.new_empty(len(x1), len(x2))
    rows, columns = (in_panels(kernel.features(x), np.arange(len(x))) for x in (x1, x2))
    fill = partial(fill_matrix, kernel.terms, rows, columns, block.numpy())
    in_slices(fill, len(rows), 1 + _THREAD_ENTRIES // (WIDE * len(x2)))
    return block
