"""A Kalman smoother that takes a block of observations at each step, for a state of hundreds.

The sites are cut into blocks in order of time. Within a block the kernel is used as it is, and
between blocks it passes through the state at the cuts. That is Cholesky's method in the order of
time, with n N² operations for a state of N numbers. The state's prior is N(0, I).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..dense.cholesky import cholesky, solve_lower, solve_upper
from ..priors.covariance import Covariance
from ..priors.kernel_blocks import kernel_block
from ..runtime.memory import row_blocks
from ..runtime.progress import progress
from ..runtime.randomness import Random
from ..solvers.solver import Solver
from .matern_states import moves
from .model import StateSpace

# A block has as many sites as the state has numbers. With fewer than this, Python sets the pace.
_LEAST_BLOCK = 192
# Entries of the targets that are filtered at once, and queries that are answered at once.
_TARGET_ENTRIES, _POINTS = 2**25, 2048


def block_sites(size: int) -> int:
    return max(size, _LEAST_BLOCK)


def stored_bytes(count: int, size: int) -> float:
    sites = block_sites(size)
    return 8.0 * count * (sites + 2 * size + 2 * size**2 / sites)


class _Move(NamedTuple):
    """A transition of the state: each part's matrix, and the number of processes that share it."""

    parts: list[tuple[Tensor, int]]

    def __call__(self, states: Tensor, transposed: bool = False) -> Tensor:
        split = states.split([len(matrix) * copies for matrix, copies in self.parts])
        moved = [
            ((matrix.T if transposed else matrix) @ own.reshape(len(matrix), -1)).view(own.shape)
            for (matrix, _), own in zip(self.parts, split, strict=True)
        ]
        return torch.cat(moved) if len(moved) > 1 else moved[0]


class _Block(NamedTuple):
    """Whitened means multiplied by factor⁻¹."""

    rows: Tensor
    x: Tensor
    move: _Move  # from the opening state to the closing one
    known: Tensor  # (N, N): the covariance of the opening state that earlier blocks explain
    factor: Tensor  # of the targets' covariance, given earlier blocks
    opening: Tensor  # (m, N): their whitened prior covariance with the opening state
    closing: Tensor  # (m, N): that with the closing state, given earlier blocks


class Sums(NamedTuple):
    """Weights (n, c) as one block sees them: its own, and the states that stand for the rest."""

    earlier: Tensor
    own: Tensor
    later: Tensor


class BlockSmoother(Solver):
    method = "kalman"

    @torch.no_grad()
    def __init__(self, covariance: Covariance, model: StateSpace, x: Tensor, noise: Tensor) -> None:
        self.covariance, self.model, self.noise = covariance, model, noise.expand(len(x))
        self.seconds = 1e-10 * stored_bytes(len(x), model.size)
        times, order = x[:, model.column].sort()
        groups = order.split(block_sites(model.size))
        self.cuts = torch.cat([times[:: len(groups[0])], times[-1:]])
        self.blocks: list[_Block] = []
        known = x.new_zeros(model.size, model.size)
        with progress("Kalman filter", len(x)) as bar:
            for index, rows in enumerate(groups):
                self.blocks.append(block := self._filtered(index, rows, x[rows], known))
                known = block.move(block.move(known).T).addmm_(block.closing.T, block.closing)
                bar.update(len(rows))
        # For each block, what the later ones tell of a change in its closing state's mean.
        self.later = [torch.zeros_like(known)]
        for block in self.blocks[:0:-1]:
            kept = block.move(torch.eye(model.size).to(x))
            kept.addmm_(block.closing.T, block.opening, alpha=-1)
            told = (kept.T @ self.later[-1] @ kept).addmm_(block.opening.T, block.opening)
            self.later.append(told)
        self.later.reverse()

    def _filtered(self, index: int, rows: Tensor, x: Tensor, known: Tensor) -> _Block:
        opening, closing = self._with_states(x, index, index)
        step, seen = self.cuts[index + 1] - self.cuts[index], known @ opening.T
        move = _Move([(moves(p.order, p.rate * step), p.copies) for p in self.model.parts])
        matrix = kernel_block(self.covariance, x, x).addmm_(opening, seen, alpha=-1)
        matrix.diagonal().add_(self.noise[rows])
        factor = cholesky(matrix)
        sides = solve_lower(factor, opening), solve_lower(factor, closing - move(seen).T)
        return _Block(rows, x, move, known, factor, *sides)

    def _with_states(self, x: Tensor, first: int, last: int) -> tuple[Tensor, Tensor]:
        """(m, N) twice: f's prior covariance with the states around these blocks, if x is in them.

        Past either end of the data, the state on that side is never used.
        """
        times, parts = x[:, self.model.column], self.model.parts
        steps = torch.stack([times - self.cuts[first], self.cuts[last + 1] - times]).clamp_min(0)
        loadings = self.model.loadings(x).split([part.copies for part in parts], dim=1)
        sides = []
        for part, own in zip(parts, loadings, strict=True):
            since, until = moves(part.order, part.rate * steps)
            both = torch.stack([since[:, 0], until[:, :, 0]])
            sides.append((both[..., None] * own[:, None]).flatten(2))
        opening, closing = torch.cat(sides, dim=2)
        return opening, closing

    def _blocks_of(self, x: Tensor) -> Tensor:
        times = x.detach()[:, self.model.column].contiguous()
        return torch.searchsorted(self.cuts[1:-1], times, right=True)

    def _by_block(self, x: Tensor, function: Callable[[int, Tensor], Tensor]) -> Tensor:
        indices, order = self._blocks_of(x).sort()
        present, counts = indices.unique_consecutive(return_counts=True)
        groups = zip(present.tolist(), x[order].split(counts.tolist()), strict=True)
        values = [function(index, part) for index, own in groups for part in own.split(_POINTS)]
        return torch.cat(values or [function(0, x)])[order.argsort()]

    def _forward(
        self, span: range, targets: Callable[[_Block], Tensor], state: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Each block's whitened innovations, and the state's mean at each cut."""
        innovations, states = [], [state]
        for block in self.blocks[span.start : span.stop]:
            news = solve_lower(block.factor, targets(block)) - block.opening @ states[-1]
            states.append(block.move(states[-1]) + block.closing.T @ news)
            innovations.append(news)
        return innovations, states

    def _backward(
        self, span: range, innovations: list[Tensor], later: Tensor
    ) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """From the last block: its weights, and the later ones' sums at its close and opening."""
        for index in reversed(span):
            block = self.blocks[index]
            left = innovations.pop() - block.closing @ later
            opening = block.move(later, transposed=True) + block.opening.T @ left
            yield index, solve_upper(block.factor, left), later, opening
            later = opening

    def _sums(
        self, span: range, innovations: list[Tensor], states: list[Tensor], later: Tensor
    ) -> dict[int, Sums]:
        return {
            index: Sums(states[index - span.start] - self.blocks[index].known @ opening, own, close)
            for index, own, close, opening in self._backward(span, innovations, later)
        }

    def sums(self, targets: Tensor) -> dict[int, Sums]:
        """Of Σ⁻¹ targets, for each block."""
        span, zero = range(len(self.blocks)), targets.new_zeros(self.model.size, targets.shape[1])
        return self._sums(span, *self._forward(span, lambda block: targets[block.rows], zero), zero)

    def weights(self, sums: dict[int, Sums]) -> Tensor:
        return self._in_given_order([sums[index].own for index in range(len(self.blocks))])

    def _in_given_order(self, parts: list[Tensor]) -> Tensor:
        values, rows = torch.cat(parts), torch.cat([block.rows for block in self.blocks])
        return torch.empty_like(values).index_copy_(0, rows, values)

    def means(self, sums: dict[int, Sums], x: Tensor) -> Tensor:
        """(m, c): k(x, X) times the weights."""
        return self._by_block(x, lambda index, part: _mean(sums[index], *self._seen(index, part)))

    def _seen(self, index: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f's prior covariance with a block's opening state, its sites and its closing state."""
        opening, closing = self._with_states(x, index, index)
        return opening, kernel_block(self.covariance, x, self.blocks[index].x), closing

    def moments(self, sums: dict[int, Sums], x: Tensor) -> tuple[Tensor, Tensor]:
        """`means`, and the posterior variances (m,)."""

        def both(index: int, part: Tensor) -> Tensor:
            opening, cross, closing = seen = self._seen(index, part)
            past = self.blocks[index].known @ opening.T
            (news,), (_, state) = self._forward(range(index, index + 1), lambda _: cross.T, past)
            left = closing.T - state
            explained = (opening.T * past + left * (self.later[index] @ left)).sum(0)
            return torch.column_stack([_mean(sums[index], *seen), explained + news.square().sum(0)])

        values = self._by_block(x, both)
        return values[:, :-1], self.covariance.diagonal(x) - values[:, -1]

    def explained(self, x1: Tensor, x2: Tensor) -> Tensor:
        """k(x1, X) Σ⁻¹ k(X, x2), by a pass for each point of x2 over the blocks between them."""
        indices = self._blocks_of(torch.cat([x1, x2]))
        span = range(int(indices.min()), int(indices.max()) + 1)

        def for_some(points: Tensor) -> Tensor:
            opening, closing = self._with_states(points, span[0], span[-1])
            innovations, states = self._forward(
                span,
                lambda block: kernel_block(self.covariance, points, block.x).T,
                self.blocks[span[0]].known @ opening.T,
            )
            later = self.later[span[-1]] @ (closing.T - states[-1])
            return self.means(self._sums(span, innovations, states, later), x1)

        parts = row_blocks(len(x2), len(span) * block_sites(self.model.size), _TARGET_ENTRIES)
        return torch.cat([for_some(x2[rows]) for rows in parts], dim=1)

    def precisions(self) -> Tensor:
        """The diagonal of Σ⁻¹."""
        parts = []
        for block, later in zip(self.blocks, self.later, strict=True):
            gains = solve_upper(block.factor, block.closing)
            own = torch.cholesky_inverse(block.factor).diagonal()
            parts.append(own + (gains @ later * gains).sum(1))
        return self._in_given_order(parts)

    def matmul(self, rhs: Tensor) -> Tensor:
        parts, openings = [], []
        state = rhs.new_zeros(self.model.size, rhs.shape[1])
        for index, block in enumerate(self.blocks):
            opening, cross, closing = self._seen(index, block.x)
            parts.append(opening @ state + cross @ rhs[block.rows])
            state = block.move(state) + closing.T @ rhs[block.rows]
            openings.append(opening.T @ rhs[block.rows])
        state = torch.zeros_like(state)
        for index, block in reversed(list(enumerate(self.blocks))):
            parts[index] += self._with_states(block.x, index, index)[1] @ state
            state = block.move(state, transposed=True) + openings[index]
        return self._in_given_order(parts).addcmul_(rhs, self.noise[:, None])

    def approximate(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        parts = row_blocks(rhs.shape[1], len(rhs), _TARGET_ENTRIES)
        solution = torch.cat([self.weights(self.sums(rhs[:, part])) for part in parts], dim=1)
        return solution, rhs.new_zeros(rhs.shape[1])

    def inverse_samples(self, count: int, random: Random) -> Tensor:
        draws = [random.normal(len(block.rows), count) for block in self.blocks]
        zero = self.noise.new_zeros(self.model.size, count)
        steps = self._backward(range(len(draws)), draws, zero)
        return self._in_given_order([own for _, own, _, _ in steps][::-1])


def _mean(sums: Sums, opening: Tensor, cross: Tensor, closing: Tensor) -> Tensor:
    return opening @ sums.earlier + cross @ sums.own + closing @ sums.later
