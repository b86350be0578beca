"""Small principal blocks of a large symmetric matrix, which are all that a sparse factor reads."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .covariance import Covariance, Stationary, metric_coordinates
from .radial import radial
from .resources import row_blocks


class Entries(ABC):
    count: int
    device: torch.device

    @abstractmethod
    def blocks(self, index: Tensor) -> Tensor:
        """(b, s) indices give a new (b, s, s) tensor. Only repeats of an index may be inexact."""

    def packed(self, index: Tensor) -> Tensor:
        """(packs, s, lanes) indices give the blocks in the layout of `sparse_loops`, on the CPU."""
        packs, size, lanes = index.shape
        rows, columns = torch.tril_indices(size, size, device=self.device)
        blocks = self.blocks(index.mT.reshape(-1, size).to(self.device))
        return blocks.reshape(packs, lanes, -1).mT[:, rows * size + columns].cpu().contiguous()


class DenseEntries(Entries):
    """matrix[order][:, order]."""

    def __init__(self, matrix: Tensor, order: Tensor) -> None:
        self.matrix, self.order = matrix, order
        self.count, self.device = len(order), matrix.device

    def blocks(self, index: Tensor) -> Tensor:
        index = self.order[index]
        return self.matrix[index[:, :, None], index[:, None, :]]


class KernelEntries(Entries):
    """K(x, x) + noise."""

    def __init__(self, covariance: Covariance, x: Tensor, noise: Tensor) -> None:
        self.covariance, self.x, self.noise = covariance, x, noise.expand(len(x))
        self.count, self.device = len(x), x.device
        self.whitened = None
        if isinstance(covariance, Stationary) and x.device.type == "cpu":
            self.whitened = metric_coordinates(covariance, x).contiguous().numpy()

    def blocks(self, index: Tensor) -> Tensor:
        points = self.x[index]
        blocks = self.covariance(points, points)
        blocks.diagonal(dim1=-2, dim2=-1).add_(self.noise[index])
        return blocks

    def packed(self, index: Tensor) -> Tensor:
        if self.whitened is None or not isinstance(self.covariance, Stationary):
            return super().packed(index)
        from .sparse_loops import packed_distances

        packs, size, lanes = index.shape
        squared = self.x.new_empty(packs, size * (size + 1) // 2, lanes)
        packed_distances(self.whitened, index.numpy(), squared.numpy())
        blocks = radial(self.covariance.nu, squared).mul_(self.covariance.variance)
        diagonal = torch.arange(1, size + 1, device=self.device).cumsum(0) - 1
        blocks[:, diagonal] = self.noise[index] + self.covariance.variance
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
