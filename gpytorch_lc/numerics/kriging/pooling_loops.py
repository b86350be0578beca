"""A cell of dense, noisy sites as eight moments: averages weighted by polynomials over the noise.

Kriging weights are the posterior covariance over the noise. Where a site says little alone they
vary smoothly from one to the next, so that within a small cell they are nearly such a polynomial.
"""

import itertools
import math

import numpy as np

from ..geometry.kdtree_loops import Tree
from ..runtime.compiling import inner
from ..runtime.lanes import WIDE, Pointer, lane, load_wide, on_stack, splat_wide, store

Array = np.ndarray
# A moment that keeps less of its squared length than this, beside the earlier ones, is dropped.
_DEPENDENT = 1e-10


def moment_powers(dim: int) -> Array:
    """(8, d): the monomials of lowest degree, in the cell's axes from the widest down."""
    powers = sorted(
        itertools.product(range(WIDE), repeat=min(dim, 3)),
        key=lambda p: (sum(p), -max(p), [-power for power in p]),
    )
    return np.array(powers[:WIDE])


@inner
def _precision(noise: float, least: float) -> float:
    return least / noise if noise > least else 1.0


@inner
def fill_moments(
    tree: Tree, node: int, start: int, stop: int, noise: Array, powers: Array, out: Pointer
) -> None:
    """Fill (stop − start, 8) weights of a node's sites, which are orthogonal in their noise."""
    box, rows, count, least = tree.boxes[node], tree.rows[start:stop], stop - start, np.inf
    for i in range(count):
        least = min(least, noise[rows[i]])
        store(out, WIDE * i, splat_wide(1.0))
    for axis in range(len(box)):
        low, width, rank = box[axis, 0], box[axis, 1] - box[axis, 0], 0
        for other in range(len(box)):
            wider = box[other, 1] - box[other, 0] - width
            rank += wider > 0 or (wider == 0 and other < axis)
        for moment in range(1, WIDE):
            for _ in range(powers[moment, rank]):
                for i in range(count):
                    offset = tree.coordinates[axis, start + i] - low
                    out[WIDE * i + moment] *= 2 * offset / width - 1 if width > 0 else 0.0
    lengths, later = splat_wide(0.0), on_stack(WIDE, 0.0)
    for i in range(count):
        lengths += (
            _precision(noise[rows[i]], least) * load_wide(out, WIDE * i) * load_wide(out, WIDE * i)
        )
    for moment in range(WIDE):  # Gram–Schmidt, on all later moments at once.
        overlaps = splat_wide(0.0)
        for i in range(count):
            weight = _precision(noise[rows[i]], least) * out[WIDE * i + moment]
            overlaps += weight * load_wide(out, WIDE * i)
        own = lane(overlaps, moment)
        scale = 1 / math.sqrt(own) if own > _DEPENDENT * lane(lengths, moment) else 0.0
        for other in range(WIDE):
            later[other] = scale * scale * (other > moment)
        overlaps *= load_wide(later, 0)
        for i in range(count):
            value = out[WIDE * i + moment]
            store(out, WIDE * i, load_wide(out, WIDE * i) - value * overlaps)
            out[WIDE * i + moment] = value * scale
    for i in range(count):
        store(out, WIDE * i, _precision(noise[rows[i]], least) * load_wide(out, WIDE * i))
