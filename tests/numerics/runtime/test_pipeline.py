"""Our shorter way through numba gives Python's answers, and leaves other code alone."""

import gc

import numba
import numpy as np
import pytest
from numba.core import codegen, errors
from numba.core.registry import cpu_target

from gpytorch_lc.numerics.runtime import lanes
from gpytorch_lc.numerics.runtime.compiling import compiled, inner


def uncached(function, **options):
    loop = compiled(**options)(function)
    loop._cache = numba.core.caching.NullCache()
    return loop


def shuffle(a, counts, i):
    for j in range(-a.shape[1], a.shape[1]):
        a[-i, j, i] += a[np.uint8(i), j, -1] * counts[j]
        counts[j] = a[0, j, np.int32(-2)]
    a[0, 0, 0] = counts[-1]
    return a[-1, -1, -1], a[1][2, 3], counts[1:][0]


@pytest.mark.parametrize("layout", ["C", "F"])
def test_indexing_agrees_with_numpy(layout):
    a = np.arange(24.0).reshape(2, 3, 4) / 3
    ours, theirs = ((a.copy(layout), np.array([3, -1, 2]), 1) for _ in range(2))
    assert uncached(shuffle)(*ours) == shuffle(*theirs)
    assert all(map(np.array_equal, ours, theirs))


def test_bounds_can_still_be_checked():
    with pytest.raises(IndexError):
        uncached(lambda a: a[3], boundscheck=True)(np.zeros(3))


def test_lanes_mix_with_numbers_of_any_type():
    def mixed(a, count):
        value = lanes.load_wide(a, 0)
        value -= (count / value + value * True) / 2
        lanes.store(a, 0, lanes.least(value, 1))

    a = np.arange(1.0, 9.0)
    expected = np.minimum(a - (3 / a + a) / 2, 1)
    uncached(mixed)(a, 3)
    assert np.allclose(a, expected, rtol=0, atol=1e-15)


@inner
def largest(a):
    return max(a[0], a[1], a[2], a[3], a[4])


def padded_largest(a):
    b = np.zeros(len(a) + 2, np.int16)
    b[0] = a[0]
    return largest(b)


def test_a_users_loop_can_share_what_ours_compiled():
    a = np.array([7, 0, 0])
    assert uncached(padded_largest)(a) == 7
    assert numba.njit(nogil=True)(padded_largest)(a) == 7


@pytest.mark.parametrize("collecting", [True, False])
def test_numba_and_the_collector_are_put_back_even_after_an_error(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(errors.TypingError):
            uncached(lambda a: largest(a))(1.0)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
    assert cpu_target.target_context.codegen()._library_class is codegen.JITCodeLibrary
    assert numba.types.Function.get_call_type is numba.types.BaseFunction.get_call_type
