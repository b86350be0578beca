"""Direct sums in torch, one cache-sized block at a time."""

from functools import partial

import torch
from torch import Tensor

from ..priors.covariance import Covariance
from ..priors.kernel_blocks import kernel_block
from ..runtime.memory import row_blocks
from ..runtime.speeds import SECONDS_PER_KERNEL_ENTRY
from .base import Product


class DirectProduct(Product):
    """With `compiled`, the blocks come from compiled loops if the kernel allows."""

    backend = "torch"

    def __init__(
        self, covariance: Covariance, x1: Tensor, x2: Tensor, *, compiled: bool = False
    ) -> None:
        self.x1, self.x2 = x1, x2
        self.block = partial(kernel_block, covariance) if compiled else covariance
        self.seconds = SECONDS_PER_KERNEL_ENTRY * len(x1) * len(x2)

    @torch.no_grad()
    def __call__(self, rhs: Tensor) -> Tensor:
        result = rhs.new_zeros(len(self.x1), rhs.shape[1])
        for columns in row_blocks(len(self.x2), min(len(self.x1), 256)):
            sources, weights = self.x2[columns], rhs[columns]
            for rows in row_blocks(len(self.x1), len(sources)):
                result[rows].addmm_(self.block(self.x1[rows], sources), weights)
        return result
