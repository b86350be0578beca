"""Sparse triangular factors B of an inverse, Σ⁻¹ ≈ BᵀB (Schäfer, Katzfuss and Owhadi, 2021).

Row i of B regresses variable i on a few earlier ones, and divides by the sd that is left. For a
given choice of those, no other B comes closer to Σ in KL divergence. Each row needs only one small
dense factorisation, so the rows are made side by side.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ..dense.cholesky import solve_lower, solve_upper
from ..dense.pivoted import pivoted_root
from ..runtime.memory import row_blocks
from ..runtime.progress import progress
from ..runtime.threads import in_slices, in_steps
from .entries import Entries, packed_diagonal

# Larger blocks, side by side, would not stay in the cache.
_WIDEST_PACK = 128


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

    def logdet(self) -> float:
        return float(np.log(self.weights[:, -1]).sum())

    def entries(self) -> tuple[Tensor, Tensor]:
        """The nonzeros' (2, m) rows and columns, and their (m,) values, on the CPU."""
        rows, places = self.weights.nonzero()
        where = np.stack([rows, self.index[rows, places]])
        return torch.from_numpy(where), torch.from_numpy(self.weights[rows, places])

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
        from .factor_loops import add_diagonal

        weights = np.zeros_like(self.weights)
        slot = np.full(len(self.index), self.index.shape[1] - 1, np.uint16)
        given = self.index, self.weights, added.cpu().contiguous().numpy(), weights, slot
        for start, stop in in_steps(0, len(slot), 4096):
            add_diagonal(*given, start, stop)
        return SparseTriangle(self.index, weights)

    def _sweep(self, operation: str, rhs: Tensor) -> Tensor:
        from ..runtime.lanes import WIDE
        from . import factor_loops

        mode = getattr(factor_loops, operation)
        (rows, count), solving = rhs.shape, operation.startswith("SOLVE")
        if count == 1:
            source = rhs.detach().double().cpu().numpy()[:, 0].copy()
            out = source if solving else np.zeros(rows)
            factor_loops.sweep_one(self.index, self.weights, mode, source, out)
            return torch.from_numpy(out[:, None]).to(rhs.device)
        parts = {}

        def work(first: int, last: int) -> None:
            own = rhs[:, WIDE * first : WIDE * last].detach().double().cpu()
            width = own.shape[1]
            if solving or width % WIDE:
                own = torch.nn.functional.pad(own, (0, -width % WIDE))  # Always a copy.
            source = own.contiguous()
            out = source if solving else torch.zeros_like(source)
            factor_loops.sweep_many(self.index, self.weights, mode, source.numpy(), out.numpy())
            parts[first] = out[:, :width]

        panels = -(-count // WIDE)
        in_slices(
            work, panels, panels // torch.get_num_threads() if self.index.size > 2**17 else panels
        )
        ordered = [parts[first] for first in sorted(parts)]
        return (ordered[0] if len(ordered) == 1 else torch.cat(ordered, 1)).to(rhs.device)


def for_packed_blocks(
    entries: Entries,
    shared: Tensor,
    group: int,
    description: str,
    work: Callable[[slice, np.ndarray, np.ndarray], None],
) -> None:
    """Call work(groups, indices, blocks) on batches of the blocks of `inverse_factor`.

    The indices and blocks have the layout of `factor_loops`, and are padded to whole packs.
    """
    from .factor_loops import LANES

    count, size, listed = len(shared), shared.shape[1] + group, shared.cpu().numpy()

    def run(first: int, last: int) -> None:
        for packs in row_blocks(last - first, LANES * size * (size + 1) // 2, 2**17):
            start, stop = (first + packs.start) * LANES, (first + packs.stop) * LANES
            groups = np.minimum(np.arange(start, stop), count - 1)
            own = np.minimum(groups[:, None] * group + np.arange(group), entries.count - 1)
            index = np.hstack([listed[groups], own]).reshape(-1, LANES, size).swapaxes(1, 2).copy()
            work(slice(start, min(stop, count)), index, entries.packed(np.maximum(index, 0)))
            bar.update(min(stop, count) - start)

    with progress(description, count) as bar:
        in_slices(run, -(-count // LANES), 16 if entries.threaded else count)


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
    from .factor_loops import REDUNDANT

    count, size = entries.count, shared.shape[1] + group
    wide = group == 1 and size > _WIDEST_PACK
    rows = _wide_rows(entries, shared) if wide else _packed_rows(entries, shared, group)
    index, weights, variance, prior = (array[:count] for array in rows)
    if floor is not None:
        variance = np.maximum(variance, floor.cpu().numpy())
    elif lost := int((~(variance > REDUNDANT * size * np.abs(prior))).sum()):
        raise ToleranceError(
            f"The matrix is not positive definite in float64: {lost} of its {count} rows have no "
            "variance left given their neighbours. Raise the noise variance, or merge repeated "
            "points."
        )
    weights /= np.sqrt(variance)[:, None]
    return SparseTriangle(index, weights)


def _packed_rows(entries: Entries, shared: Tensor, group: int) -> tuple[np.ndarray, ...]:
    """Each row's indices, regression weights, variance left and prior variance."""
    from .factor_loops import regress

    size = shared.shape[1] + group
    index = np.empty((len(shared), group, size), np.uint32)
    weights, variance = np.empty(index.shape), np.empty(index.shape[:2])
    prior = np.empty_like(variance)
    diagonal = packed_diagonal(size)[-group:]

    def work(batch: slice, used: np.ndarray, blocks: np.ndarray) -> None:
        (packs, _, lanes), length = used.shape, batch.stop - batch.start
        found, left = np.empty((packs, group, size, lanes)), np.empty((packs, group, lanes))
        regress(blocks, used, found, left)
        for target, source in ((weights, found), (variance, left), (prior, blocks[:, diagonal])):
            target[batch] = np.moveaxis(source, -1, 1).reshape(-1, *target.shape[1:])[:length]
        used = np.moveaxis(used, -1, 1).reshape(-1, 1, size)[:length]
        own = used[:, 0, -group:, None]
        index[batch] = np.where((used < 0) | (used > own), own, used)

    for_packed_blocks(entries, shared, group, "Sparse Cholesky", work)
    for member in range(group - 1):  # Move the diagonal to the last place.
        weights[:, member, member - group], weights[:, member, -1] = 0, 1
    return index.reshape(-1, size), weights.reshape(-1, size), variance.ravel(), prior.ravel()


def independent_root(matrix: Tensor, redundant: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor on the rows that keep more than a share of their variance, and those."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed and bool((root.diagonal().square() > 1e3 * redundant * matrix.diagonal()).all()):
        return root, torch.arange(len(matrix), device=matrix.device)
    scale = matrix.diagonal().abs().clamp_min(1e-150).sqrt()
    root, kept = pivoted_root(matrix / scale.outer(scale), redundant)
    return root[kept] * scale[kept, None], kept


def _wide_rows(entries: Entries, shared: Tensor) -> tuple[np.ndarray, ...]:
    """`_packed_rows` by LAPACK, one row at a time and without the padding."""
    from .factor_loops import REDUNDANT

    count, size = entries.count, shared.shape[1] + 1
    index = np.arange(count, dtype=np.uint32)[:, None].repeat(size, 1)
    weights, (variance, prior) = np.zeros(index.shape), np.empty((2, count))
    weights[:, -1] = 1
    with progress("Sparse Cholesky", count) as bar:
        for row, listed in enumerate(shared):
            used = torch.cat([listed[listed >= 0], listed.new_tensor([row])])
            block = entries.blocks(used[None])[0]
            prior[row] = variance[row] = float(block[-1, -1])
            if len(used) > 1:
                root, kept = independent_root(block[:-1, :-1], REDUNDANT * size)
                half = solve_lower(root, block[-1, kept, None])
                variance[row] -= float(half.square().sum())
                weights[row, : len(kept)] = -solve_upper(root, half)[:, 0].cpu().numpy()
                index[row, : len(kept)] = used[kept].cpu().numpy()
            bar.update()
    return index, weights, variance, prior
