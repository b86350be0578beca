"""Pseudo-observations that are computed from the data instead of being learned."""

import torch
from gpytorch import Module
from torch import Tensor


class Clusters(Module):
    """The data, with each point's cluster. It has no parameters, and saves only its statistics."""

    def __init__(self, x: Tensor, y: Tensor, assignment: Tensor, counts: Tensor) -> None:
        super().__init__()
        for name, tensor in {"x": x, "y": y, "assignment": assignment}.items():
            self.register_buffer(name, tensor, persistent=False)
        sums = torch.zeros_like(counts, dtype=torch.float64).index_add_(0, assignment, y.double())
        self.register_buffer("means", (sums / counts).to(y.dtype))
        self.register_buffer("counts", counts)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each cluster's mean and that mean's variance, (M,), from float64 noise () or (n,)."""
        if not bool((noise > 0).all()):
            raise ValueError("noise is zero; a clustered model needs a variance above zero.")
        if noise.ndim == 0:
            return self.means.double(), noise / self.counts
        zeros = noise.new_zeros(len(self.counts))
        precision = zeros.index_add(0, self.assignment, 1 / noise)
        return zeros.index_add(0, self.assignment, self.y / noise) / precision, 1 / precision
