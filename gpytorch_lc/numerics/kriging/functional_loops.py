"""Grow a tile for queries that are checked outside the loops."""

import numpy as np

from ..runtime.compiling import lean
from ..runtime.lanes import WIDE
from .cell_loops import Cells, Sites, start_tile
from .covariance_loops import Pairs
from .growth_loops import Shape, Tile, extend
from .search_loops import restart


@lean
def grow_to(
    sites: Sites,
    cells: Cells,
    pairs: Pairs,
    tile: Tile,
    box: np.ndarray,
    shape: Shape,
    units: int,
    afresh: bool,
) -> int:
    """Add the nearest units until there are about so many, or no more. Gives their number."""
    if afresh:
        tile.size[0] = 0
        start_tile(cells)
        restart(tile.queue)
    while tile.size[0] < units:
        each = tile.starts[tile.size[0]] / tile.size[0] if tile.size[0] else 1.0 * WIDE
        if not extend(sites, cells, pairs, tile, box, shape, each * units):
            break
    return tile.size[0]
