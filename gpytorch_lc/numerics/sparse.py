"""Sparse triangular factors B of an inverse, Σ⁻¹ ≈ BᵀB (Schäfer, Katzfuss and Owhadi, 2021)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..errors import ToleranceError
from .entries import Entries
from .resources import progress, row_blocks
from .threads import in_slices


@dataclass(frozen=True, eq=False)
class SparseTriangle:
    """A lower triangular B that acts on (n, k) columns.

    Each row lists its entries with the diagonal last. Unused places point at the diagonal, with
    weight zero.
    """

    index: np.ndarray  # (n, width) of uint32
    weights: np.ndarray  # (n, width)

    def matmul(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        return self._sweep("MULTIPLY_TRANSPOSED" if transposed else "MULTIPLY", rhs)

    def solve(self, rhs: Tensor, *, transposed: bool = False) -> Tensor:
        return self._sweep("SOLVE_TRANSPOSED" if transposed else "SOLVE", rhs)

    def gram(self, rhs: Tensor) -> Tensor:
        """BᵀB rhs."""
        return self._sweep("GRAM", rhs)

    def gram_solve(self, rhs: Tensor) -> Tensor:
        """(BᵀB)⁻¹ rhs."""
        return self.solve(self.solve(rhs, transposed=True))

    def gram_diagonal(self) -> Tensor:
        """The diagonal of BᵀB, on the CPU."""
        ones = torch.ones(len(self.index), 1, dtype=torch.float64, device="cpu")
        return SparseTriangle(self.index, self.weights**2).matmul(ones, transposed=True)[:, 0]

    def plus_diagonal(self, added: Tensor) -> "SparseTriangle":
        """The incomplete Cholesky factor of BᵀB + diag(added), on the same pattern."""
        from .sparse_loops import add_diagonal

        weights = np.zeros_like(self.weights)
        add_diagonal(self.index, self.weights, added.cpu().contiguous().numpy(), weights)
        return SparseTriangle(self.index, weights)

    def _sweep(self, operation: str, rhs: Tensor) -> Tensor:
        from . import sparse_loops

        mode, columns = getattr(sparse_loops, operation), rhs.detach().cpu().numpy()
        parts = {}

        def work(start: int, stop: int) -> None:
            if 1 < stop - start < 4:
                for column in range(start, stop):
                    work(column, column + 1)
                return
            if operation.startswith("SOLVE"):
                source = out = columns[:, start:stop].copy()
            else:
                source = np.ascontiguousarray(columns[:, start:stop])
                out = np.zeros_like(source)
            if stop - start == 1:
                sparse_loops.sweep_one(self.index, self.weights, mode, source[:, 0], out[:, 0])
            else:
                sparse_loops.sweep_many(self.index, self.weights, mode, source, out)
            parts[start] = torch.from_numpy(out)

        count = columns.shape[1]
        share = max(8, count // torch.get_num_threads()) if self.index.size > 2**17 else count
        in_slices(work, count, share)
        ordered = [parts[start] for start in sorted(parts)]
        return (ordered[0] if len(ordered) == 1 else torch.cat(ordered, 1)).to(rhs.device)


def packed_blocks(
    entries: Entries, shared: Tensor, group: int, description: str
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The blocks of `inverse_factor`, a batch at a time.

    Yields:
        The groups in the batch, and their indices and blocks in the layout of `sparse_loops`.
        Both are padded to whole packs.
    """
    from .sparse_loops import LANES

    count, size = len(shared), shared.shape[1] + group
    members = torch.arange(group, device="cpu")
    with progress(description, count) as bar:
        for packs in row_blocks(-(-count // LANES), LANES * size * (size + 1) // 2):
            groups = torch.arange(packs.start * LANES, packs.stop * LANES, device="cpu")
            groups.clamp_max_(count - 1)
            own = (groups[:, None] * group + members).clamp_max_(entries.count - 1)
            index = torch.cat([shared[groups.to(shared.device)].cpu(), own], 1)
            index = index.reshape(-1, LANES, size).mT.contiguous()
            batch = slice(packs.start * LANES, min(packs.stop * LANES, count))
            yield batch, index.numpy(), entries.packed(index.clamp_min(0)).numpy()
            bar.update(batch.stop - batch.start)


@torch.no_grad()
def inverse_factor(
    entries: Entries, shared: Tensor, *, group: int = 1, floor: Tensor | None = None
) -> SparseTriangle:
    """The factor on a given pattern that minimises KL(N(0, Σ) ‖ N(0, (BᵀB)⁻¹)).

    Rows are taken `group` at a time. Each has entries at its group's `shared` indices and at the
    earlier rows of the group, and one small Cholesky factor gives them all (Huan and Schäfer,
    Algorithms 3.2 and 3.3).

    Args:
        entries: The matrix Σ.
        shared: (groups, k) indices before each group's first row, padded with -1.
        group: The number of consecutive rows that share a pattern.
        floor: (n,) lower bounds of the conditional variances, for a preconditioner. Without them,
            a variance that is lost to rounding raises a ToleranceError.
    """
    from .sparse_loops import REDUNDANT, regress

    count, size = entries.count, shared.shape[1] + group
    index = np.empty((len(shared), group, size), np.uint32)
    weights, variance = np.empty(index.shape), np.empty(index.shape[:2])
    prior = np.empty_like(variance)
    diagonal = np.arange(1, size + 1).cumsum()[-group:] - 1
    for batch, used, blocks in packed_blocks(entries, shared, group, "Sparse Cholesky"):
        (packs, _, lanes), length = used.shape, batch.stop - batch.start
        found, left = np.empty((packs, group, size, lanes)), np.empty((packs, group, lanes))
        regress(blocks, used, found, left)
        for target, source in ((weights, found), (variance, left), (prior, blocks[:, diagonal])):
            target[batch] = np.moveaxis(source, -1, 1).reshape(-1, *target.shape[1:])[:length]
        used = np.moveaxis(used, -1, 1).reshape(-1, 1, size)[:length]
        own = used[:, 0, -group:, None]
        index[batch] = np.where((used < 0) | (used > own), own, used)
    for member in range(group - 1):  # Move the diagonal to the last place.
        weights[:, member, member - group], weights[:, member, -1] = 0, 1
    variance, prior = variance.reshape(-1)[:count], prior.reshape(-1)[:count]
    if floor is not None:
        variance = np.maximum(variance, floor.cpu().numpy())
    elif lost := int((~(variance > REDUNDANT * size * np.abs(prior))).sum()):
        raise ToleranceError(
            f"The matrix is not positive definite in float64: {lost} of its {count} rows have no "
            "variance left given their neighbours. Raise the noise variance, or merge repeated "
            "points."
        )
    weights = weights.reshape(-1, size)[:count]
    weights /= np.sqrt(variance)[:, None]
    return SparseTriangle(index.reshape(-1, size)[:count], weights)
