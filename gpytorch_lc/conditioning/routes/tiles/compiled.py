"""Tiles of Matérn and RBF kernels, which grow in compiled loops on all cores."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.block_loops import from_block, solve_backward, solve_forward, to_block
from ....numerics.kriging import selection_loops, tile_loops
from ....numerics.kriging.pooling_loops import moment_powers
from ....numerics.kriging.tile_loops import Queries, Rung, Sites, Tile
from ....numerics.priors.compiled_kernel import CompiledKernel
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.threads import in_slices
from ...shared.problem import Problem
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from .local import Group, Local

# A call with more tiles than this is a map, whose tiles would only flush the cache.
_FEW_TILES = 64
# Selection goes on by this factor between looks at the queries.
_SELECTION_GROWTH = 1.2
# Kernel entries that take about as long as starting a thread.
_THREAD_ENTRIES = 2**17

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class KeptTile(Local):
    """A tile as far as it has grown. It is `complete` if it could grow no farther."""

    problem: Problem
    tile: Tile
    complete: bool

    @cached_property
    def support(self) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(self.tile.rows).to(self.problem.x.device)

    @cached_property
    def _points(self) -> Tensor:
        return self.problem.x[self.support]

    @cached_property
    @torch.inference_mode(False)
    def _panels(self) -> tuple[Tensor, Tensor]:
        """For each panel of sites, its unit and its (8, 8) weights in that."""
        tile = self.tile
        units = np.repeat(np.arange(len(tile.nodes)), np.diff(tile.starts) // WIDE)
        basis = -tile.basis.reshape(-1, WIDE, WIDE)
        basis[tile.nodes[units] == 0] = np.eye(WIDE)
        return torch.from_numpy(units).to(self.support), torch.from_numpy(basis).to(self._points)

    def _root(self, x: Tensor, units: np.ndarray) -> Tensor:
        cross = kernel_block(self.problem.covariance, x, self._points).T
        count = len(self.tile.nodes)
        if self.tile.basis.size:
            owners, basis = self._panels
            moments = basis.mT @ cross.reshape(len(basis), WIDE, -1)
            cross = (
                moments.new_zeros(count, WIDE, len(x)).index_add(0, owners, moments).flatten(0, 1)
            )
        used = torch.from_numpy(np.arange(WIDE * count)[:, None] < WIDE * units).to(x.device)
        return _Solve.apply(cross, self.tile.factor, True) * used

    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self._root(x, units).square().sum(0)

    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        weights = _Solve.apply(self._root(x, units), self.tile.factor, False)
        if self.tile.basis.size:
            owners, basis = self._panels
            weights = (basis @ weights.reshape(-1, WIDE, len(x))[owners]).flatten(0, 1)
        return weights.T


class _Solve(torch.autograd.Function):
    """U⁻ᵀ rhs if `forward`, else U⁻¹ rhs."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, factor: np.ndarray, forward: bool) -> Tensor:
        ctx.transposed, block = (factor, not forward), to_block(rhs.detach().cpu().numpy())
        (solve_forward if forward else solve_backward)(factor, len(rhs), block, WIDE * len(block))
        return torch.from_numpy(from_block(block, *rhs.shape).copy()).to(rhs.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(grad, *ctx.transposed), None, None


class CompiledTiles:
    def __init__(self, workspace: Workspace, witnesses: Witnesses, cache: Memo) -> None:
        self.problem = problem = workspace.sites
        self.kernel, self.cache = CompiledKernel(problem.covariance, problem.x[0]), cache
        tree, inverse = workspace.tree, workspace.metric_inverse
        self.sites = Sites(
            self.kernel.terms,
            self.kernel.features(problem.x),
            np.array(problem.noise.cpu().numpy()),
            witnesses.data.cpu().numpy(),
            tree,
            moment_powers(len(tree.coordinates)),
        )
        self.to_features = (inverse @ self.kernel.slopes()).cpu().contiguous().numpy()

    def answer(
        self,
        rung: Rung,
        selects: bool,
        queries: Queries,
        tiles: tuple[np.ndarray, np.ndarray, np.ndarray],
        keep: bool,
    ) -> tuple[list[Group], int]:
        """Fill in the results for the queries of the tiles that `locate` gave.

        Returns:
            Their groups, at least if `keep`, and how many tiles were built.
        """
        (order, starts, boxes), groups, built = tiles, {}, []
        keep, own = keep or len(boxes) <= _FEW_TILES, threading.local()

        def run(first: int, last: int) -> None:
            if (worker := getattr(own, "worker", None)) is None:
                worker = own.worker = _Worker(self, rung, queries, len(boxes) > _FEW_TILES)
            if not keep and not selects:
                worker.answer(worker.tile, order, starts[first : last + 1], boxes[first:last], True)
                return built.append(last - first)
            for index in range(first, last):
                rows = order[starts[index] : starts[index + 1]]
                kept, fresh = self._answer_box(worker, selects, boxes[index], rows, keep)
                built.append(fresh)
                if keep:
                    groups[index] = Group(kept, rows, queries.units[rows])

        in_slices(run, len(boxes), 1 + _THREAD_ENTRIES // rung.sites**2 // (1 + 8 * selects))
        return [groups[index] for index in sorted(groups)], sum(built)

    def _answer_box(
        self, worker: "_Worker", selects: bool, box: Array, rows: Array, keep: bool
    ) -> tuple[KeptTile, bool]:
        """The box's tile, if it is kept, and whether it had to be built."""
        key, settled = (worker.rung, selects, box.tobytes()), worker.queries.settled
        if (kept := self.cache.peek(key)) is not None:
            worker.answer_one(kept.tile, box, rows, False)
            if kept.complete or settled[rows].all():
                return kept, False
        if selects:
            worker.select(box, rows)
        else:
            worker.answer_one(worker.tile, box, rows, True)
        if keep:
            tile = tile_loops.trimmed(worker.tile)
            kept = KeptTile(self.problem, tile, not settled[rows].all())
            self.cache.put(key, kept, sum(part.nbytes for part in tile[:-1]) + 2048)
        return kept, True


class _Worker:
    """One thread's room for the tiles of a rung. It is made only if a tile must be built."""

    def __init__(self, tiles: CompiledTiles, rung: Rung, queries: Queries, many: bool) -> None:
        self.sites, self.to_features = tiles.sites, tiles.to_features
        self.rung, self.queries = rung, queries
        self.scratch = tile_loops.new_scratch(self.sites, rung, many)

    @cached_property
    def tile(self) -> Tile:
        return tile_loops.new_tile(self.sites, self.rung)

    @cached_property
    def selector(self) -> tuple[selection_loops.Selector, selection_loops.ShortList]:
        return selection_loops.new_selector(self.sites, WIDE * self.rung.most_units)

    def answer(self, tile: Tile, order: Array, starts: Array, boxes: Array, afresh: bool) -> None:
        fixed = self.sites, tile, self.scratch, self.rung, self.queries
        tile_loops.answer(*fixed, order, starts, boxes, afresh)

    def answer_one(self, tile: Tile, box: Array, rows: Array, afresh: bool) -> None:
        self.answer(tile, rows, np.array([0, len(rows)]), box[None], afresh)

    def select(self, box: Array, rows: Array) -> None:
        """Grow the tile by selection, for as long as any of its queries is unsettled."""
        rung, tile, (state, short) = self.rung, self.tile, self.selector
        # The targets cannot stand for the sites in the tile, so those are taken as they come.
        nearest = WIDE * math.ceil(1.5 * rung.sites * rung.share ** len(box) / WIDE)
        tile.size[:] = state.size[0] = size = 0
        while len(rows):
            wanted = max(nearest + 2 * WIDE, math.ceil(_SELECTION_GROWTH * size))
            selection_loops.choose(self.sites, state, short, box, self.to_features, nearest, wanted)
            new = self.sites.tree.rows[state.chosen[size : state.size[0]]]
            if not len(new):
                return
            tile.waiting[: len(new)], tile.size[1] = new, len(new)
            self.answer_one(tile, box, rows, False)
            rows, size = rows[~self.queries.settled[rows]], size + len(new)
