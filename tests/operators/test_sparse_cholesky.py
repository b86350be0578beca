import math
import pickle
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform

X = uniform(403, 2)
KERNEL, SIGMA = make_kernel(1.5, 0.3), oracle.matern(1.5, 0.3)(X, X)
SIGMA.diagonal().add_(1e-4)


def divergence(operator, matrix):
    trace = operator.solve(matrix).trace()
    return float(trace - len(matrix) + operator.logdet() - matrix.logdet()) / 2


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 0.8, math.inf])
@pytest.mark.parametrize(("count", "group"), [(1, 1), (2, 1), (45, 1), (45, 4), (140, 1)])
def test_all_neighbours_give_the_matrix_itself(nu, count, group):
    x, noise = X[:count], 0.01 + uniform(count)
    operator = lc.sparse_cholesky(make_kernel(nu, 0.3), x, noise=noise, neighbors=200, group=group)
    matrix = oracle.matern(nu, 0.3)(x, x) + noise.diag()
    torch.testing.assert_close(operator.to_dense(), matrix, rtol=0, atol=1e-11)
    torch.testing.assert_close(operator.logdet(), matrix.logdet())


@pytest.mark.parametrize("pattern", ["nearest", "conditional"])
@pytest.mark.parametrize("group", [1, 4])
@pytest.mark.parametrize("points", [True, False])
def test_every_row_is_optimal_for_its_pattern(pattern, group, points):
    source = {"kernel": KERNEL, "x": X, "noise": 1e-4} if points else {"kernel": SIGMA}
    operator = lc.sparse_cholesky(**source, neighbors=9, pattern=pattern, group=group)
    factor, matrix = operator.factor.to_dense(), SIGMA[operator.order][:, operator.order]
    assert torch.equal(factor, factor.tril())
    assert (factor != 0).sum(1).max() == 10
    for row in factor:
        used = row.nonzero()[:, 0]
        expected = torch.linalg.inv(matrix[used][:, used])[-1]
        torch.testing.assert_close(row[used], expected / expected[-1].sqrt())


@pytest.mark.parametrize("group", [1, 3])
def test_the_conditional_pattern_is_what_select_takes(group):
    options = {"neighbors": 8, "pattern": "conditional", "group": group, "candidates": 90}
    operator = lc.sparse_cholesky(KERNEL, X[:90], **options)
    x, factor = X[operator.order], operator.factor.to_dense()
    for row in range(12, 90, group):
        expected = lc.select(KERNEL, x[:row], x[row : row + group], 9 - group)
        assert factor[row, :row].nonzero()[:, 0].tolist() == sorted(expected.tolist())


@pytest.mark.parametrize("group", [1, 4])
@pytest.mark.parametrize("x", [X, X[:100].repeat(4, 1) + 1e-4 * normal(400, 2), uniform(400, 5)])
def test_conditional_patterns_are_closer_at_equal_nonzeros(x, group):
    matrix = oracle.matern(0.5, 0.5)(x, x)
    nearest, conditional = (
        lc.sparse_cholesky(make_kernel(0.5, 0.5), x, neighbors=8, pattern=pattern, group=group)
        for pattern in ("nearest", "conditional")
    )
    assert len(conditional.factor.values()) == len(nearest.factor.values())
    assert 0 < divergence(conditional, matrix) < 0.95 * divergence(nearest, matrix)


def test_a_matrix_with_a_sparse_inverse_is_recovered_without_points():
    steps = torch.arange(60, dtype=torch.float64)[torch.argsort(uniform(60))]
    scale = 10 ** (3 * normal(60))
    matrix = (-0.8) ** (steps[:, None] - steps).abs() * scale.outer(scale)
    operator = lc.sparse_cholesky(matrix.numpy(), neighbors=2, pattern="conditional", candidates=59)
    assert ((operator.to_dense() - matrix) / scale.outer(scale)).abs().max() < 1e-10


def test_operations_agree_and_never_densify(both_settings):
    operator = lc.sparse_cholesky(KERNEL, X, noise=1e-4, neighbors=12)
    matrix, rhs = operator.to_dense(), normal(2, len(X), 5)
    operator = pickle.loads(pickle.dumps(operator))
    with mock.patch.object(type(operator), "to_dense", side_effect=AssertionError):
        for columns in (rhs, rhs[0], rhs[0, :, 0]):
            torch.testing.assert_close(operator @ columns, matrix @ columns)
            expected = torch.linalg.solve(matrix, columns)
            torch.testing.assert_close(operator.solve(columns), expected)
            torch.testing.assert_close(torch.linalg.solve(operator, columns), expected)
        torch.testing.assert_close(operator.logdet(), matrix.logdet())
        torch.testing.assert_close(operator.diagonal(), matrix.diagonal())
        quadratic = (rhs[0] * torch.linalg.solve(matrix, rhs[0])).sum()
        torch.testing.assert_close(operator.inv_quad(rhs[0]), quadratic)
        torch.testing.assert_close(operator.root_decomposition() @ rhs[0], matrix @ rhs[0])
        torch.testing.assert_close(operator.root_inv_decomposition() @ (matrix @ rhs[0]), rhs[0])
        normals = gpytorch.distributions.MultivariateNormal(torch.zeros_like(X[:, 0]), operator)
        draw = normals.rsample(base_samples=rhs[0, :, 0])
        torch.testing.assert_close(operator.inv_quad(draw), rhs[0, :, 0].square().sum())


def test_gradients_reach_the_right_hand_side():
    operator, rhs = lc.sparse_cholesky(KERNEL, X[:12], neighbors=3), normal(12, 2).requires_grad_()
    for function in (operator.solve, operator.matmul, operator.root_decomposition().root.matmul):
        assert torch.autograd.gradcheck(function, rhs)


def test_other_kernels_dtypes_and_units():
    kernel = gpytorch.kernels.RQKernel().double()
    x = X[:30].float()
    operator = lc.sparse_cholesky(kernel, x.numpy(), noise=0.1)
    assert operator.dtype == operator.solve(np.ones(30, np.float32)).dtype == torch.float32
    expected = kernel(x.double()).add_jitter(0.1).to_dense().detach()
    torch.testing.assert_close(operator.to_dense(), expected.float())
    far = lc.sparse_cholesky(make_kernel(1.5, 300.0, 1e12), 4e6 + 1000 * X, noise=1e8)
    near = lc.sparse_cholesky(KERNEL, X, noise=1e-4)
    torch.testing.assert_close(far.logdet(), near.logdet() + len(X) * math.log(1e12))


def test_singular_matrices_raise():
    with pytest.raises(lc.ToleranceError, match="merge repeated"):
        lc.sparse_cholesky(KERNEL, X[:20].repeat(2, 1))
    with pytest.raises(lc.ToleranceError, match="not positive definite"):
        lc.sparse_cholesky([[1, 2], [2, 1]])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((KERNEL,), {}, "x is missing"),
        ((KERNEL, X), {"pattern": "random"}, "pattern"),
        ((KERNEL, X), {"group": 40}, "group"),
        ((KERNEL, X), {"candidates": 5}, "candidates"),
        ((X,), {}, "shape"),
        (([[1, 0.5], [0, 1]],), {}, "symmetric"),
        (([[1, 0], [0, -1]],), {}, "diagonal"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        lc.sparse_cholesky(*arguments, **options)


def test_a_huge_factor_is_refused():
    with pytest.raises(MemoryError, match="Lower neighbors"):
        lc.sparse_cholesky(KERNEL, uniform(100_000, 2), neighbors=50_000)
