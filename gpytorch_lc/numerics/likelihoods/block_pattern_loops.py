"""The compiled loop behind `block_pattern`. Importing this module loads numba."""

import numpy as np

from ..runtime.compiling import compiled


@compiled()
def fill_blocks(
    nearest: np.ndarray, order: np.ndarray, first: int, stop: int, targets: int, index: np.ndarray
) -> int:
    """Fill in the level of the positions from `first` to `stop`; give its most neighbours.

    A block takes the first distinct points of earlier blocks in its targets' lists, rank by rank.
    """
    wanted, most = index.shape[1] - targets, 0
    taken_by = np.zeros(stop, np.int64)
    for block in range(len(index)):
        start, found = first + block * targets, 0
        end = min(start + targets, stop)
        for member in range(start, end):
            index[block, wanted + member - start] = order[member]
        for rank in range(nearest.shape[1]):
            for member in range(start, end):
                other = nearest[member, rank]
                if found < wanted and 0 <= other < start and taken_by[other] != start:
                    taken_by[other], index[block, found] = start, order[other]
                    found += 1
        most = max(most, found)
    return most
