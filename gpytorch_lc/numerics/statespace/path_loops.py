"""The compiled loop behind `paths`. Importing this module loads numba."""

import math

import numpy as np

from ..runtime.compiling import compiled, inner

Array = np.ndarray
_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@inner
def _mixed(key: np.uint64, more: int) -> np.uint64:
    """The SplitMix64 hash of Steele, Lea and Flood (2014)."""
    z = key + _GOLDEN * (np.uint64(more) + np.uint64(1))
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inner
def _fill_normal(key: np.uint64, out: Array) -> None:
    for i in range(0, len(out), 2):
        radius = math.sqrt(
            -2 * math.log((np.float64(_mixed(key, i) >> np.uint64(11)) + 0.5) * 2.0**-53)
        )
        angle = np.float64(_mixed(key, i + 1) >> np.uint64(11)) * (2 * math.pi * 2.0**-53)
        out[i] = radius * math.cos(angle)
        if i + 1 < len(out):
            out[i + 1] = radius * math.sin(angle)


@compiled()
def bridge(seed: int, first: int, cells: Array, places: Array, maps: Array, out: Array) -> None:
    """The states (m, paths, p) of paths numbered from `first`, at points in rising order.

    Args:
        cells: Each point's cell, whose ends are independent.
        places: Its place within that, as a whole number of the finest steps.
        maps: (levels, p, 3p): a midpoint from its two ends and from fresh normal numbers.
    """
    levels, order = maps.shape[:2]
    ends, fresh = np.empty((levels + 1, 2, order)), np.empty(order)
    for path in range(out.shape[1]):
        key = _mixed(_mixed(np.uint64(seed), 0), first + path)
        for point in range(len(cells)):
            cell, place, known = cells[point], places[point], 0
            if point and cell == cells[point - 1]:  # The halves that it shares with the last.
                while known < levels and (place ^ places[point - 1]) >> (levels - 1 - known) == 0:
                    known += 1
            else:
                _fill_normal(_mixed(_mixed(key, cell), 0), ends[0, 0])
                _fill_normal(_mixed(_mixed(key, cell + 1), 0), ends[0, 1])
            for level in range(known, levels):
                node = (1 << level) + (place >> (levels - level))
                upper = place >> (levels - 1 - level) & 1
                _fill_normal(_mixed(_mixed(key, cell), node), fresh)
                for i in range(order):
                    total = 0.0
                    for j in range(order):
                        total += maps[level, i, j] * ends[level, 0, j]
                        total += maps[level, i, order + j] * ends[level, 1, j]
                        total += maps[level, i, 2 * order + j] * fresh[j]
                    ends[level + 1, 1 - upper, i] = total
                    ends[level + 1, upper, i] = ends[level, upper, i]
            out[point, path] = ends[levels, 0]
