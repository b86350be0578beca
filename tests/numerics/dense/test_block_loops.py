import numba
import numpy as np
import pytest

from gpytorch_lc.numerics.dense import block_loops as blocks
from gpytorch_lc.numerics.runtime.lanes import pointer


@pytest.mark.parametrize("size", [8, 40, 136])
def test_factors_solves_and_products_match_numpy(size):
    random = np.random.default_rng(size)
    root, rhs = random.normal(size=(size, 2 * size)), random.normal(size=(size, 72))
    upper = np.linalg.cholesky(root @ root.T).T
    factor = blocks.to_block(np.triu(root @ root.T))
    assert blocks.factorize(factor, size) == -1
    assert np.allclose(blocks.from_block(factor, size, size), upper, atol=1e-12)
    for solve, matrix in ((blocks.solve_forward, upper.T), (blocks.solve_backward, upper)):
        solved = blocks.to_block(rhs)
        solve(factor, size, solved, 72)
        assert np.allclose(matrix @ blocks.from_block(solved, size, 72), rhs, atol=1e-12)
    out = blocks.to_block(rhs)
    blocks.subtract_product(out, factor, blocks.to_block(rhs), size, 72, size - 3)
    assert np.allclose(blocks.from_block(out, size, 72), rhs - upper[:-3].T @ rhs[:-3], atol=1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_tile_has_the_same_bits_whatever_the_processors_registers_hold(transposed):
    (a, b), found = np.random.default_rng(0).normal(size=(2, 13, 8)), np.ones((2, 8, 8))
    left, steps = (a.T.copy(), (13, 1)) if transposed else (a, (1, 8))
    for out, rows in zip(found, (4, 8), strict=True):
        subtract_rows(out, left, *steps, b, rows)
    assert np.array_equal(*found)
    assert np.allclose(found, 1 - a.T @ b, atol=1e-14)


@numba.njit
def subtract_rows(out, a, across, down, b, rows):
    blocks.subtract_rows(pointer(out, 0), pointer(a, 0), across, down, pointer(b, 0), len(b), rows)


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_the_first_bad_pivot_is_named(bad):
    matrix = np.eye(24)
    matrix[13, 13] = bad
    assert blocks.factorize(blocks.to_block(matrix), 24) == 13
