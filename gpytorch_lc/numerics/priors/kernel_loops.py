"""Compiled loops that evaluate known kernels. Importing this module loads numba.

Points are held in panels of eight: feature f of point i is points[i // 8, f, i % 8]. That is the
layout of `dense.block_loops` for a matrix with one column for each point.
"""

import math
from typing import Any

import numpy as np

from ..runtime.compiling import inner, lean
from ..runtime.lanes import (
    WIDE,
    Pointer,
    aligned,
    broadcast_wide,
    decay,
    least,
    load_wide,
    logarithm,
    on_stack,
    pointer,
    splat_wide,
    square_root,
    store,
)
from .compiled_kernel import Terms
from .factors import DOT
from .radial import CLOSED_FORMS, LARGEST_EXPONENT, LOG_START, PIECES_PER_UNIT

Array = np.ndarray
# Points whose entries with one panel stay in the first cache.
STRETCH = 128
STRETCH_ENTRIES = WIDE * STRETCH


@inner
def _closed_form(nu: float, variance: float, values: Pointer, count: int) -> None:
    if nu == math.inf:
        for at in range(0, count, WIDE):
            s = least(0.5 * load_wide(values, at), LARGEST_EXPONENT)
            store(values, at, variance * decay(s))
        return
    linear, square = variance * (nu > 1), variance * (nu > 2) / 3
    for at in range(0, count, WIDE):
        s = least(square_root(2 * nu * load_wide(values, at)), LARGEST_EXPONENT)
        store(values, at, decay(s) * (variance + s * (linear + s * square)))


@lean
def closed_form(nu: float, variance: float, values: Array) -> None:
    """`radial` times a variance, in place on a contiguous vector, for a nu in CLOSED_FORMS."""
    whole, tail = len(values) - len(values) % WIDE, on_stack(WIDE, 0.0)
    _closed_form(nu, variance, pointer(values, 0), whole)
    if whole < len(values):
        for i in range(WIDE):
            tail[i] = values[min(whole + i, len(values) - 1)]
        _closed_form(nu, variance, tail, WIDE)
        for i in range(whole, len(values)):
            values[i] = tail[i - whole]


@inner
def log_plus_one(small: Any) -> Any:
    """Of lanes. The last part puts back what adding one rounds away."""
    rounded = small + 1.0
    return logarithm(rounded) + (small - (rounded - 1.0)) / rounded


@inner
def _rational(alpha: float, variance: float, values: Pointer, count: int) -> None:
    for at in range(0, count, WIDE):
        exponent = alpha * log_plus_one(load_wide(values, at) * (0.5 / alpha))
        store(values, at, variance * decay(least(exponent, LARGEST_EXPONENT)))


@inner
def look_up(tables: Array, table: int, log_squared: float) -> tuple[float, float]:
    """A table's value, and its slope in log r²."""
    position = min(max((log_squared - LOG_START) * PIECES_PER_UNIT, 0.0), tables.shape[1] - 0.5)
    piece, value, slope = int(position), 0.0, 0.0
    for power in range(tables.shape[2]):
        slope = slope * (position - piece - 0.5) + value
        value = value * (position - piece - 0.5) + tables[table, piece, power]
    return value, slope * PIECES_PER_UNIT


@inner
def _tabulated(tables: Array, term: int, variance: float, values: Pointer, count: int) -> None:
    logs = on_stack(WIDE, 0.0)
    for at in range(0, count, WIDE):
        store(logs, 0, logarithm(load_wide(values, at) + 1e-300))
        for i in range(WIDE):
            values[at + i] = variance * (
                look_up(tables, term, logs[i])[0] if values[at + i] else 1.0
            )


@inner
def point(points: Array, i: int, feature: int) -> Pointer:
    """Where a point's feature is. Its next one is eight entries on."""
    return pointer(points, ((i >> 3) * points.shape[1] + feature) * WIDE + (i & 7))


@inner
def _fill_term(
    terms: Terms, term: int, rows: Array, start: int, count: int, own: Pointer, out: Pointer
) -> None:
    first, dim, nu = terms.first[term], terms.dim[term], terms.nu[term]
    own, varying = pointer(own, WIDE * first), terms.first[term + 1] > first + dim
    if nu == DOT:
        for i in range(count):
            other, a = point(rows, start + i, first), splat_wide(0.0)
            for axis in range(0, WIDE * dim, WIDE):
                a += load_wide(own, axis) * broadcast_wide(other, axis)
            store(out, WIDE * i, a * terms.variance[term])
        return
    for i in range(0, count, 4):
        other, a = point(rows, start + i, first), splat_wide(0.0)
        b = c = d = a
        for axis in range(0, WIDE * dim, WIDE):
            here = load_wide(own, axis)
            e, f = here - broadcast_wide(other, axis), here - broadcast_wide(other, axis + 1)
            g, h = here - broadcast_wide(other, axis + 2), here - broadcast_wide(other, axis + 3)
            a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
        store(out, WIDE * i, a)
        store(out, WIDE * i + WIDE, b)
        store(out, WIDE * i + 2 * WIDE, c)
        store(out, WIDE * i + 3 * WIDE, d)
    own = pointer(own, WIDE * dim)
    for i in range(count if varying else 0):
        mean_square = load_wide(own, 0) + broadcast_wide(point(rows, start + i, first + dim), 0)
        store(out, WIDE * i, load_wide(out, WIDE * i) / mean_square)
    if nu in CLOSED_FORMS:
        _closed_form(nu, terms.variance[term], out, WIDE * count)
    elif nu < 0:
        _rational(-nu, terms.variance[term], out, WIDE * count)
    else:
        _tabulated(terms.tables, term, terms.variance[term], out, WIDE * count)
    for i in range(count if varying else 0):
        other = point(rows, start + i, first + dim)
        inverse = 1.0 / (load_wide(own, 0) + broadcast_wide(other, 0))
        weight = load_wide(own, WIDE) * broadcast_wide(other, WIDE)
        for _ in range(dim // 2):
            weight *= inverse
        if dim % 2:
            weight *= square_root(inverse)
        store(out, WIDE * i, weight * load_wide(out, WIDE * i))


@inner
def fill_panel(
    terms: Terms, rows: Array, start: int, stop: int, own: Pointer, out: Pointer
) -> None:
    """Fill `out` with k(point i of `rows`, the eight points at `own`), for i in start:stop.

    Both ends are multiples of four.
    """
    more, other, last = (
        on_stack(STRETCH_ENTRIES, 0.0),
        on_stack(STRETCH_ENTRIES, 0.0),
        len(terms.nu) - 1,
    )
    for first in range(start, stop, STRETCH):
        count, part, later = min(STRETCH, stop - first), pointer(out, WIDE * (first - start)), False
        for factor in range(last + 1):
            joins = terms.joins[factor]
            later |= factor > 0 and not joins
            term = more if later else part
            _fill_term(terms, factor, rows, first, count, own, other if joins else term)
            for at in range(0, WIDE * count if joins else 0, WIDE):
                store(term, at, load_wide(term, at) * load_wide(other, at))
            complete = later and (factor == last or not terms.joins[factor + 1])
            for at in range(0, WIDE * count if complete else 0, WIDE):
                store(part, at, load_wide(part, at) + load_wide(more, at))


@inner
def place(features: Array, row: int, target: Pointer) -> None:
    """Copy a row of the (n, features) array to a `point`."""
    for feature in range(features.shape[1]):
        target[WIDE * feature] = features[row, feature]


def in_panels(features: Array, index: Array) -> Array:
    """These rows of the (n, features) array. The last is repeated to fill its panel."""
    count, width = -(-len(index) // WIDE), features.shape[1]
    points = aligned(count * width * WIDE).reshape(count, width, WIDE)
    index = np.append(index, index[-1:].repeat(-len(index) % WIDE))
    points[:] = features.take(index, 0).reshape(count, WIDE, width).swapaxes(1, 2)
    return points


@lean
def fill_matrix(
    terms: Terms, rows: Array, columns: Array, out: Array, start: int, stop: int
) -> None:
    """The rows of the plain matrix `out` that belong to the panels start:stop of `rows`."""
    work = on_stack(STRETCH_ENTRIES, 0.0)
    for panel in range(start, stop):
        for first in range(0, out.shape[1], STRETCH):
            last = min(first + STRETCH, out.shape[1])
            fill_panel(terms, columns, first, -(-last // 4) * 4, point(rows, WIDE * panel, 0), work)
            for lane in range(min(WIDE, len(out) - WIDE * panel)):
                line = pointer(out, (WIDE * panel + lane) * out.shape[1] + first)
                for j in range(last - first):
                    line[j] = work[WIDE * j + lane]


@lean
def fill_packed(terms: Terms, features: Array, index: Array, points: Array, out: Array) -> None:
    """The blocks of `sparse.factor_loops` for its (packs, size, lanes) indices.

    `points` is room for one block's points, in panels.
    """
    size, work = index.shape[1], on_stack(STRETCH_ENTRIES, 0.0)
    for pack in range(len(index)):
        for lane in range(index.shape[2]):
            for i in range(WIDE * len(points)):
                place(features, index[pack, min(i, size - 1), lane], point(points, i, 0))
            for own in range(0, size, WIDE):
                for first in range(0, own + WIDE, STRETCH):
                    last = min(first + STRETCH, own + WIDE)
                    fill_panel(terms, points, first, last, point(points, own, 0), work)
                    for i in range(own, min(own + WIDE, size)):
                        for j in range(first, min(last, i + 1)):
                            out[pack, i * (i + 1) // 2 + j, lane] = work[
                                WIDE * (j - first) + i - own
                            ]
