"""Functionals on the ladder's rungs, each with a check of its own.

A tile that is right for f at its points need not be for an average or a slope there, whose sd may
be far smaller. So a tile grows round the functionals' points until the witnesses pass them.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....numerics.kriging.functional_loops import grow_to
from ....numerics.kriging.growth_loops import NEAR, SELECTED, Shape
from ....numerics.kriging.search_loops import sites_within
from ....numerics.products.functionals import product_of
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import remembered
from ....numerics.runtime.progress import progress
from ....numerics.runtime.threads import in_slices
from ...shared.dead_ends import tile_advice
from ...shared.findings import Findings
from ...shared.problem import TIGHTEST_PRODUCT
from ...shared.solves import Solves
from ...shared.witnesses import QUERY_RISK, Effort, Witnesses
from .compiled import CompiledTiles, Worker
from .design import graded_rungs
from .kept import KeptTile
from .ladder import Ladder
from .looks import Looks
from .rungs import Call, Ground, Rung
from .wide import NearTile

# About so many groups are tried first. If most fail, as a long-range term's do, so would the rest.
_TRIED = 12
# If this share of them need graded cells, the rest start there.
_NEEDED = 0.25
# The most near sites of a block's tile, which then takes as long as a solve among 1e5 points. With
# half as many it takes as long as one of graded cells.
_MOST_NEAR = 2400
# A tile may hold so many times the sites within its block, by its kind, and no block has more.
_ROOM, _MOST_WITHIN = (3, 16, 3), 8192
# The tiles in a run, of which each starts from the last one's size, and the first one's units.
_RUN, _FIRST_UNITS = 32, 24
# Errors fall about as this power of a tile's size. A look aims at this share of `tol`, by a factor
# within these limits. All are tuned on `benchmarks.functionals`.
_POWER, _AIM, _SHRINKING, _GROWTH = 8.0, 0.35, (0.8, 1.05), (1.1, 1.6)
# A tile gives up if the errors, falling twice as fast as they have, would miss when it is full.
_HOPE = 2.0
_LOOSEST_PRODUCT = 1e-6


def _accuracy(solves: Solves) -> float:
    wanted = solves.sites.wanted_product_tol(math.sqrt(solves.tol))
    return min(max(wanted, TIGHTEST_PRODUCT), _LOOSEST_PRODUCT)


@remembered
def _witnesses(solves: Solves, effort: Effort) -> Witnesses:
    """The ladder's own data are only as accurate as a point's sd needs."""
    sites, draws = solves.sites, solves.draws(effort)
    product = product_of(sites.covariance, sites.x, sites.x, _accuracy(solves), effort.draws)
    data = product(draws.weights).addcmul_(draws.weights, sites.noise[:, None])
    return Witnesses(data.contiguous(), *draws, QUERY_RISK)


def on_tiles(ladder: Ladder, effort: Effort, found: Findings) -> None:
    """Record those that pass on a rung."""
    ground, asked, boxes = ladder.ground, found.asked, found.boxes
    workspace, centres = ground.workspace, boxes.mean(2)
    radii = np.linalg.norm(np.ptp(boxes, axis=2), axis=1) / math.sqrt(math.pi * boxes.shape[1])
    within, most = np.zeros(len(radii)), min(len(workspace.sites) / _TRIED, _MOST_WITHIN)
    for limit in most / 16, most:  # A count is only as fine as a sixteenth of its limit.
        again = (radii > 0) & ((within > most / 16) | (limit < most))
        within[again] = sites_within(workspace.tree, centres[again], radii[again], limit)
    rows = np.flatnonzero(within <= most)
    if not len(rows):
        return
    witnesses, compiled = _witnesses(ground.solves, effort), None
    if ground.compiled is not None:
        compiled = CompiledTiles(workspace, witnesses, ground.cache, ground.compiled.error)
    ground = replace(ground, witnesses=witnesses, compiled=compiled)
    given = found.kernel, workspace.sites.x, witnesses.weights, _accuracy(ground.solves)
    exact = asked.sums(*given)
    firsts = asked.x[asked.starts]
    queries = ladder.new_call(firsts, exact[:, 0], keep=False).queries
    looks = Looks(found, witnesses, exact, queries)
    # The first graded tiles take as long as a solve for each of a few groups.
    graded = graded_rungs(ground) if len(rows) > 2 * _TRIED else []
    most_near = workspace.costs.at_most(_MOST_NEAR / (1 + bool(graded)))
    call = _FunctionalCall(
        *(firsts, exact, centres, looks.queries, False, rows),
        looks=looks,
        within=within,
        most_near=most_near,
    )
    _climb([rung.finer(asked.order) for rung in ladder.rungs[:-1]], graded, ground, call)
    looks.record()


def _climb(rungs: list[Rung], graded: list[Rung], ground: Ground, call: Call) -> None:
    """A few groups go first, and show which rungs the others should try."""
    rows, listed = call.pending, [*rungs[:-1], *graded, *rungs[-1:]]  # The last is the dearest.
    call.pending = tried = rows[:: 1 + len(rows) // _TRIED]
    counts = {rung: _answered(rung, ground, call) for rung in listed}
    if len(call.pending) > len(tried) / 2:
        return
    if sum(counts[rung] for rung in graded) > _NEEDED * len(tried):
        listed = graded + [rung for rung in rungs if counts[rung]]
    call.pending = np.setdiff1d(rows, tried)
    for rung in listed:
        _answered(rung, ground, call)


def _answered(rung: Rung, ground: Ground, call: Call) -> int:
    """Try the pending groups, and count those that pass."""
    if waiting := len(call.pending):
        rung.answer(ground, call)
    return waiting - len(call.pending)


@dataclass
class _Run:
    """What neighbouring tiles pass on.

    Attributes:
        units: From which the next tile starts.
        vouched: As for `Looks.at_proxies`.
    """

    units: float = _FIRST_UNITS
    vouched: float = math.inf


@dataclass(kw_only=True)
class _FunctionalCall(Call):
    """`exact` is (groups, width, s), and `within` about how many sites each group spans."""

    looks: Looks
    within: np.ndarray
    most_near: int

    def on_sites(self, ground: Ground, tile: NearTile, rows: np.ndarray) -> None:
        self.looks.at_sites(tile, rows)

    def on_tiles(self, ground: Ground, rows: np.ndarray, shape: Shape) -> None:
        compiled, own = ground.compiled, threading.local()
        assert compiled is not None
        if shape.kind == NEAR and self.within[rows].any():
            most = max(shape.most_units, self.most_near // WIDE)
            shape = shape._replace(most_units=most, most_sites=WIDE * most)
        room = WIDE * shape.most_units if shape.kind == SELECTED else shape.most_sites
        if not len(rows := rows[self.within[rows] <= room / _ROOM[shape.kind]]):
            return
        order, starts, boxes = ground.locate(self.places[rows], shape)
        rows, ends = rows[order], self.looks.found.boxes[rows[order]]
        for side, outer in enumerate((np.minimum, np.maximum)):
            reached = outer.reduceat(ends[..., side], starts[:-1])
            # A selection is for f at points of the box, which must not all be one.
            boxes[..., side] = (
                outer(reached, boxes[..., side]) if shape.kind == SELECTED else reached
            )

        def work(first: int, last: int) -> None:
            if (worker := getattr(own, "worker", None)) is None:
                worker = own.worker = Worker(compiled, shape, self.queries, len(boxes))
            for start in range(first * _RUN, last * _RUN, _RUN):
                run = _Run()
                for tile in range(start, min(start + _RUN, len(boxes))):
                    members = rows[starts[tile] : starts[tile + 1]]
                    self._grow(ground, worker, boxes[tile], members, run)
                    bar.update()

        advice = tile_advice(self.queries.tol, len(rows))
        with progress(f"Finding {len(rows):,} results", len(boxes), advice) as bar:
            in_slices(work, -(-len(boxes) // _RUN), 1)
        self.record(len(rows), [], 0, 0)

    def _grow(
        self, ground: Ground, worker: Worker, box: np.ndarray, rows: np.ndarray, run: _Run
    ) -> None:
        """Look at ever larger tiles, until all of the rows pass or there is no hope."""
        shape, tol, last, wanted = worker.shape, self.queries.tol, None, [run.units]
        if shape.kind == SELECTED:
            assert ground.compiled is not None
            sizes = worker.selections(box, ground.compiled.task_of(self.queries, rows))
        else:
            sizes = _enlargements(worker, box, wanted)
        # Graded cells may gain little for a long way, and soon run out.
        fades = shape.kind != SELECTED and not shape.opening
        for _ in sizes:
            if not (size := int(worker.tile.size[0])):
                break
            run.vouched = self.looks.at_proxies(_as_kept(ground, worker, size), rows, run.vouched)
            errors, self.queries.units[rows] = self.queries.error[rows], size
            factor = float(errors.max() / (_AIM * tol)) ** (1 / _POWER)
            if not len(rows := rows[errors > tol]):
                run.units = size * min(max(factor, _SHRINKING[0]), _SHRINKING[1])
                return
            wanted.append(size * min(max(factor, _GROWTH[0]), _GROWTH[1]))
            least = float(errors[errors > tol].min())
            if last and fades and size > shape.sites / WIDE * (shape.kind == NEAR):
                rate = math.log(max(last[1] / least, 1.0)) / math.log(size / last[0])
                hoped = _HOPE * rate * math.log(shape.most_units / size) + 1
                if math.log(least / tol) > hoped and (least < 1 or size > shape.most_units / 2):
                    break
            last = (size, least) if math.isfinite(least) else None


def _enlargements(worker: Worker, box: np.ndarray, wanted: list[float]) -> Iterator[None]:
    """Grow the tile to the last of the `wanted` units, for as long as it can."""
    tile, scratch, size = worker.tile, worker.scratch, 0
    fixed = worker.sites, scratch.cells, scratch.pairs, tile, box, worker.shape
    while grow_to(*fixed, max(round(wanted[-1]), size + 1), not size) > size:
        size = int(tile.size[0])
        yield


def _as_kept(ground: Ground, worker: Worker, size: int) -> KeptTile:
    """A view of the worker's tile, until that grows again."""
    tile = worker.tile
    tile = tile._replace(
        starts=tile.starts[: size + 1], plain=tile.plain[:size], sources=tile.sources[:size]
    )
    return KeptTile(ground.workspace.sites, worker.sites, tile, False, worker.scratch.cells)
