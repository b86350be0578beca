import math

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.numerics.solvers.pcg import pcg
from gpytorch_lc.operators import afn, low_rank_plus_sparse
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal

X = normal(400, 3)
KERNEL, K = make_kernel(math.inf, 0.5), oracle.matern(math.inf, 0.5)(X, X)
SIGMA = K + 1e-3 * torch.eye(len(X), dtype=torch.float64)


@pytest.mark.parametrize("landmarks", ["pivoted", "random"])
@pytest.mark.parametrize("neighbors", [0, 10, 40])
def test_afn_is_exact_on_its_landmarks(landmarks, neighbors, both_settings):
    operator = afn(KERNEL, X, noise=1e-3, rank=50, landmarks=landmarks, neighbors=neighbors)
    matrix, rows = operator.to_dense(), operator.order[:50]
    torch.testing.assert_close(matrix[rows], SIGMA[rows])
    torch.testing.assert_close(operator.solve(matrix @ X), X)
    torch.testing.assert_close(operator.logdet(), matrix.logdet())


@pytest.mark.parametrize("options", [{"rank": 90}, {}, {"pattern": "random"}])
def test_afn_with_nothing_left_out_is_the_matrix(options):
    operator = afn(KERNEL, X[:60], noise=1e-3, **{"rank": 10, "neighbors": 60, **options})
    torch.testing.assert_close(operator.to_dense(), SIGMA[:60, :60])


def test_the_geometric_pattern_beats_the_random_one_and_plain_cg():
    def iterations(precondition):
        return pcg(SIGMA.matmul, precondition, normal(400, 1), 1e-6, patience=2000).iterations

    options = {"noise": 1e-3, "rank": 80, "landmarks": "random", "neighbors": 40}
    geometric = iterations(afn(KERNEL, X, radius=2.0, **options).solve)
    assert 3 * geometric < iterations(afn(KERNEL, X, pattern="random", **options).solve)
    assert 3 * geometric < iterations(torch.clone)


def test_low_rank_plus_sparse_is_exact_nearby_and_beats_low_rank_at_equal_storage():
    operator = low_rank_plus_sparse(KERNEL, X, radius=3.0, rank=40, noise=1e-3, landmarks="random")
    near, error = oracle.distances(X, X, 0.5) <= 3, operator.to_dense() - SIGMA
    assert 0.9 * near.sum() < operator.nonzeros <= near.sum()
    assert error[near].abs().max() < 1e-12
    torch.testing.assert_close(operator.diagonal(), SIGMA.diagonal())
    rank = operator.rank + operator.nonzeros // len(X)
    nystrom = K[:, :rank] @ torch.linalg.solve(K[:rank, :rank], K[:rank])
    assert error.norm() < 0.5 * (nystrom - K).norm()


def test_low_rank_plus_sparse_solves_or_says_why_not(both_settings):
    definite = low_rank_plus_sparse(KERNEL, X, radius=5.0, noise=0.1, tol=1e-11)
    torch.testing.assert_close(definite.solve(definite @ X), X)
    with pytest.raises(lc.ToleranceError, match="indefinite"):
        low_rank_plus_sparse(KERNEL, X, radius=1.0, rank=10).solve(X)
    with pytest.raises(NotImplementedError, match="sparse_cholesky"):
        definite.logdet()


def test_bad_input():
    with pytest.raises(ValueError, match="landmarks"):
        afn(KERNEL, X, landmarks="grid")
    with pytest.raises(ValueError, match="radius"):
        afn(KERNEL, X, pattern="random", radius=1.0)
    with pytest.raises(MemoryError, match="Lower radius"):
        low_rank_plus_sparse(KERNEL, normal(40_000, 1), radius=50.0)
