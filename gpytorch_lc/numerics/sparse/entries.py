"""Small principal blocks of a large symmetric matrix, which are all that a sparse factor reads."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ..priors.compiled_kernel import CompiledKernel, is_compilable
from ..priors.covariance import Covariance
from ..runtime.memory import row_blocks


def packed_diagonal(size: int) -> np.ndarray:
    return np.arange(1, size + 1).cumsum() - 1


class Entries(ABC):
    count: int
    device: torch.device
    threaded = False  # Whether `packed` uses no threads of its own, and so gains from the caller's.

    @abstractmethod
    def blocks(self, index: Tensor) -> Tensor:
        """(b, s) indices give a new (b, s, s) tensor. Only repeats of an index may be inexact."""

    def packed(self, index: np.ndarray) -> np.ndarray:
        """(packs, s, lanes) indices give the blocks in the layout of `factor_loops`."""
        packs, size, lanes = index.shape
        rows, columns = torch.tril_indices(size, size, device=self.device)
        blocks = self.blocks(torch.from_numpy(index).mT.reshape(-1, size).to(self.device))
        packed = blocks.reshape(packs, lanes, -1).mT[:, rows * size + columns]
        return packed.cpu().contiguous().numpy()


class DenseEntries(Entries):
    """matrix[order][:, order]."""

    def __init__(self, matrix: Tensor, order: Tensor) -> None:
        self.matrix, self.order = matrix, order
        self.count, self.device = len(order), matrix.device

    def blocks(self, index: Tensor) -> Tensor:
        index = self.order[index]
        return self.matrix.take(len(self.matrix) * index[:, :, None] + index[:, None, :])


class KernelEntries(Entries):
    """K(x, x) + noise."""

    def __init__(self, covariance: Covariance, x: Tensor, noise: Tensor) -> None:
        self.covariance, self.x, self.noise = covariance, x, noise.expand(len(x))
        self.count, self.device = len(x), x.device
        self.threaded = x.is_cpu and is_compilable(covariance)
        if self.threaded:
            self.kernel = CompiledKernel(covariance, x[0])
            self.features = self.kernel.features(x)

    def blocks(self, index: Tensor) -> Tensor:
        points = self.x[index]
        blocks = self.covariance(points, points)
        blocks.diagonal(dim1=-2, dim2=-1).add_(self.noise[index])
        return blocks

    def packed(self, index: np.ndarray) -> np.ndarray:
        if not self.threaded:
            return super().packed(index)
        from ..priors.kernel_loops import fill_packed, in_panels, radial_in_place
        from .factor_loops import packed_distances

        (packs, size, lanes), terms = index.shape, self.kernel.terms
        blocks = np.empty((packs, size * (size + 1) // 2, lanes))
        if self.covariance.radial:
            packed_distances(self.features, index, blocks)  # Twice as quick, across the blocks.
            radial_in_place(terms, blocks)
        else:
            fill_packed(
                terms, self.features, index, in_panels(self.features, index[0, :, 0]), blocks
            )
        blocks[:, packed_diagonal(size)] += self.noise.numpy()[index]
        return blocks


class ResidualEntries(Entries):
    """What is left of a matrix after root[order] root[order]ᵀ is taken away."""

    def __init__(self, whole: Entries, root: Tensor, order: Tensor) -> None:
        self.whole, self.root, self.order = whole, root, order
        self.count, self.device = whole.count, whole.device

    def blocks(self, index: Tensor) -> Tensor:
        blocks = self.whole.blocks(index)
        for part in row_blocks(len(index), index.shape[1] * self.root.shape[1]):
            rows = self.root[self.order[index[part]]]
            blocks[part].baddbmm_(rows, rows.mT, alpha=-1)
        return blocks
