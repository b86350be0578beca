"""Tiles of Matérn and RBF kernels, which grow in compiled loops on all cores."""

import math
import threading
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch

from ....numerics.kriging import growth_loops, pool_loops, selection_loops, tile_loops
from ....numerics.kriging.cell_loops import Sites
from ....numerics.kriging.growth_loops import NEAR, SELECTED, Shape, Tile
from ....numerics.kriging.search_loops import node_sums
from ....numerics.kriging.tile_loops import Queries
from ....numerics.priors.compiled_kernel import CompiledKernel
from ....numerics.priors.covariance import Nonstationary
from ....numerics.priors.factor import Shifting
from ....numerics.priors.families import Radial
from ....numerics.priors.metric import pooling_tasks
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.progress import progress
from ....numerics.runtime.threads import in_slices
from ...shared.dead_ends import tile_advice
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from .kept import KeptTile
from .local import Group

# A call with more tiles than this is a map, whose tiles would only flush the cache.
_FEW_TILES = 64
# A selection's queries are first checked once a unit takes this share of `tol` from the targets'
# variances, and give up when it takes the second: the targets then no longer stand for them.
_FIRST_LOOK, _LAST_LOOK = 1.0, 1e-3
# Bytes of each thread's cache of pairs of cells, and what one tile may fill of it.
_PAIRS_BYTES, _TILE_PAIRS_BYTES = 2**26, 2**22
# The share of the tolerance for a covariance by proxies.
_PROXY_SHARE = 0.05
# How many times longer a factor's lengthscale may be one way than another, in the tree's metric.
_MOST_ANISOTROPY = 4.0
# Kernel entries that take about as long as starting a thread.
_THREAD_ENTRIES = 2**17

Array = np.ndarray


def _suits_proxies(workspace: Workspace) -> bool:
    """Whether a few probes round a cell show the proxies' errors everywhere. That needs a kernel
    that is smooth wherever points are apart, and much the same in all directions."""
    terms = workspace.sites.covariance.terms
    for factor in (f for term in terms for f in term.factors if isinstance(f, Shifting)):
        if not (isinstance(factor, Radial) and factor.fades and factor.support == math.inf):
            return False
        scales = torch.linalg.svdvals(workspace.metric_inverse @ factor.metric)
        if len(scales) < workspace.dim or scales[0] > _MOST_ANISOTROPY * scales[-1]:
            return False
    return not any(isinstance(term, Nonstationary) for term in terms)


class CompiledTiles:
    def __init__(
        self, workspace: Workspace, witnesses: Witnesses, cache: Memo, error: float
    ) -> None:
        """`error` is what the tolerance allows in the smallest sd."""
        self.problem, self.error = (problem := workspace.sites), error
        self.kernel, self.cache = CompiledKernel(problem.covariance, problem.x[0]), cache
        noise, slopes = np.array(problem.noise.cpu().numpy()), self.kernel.slopes()
        with np.errstate(divide="ignore", over="ignore"):
            precisions = node_sums(workspace.tree, 1 / noise)
        self.sites = Sites(
            self.kernel.terms,
            self.kernel.features(problem.x),
            noise,
            witnesses.data.cpu().numpy(),
            workspace.tree,
            precisions,
            (workspace.metric_inverse @ slopes).cpu().contiguous().numpy(),
            _PROXY_SHARE * error * _suits_proxies(workspace),
        )
        has_tasks = pooling_tasks(problem.covariance, problem.x[:1]) is not None
        self.task_features = has_tasks & ~self.sites.to_features.any(0)
        self.pairs_bytes = min(_PAIRS_BYTES, workspace.costs.budget / 8)

    def answer(
        self,
        shape: Shape,
        queries: Queries,
        tiles: tuple[np.ndarray, np.ndarray, np.ndarray],
        keep: bool,
    ) -> tuple[list[Group], int]:
        """Fill in the results for the queries of the tiles that `locate` gave.

        Returns:
            Their groups, at least if `keep`, and how many tiles were built.
        """
        (order, starts, boxes), groups, built = tiles, dict[int, Group](), []
        keep, own = keep or len(boxes) <= _FEW_TILES, threading.local()

        def run(first: int, last: int) -> None:
            if (worker := getattr(own, "worker", None)) is None:
                worker = own.worker = Worker(self, shape, queries, len(boxes))
            if not keep and shape.kind != SELECTED:
                worker.answer(worker.tile, order, starts[first : last + 1], boxes[first:last], True)
                built.append(last - first)
                return bar.update(last - first)
            for index in range(first, last):
                rows = order[starts[index] : starts[index + 1]]
                kept, fresh = self._answer_box(worker, boxes[index], rows, keep)
                built.append(fresh)
                if keep:
                    groups[index] = Group(kept, rows, queries.units[rows])
                bar.update()

        smallest = 1 + _THREAD_ENTRIES // shape.sites**2 // (1 + 8 * (shape.kind == SELECTED))
        advice = tile_advice(queries.tol, len(order))
        with progress(f"Answering {len(order):,} points", len(boxes), advice) as bar:
            in_slices(run, len(boxes), smallest)
        return [groups[index] for index in sorted(groups)], sum(built)

    def task_of(self, queries: Queries, rows: Array) -> Array:
        """The features that are not coordinates, and NaN for the others."""
        return np.where(self.task_features, queries.features[rows[0]], np.nan)

    def _answer_box(
        self, worker: "Worker", box: Array, rows: Array, keep: bool
    ) -> tuple[KeptTile, bool]:
        """The box's tile, if it is kept, and whether it had to be built."""
        task = self.task_of(worker.queries, rows)
        key = worker.shape, box.tobytes(), task.tobytes() * (worker.shape.kind == SELECTED)
        settled = worker.queries.settled
        if (kept := self.cache.peek(key)) is not None:
            worker.answer_one(kept.tile, box, rows, False)
            if kept.complete or settled[rows].all():
                return kept, False
        if worker.shape.kind == SELECTED:
            worker.select(box, rows, task)
        else:
            worker.answer_one(worker.tile, box, rows, True)
        if keep:
            tile = growth_loops.trimmed(worker.tile)
            kept = KeptTile(self.problem, self.sites, tile, not settled[rows].all())
            self.cache.put(key, kept, kept.nbytes)
        return kept, True


class Worker:
    """One thread's room for the tiles of a rung. It is made only if a tile must be built."""

    def __init__(self, tiles: CompiledTiles, shape: Shape, queries: Queries, count: int) -> None:
        self.sites, self.shape, self.queries = tiles.sites, shape, queries
        self.pairs_bytes = min(tiles.pairs_bytes, count * _TILE_PAIRS_BYTES) * (shape.kind != NEAR)
        self.scratch = tile_loops.new_scratch(self.sites, shape, self.pairs_bytes)

    @cached_property
    def tile(self) -> Tile:
        return growth_loops.new_tile(self.sites, self.shape)

    @cached_property
    def selector(self) -> tuple[pool_loops.Pool, selection_loops.Step]:
        return selection_loops.new_selector(self.sites, self.shape)

    def answer(self, tile: Tile, order: Array, starts: Array, boxes: Array, afresh: bool) -> None:
        fixed = self.sites, tile, self.scratch, self.shape, self.queries
        tile_loops.answer(*fixed, order, starts, boxes, afresh)

    def answer_one(self, tile: Tile, box: Array, rows: Array, afresh: bool) -> None:
        self.answer(tile, rows, np.array([0, len(rows)]), box[None], afresh)

    def selections(self, box: Array, task: Array) -> Iterator[None]:
        """Grow the tile by selection, and pause whenever it is worth a look."""
        shared, tol = (self.sites, self.scratch.cells, self.scratch.pairs), self.queries.tol
        fixed = *shared, *self.selector, self.tile, box
        selection_loops.begin(*fixed, task, min(self.shape.seeds, self.shape.most_units // 2))
        least = _FIRST_LOOK * tol
        while least > _LAST_LOOK * tol / self.shape.care:
            least = selection_loops.grow(*fixed, least) / 2
            yield

    def select(self, box: Array, rows: Array, task: Array) -> None:
        """Select for as long as any of the box's queries is unsettled."""
        for _ in self.selections(box, task):
            self.answer_one(self.tile, box, rows, False)
            if not len(rows := rows[~self.queries.settled[rows]]):
                return
