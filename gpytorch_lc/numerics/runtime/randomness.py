"""Seeded random numbers that leave the user's generator alone."""

import torch
from torch import Tensor


class Random:
    """A seeded stream that leaves the user's random state alone and is equal on all devices."""

    def __init__(self, seed: int = 0, device: torch.device | str = "cpu") -> None:
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.device = device

    def normal(self, *shape: int) -> Tensor:
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return draws.to(self.device)

    def quick_normal(self, *shape: int) -> Tensor:
        """In float64, but drawn to 24 bits, which torch does several times more quickly."""
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        return draws.double().to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        draws = torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return draws.to(self.device)

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device="cpu").to(self.device)

    def integers(self, below: int, count: int) -> Tensor:
        draws = torch.randint(below, (count,), generator=self.generator, device="cpu")
        return draws.to(self.device)
