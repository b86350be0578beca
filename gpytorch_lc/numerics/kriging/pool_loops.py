"""The candidates of a selection: cells of the tree at any level, each as eight averages.

A cell of up to eight sites is those sites, and a larger one is its moments. A cell that is too
large for that, or that has not shown its worth yet, is a sample of eight of its sites. The pool
starts as a cover of all the data, with cells that widen away from the tile, and is refined where
the selection draws on it. A partial Cholesky factor keeps each cell's covariances, with itself and
with a few target points of the tile, given the units chosen so far.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dense.block_loops import (
    TILE,
    clear,
    copy_rows,
    copy_tile,
    diagonal_tile,
    entry,
    forward_tile,
    new_block,
    subtract_tile,
)
from ..runtime.compiling import inlined, inner
from ..runtime.lanes import WIDE, aligned, load_wide, on_stack, splat_wide, total
from .cell_loops import FREE_SLOTS, NAME, SITES, START, Cells, Sites, cell_of
from .covariance_loops import Pairs, covariance, kept
from .growth_loops import Tile
from .search_loops import span

Array = np.ndarray
# Added to a cell's variances in judging it, to keep out rounding and the errors of proxies: as
# shares of the prior's and of the noise's.
_OF_PRIOR, _OF_NOISE = 1e-12, 0.05
# Of a covariance, as a share of the prior variance.
_ROUNDING = 2e-16


class Pool(NamedTuple):
    """Its first cells are panels of targets. Blocks are in the layout of `dense.block_loops`."""

    slots: Array
    uses: Array  # how often each has been listed
    levels: Array  # how many units each has been conditioned on, or −1 before it is admitted
    size: Array  # (1,)
    floors: Array  # (cells, 8), added to the variances of their averages
    errors: Array  # (cells, 8), what rounding and proxies may leave in their covariances
    own: Array  # (cells, 8, 8) conditional covariances among those,
    cross: Array  # (averages, targets) and with the targets
    partial: Array  # (chosen, averages), rows of the Cholesky factor
    gains: Array  # (cells,) when last judged, and negative for one that has left the pool
    weights: Array  # (targets,), one over their conditional variances
    widest: int  # the most sites of a cell that is pooled
    care: int  # how many times finer its first cover is, and longer that all cells are judged


def new_pool(units: int, cells: int, widest: int, care: int) -> Pool:
    return Pool(
        slots=np.arange(cells),
        uses=np.empty(cells, np.int64),
        levels=np.empty(cells, np.int64),
        size=np.zeros(1, np.int64),
        floors=aligned(WIDE * cells).reshape(cells, WIDE),
        errors=np.empty((cells, WIDE)),
        own=new_block(WIDE, WIDE * cells),
        cross=new_block(WIDE * cells, WIDE * FREE_SLOTS),
        partial=new_block(WIDE * units, WIDE * cells),
        gains=np.empty(cells),
        weights=aligned(WIDE * FREE_SLOTS),
        widest=widest,
        care=care,
    )


@inlined
def start_rows(
    sites: Sites, cells: Cells, pairs: Pairs, pool: Pool, tile: Tile, unit: int, cell: int
) -> None:
    """Start a unit's rows in a cell's partial factor, as prior covariances."""
    sums = on_stack(TILE, 0.0)
    clear(sums, WIDE)
    for i in range(tile.sources.shape[1]):
        if not tile.sources[unit, i]:
            break
        source = cells.slots[tile.sources[unit, i]]
        block, turned = kept(sites, cells, pairs, pool.slots[cell], source)
        across, down = (1, WIDE) if turned else (WIDE, 1)
        subtract_tile(sums, block, across, down, entry(tile.mixes, unit, WIDE * i), WIDE)
    copy_tile(sums, entry(pool.partial, cell, WIDE * unit), True)


@inner
def finish_rows(pool: Pool, factor: Array, unit: int, cell: int) -> None:
    """Finish those rows, and take them from the cell's covariances. Targets must come first."""
    forward_tile(factor, WIDE * unit, pool.partial, cell)
    rows = entry(pool.partial, cell, WIDE * unit)
    subtract_tile(entry(pool.own, cell, 0), rows, 1, WIDE, rows, WIDE)
    for panel in range(FREE_SLOTS if cell >= FREE_SLOTS else 0):
        targets = entry(pool.partial, panel, WIDE * unit)
        subtract_tile(entry(pool.cross, panel, WIDE * cell), rows, 1, WIDE, targets, WIDE)
    pool.levels[cell] = unit + 1


@inner
def judge(pool: Pool, work: Array, cell: int) -> None:
    """Set a cell's gain: the shares of the targets' variances that it would explain, summed.

    `work` is room for a block of 8 rows and 16 columns.
    """
    copy_rows(entry(pool.own, cell, 0), entry(work, 0, 0), WIDE)
    for r in range(WIDE):
        work[0, r, r] += pool.floors[cell, r]
    diagonal_tile(work, 0, 0.0, 0.0)
    gain = splat_wide(0.0)
    for panel in range(len(pool.cross)):
        root, squares = entry(work, 1, 0), splat_wide(0.0)
        copy_rows(entry(pool.cross, panel, WIDE * cell), root, WIDE)
        forward_tile(work, 0, work, 1)
        for at in range(0, TILE, WIDE):
            squares += load_wide(root, at) * load_wide(root, at)
        gain += squares * load_wide(pool.weights, WIDE * panel)
    pool.gains[cell] = total(gain)


@inner
def lay_out(
    sites: Sites, cells: Cells, pool: Pool, cell: int, node: int, most: int, gain: float
) -> bool:
    """Make `cell` stand for a node, by a sample if that has over `most` sites. Says if it fitted.

    `gain` is a guess that errs on the high side.
    """
    most = min(most, pool.widest)
    start, stop = span(sites.tree, node)
    name = node + len(sites.tree.boxes) * (stop - start > most)
    slot = cell_of(sites, cells, name) if cell < len(pool.slots) else 0
    if slot:
        pool.slots[cell], pool.uses[cell], pool.size[0] = slot, 0, max(pool.size[0], cell + 1)
        pool.levels[cell], pool.gains[cell] = -1, gain
    return slot > 0


@inner
def _admit(sites: Sites, cells: Cells, pairs: Pairs, pool: Pool, cell: int) -> None:
    """Set the prior covariances of a cell that has been laid out."""
    own, slot = entry(pool.own, cell, 0), pool.slots[cell]
    for panel in range(-1, FREE_SLOTS if cell >= FREE_SLOTS else 0):
        other, out = (slot, own) if panel < 0 else (panel, entry(pool.cross, panel, WIDE * cell))
        covariance(sites, cells, pairs, slot, other, out)
    # A sample is judged as if it had about the noise of the cell's moments.
    is_sample = cells.table[slot, NAME] > len(sites.tree.boxes)
    averaged = max(0.0, 1 - 2 * WIDE / cells.table[slot, SITES]) if is_sample else 0.0
    for r in range(WIDE):
        noise = (1 - averaged) * cells.least[slot]
        pool.floors[cell, r] = _OF_PRIOR * own[WIDE * r + r] + _OF_NOISE * noise
        by_proxies = sites.accuracy * math.sqrt(cells.least[slot]) * (pool.widest > WIDE)
        pool.errors[cell, r] = _ROUNDING * own[WIDE * r + r] + by_proxies
        if averaged:
            site = sites.tree.rows[cells.positions[cells.table[slot, START] + r]]
            own[WIDE * r + r] -= averaged * sites.noise[site]
    pool.levels[cell] = 0


@inner
def catch_up(sites: Sites, cells: Cells, pairs: Pairs, pool: Pool, tile: Tile, cell: int) -> None:
    """Condition a cell on all of the tile's units."""
    if pool.levels[cell] < 0:
        _admit(sites, cells, pairs, pool, cell)
    for unit in range(pool.levels[cell], tile.size[0]):
        start_rows(sites, cells, pairs, pool, tile, unit, cell)
        finish_rows(pool, tile.factor, unit, cell)
