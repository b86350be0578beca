"""Low rank with a sparse correction: the AFN preconditioner, and low rank plus sparse."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import ToleranceError
from ..inputs import as_count, as_positive, as_tolerance
from ..numerics.dense.pivoted import pivoted_cholesky
from ..numerics.priors.covariance import Covariance
from ..numerics.runtime.memory import require_memory
from ..numerics.runtime.randomness import Random
from ..numerics.solvers.pcg import pcg
from ..numerics.solvers.preconditioners import Diagonal, Woodbury
from ..numerics.sparse.afn import LowRankPlusSparse, corrected_nystrom, factorized_nystrom
from .approximation import SnapshotOperator
from .factored import FactoredOperator, OrderedFactor, read_problem, require_choice


def _landmarks(covariance: Covariance, x: Tensor, rank: Any, landmarks: Any) -> Tensor:
    require_choice(landmarks, "landmarks", "pivoted", "random")
    rank = min(as_count(rank, "rank"), len(x))
    require_memory(
        24 * len(x) * rank,
        f"A factor of {len(x)} rows and rank {rank}",
        "Lower rank.",
        device=x.device,
    )
    if landmarks == "random":
        return Random(device=x.device).permutation(len(x))[:rank]
    tol = 1e-12 * float(covariance.diagonal(x).max())
    return pivoted_cholesky(covariance, x, tol=tol, max_rank=rank).pivots


def afn(
    kernel: Any,
    x: Any,
    *,
    noise: Any = 0.0,
    rank: int = 100,
    landmarks: str = "pivoted",
    pattern: str = "geometric",
    neighbors: int = 30,
    radius: float | None = None,
) -> FactoredOperator:
    """The adaptive factorised Nyström approximation of Σ = K(x, x) + noise.

    It is exact on the landmarks' rows, and has a sparse inverse factor (FSAI) of the Schur
    complement. Its `solve` is a preconditioner for Σ. Building costs O(n rank (rank + neighbors²)).

    Args:
        kernel: A GPyTorch kernel.
        x: The points, (n, d) or (n,).
        noise: A variance to add to the diagonal: one number, or one for each point.
        rank: The most landmarks.
        landmarks: "pivoted" for the pivots of a Cholesky factor, or "random" (seeded).
        pattern: "geometric" for near points, or "random", which is only a baseline.
        neighbors: The most off-diagonal entries in a row of the sparse factor.
        radius: Keep only the neighbours within this many lengthscales.

    Returns:
        A snapshot with the methods of `sparse_cholesky`'s, other than `factor`.
    """
    require_choice(pattern, "pattern", "geometric", "random")
    if pattern == "random" and radius is not None:
        raise ValueError('radius has no meaning with pattern="random"; leave it out.')
    reach = math.inf if radius is None else as_positive(radius, "radius")
    covariance, x, noise, like = read_problem(kernel, x, noise)
    neighbors = min(as_count(neighbors, "neighbors", 0), len(x))
    needed = 40 * len(x) * neighbors + 3500 * neighbors**2
    require_memory(needed, f"A factor with {neighbors} neighbours", "Lower neighbors.")
    chosen = _landmarks(covariance, x, rank, landmarks)
    triangle, order = factorized_nystrom(
        covariance, x, noise, chosen, neighbors, None if pattern == "random" else reach
    )
    return FactoredOperator(like, parts=OrderedFactor(triangle, order, order.argsort()))


def low_rank_plus_sparse(
    kernel: Any,
    x: Any,
    *,
    radius: float,
    noise: Any = 0.0,
    rank: int = 100,
    landmarks: str = "pivoted",
    tol: float = 1e-9,
) -> "LowRankPlusSparseOperator":
    """Nyström's approximation of K(x, x) + noise, made exact for all pairs of near points.

    Args:
        kernel: A GPyTorch kernel.
        x: The points, (n, d) or (n,).
        radius: Entries are exact for points within this many lengthscales of each other. For a
            kernel with no lengthscale, the unit is the extent of the points.
        noise: A variance to add to the diagonal: one number, or one for each point.
        rank: The most landmarks.
        landmarks: "pivoted" for the pivots of a Cholesky factor, or "random" (seeded).
        tol: The relative residual of a `solve` with the approximation.

    Returns:
        A snapshot. It need not be positive definite, so it has no `logdet`, and `solve` raises
        `ToleranceError` where that stops it.
    """
    radius, tol = as_positive(radius, "radius"), as_tolerance(tol)
    covariance, x, noise, like = read_problem(kernel, x, noise)
    chosen = _landmarks(covariance, x, rank, landmarks)
    matrix = corrected_nystrom(covariance, x, noise, chosen, radius)
    return LowRankPlusSparseOperator(like, parts=_Parts(matrix, tol))


@dataclass(frozen=True)
class _Parts:
    matrix: LowRankPlusSparse
    tol: float


class LowRankPlusSparseOperator(SnapshotOperator):
    """What `low_rank_plus_sparse` returns."""

    parts: _Parts

    @property
    def rank(self) -> int:
        return self.parts.matrix.root.shape[1]

    @property
    def nonzeros(self) -> int:
        """The number of entries in the sparse part."""
        return self.parts.matrix.sparse.nnz

    def _times(self, columns: Tensor) -> Tensor:
        return self.parts.matrix.matmul(columns)

    def _diagonal(self) -> Tensor:
        matrix = self.parts.matrix
        return (matrix.root.square().sum(1) + matrix.sparse_diagonal()).to(self.like)

    def _inverse_times(self, columns: Tensor) -> Tensor:
        matrix, tol = self.parts.matrix, self.parts.tol
        rest = torch.maximum(matrix.sparse_diagonal(), 1e-6 * self._diagonal().double().mean())
        found = pcg(matrix.matmul, Woodbury(matrix.root, Diagonal(rest), "low_rank"), columns, tol)
        if not bool((found.residual <= tol).all()):
            raise ToleranceError(
                f"The solve reached a true relative residual of {float(found.residual.max()):.2g}, "
                f"not {tol:.2g}: the approximation is indefinite or nearly so. Raise radius, rank "
                "or noise, or use sparse_cholesky, which is always definite."
            )
        return found.values

    def _logdet(self) -> float:
        raise NotImplementedError(
            "A low-rank plus sparse matrix need not be definite, and has no fast determinant. "
            "Use sparse_cholesky or afn."
        )
