"""Nyström's approximation with a sparse correction, of Σ or of its inverse (Cai, Chow and Xi)."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..dense.cholesky import solve_lower, solve_upper
from ..dense.pivoted import pivoted_root
from ..geometry.ordering import maximin_order
from ..priors.covariance import Covariance
from ..priors.metric import metric_coordinates
from ..runtime.memory import require_memory, row_blocks
from ..runtime.randomness import Random
from .entries import DenseEntries, Entries, KernelEntries, ResidualEntries
from .factor import SparseTriangle, inverse_factor
from .patterns import geometric_pattern, random_pattern


def nystrom_root(
    covariance: Covariance, x: Tensor, noise: Tensor, landmarks: Tensor
) -> tuple[Tensor, Tensor]:
    """The (n, r) first columns of the Cholesky factor of K + noise, and the landmarks they use.

    Landmarks that the others determine to rounding are dropped.
    """
    block = covariance.matrix(x[landmarks], x[landmarks])
    block.diagonal().add_(noise.expand(len(x))[landmarks])
    triangle, kept = pivoted_root(block, 1e-13 * float(block.diagonal().max()))
    triangle, landmarks = triangle[kept], landmarks[kept]
    root = x.new_empty(len(x), len(kept))
    for rows in row_blocks(len(x), len(kept), 2**20):
        root[rows] = solve_lower(triangle, covariance.matrix(x[landmarks], x[rows])).T
    root[landmarks] = triangle
    return root, landmarks


@dataclass(frozen=True, eq=False)
class NystromTriangle:
    """The inverse of [[top, 0], [below, rest⁻¹]], with the methods of a `SparseTriangle`."""

    top: Tensor
    below: Tensor
    rest: SparseTriangle

    def matmul(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        head, tail = rhs[: len(self.top)], rhs[len(self.top) :]
        if transposed:
            tail = self.rest.matmul(tail, transposed=True)
            return torch.cat([solve_upper(self.top, head - self.below.T @ tail), tail])
        head = solve_lower(self.top, head)
        return torch.cat([head, self.rest.matmul(tail - self.below @ head)])

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        head, tail = rhs[: len(self.top)], rhs[len(self.top) :]
        if transposed:
            head = self.top.T @ head + self.below.T @ tail
            return torch.cat([head, self.rest.solve(tail, transposed=True)])
        return torch.cat([self.top @ head, self.below @ head + self.rest.solve(tail)])

    def logdet(self) -> float:
        return self.rest.logdet() - float(self.top.diagonal().log().sum())


@torch.no_grad()
def factorized_nystrom(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    landmarks: Tensor,
    neighbors: int,
    radius: float | None,
) -> tuple[NystromTriangle, Tensor]:
    """The AFN factor (their eq. 4.3), and the order of the points in it.

    The Schur complement's inverse factor has up to `neighbors` entries in a row: earlier points
    within `radius` in metric coordinates, or random ones if it is None.
    """
    root, landmarks = nystrom_root(covariance, x, noise, landmarks)
    points = metric_coordinates(covariance, x)
    others = torch.ones_like(x[:, 0]).index_fill_(0, landmarks, 0).nonzero()[:, 0]
    if not len(others):
        empty = SparseTriangle(np.empty((0, 1), np.uint32), np.empty((0, 1)))
        return NystromTriangle(root[landmarks], root[others], empty), landmarks
    others = others[maximin_order(points[others])[0]]
    neighbors = min(neighbors, len(others))
    if radius is None:
        pattern = random_pattern(len(others), neighbors, Random(device=x.device))
    else:
        pattern = geometric_pattern(points[others], radius, neighbors)
    whole = KernelEntries(covariance, x[others], noise.expand(len(x))[others])
    schur: Entries = ResidualEntries(whole, root, others)
    if len(others) <= 12 * neighbors:  # The blocks overlap so much that it pays to share them.
        places = torch.arange(len(others), device=x.device)
        schur = DenseEntries(schur.blocks(places[None])[0], places)
    triangle = NystromTriangle(root[landmarks], root[others], inverse_factor(schur, pattern))
    return triangle, torch.cat([landmarks, others])


@dataclass(frozen=True, eq=False)
class LowRankPlusSparse:
    """root rootᵀ + sparse."""

    root: Tensor
    sparse: scipy.sparse.csr_array

    def matmul(self, rhs: Tensor) -> Tensor:
        near = torch.from_numpy(self.sparse @ rhs.cpu().numpy()).to(rhs.device)
        return near.addmm_(self.root, self.root.T @ rhs)

    def sparse_diagonal(self) -> Tensor:
        return torch.from_numpy(self.sparse.diagonal()).to(self.root.device)


@torch.no_grad()
def corrected_nystrom(
    covariance: Covariance, x: Tensor, noise: Tensor, landmarks: Tensor, radius: float
) -> LowRankPlusSparse:
    """Nyström's approximation of K, made equal to K + noise at the pairs within `radius`."""
    count = len(x)
    tree = KDTree(metric_coordinates(covariance, x).cpu().numpy())
    sample = tree.data[Random().permutation(count)[:2000].numpy()]
    pairs = count * float(tree.query_ball_point(sample, radius, return_length=True).mean())
    require_memory(50 * pairs, f"A sparse part of {pairs:.2g} entries", "Lower radius.")
    root = nystrom_root(covariance, x, x.new_zeros(()), landmarks)[0]
    near = tree.query_pairs(radius, output_type="ndarray")
    values = np.empty(len(near))
    for part in row_blocks(len(near), root.shape[1] + x.shape[1]):
        i, j = torch.from_numpy(near[part]).to(x.device).T
        exact = covariance(x[i, None], x[j, None])[:, 0, 0]
        values[part] = (exact - (root[i] * root[j]).sum(1)).cpu().numpy()
    upper = scipy.sparse.csr_array((values, tuple(near.T)), shape=(count, count))
    diagonal = (covariance.diagonal(x) - root.square().sum(1)).clamp_min_(0) + noise
    sparse = upper + upper.T + scipy.sparse.diags_array(diagonal.cpu().numpy())
    return LowRankPlusSparse(root, sparse.tocsr())
