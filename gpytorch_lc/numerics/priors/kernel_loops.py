"""Compiled loops that evaluate known kernels. Importing this module loads numba.

Points are held in panels of eight: feature f of point i is points[i // 8, f, i % 8]. That is the
layout of `dense.block_loops` for a matrix with one column for each point.
"""

import numpy as np

from ..runtime.compiling import inlined, inner, lean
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
from . import families
from .compiled_kernel import DIM, FIRST, KIND, LEAD, VARIES, Terms
from .factor import DOT
from .radial import LARGEST_EXPONENT, LOG_START, PIECES_PER_UNIT

Array = np.ndarray
# Points whose entries with one panel stay in the first cache.
STRETCH = 128
STRETCH_ENTRIES = WIDE * STRETCH


@inner
def profile(
    terms: Terms, row: int, variance: float, values: Pointer, count: int, apart: int | None
) -> None:
    """Replace `count` values of r² by variance · φ: each family's compiled form.

    Each dφ/d(r²) is stored `apart` entries on. With None, numba leaves that code out.
    """
    kind, parameter = terms.layout[row, KIND], terms.parameters[row]
    if kind == families.GAUSSIAN:
        for at in range(0, count, WIDE):
            value = decay(least(0.5 * load_wide(values, at), LARGEST_EXPONENT))
            store(values, at, variance * value)
            if apart is not None:
                store(values, at + apart, value * -0.5)
    elif kind == families.HALF_INTEGER:
        linear, square = variance * (parameter > 1), variance * (parameter > 2) / 3
        level, rise = (-5 / 6, -5 / 6) if parameter > 2 else (-1.5, 0.0)
        for at in range(0, count, WIDE):
            s = least(square_root(2 * parameter * load_wide(values, at)), LARGEST_EXPONENT)
            value = decay(s)
            store(values, at, value * (variance + s * (linear + s * square)))
            if apart is not None:
                ratio = level + s * rise if parameter > 1 else s * -0.5 / (s * s + 1e-300)
                store(values, at + apart, value * ratio)
    elif kind == families.RATIONAL or kind == families.RATIONAL_BY_ALPHA:
        for at in range(0, count, WIDE):
            ratio = load_wide(values, at) * (0.5 / parameter)
            base = ratio + 1.0
            # The last part puts back what adding one rounds away.
            log = logarithm(base) + (ratio - (base - 1.0)) / base
            value = variance * decay(least(log * parameter, LARGEST_EXPONENT))
            store(values, at, value if kind == families.RATIONAL else value * (ratio / base - log))
            if apart is not None:
                store(values, at + apart, value * -0.5 / base)
    elif kind == families.SPHERICAL:
        for at in range(0, count, WIDE):
            squared = least(load_wide(values, at), 1.0)
            r = square_root(squared)
            store(values, at, variance * (1.0 - r) * (1.0 - r) * (1.0 + 0.5 * r))
            if apart is not None:
                store(values, at + apart, 0.75 * r * (squared - 1.0) / (squared + 1e-300))
    elif kind == families.TABULATED:
        tables, logs = terms.tables, on_stack(WIDE, 0.0)
        for at in range(0, count, WIDE):
            store(logs, 0, logarithm(load_wide(values, at) + 1e-300))
            for i in range(at, at + WIDE):
                before = values[i]
                entry, slope = _look_up(tables, row, logs[i - at])
                values[i] = variance * (entry if before else parameter)
                if apart is not None:
                    values[i + apart] = slope / before if before else 0.0
    else:  # A kind without a branch must not pass for another.
        for at in range(0, count, WIDE):
            store(values, at, splat_wide(np.nan))


@inlined
def _look_up(tables: Array, row: int, log_squared: float) -> tuple[float, float]:
    """A table's value, and its slope in log r²."""
    position = min(max((log_squared - LOG_START) * PIECES_PER_UNIT, 0.0), tables.shape[1] - 0.5)
    piece, value, slope = int(position), 0.0, 0.0
    for power in range(tables.shape[2]):
        slope = slope * (position - piece - 0.5) + value
        value = value * (position - piece - 0.5) + tables[row, piece, power]
    return value, slope * PIECES_PER_UNIT


@lean
def radial_in_place(terms: Terms, values: Array) -> None:
    """A kernel of one radial factor, from whole panels of r²."""
    profile(terms, 0, terms.variances[0], pointer(values, 0), values.size, None)


@inner
def point(points: Array, i: int, feature: int) -> Pointer:
    """Where a point's feature is. Its next one is eight entries on."""
    return pointer(points, ((i >> 3) * points.shape[1] + feature) * WIDE + (i & 7))


@inner
def fill_factor(
    terms: Terms,
    row: int,
    variance: float,
    points: Array,
    start: int,
    count: int,
    own: Pointer,
    out: Pointer,
    apart: int | None,
) -> None:
    """As `fill_panel` for one row of `terms`, with slopes in r² or the dot product as `profile`."""
    first, dim = terms.layout[row, FIRST], terms.layout[row, DIM]
    own, varying = pointer(own, WIDE * first), terms.layout[row, VARIES]
    if terms.layout[row, KIND] == DOT:
        for i in range(count):
            other, a = point(points, start + i, first), splat_wide(0.0)
            for axis in range(0, WIDE * dim, WIDE):
                a += load_wide(own, axis) * broadcast_wide(other, axis)
            store(out, WIDE * i, a * variance)
            if apart is not None:
                store(out, WIDE * i + apart, splat_wide(1.0))
        return
    for i in range(0, count, 4):
        other, a = point(points, start + i, first), splat_wide(0.0)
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
        mean_square = load_wide(own, 0) + broadcast_wide(point(points, start + i, first + dim), 0)
        store(out, WIDE * i, load_wide(out, WIDE * i) / mean_square)
    profile(terms, row, variance, out, WIDE * count, apart)
    for i in range(count if varying else 0):
        other = point(points, start + i, first + dim)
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
    more, other = on_stack(STRETCH_ENTRIES, 0.0), on_stack(STRETCH_ENTRIES, 0.0)
    for first in range(start, stop, STRETCH):
        count, part = min(STRETCH, stop - first), pointer(out, WIDE * (first - start))
        for row in range(len(terms.layout)):
            lead = terms.layout[row, LEAD]
            term, joins = more if lead else part, row > lead
            variance, target = 1.0 if joins else terms.variances[row], other if joins else term
            fill_factor(terms, row, variance, rows, first, count, own, target, None)
            for at in range(0, WIDE * count if joins else 0, WIDE):
                store(term, at, load_wide(term, at) * load_wide(other, at))
            complete = lead and (row + 1 == len(terms.layout) or terms.layout[row + 1, LEAD] > lead)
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
