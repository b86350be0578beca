import numpy as np
import pytest

from gpytorch_lc.numerics.dense import block_loops as blocks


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


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_the_first_bad_pivot_is_named(bad):
    matrix = np.eye(24)
    matrix[13, 13] = bad
    assert blocks.factorize(blocks.to_block(matrix), 24) == 13
