"""A block's kernel matrix and its derivatives, for `vecchia_loops`. Importing this loads numba.

Square 0 is the matrix. Slot s has its values in square 1 + 2s, and their slopes in r², or in the
dot product, in square 2 + 2s.
"""

import math
from typing import NamedTuple

import numpy as np

from ..priors.factors import DOT
from ..priors.kernel_loops import log_plus_one, look_up
from ..priors.radial import CLOSED_FORMS, LARGEST_EXPONENT
from ..runtime.compiling import compiled
from ..runtime.lanes import (
    WIDE,
    broadcast_wide,
    decay,
    least,
    load_wide,
    logarithm,
    on_stack,
    splat_wide,
    square_root,
    store,
)

Array = np.ndarray


class Slots(NamedTuple):
    """One for each factor, and after a term's factors one for each derivative in a ν or an α."""

    codes: Array  # `Factor.code`
    variances: Array  # of the slot's term
    transforms: Array  # (slots, d, k), padded with zero columns
    owners: Array  # the slot itself, or that of the factor whose derivative it is
    starts: Array  # each term's first slot, and last the number of slots
    tables: Array  # as in `Terms`
    of_features: bool  # whether x holds the factors' features, which the transforms select


@compiled(error_model="numpy")
def fill_slot(kernel: Slots, slot: int, scaled: Array, size: int, squares: Array) -> None:
    """From the points' coordinates (k, room) under the slot's transform."""
    code, in_shape = kernel.codes[slot], kernel.owners[slot] != slot
    values, slopes, room = squares[1 + 2 * slot], squares[2 + 2 * slot], scaled.shape[1]
    for column in range(0, size, WIDE):
        start, stop = column * room, column * room + WIDE * (column + WIDE)
        if code == DOT:
            for row in range(column + WIDE):
                total = splat_wide(0.0)
                for axis in range(0, scaled.size, room):
                    total += load_wide(scaled, axis + column) * broadcast_wide(scaled, axis + row)
                store(values, start + WIDE * row, total)
                store(slopes, start + WIDE * row, splat_wide(1.0))
            continue
        _squared_distances(scaled, column, slopes)
        if code < 0:
            _rational(-code, in_shape, values, slopes, start, stop)
        elif code in CLOSED_FORMS and not in_shape:
            _closed_form(code, values, slopes, start, stop)
        else:
            _tabulated(kernel.tables, slot, in_shape, values.ravel(), slopes.ravel(), start, stop)
        for i in range(column, column + WIDE):  # These would only cancel, with rounding.
            slopes[i // WIDE, i, i % WIDE] = 0.0


@compiled()
def _squared_distances(scaled: Array, column: int, out: Array) -> None:
    room = scaled.shape[1]
    for row in range(0, column + WIDE, 4):
        c0 = c1 = c2 = c3 = splat_wide(0.0)
        for axis in range(0, scaled.size, room):
            others = load_wide(scaled, axis + column)
            d0 = others - broadcast_wide(scaled, axis + row)
            d1 = others - broadcast_wide(scaled, axis + row + 1)
            d2 = others - broadcast_wide(scaled, axis + row + 2)
            d3 = others - broadcast_wide(scaled, axis + row + 3)
            c0, c1, c2, c3 = c0 + d0 * d0, c1 + d1 * d1, c2 + d2 * d2, c3 + d3 * d3
        store(out, column * room + WIDE * row, c0)
        store(out, column * room + WIDE * (row + 1), c1)
        store(out, column * room + WIDE * (row + 2), c2)
        store(out, column * room + WIDE * (row + 3), c3)


@compiled()
def _closed_form(nu: float, values: Array, slopes: Array, start: int, stop: int) -> None:
    """In this and the next two, `slopes` comes with the squared distances."""
    for at in range(start, stop, WIDE):
        squared = load_wide(slopes, at)
        s = squared * 0.5 if nu == math.inf else square_root(squared * (2 * nu))
        s = least(s, LARGEST_EXPONENT)
        value = decay(s)
        if nu == 1.5:
            value, slope = value + value * s, value * -1.5
        elif nu == 2.5:
            linear = value + value * s
            value, slope = linear + value * s * s * (1 / 3), linear * (-5 / 6)
        elif nu == 0.5:
            slope = value * s * -0.5 / (s * s + 1e-300)
        else:
            slope = value * -0.5
        store(values, at, value)
        store(slopes, at, slope)


@compiled(error_model="numpy")
def _rational(
    alpha: float, in_shape: bool, values: Array, slopes: Array, start: int, stop: int
) -> None:
    for at in range(start, stop, WIDE):
        ratio = load_wide(slopes, at) * (0.5 / alpha)
        logs = log_plus_one(ratio)
        value = decay(least(logs * alpha, LARGEST_EXPONENT))
        store(values, at, value * (ratio / (ratio + 1.0) - logs) if in_shape else value)
        store(slopes, at, value * -0.5 / (ratio + 1.0))


@compiled(error_model="numpy")
def _tabulated(
    tables: Array, slot: int, in_shape: bool, values: Array, slopes: Array, start: int, stop: int
) -> None:
    logs = on_stack(WIDE, 0.0)
    for at in range(start, stop, WIDE):
        store(logs, 0, logarithm(load_wide(slopes, at) + 1e-300))
        for i in range(WIDE):
            value, slope = look_up(tables, slot, logs[i])
            squared = slopes[at + i]
            values[at + i] = value if squared else 1.0 - in_shape
            slopes[at + i] = slope / squared if squared else 0.0


@compiled()
def multiply_out(kernel: Slots, size: int, squares: Array) -> None:
    """Sum the terms into the matrix, and make each slot's squares those of its whole term."""
    room, area, owners = squares.shape[2], squares[0].size, kernel.owners
    for term in range(len(kernel.starts) - 1):
        first, last = kernel.starts[term], kernel.starts[term + 1]
        for column in range(0, size, WIDE):
            for at in range(column * room, column * room + WIDE * (column + WIDE), WIDE):
                product = load_wide(squares, (1 + 2 * first) * area + at)
                for slot in range(first, last if last > first + 1 else first):
                    others = splat_wide(1.0)
                    for other in range(first, last):
                        if owners[other] == other and other != owners[slot]:
                            others *= load_wide(squares, (1 + 2 * other) * area + at)
                    product = product * others if slot == first else product
                    place = (1 + 2 * slot + (owners[slot] == slot)) * area + at
                    store(squares, place, load_wide(squares, place) * others)
                store(squares, (1 + 2 * first) * area + at, product)
                before = load_wide(squares, at) if term else splat_wide(0.0)
                store(squares, at, before + product * kernel.variances[first])
