"""Polynomials on the sites of a cell: the moments that pool them, and the proxies among them."""

import itertools
import math
from functools import cache

import numpy as np

from ..dense.block_loops import TILE, entry
from ..geometry.kdtree_loops import Tree
from ..runtime.compiling import inner
from ..runtime.lanes import WIDE, Pointer, lane, load_wide, on_stack, splat_wide, store

Array = np.ndarray
# A monomial that earlier ones match so closely needs no proxy, as on a straight track.
_MATCHED = 1e-10


@cache
def lowest_powers(dim: int, count: int) -> Array:
    """(count, d): the monomials of lowest degree, in a cell's axes from the widest down."""
    powers = sorted(
        itertools.product(range(count if dim == 1 else WIDE), repeat=min(dim, 3)),
        key=lambda p: (sum(p), -max(p), [-power for power in p]),
    )
    return np.array(powers[:count])


@inner
def fill_monomials(
    tree: Tree, node: int, positions: Pointer, count: int, powers: Array, first: int, out: Pointer
) -> None:
    """Fill (count, 8) values of the monomials from `first` on, with the node's box as [−1, 1]."""
    box = tree.boxes[node]
    for i in range(count):
        store(out, WIDE * i, splat_wide(1.0))
    for axis in range(len(box)):
        low, width, rank = box[axis, 0], box[axis, 1] - box[axis, 0], 0
        for other in range(len(box)):
            wider = box[other, 1] - box[other, 0] - width
            rank += wider > 0 or (wider == 0 and other < axis)
        for i in range(count):
            place = 2 * (tree.coordinates[axis, positions[i]] - low) / width - 1 if width else 0.0
            for column in range(WIDE):
                for _ in range(powers[first + column, rank]):
                    out[WIDE * i + column] *= place


@inner
def orthonormalize(values: Pointer, weights: Pointer, count: int, dependent: float) -> None:
    """Gram–Schmidt on (count, 8) values in a weighted norm, and then those times the weights.

    A column is dropped if it keeps less than the share `dependent` of its squared length.
    """
    lengths, later = splat_wide(0.0), on_stack(WIDE, 0.0)
    for i in range(count):
        lengths += weights[i] * load_wide(values, WIDE * i) * load_wide(values, WIDE * i)
    for column in range(WIDE):  # On all later columns at once.
        overlaps = splat_wide(0.0)
        for i in range(count):
            overlaps += weights[i] * values[WIDE * i + column] * load_wide(values, WIDE * i)
        own = lane(overlaps, column)
        scale = 1 / math.sqrt(own) if own > dependent * lane(lengths, column) + 1e-280 else 0.0
        for other in range(WIDE):
            later[other] = scale * scale * (other > column)
        overlaps *= load_wide(later, 0)
        for i in range(count):
            value = values[WIDE * i + column]
            store(values, WIDE * i, load_wide(values, WIDE * i) - value * overlaps)
            values[WIDE * i + column] = value * scale
    for i in range(count):
        store(values, WIDE * i, weights[i] * load_wide(values, WIDE * i))


@inner
def interpolate(values: Array, last: int, count: int, chosen: Pointer, work: Pointer) -> None:
    """Turn a block of polynomials' values into those of Lagrange's, on discrete Leja points.

    This takes in the panel `last`, once those before it are done. `chosen` gets each column's
    point, or −1 if the earlier columns span it.
    """
    for column in range(WIDE * last):
        if chosen[column] >= 0:
            out, own = entry(values, last, 0), entry(values, column // WIDE, 0)
            row = load_wide(out, WIDE * chosen[column])
            for i in range(count):
                store(out, WIDE * i, load_wide(out, WIDE * i) - own[WIDE * i + column % WIDE] * row)
    for column in range(WIDE * last, WIDE * (last + 1)):
        own, best, largest = entry(values, column // WIDE, 0), -1, _MATCHED
        for i in range(count):
            work[i] = own[WIDE * i + column % WIDE]
            if abs(work[i]) > largest:
                best, largest = i, abs(work[i])
        chosen[column] = best
        if best < 0:
            continue
        inverse = 1 / work[best]
        for panel in range(last + 1):
            out = entry(values, panel, 0)
            row = load_wide(out, WIDE * best) * inverse
            for i in range(count):
                store(out, WIDE * i, load_wide(out, WIDE * i) - work[i] * row)
        for i in range(count):
            own[WIDE * i + column % WIDE] = work[i] * inverse


@inner
def fill_identity(out: Pointer) -> None:
    """The weights, negated as all are, of eight sites that each stand for themselves."""
    for i in range(TILE):
        out[i] = -1.0 * (i % (WIDE + 1) == 0)
