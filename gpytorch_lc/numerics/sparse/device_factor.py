"""A sparse triangle whose repeated operations run on a GPU, by gathering and scattering rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..runtime.memory import row_blocks
from .factor import SparseTriangle

_BLOCK_ENTRIES = 2**23
_OPERATIONS_PER_WAVE = 9


@dataclass(frozen=True, eq=False)
class DeviceTriangle(SparseTriangle):
    """`gram` and `gram_solve` stay on the device. The entries are copied there at first use."""

    device: torch.device

    def gram(self, rhs: Tensor) -> Tensor:
        index, weights = self._entries
        result = torch.zeros_like(rhs)
        for rows in row_blocks(len(index), index.shape[1] * rhs.shape[1], _BLOCK_ENTRIES):
            image = weights[rows, None] @ rhs[index[rows]]
            result.index_add_(
                0, index[rows].flatten(), (weights[rows, :, None] * image).flatten(0, 1)
            )
        return result

    def gram_solve(self, rhs: Tensor) -> Tensor:
        """With B = D (I − L), this is (I − L)⁻¹ D⁻² (I − L)⁻ᵀ rhs."""
        (waves, scale), result = self._substitution, rhs.clone()
        for rows, index, weights in reversed(waves):
            result.index_add_(0, index.flatten(), (weights * result[rows, None]).flatten(0, 1))
        result *= scale
        for rows, index, weights in waves:
            result.index_add_(0, rows, (weights * result[index]).sum(1))
        return result

    @property
    def solve_operations(self) -> int:
        """How many operations `gram_solve` starts on the device, one after another."""
        return _OPERATIONS_PER_WAVE * len(self._waves)

    @cached_property
    def _entries(self) -> tuple[Tensor, Tensor]:
        return self._sent(self.index.view(np.int32)), self._sent(self.weights)

    @cached_property
    def _waves(self) -> list[np.ndarray]:
        """Sets of rows that need only the sets before them, and so can be solved at once."""
        from .device_factor_loops import depths

        depth = depths(self.index)
        return np.split(depth.argsort(kind="stable"), np.bincount(depth).cumsum()[:-1])[1:]

    @cached_property
    def _substitution(self) -> tuple[list[tuple[Tensor, ...]], Tensor]:
        """Each wave's rows with their entries of L, and D⁻²."""
        index, diagonal = self.index[:, :-1].view(np.int32), self.weights[:, -1:]
        lower = (-self.weights[:, :-1] / diagonal)[..., None]
        waves = [tuple(map(self._sent, (rows, index[rows], lower[rows]))) for rows in self._waves]
        return waves, self._sent(diagonal**-2)

    def _sent(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)


def triangle_on(triangle: SparseTriangle, device: torch.device) -> SparseTriangle:
    if device.type == "cpu":
        return SparseTriangle(triangle.index, triangle.weights)
    return DeviceTriangle(triangle.index, triangle.weights, device)
