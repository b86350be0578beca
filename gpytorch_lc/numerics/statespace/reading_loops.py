"""Sums of readings of the smoothed state, in one pass. Importing this module loads numba."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiling import compiled, inlined
from .filter_loops import Series, carry, carry_past, move_rows, predict, prepare_all
from .model import Chain

Array = np.ndarray


class Readings(NamedTuple):
    """In rising order of time. `times` and `after` start with those of the reading before."""

    times: Array  # (1 + m,)
    after: Array  # (1 + m,), how many sites are not later
    runs: Array  # (m,), the one that each is added to
    loadings: Array  # (m, D)
    before: Array  # (m, D, D + c), the forward filter's states
    later: Array  # likewise backward


class Runs(NamedTuple):
    """Sums of readings that follow each other in time."""

    means: Array  # (r, c)
    variance: Array  # (r,)
    # (r, D, D + 1): the error map from the run before's last point to its own, then its left there.
    carried: Array
    right: Array  # (r, D), at that earlier point


@inlined
def _solve(system: Array) -> None:
    """[M | B] → [· | M⁻¹B], with partial pivoting."""
    size, width = system.shape
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(system[i, k]) > abs(system[best, k]) else best
        inverse = 1 / system[best, k]
        for j in range(k, width):
            pivot = system[best, j] * inverse
            system[best, j], system[k, j] = system[k, j], pivot
        for i in range(size):
            for j in range(k + 1, width if i != k else 0):
                system[i, j] -= system[i, k] * system[k, j]


@inlined
def _combine(before: Array, later: Array, signs: Array, loadings: Array, system: Array) -> None:
    """As `Smoother.read`: `system` becomes [· | M⁻¹(m' − m + P'm) | M⁻¹P'h]."""
    size, width = before.shape
    for i in range(size):
        for j in range(width):
            later[i, j] *= signs[i] * signs[j]
    for i in range(size):
        for j in range(width):
            total = before[i, j]
            for k in range(size):
                total -= later[i, k] * before[k, j]
            system[i, j] = later[i, j] + (total if j < size else -total)
        total = 0.0
        for k in range(size):
            total += later[i, k] * loadings[k]
        system[i, width] = total
    _solve(system)


@inlined
def _add(runs: Runs, run: int, before: Array, loadings: Array, solved: Array) -> None:
    size, width = before.shape
    for i in range(size):
        left, right = 0.0, solved[i, width]
        for k in range(size):
            left += before[i, k] * loadings[k]
            runs.right[run, k] += right * runs.carried[run, i, k]
        for j in range(size, width):
            runs.means[run, j - size] += loadings[i] * before[i, j] + left * solved[i, j]
        runs.variance[run] += right * (left + 2 * runs.carried[run, i, size])
        runs.carried[run, i, size] += left


@compiled(error_model="numpy")
def add_to_runs(
    chain: Chain,
    series: Series,
    gains: Array,
    pyramid: Array,
    stride: int,
    readings: Readings,
    runs: Runs,
) -> None:
    """The states in `readings` are overwritten. `pyramid` is as for `carry`."""
    times, (size, width), processes = series.times, readings.before.shape[1:], len(chain.orders)
    move, gain = np.empty((2, processes, 3, 3)), np.empty((processes, 4, 5))
    system, span, signs = np.empty((size, width + 1)), np.empty((1, 2), np.int64), np.ones(width)
    for c in range(processes):
        if chain.orders[c] > 1:  # Time turned round changes the sign of a slope.
            signs[chain.starts[c] + 1] = -1.0
    forward, backward, last = move[0], move[1], len(times) - 1
    prepare_all(
        chain, max(times[min(readings.after[0], last)] - readings.times[0], 0.0), backward, gain
    )
    for p in range(len(readings.runs)):
        time, after, run = readings.times[p + 1], readings.after[p + 1], readings.runs[p]
        before, later, carried = readings.before[p], readings.later[p], runs.carried[run]
        prepare_all(chain, max(time - times[max(after - 1, 0)], 0.0), forward, gain)
        predict(chain, forward, gain, before)
        if after == readings.after[p]:
            prepare_all(chain, time - readings.times[p], forward, gain)
            move_rows(chain, forward, False, carried)
        else:  # To the next site, as the last reading's backward state came, and past the others.
            move_rows(chain, backward, False, carried)
            span[0, 0], span[0, 1] = readings.after[p], after - 1
            if span[0, 0] < span[0, 1]:
                carry(
                    chain, series, gains, pyramid, stride, span, False, runs.carried[run : run + 1]
                )
            loadings = series.loadings[min(after - 1, len(series.loadings) - 1)]
            carry_past(chain, loadings, gains[after - 1], forward, False, carried)
        prepare_all(chain, max(times[min(after, last)] - time, 0.0), backward, gain)
        predict(chain, backward, gain, later)
        _combine(before, later, signs, readings.loadings[p], system)
        _add(runs, run, before, readings.loadings[p], system)


@compiled()
def sweep(
    groups: Array, runs: Runs, ends: Array, lefts: Array, held: Array, found: Array, rows: Array
) -> None:
    """Add each of these runs' covariances with earlier ones to its group's row of `found`.

    Args:
        ends: For each group, the run from which its left is no longer needed.
        lefts: (groups, D), of what each has had so far, at the latest point.
        held: How many groups have a left that is needed, and then which they are.
        found: (groups, groups), or (groups, 1) for those within a group alone.
    """
    size = lefts.shape[1]
    moved = np.empty(size)
    for run in rows:
        own, carried, count, is_held = groups[run], runs.carried[run], 0, False
        for slot in range(1, 1 + held[0]):
            group, covariance = held[slot], 0.0
            for i in range(size):
                covariance += lefts[group, i] * runs.right[run, i]
                moved[i] = 0.0
                for k in range(size):
                    moved[i] += carried[i, k] * lefts[group, k]
            for i in range(size):  # Subnormal numbers are slow.
                lefts[group, i] = moved[i] if abs(moved[i]) > 1e-100 else 0.0
            if group == own or found.shape[1] > 1:
                found[own, min(group, found.shape[1] - 1)] += covariance
            if ends[group] > run:
                count, is_held = count + 1, is_held or group == own
                held[count] = group
        if ends[own] > run and not is_held:
            count += 1
            held[count] = own
        held[0] = count
        for i in range(size):
            lefts[own, i] += carried[i, size]
