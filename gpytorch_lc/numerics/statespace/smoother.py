"""The exact posterior of a state-space model, from one Kalman filter in each direction of time.

At a query, the filters give N(m, P) from the data before it and N(m', P') from those after. With
M = P + P' − P'P the posterior covariance is P M⁻¹ P', which subtracts nothing, so tiny noise and
tiny gaps cost no digits. Only every few states are kept, and a query filters on from there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ..runtime.memory import row_blocks
from ..runtime.threads import in_slices, in_stages
from . import filter_loops
from .filter_loops import STRETCH, Series
from .matern_states import MOVES, decays, gains, moves
from .model import Chain, StateSpace

# States are kept at least this far apart, and so far that they take no more bytes for each site.
_LEAST_STRIDE, _BYTES_PER_SITE = 8, 512
_SITES_PER_THREAD = 20_000
# Entries of the queries' states that are held at once.
BLOCK_ENTRIES = 2**19
# Entries of states that a filter updates between chances for Ctrl-C.
STAGE_ENTRIES = 2**26
_UNWANTED = np.empty((0, 0))


def as_series(model: StateSpace, x: Tensor, y: Tensor, noise: Tensor) -> Series:
    """For points in rising order of time, y (n, c), and noise that may be an expanded number."""
    noise = noise.reshape(1) if noise.ndim == 0 else noise[:1] if noise.stride(0) == 0 else noise
    parts = x[:, model.column], model.loadings(x), y, noise
    return Series(
        *(np.require(part.detach().cpu().numpy(), np.float64, ("C", "W")) for part in parts)
    )


def time_order(times: Tensor) -> Tensor | None:
    """The rows in rising order of time, or None if that is their own order."""
    values = times.detach().cpu().numpy()
    rising = bool((values[1:] >= values[:-1]).all())
    return None if rising else torch.from_numpy(values.argsort()).to(times.device)


class Filtered(NamedTuple):
    """log det Σ, yᵀΣ⁻¹y, and the states at every so many sites and at the end."""

    log_determinant: float
    gram: np.ndarray
    kept: np.ndarray


def filtered(
    model: StateSpace,
    series: Series,
    stride: int = STRETCH,
    backward: bool = False,
    initial: np.ndarray | None = None,
    gains: np.ndarray = _UNWANTED,
) -> Filtered:
    """One pass of the filter, from the prior or an `initial` state. It fills in any `gains`."""
    count, columns = series.y.shape
    start = np.eye(model.size, model.size + columns) if initial is None else initial
    wanted = np.arange(0, count + stride, stride).clip(max=count)
    kept, gram = np.empty((len(wanted), *start.shape)), np.zeros((columns, columns))
    kept[0], log_determinant, fixed = start, 0.0, (model.chain, series, backward)
    for slots in in_stages(
        "Kalman filter", len(wanted) - 1, STAGE_ENTRIES // (stride * start.size)
    ):
        known, own = kept[: slots.start + 1], slice(slots.start + 1, slots.stop + 1)
        log_determinant += filter_loops.advance(
            *fixed, known, stride, wanted[own], kept[own], gains, gram
        )
    if np.isnan(log_determinant):
        raise ToleranceError(
            "The kernel matrix plus noise is not positive definite in float64, so no accuracy "
            "can be reached. Raise the noise variance, or merge repeated points."
        )
    return Filtered(log_determinant, gram, kept)


class _Ends(NamedTuple):
    """Points (..., m) as ends of c(x, x') = right(x') · (error map) left(x), x ≤ x'."""

    times: Tensor
    after: Tensor  # how many sites are not later
    left: Tensor
    right: Tensor


@dataclass(frozen=True, eq=False)
class Smoother:
    """Queries are (m, d) or, in `joint`, (..., m, d). All results are differentiable in them.

    Attributes:
        kept: Each filter's states. Unless the first is the prior, no query may be before the sites.
        gram: yᵀΣ⁻¹y.
    """

    model: StateSpace
    series: Series
    stride: int
    kept: tuple[np.ndarray, np.ndarray]
    gram: np.ndarray

    @staticmethod
    def run(model: StateSpace, series: Series, initial: np.ndarray | None = None) -> "Smoother":
        state_bytes = 8 * model.size * (model.size + series.y.shape[1])
        stride = max(_LEAST_STRIDE, 2 ** int(2 * state_bytes // _BYTES_PER_SITE).bit_length())
        passes = {}

        def work(first: int, last: int) -> None:
            for backward in map(bool, range(first, last)):
                start = None if backward else initial
                passes[backward] = filtered(model, series, stride, backward, start)

        in_slices(work, 2, 1 if len(series.times) * model.size > _SITES_PER_THREAD else 2)
        kept = passes[False].kept, passes[True].kept
        return Smoother(model, series, stride, kept, passes[False].gram)

    def __len__(self) -> int:
        return len(self.series.times)

    def states(self, counts: np.ndarray, backward: bool) -> np.ndarray:
        """The filter's states once it has taken so many sites."""
        order, kept = counts.argsort(), self.kept[backward]
        rising, found = counts[order], np.empty((len(counts), *kept.shape[1:]))

        def work(first: int, last: int) -> None:
            part = self.stride, rising[first:last], found[first:last], _UNWANTED, _UNWANTED
            filter_loops.advance(self.model.chain, self.series, backward, kept, *part)

        in_slices(work, len(counts), _SITES_PER_THREAD // (self.stride * self.model.size) + 1)
        result = np.empty_like(found)
        result[order] = found
        return result

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The means (m, c) and the variances (m,)."""
        parts = self._in_blocks(x)
        variances = [(ends.left * ends.right).sum(-1) for _, ends in parts]
        return torch.cat([means for means, _ in parts]), torch.cat(variances)

    def _in_blocks(self, x: Tensor) -> list[tuple[Tensor, _Ends]]:
        blocks = row_blocks(max(len(x), 1), self.kept[0][0].size, BLOCK_ENTRIES)
        return [self._combined(x[rows]) for rows in blocks]

    def _combined(self, x: Tensor) -> tuple[Tensor, _Ends]:
        loadings = self._in_state(self.model.loadings(x)).expand(len(x), -1)[..., None]
        means, left, right, after = self.read(x, loadings)
        return means[:, 0], _Ends(x[:, self.model.column], after, left[..., 0], right[..., 0])

    def after(self, times: np.ndarray) -> np.ndarray:
        """How many sites are not later."""
        return self.series.times.searchsorted(times, "right")

    def read(self, x: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For (m, D, w) combinations of the state: their means (m, w, c), and their `_Ends`."""
        size, times = self.model.size, x[:, self.model.column]
        after, width, sides = self.after(times.detach().cpu().numpy()), loadings.shape[-1], []
        for backward, counts in enumerate((after, len(self) - after)):
            gaps = (times - self._times_at(after - 1 + backward, x)) * (1 - 2 * backward)
            state = torch.from_numpy(self.states(counts, bool(backward))).to(x.device)
            move, gain = (self._for_all(matrix, gaps.clamp_min(0)) for matrix in (moves, gains))
            move = move * self._signs(x)[:, None] if backward else move
            gain = gain * self._signs(x).outer(self._signs(x)) if backward else gain
            moved = move @ state
            sides.append((torch.baddbmm(gain, moved[..., :size], move.mT), moved[..., size:]))
        (before, mean), (later, later_mean) = sides
        known = torch.cat([later @ loadings, torch.baddbmm(later_mean - mean, later, mean)], dim=-1)
        matrix = torch.baddbmm(before + later, later, before, alpha=-1)
        solved, _ = torch.linalg.solve_ex(matrix, known)
        left = before @ loadings
        means = (
            loadings[..., None] * mean[:, :, None] + left[..., None] * solved[:, :, None, width:]
        )
        return means.sum(1), left, solved[..., :width], torch.from_numpy(after).to(x.device)

    def _times_at(self, sites: np.ndarray, like: Tensor) -> Tensor:
        return torch.from_numpy(self.series.times[sites.clip(0, len(self) - 1)]).to(like.device)

    def _signs(self, like: Tensor) -> Tensor:
        """What turning time round does to each number of the state."""
        return like.new_tensor(
            [(-1) ** i for order in self.model.chain.orders for i in range(order)]
        )

    def _in_state(self, loadings: Tensor) -> Tensor:
        starts = torch.from_numpy(self.model.chain.starts[:-1]).to(loadings.device)
        return loadings.new_zeros(len(loadings), self.model.size).index_copy(1, starts, loadings)

    def _for_all(self, matrix: Any, gaps: Tensor) -> Tensor:
        """(m, D, D): `moves` or `gains` for every process."""
        parts = [(part, matrix(part.order, gaps * part.rate)) for part in self.model.parts]
        if len(self.model.chain.orders) == 1:
            return parts[0][1]
        result, at = gaps.new_zeros(len(gaps), self.model.size, self.model.size), 0
        for part, block in parts:
            for _ in range(part.copies):
                result[:, at : at + part.order, at : at + part.order] = block
                at += part.order
        return result

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance (..., m1, m2). It takes O(log n) steps for each point."""
        first = self._ends(x1)
        return self._between(first, first if x2 is x1 else self._ends(x2))

    def joint_of(self, x: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """(m, m), for one of `read`'s combinations at each point."""
        times = x[:, self.model.column]
        after = torch.from_numpy(self.after(times.detach().cpu().numpy())).to(x.device)
        ends = _Ends(times, after, left, right)
        return self._between(ends, ends)

    def _between(self, first: _Ends, second: _Ends) -> Tensor:
        forward = self._ordered(first, second)
        backward = forward if second is first else self._ordered(second, first)
        return torch.where(
            first.times[..., None] <= second.times[..., None, :], forward, backward.mT
        )

    def _ends(self, x: Tensor) -> _Ends:
        parts = zip(*(ends for _, ends in self._in_blocks(x.reshape(-1, x.shape[-1]))), strict=True)
        return _Ends(*(torch.cat(part).reshape(x.shape[:-1] + part[0].shape[1:]) for part in parts))

    def _ordered(self, early: _Ends, late: _Ends) -> Tensor:
        """The covariance wherever the first point is not the later."""
        first, last = early.after.clamp_max(len(self) - 1), (late.after - 1).clamp_min(0)
        gaps = self._times_at(first.cpu().numpy(), early.times) - early.times
        left = self._moved(early.left, gaps, turned=False)
        right = self._moved(
            late.right, late.times - self._times_at(last.cpu().numpy(), left), turned=True
        )
        gain, loadings = (
            torch.from_numpy(part[last.cpu().numpy().clip(max=len(part) - 1)]).to(left.device)
            for part in (self._gains, self.series.loadings)
        )
        loadings = self._in_state(loadings.flatten(0, -2)).reshape(right.shape)
        right = right - loadings * (gain * right).sum(-1, keepdim=True)
        # Each pair meets at the roundest number of sites between them, which many pairs share.
        differing = first[..., :, None] ^ last[..., None, :]
        levels = torch.frexp(differing.double()).exponent
        apart = early.after[..., :, None] < late.after[..., None, :]
        result = self._within_a_gap(early, late)
        for level in levels[apart].unique().tolist():
            if level:
                step = 1 << (level - 1)
                up = torch.where(early.after & step == 0, (early.after // step + 1) * step, first)
                up, down = up.clamp_max(len(self) - 1).maximum(first), last // step * step
                left = _Carry.apply(left, self, torch.stack([first, up], -1), False)
                right = _Carry.apply(right, self, torch.stack([down, last], -1), True)
                first, last = up, down
            result = torch.where(apart & (levels == level), left @ right.mT, result)
        return result

    def _moved(self, vectors: Tensor, gaps: Tensor, turned: bool) -> Tensor:
        move = self._for_all(moves, gaps.flatten().clamp_min(0))
        moved = (move.mT if turned else move) @ vectors.flatten(0, -2)[..., None]
        return moved.reshape(vectors.shape)

    def _within_a_gap(self, early: _Ends, late: _Ends) -> Tensor:
        gaps, at = (late.times[..., None, :] - early.times[..., :, None]).clamp_min(0), 0
        total = torch.zeros_like(gaps)
        for part in self.model.parts:
            own = slice(at, at + part.order * part.copies)
            weights = decays(part.order, gaps * part.rate)
            for k in range(part.order):
                matrix = gaps.new_tensor(MOVES[part.order, k, : part.order, : part.order])
                moved = early.left[..., own].unflatten(-1, (-1, part.order)) @ matrix.T
                total = total + weights[..., k] * (moved.flatten(-2) @ late.right[..., own].mT)
            at = own.stop
        return total

    @cached_property
    def _gains(self) -> np.ndarray:
        found = np.empty((len(self), self.model.size))
        filtered(self.model, self.series, len(self), initial=self.kept[0][0], gains=found)
        return found

    @cached_property
    def _pyramid(self) -> np.ndarray:
        size, whole = self.model.size, (len(self) - 1) // self.stride
        leaves = 1 << whole.bit_length()
        maps, starts = np.zeros((2 * leaves, size, size)), self.stride * np.arange(whole)
        maps[leaves : leaves + whole] = np.eye(size)
        spans = np.stack([starts, starts + self.stride], axis=1)
        filter_loops.carry(*self.error_maps(False), spans, False, maps[leaves : leaves + whole])
        while leaves := leaves // 2:
            pairs = torch.from_numpy(maps[2 * leaves : 4 * leaves])
            products = pairs[1::2] @ pairs[::2]
            maps[leaves : 2 * leaves] = products.masked_fill_(products.abs() < 1e-100, 0).numpy()
        return maps

    def error_maps(self, is_far: bool) -> tuple[Chain, Series, np.ndarray, np.ndarray, int]:
        """What `filter_loops.carry` needs. A pyramid pays only if it is to pass many sites."""
        pyramid = self._pyramid if is_far else np.empty((0, 0, 0))
        return self.model.chain, self.series, self._gains, pyramid, self.stride


class _Carry(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, vectors: Tensor, smoother: Smoother, spans: Tensor, turned: bool
    ) -> Tensor:
        ctx.transposed = smoother, spans, not turned
        moved = vectors.detach().cpu().numpy().reshape(-1, vectors.shape[-1], 1).copy()
        ends = spans.reshape(-1, 2).cpu().numpy()
        filter_loops.carry(*smoother.error_maps(True), ends, turned, moved)
        return torch.from_numpy(moved).reshape(vectors.shape).to(vectors.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _Carry.apply(grad, *ctx.transposed), None, None, None
