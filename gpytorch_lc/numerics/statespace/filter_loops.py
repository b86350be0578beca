"""The Kalman filter, and its adjoint. Importing this module loads numba.

A state is one (D, D + c) matrix: its covariance, then its mean for each of c columns of targets.
The filter runs in either direction of time, which differ only in the signs of odd derivatives.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.compiling import compiled, inlined, inner
from ..runtime.lanes import on_stack
from .matern_states import DRIFTS, GAINS, LONGEST_STEP, MOVES, SERIES_BELOW, SERIES_TERMS
from .model import Chain

Array = np.ndarray
_Sites = tuple[int, int, int]  # As for `range`.
# Sites whose states are held at once for the adjoint.
STRETCH = 256
# In dense series the argument is this small, and so few terms reach 1e-17.
_SHORT_BELOW, _SHORT_TERMS = 0.125, 10
_RECIPROCALS = 1 / np.arange(2 * SERIES_TERMS).clip(1)


class Series(NamedTuple):
    """In rising order of time."""

    times: Array  # (n,)
    loadings: Array  # (n, processes), or one row for all
    y: Array  # (n, c)
    noise: Array  # (n,), or one number for all


class _Room(NamedTuple):
    """Scratch for each process's A and Q, and for an innovation."""

    move: Array
    gain: Array
    seen: Array


@inlined
def _tail_series(x: float, first: int, terms: int) -> float:
    total = 1.0
    for k in range(terms):
        total = 1 + total * (x * _RECIPROCALS[first + terms - k])
    return total


@inlined
def _prepare(order: int, step: float, move: Array, gain: Array, process: int) -> None:
    """A and Q, as in `matern_states`."""
    step = min(step, LONGEST_STEP)
    decay, x, top = math.exp(-step), 2 * step, 2 * order - 1
    term, below = decay * decay, 0.0
    for k in range(top):
        gain[process, 3, k] = term
        below, term = below + term, term * x * (1 / (k + 1))
    tail = 1 - below
    if x < _SHORT_BELOW:
        tail = term * _tail_series(x, top, _SHORT_TERMS)
    elif x < SERIES_BELOW:
        tail = term * _tail_series(x, top, SERIES_TERMS)
    for k in range(top - 1, -1, -1):
        gain[process, 3, k], tail = tail, tail + gain[process, 3, k]
    for i in range(order):
        for j in range(order):
            slope = MOVES[order, 1, i, j] + step * MOVES[order, 2, i, j]
            move[process, i, j], total = decay * (MOVES[order, 0, i, j] + step * slope), 0.0
            for k in range(top):
                total += gain[process, 3, k] * GAINS[order, k, i, j]
            gain[process, i, j] = total


@inner
def prepare_all(chain: Chain, gap: float, move: Array, gain: Array) -> None:
    for c in range(len(chain.orders)):
        order, step = chain.orders[c], gap * chain.rates[c]
        if c and order == chain.orders[c - 1] and chain.rates[c] == chain.rates[c - 1]:
            for i in range(order):
                for j in range(order):
                    move[c, i, j], gain[c, i, j] = move[c - 1, i, j], gain[c - 1, i, j]
        elif order == 1:  # With a constant order, the loops unroll.
            _prepare(1, step, move, gain, c)
        elif order == 2:
            _prepare(2, step, move, gain, c)
        else:
            _prepare(3, step, move, gain, c)


@inlined
def move_rows(chain: Chain, move: Array, turned: bool, matrix: Array) -> None:
    """matrix ← A matrix, or Aᵀ matrix if `turned`."""
    for c in range(len(chain.orders)):
        order, at, a = chain.orders[c], chain.starts[c], move[c]
        if order == 1:
            for j in range(matrix.shape[1]):
                matrix[at, j] *= a[0, 0]
            continue
        a01, a10 = (a[1, 0], a[0, 1]) if turned else (a[0, 1], a[1, 0])
        if order == 2:
            for j in range(matrix.shape[1]):
                u, v = matrix[at, j], matrix[at + 1, j]
                matrix[at, j], matrix[at + 1, j] = a[0, 0] * u + a01 * v, a10 * u + a[1, 1] * v
            continue
        a02, a20 = (a[2, 0], a[0, 2]) if turned else (a[0, 2], a[2, 0])
        a12, a21 = (a[2, 1], a[1, 2]) if turned else (a[1, 2], a[2, 1])
        for j in range(matrix.shape[1]):
            u, v, w = matrix[at, j], matrix[at + 1, j], matrix[at + 2, j]
            matrix[at, j] = a[0, 0] * u + a01 * v + a02 * w
            matrix[at + 1, j] = a10 * u + a[1, 1] * v + a12 * w
            matrix[at + 2, j] = a20 * u + a21 * v + a[2, 2] * w


@inlined
def _move_both(chain: Chain, move: Array, turned: bool, state: Array) -> None:
    """The same for the rows and the columns of the symmetric part, and for the rows of the rest."""
    move_rows(chain, move, turned, state)
    for i in range(len(state)):
        for j in range(i):
            state[i, j], state[j, i] = state[j, i], state[i, j]
    move_rows(chain, move, turned, state[:, : len(state)])


@inlined
def predict(chain: Chain, move: Array, gain: Array, state: Array) -> None:
    _move_both(chain, move, False, state)
    for c in range(len(chain.orders)):
        for i in range(chain.orders[c]):
            for j in range(chain.orders[c]):
                state[chain.starts[c] + i, chain.starts[c] + j] += gain[c, i, j]


@inlined
def _innovate(chain: Chain, series: Series, site: int, state: Array, seen: Array) -> float:
    """Fill `seen` with hᵀstate less the targets, and give the innovation's variance."""
    size, row = len(state), min(site, len(series.loadings) - 1)
    for j in range(state.shape[1]):
        seen[j] = 0.0 if j < size else -series.y[site, j - size]
    for c in range(len(chain.orders)):
        for j in range(state.shape[1]):
            seen[j] += series.loadings[row, c] * state[chain.starts[c], j]
    variance = 0.0
    for c in range(len(chain.orders)):
        variance += series.loadings[row, c] * seen[chain.starts[c]]
    return variance + series.noise[min(site, len(series.noise) - 1)]


@inlined
def _update(state: Array, seen: Array, inverse: float) -> None:
    for i in range(len(state)):
        for j in range(state.shape[1]):
            state[i, j] -= seen[i] * seen[j] * inverse


@inlined
def _take_alone(
    order: int, rate: float, series: Series, sites: _Sites, state: Array, room: _Room, gram: Array
) -> float:
    """`_take` for one process and one column of targets. A constant order keeps it in registers."""
    now, moved, seen = on_stack(12, 0.0), on_stack(12, 0.0), on_stack(4, 0.0)
    move, gain, width = room.move, room.gain, order + 1
    for i in range(order):
        for j in range(width):
            now[4 * i + j] = state[i, j]
    last_gap, log_determinant, product, squares = -1.0, 0.0, 1.0, 0.0
    for site in range(sites[0], sites[1], sites[2]):
        gap = _gap(series.times, site, sites[2])
        if gap != last_gap:
            _prepare(order, gap * rate, move, gain, 0)
            last_gap = gap
        for i in range(order):
            for j in range(width):
                total = 0.0
                for k in range(order):
                    total += move[0, i, k] * now[4 * k + j]
                moved[4 * i + j] = total
        for i in range(order):
            now[4 * i + order] = moved[4 * i + order]
            for j in range(i + 1):
                total = gain[0, i, j]
                for k in range(order):
                    total += moved[4 * i + k] * move[0, j, k]
                now[4 * i + j] = now[4 * j + i] = total
        loading = series.loadings[min(site, len(series.loadings) - 1), 0]
        for j in range(width):
            seen[j] = loading * now[j]
        seen[order] -= series.y[site, 0]
        variance = loading * seen[0] + series.noise[min(site, len(series.noise) - 1)]
        if not variance > 0:
            return math.nan
        inverse = 1 / variance
        for i in range(order):
            for j in range(width):
                now[4 * i + j] -= seen[i] * seen[j] * inverse
        squares += seen[order] * seen[order] * inverse
        log_determinant, product = _logged(log_determinant, product * variance)
    for i in range(order):
        for j in range(width):
            state[i, j] = now[4 * i + j]
    if len(gram):
        gram[0, 0] += squares
    return log_determinant + math.log(product)


@inner
def _take(
    chain: Chain,
    series: Series,
    sites: _Sites,
    state: Array,
    room: _Room,
    gains: Array,
    gram: Array,
) -> float:
    """Filter these sites, and give what they add to log det Σ."""
    size, (move, gain, seen) = len(state), room
    if len(chain.orders) == 1 and state.shape[1] == size + 1 and not len(gains):
        if size == 1:
            return _take_alone(1, chain.rates[0], series, sites, state, room, gram)
        if size == 2:
            return _take_alone(2, chain.rates[0], series, sites, state, room, gram)
        return _take_alone(3, chain.rates[0], series, sites, state, room, gram)
    last_gap, log_determinant, product = -1.0, 0.0, 1.0
    for site in range(sites[0], sites[1], sites[2]):
        gap = _gap(series.times, site, sites[2])
        if gap != last_gap:
            prepare_all(chain, gap, move, gain)
            last_gap = gap
        predict(chain, move, gain, state)
        variance = _innovate(chain, series, site, state, seen)
        if not variance > 0:
            return math.nan
        inverse = 1 / variance
        _update(state, seen, inverse)
        for i in range(size if len(gains) else 0):
            gains[site, i] = seen[i] * inverse
        for i in range(len(gram)):
            for j in range(len(gram)):
                gram[i, j] += seen[size + i] * seen[size + j] * inverse
        log_determinant, product = _logged(log_determinant, product * variance)
    return log_determinant + math.log(product)


@inlined
def _gap(times: Array, site: int, step: int) -> float:
    """From the site that was taken before this one."""
    return abs(times[site] - times[min(max(site - step, 0), len(times) - 1)])


@inlined
def _logged(logarithm: float, product: float) -> tuple[float, float]:
    """A product is carried while it can be, since a logarithm at every site would be slow."""
    return (
        (logarithm, product) if 1e-100 < product < 1e100 else (logarithm + math.log(product), 1.0)
    )


@inlined
def _copy(source: Array, row: int, target: Array, keep: bool) -> None:
    """source[row] ← target if `keep`, else the reverse."""
    for i in range(len(target)):
        for j in range(target.shape[1]):
            if keep:
                source[row, i, j] = target[i, j]
            else:
                target[i, j] = source[row, i, j]


@compiled(error_model="numpy")
def advance(
    chain: Chain,
    series: Series,
    backward: bool,
    kept: Array,
    stride: int,
    wanted: Array,
    states: Array,
    gains: Array,
    gram: Array,
) -> float:
    """Fill in the `states` at the rising counts of sites `wanted`.

    Args:
        kept: The states that are known, at every `stride` sites from none. The filter goes on from
            the last of them before each count.
        gains: (n, D) for each site's Kalman gain, or empty.
        gram: (c, c), to which yᵀΣ⁻¹y is added, or empty.

    Returns:
        What the filtered sites add to log det Σ, or NaN if it is not positive definite.
    """
    state, processes, last = kept[0].copy(), len(chain.orders), len(series.times) - 1
    move, gain = np.empty((processes, 3, 3)), np.empty((processes, 4, 5))
    room, taken, log_determinant = _Room(move, gain, np.empty(state.shape[1])), 0, 0.0
    for slot in range(len(wanted)):
        count = wanted[slot]
        block = min(count // stride, len(kept) - 1)
        if block * stride > taken:
            _copy(kept, block, state, False)
            taken = block * stride
        sites = (last - taken, last - count, -1) if backward else (taken, count, 1)
        log_determinant += _take(chain, series, sites, state, room, gains, gram)
        _copy(states, slot, state, True)
        taken = count
    return log_determinant


@compiled(error_model="numpy")
def adjoint(
    chain: Chain,
    series: Series,
    kept: Array,
    by_rate: Array,
    by_loading: Array,
    by_site: Array,
    later: Array,
    start: int,
    stop: int,
) -> None:
    """The derivatives of −(log det Σ + Σ yᵀΣ⁻¹y)/2, by the modified Bryson–Frazier smoother.

    Args:
        kept: The forward states at every `STRETCH` sites.
        by_rate, by_loading: Are added to.
        by_site: (n, 1 + c), filled with the diagonal of Σ⁻¹ and with Σ⁻¹y.
        later: N and r, the curvature and the slope in the state's mean of the log likelihood of the
            sites after the stretches start:stop. It starts as zeros, and is carried through them.
    """
    count, (size, width), processes = len(series.times), kept.shape[1:], len(chain.orders)
    predicted, moves = np.empty((STRETCH, size, width)), np.empty((STRETCH, processes, 3, 3))
    gain = np.empty((processes, 4, 5))
    seens, inverses = np.empty((STRETCH, width)), np.empty(STRETCH)
    pulled, spread = np.empty(width), np.empty(size)
    for first in range((stop - 1) * STRETCH, start * STRETCH - 1, -STRETCH):
        state, length = kept[first // STRETCH].copy(), min(STRETCH, count - first)
        for k in range(length):
            gap = series.times[first + k] - series.times[max(first + k - 1, 0)]
            prepare_all(chain, gap, moves[k], gain)
            predict(chain, moves[k], gain, state)
            inverses[k] = 1 / _innovate(chain, series, first + k, state, seens[k])
            _copy(predicted, k, state, True)
            _update(state, seens[k], inverses[k])
        for k in range(length - 1, -1, -1):
            site, seen, prior, inverse = first + k, seens[k], predicted[k], inverses[k]
            row, precision = min(site, len(series.loadings) - 1), inverse
            for j in range(width):
                total = 0.0
                for i in range(size):
                    total += seen[i] * later[i, j]
                pulled[j] = total * inverse
            for i in range(size):
                precision += pulled[i] * seen[i] * inverse
                spread[i] = -pulled[i]
            by_site[site, 0] = precision
            for j in range(size, width):
                by_site[site, 1 + j - size] = -seen[j] * inverse - pulled[j]
            for c in range(processes):
                spread[chain.starts[c]] += series.loadings[row, c] * precision
            # N ← N + h spreadᵀ − pulled hᵀ, and r ← r + h α.
            for c in range(processes):
                at, loading = chain.starts[c], series.loadings[row, c]
                for j in range(size):
                    later[at, j] += loading * spread[j]
                    later[j, at] -= loading * pulled[j]
                for j in range(size, width):
                    later[at, j] += loading * by_site[site, 1 + j - size]
            gap = series.times[site] - series.times[max(site - 1, 0)]
            for c in range(processes):
                at, order, total = chain.starts[c], chain.orders[c], 0.0
                for i in range(size):
                    total -= prior[at, i] * spread[i]
                for j in range(size, width):
                    total += by_site[site, 1 + j - size] * _smoothed(prior, later, at, j)
                by_loading[row, c] += total
                by_rate[c] += gap * _by_rate(prior, later, at, order)
            _move_both(chain, moves[k], True, later)


@inlined
def _smoothed(prior: Array, later: Array, i: int, column: int) -> float:
    total = prior[i, column]
    for j in range(len(prior)):
        total += prior[i, j] * later[j, column]
    return total


@inlined
def _by_rate(prior: Array, later: Array, at: int, order: int) -> float:
    """tr(Fᵀ ((r rᵀ − N)(P − I) + r mᵀ)) on one process's part of the state."""
    size, total = len(prior), 0.0
    for b in range(order):
        for a in range(max(b - 1, 0), min(b + 2, order)):
            entry = later[at + a, at + b]
            for i in range(size):
                entry -= later[at + a, i] * prior[at + b, i]
            for j in range(size, prior.shape[1]):
                entry += later[at + a, j] * (_smoothed(prior, later, at + b, j) - later[at + b, j])
            total += DRIFTS[order, a, b] * entry
    return total


@compiled()
def carry(
    chain: Chain,
    series: Series,
    gains: Array,
    pyramid: Array,
    stride: int,
    spans: Array,
    turned: bool,
    vectors: Array,
) -> None:
    """Apply to each (D, w) of `vectors` the filter's error map from one site's prediction to that
    of a later one, in `spans` (m, 2). If `turned`, its transpose.

    Args:
        pyramid: A heap of those maps, whose leaves cover `stride` sites each. It may be empty.
    """
    size, processes, leaves = vectors.shape[1], len(chain.orders), len(pyramid) // 2
    move, gain, room = np.empty((processes, 3, 3)), np.empty((processes, 4, 5)), np.empty(size)
    for index in range(len(vectors)):
        start, stop, vector = spans[index, 0], spans[index, 1], vectors[index]
        while start < stop:
            end, length = stop if turned else start, stride
            if leaves and end % stride == 0 and stop - start >= stride:
                while end % (2 * length) == 0 and stop - start >= 2 * length:
                    length *= 2
                block = pyramid[(leaves * stride + end) // length - turned]
                for w in range(vector.shape[1]):
                    for i in range(size):
                        room[i] = 0.0
                        for j in range(size):
                            room[i] += (block[j, i] if turned else block[i, j]) * vector[j, w]
                    vector[:, w] = room
            else:
                site, length = end - turned, 1
                prepare_all(chain, series.times[site + 1] - series.times[site], move, gain)
                loadings = series.loadings[min(site, len(series.loadings) - 1)]
                carry_past(chain, loadings, gains[site], move, turned, vector)
            start, stop = (start, stop - length) if turned else (start + length, stop)


@compiled()
def carry_past(
    chain: Chain, loadings: Array, gain: Array, move: Array, turned: bool, vector: Array
) -> None:
    """A (I − K hᵀ), or its transpose."""
    if turned:
        move_rows(chain, move, True, vector)
    for w in range(vector.shape[1]):
        total = 0.0
        for i in range(len(gain) if turned else len(loadings)):
            total += gain[i] * vector[i, w] if turned else loadings[i] * vector[chain.starts[i], w]
        for i in range(len(loadings) if turned else len(gain)):
            row = chain.starts[i] if turned else i
            vector[row, w] -= total * (loadings[i] if turned else gain[i])
    if not turned:
        move_rows(chain, move, False, vector)
