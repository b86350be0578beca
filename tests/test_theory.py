"""The sketch, the KL divergence and the paper's bounds, against dense computations."""

import math
import unittest

import pytest
import torch
from linear_operator.test.linear_operator_test_case import RectangularLinearOperatorTestCase

import gpytorch_lc as lc
from gpytorch_lc import theory
from gpytorch_lc.numerics.priors.covariance import Stationary
from gpytorch_lc.numerics.solvers import kriging_svd as low_rank
from gpytorch_lc.numerics.solvers import solver as solvers
from tests.helpers import oracle
from tests.helpers.combinations import dense_conditional, leading_vectors
from tests.helpers.problems import in_box, make_case, normal, targets, uniform, with_hole

NOISE, BOX = 0.1, lc.Box([0.35, 0.35], [0.65, 0.65])


def case(nu, count=400, lengthscale=0.2):
    x = with_hole(count, 2)
    return *make_case(x, nu, lengthscale, NOISE), targets(x, NOISE)


def kriging_weights(exact, nodes):
    return torch.cholesky_solve(exact.kernel(exact.x, nodes), exact.factor)


@pytest.mark.parametrize("method", ["cross", "randomized"])
@pytest.mark.parametrize("nu", [0.5, math.inf])
def test_the_sketch_adapts_to_its_tolerance(nu, method):
    (model, exact, _), nodes = case(nu), in_box(0.35, 0.65, 300, 2)
    weights = kriging_weights(exact, nodes)
    values = torch.linalg.svdvals(weights)
    for tol in (1e-3, 1e-9):
        sketch = theory.sketch(model, nodes, tol=tol, method=method)
        assert torch.linalg.matrix_norm(sketch.to_dense() - weights, 2) <= 2 * tol * values[0]
        assert abs(sketch.rank - int((values > tol * values[0]).sum())) <= 3
        torch.testing.assert_close(sketch.Q.T @ sketch.Q, torch.eye(sketch.rank).double())


@pytest.mark.parametrize("method", ["cross", "randomized"])
@pytest.mark.parametrize("lower", [0.35, 0.0], ids=["in a hole", "among the data"])
def test_the_sketch_finds_the_leading_singular_values(lower, method):
    (model, exact, _), nodes = case(0.5), in_box(lower, 0.65, 200, 2)
    sketch = theory.sketch(model, nodes, rank=15, method=method)
    values = torch.linalg.svdvals(kriging_weights(exact, nodes))
    torch.testing.assert_close(sketch.singular_values, values[:15], rtol=0.03, atol=0)


def test_cross_approximation_finds_what_only_a_few_rows_hold():
    x = torch.cat([10 * uniform(5000, 2), 20 + uniform(2, 2)])
    nodes = torch.cat([0.3 * uniform(500, 2, seed=1), 20.2 + 0.5 * uniform(20, 2, seed=2)])
    covariance = Stationary(math.inf, torch.eye(2).double() / 0.2, x.new_ones(()))
    left, right = low_rank.cross_approximation(covariance, x, nodes, max_rank=300)
    assert (left @ right.T - oracle.matern(math.inf, 0.2)(x, nodes)).abs().max() < 1e-12
    assert low_rank.cross_approximation(covariance, x, nodes, max_rank=10) is None


def test_a_smooth_kernel_at_large_n_is_solved_by_its_low_rank(monkeypatch):
    x, built = with_hole(20_000, 1), []
    model = lc.GPRegression(x, x[:, 0], kernel=case(math.inf, 20)[0].covar_module, noise=NOISE)

    def spy(*args, **kwargs):
        built.append(solvers.build_solver(*args, **kwargs))
        return built[-1]

    monkeypatch.setattr(theory, "build_solver", spy)
    nodes = in_box(0.3, 0.7, 100, 1)
    weights = theory.sketch(model, nodes) @ torch.eye(100).double()[:, :3]
    assert "low_rank" in built[0].method and built[0].iterations <= 3
    kernel, rows = oracle.matern(math.inf, 0.2), slice(0, 200)
    image = kernel(x[rows], x) @ weights + NOISE * weights[rows]
    torch.testing.assert_close(image, kernel(x[rows], nodes[:3]), rtol=0, atol=1e-6)


def test_conditional_takes_any_combinations():
    (model, exact, y), points = case(1.5), uniform(10, 2, seed=3)
    combinations = normal(len(y), 7)
    found = theory.conditional(model, combinations.numpy(), points)
    expected = dense_conditional(exact, y, combinations, points)
    torch.testing.assert_close((found.mean, found.covariance_matrix), expected, rtol=0, atol=1e-11)
    sketch = theory.sketch(model, points)  # Proposition 1: the points' own weights lose nothing.
    assert (
        theory.kl_divergence(exact.joint(points), theory.conditional(model, sketch, points)) < 1e-18
    )


def test_kl_divergence():
    roots, means = normal(2, 3, 5, 9), normal(2, 3, 5, seed=1)
    p, q = map(torch.distributions.MultivariateNormal, means, roots @ roots.mT)
    torch.testing.assert_close(theory.kl_divergence(p, q), torch.distributions.kl_divergence(p, q))
    tiny = theory.kl_divergence(([0.0], [[1.0]]), ([0.0], [[1 + 2**-33]]))
    assert tiny.item() == pytest.approx(2**-66 / 4, rel=1e-6, abs=0)


def assert_bounds_hold(bounds, exact, y, combinations, points, norm=2):
    (mean, covariance), found = (
        exact.joint(points),
        dense_conditional(exact, y, combinations, points),
    )
    assert 0 < (found[0] - mean).norm(norm) <= bounds.mean < math.inf
    assert torch.linalg.matrix_norm(found[1] - covariance, 2) <= bounds.covariance < math.inf
    if bounds.kl < math.inf:
        pair = (
            torch.distributions.MultivariateNormal(m, (c + c.T) / 2)
            for m, c in (exact.joint(points), found)
        )
        assert torch.distributions.kl_divergence(*pair) <= bounds.kl


@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
def test_theorem_2_holds_and_falls_with_the_order(nu):
    (model, exact, y), points, means = case(nu), 0.35 + 0.3 * uniform(5, 2, seed=2), []
    for order in (2, 4, 6):
        bounds = theory.theorem2_bounds(model, BOX, points, order=order)
        combinations = leading_vectors(exact, theory.chebyshev_nodes(BOX, order), order**2)
        assert_bounds_hold(bounds, exact, y, combinations, points, math.inf)
        assert bounds.kl < math.inf
        means.append(bounds.mean)
    assert means[2] < means[1] / 2 < means[0] / 4


@pytest.mark.parametrize("rank", [3, 15])
@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
def test_theorems_3_and_4_hold_at_the_nodes_and_elsewhere(nu, rank):
    (model, exact, y), points = case(nu), 0.35 + 0.3 * uniform(5, 2, seed=2)
    proper, many = theory.chebyshev_nodes(BOX, 5), in_box(0.35, 0.65, 150, 2)
    for x, where in ((None, proper), (points, points)):
        bounds = theory.theorem3_bounds(model, proper, x, rank=rank)
        assert_bounds_hold(bounds, exact, y, leading_vectors(exact, proper, rank), where)
        bounds = theory.theorem4_bounds(model, BOX, many, x, order=5, rank=rank)
        assert_bounds_hold(bounds, exact, y, leading_vectors(exact, many, rank), where)


def test_theorem_3_is_the_papers_formula_and_theorem_4_reduces_to_it():
    (model, exact, _), nodes = case(0.5), theory.chebyshev_nodes(BOX, 4)
    excess = torch.linalg.matrix_norm(exact.factor, 2) ** 2
    excess = excess * torch.linalg.svdvals(kriging_weights(exact, nodes))[6] ** 2
    energy, smallest = (
        exact.whitened.square().sum(),
        torch.linalg.eigvalsh(exact.joint(nodes)[1])[0],
    )
    expected = (16 * excess * energy).sqrt(), 16 * excess, 8 * excess * (1 + energy) / smallest
    assert theory.theorem3_bounds(model, nodes, rank=6) == pytest.approx(
        tuple(map(float, expected))
    )
    fourth = theory.theorem4_bounds(model, BOX, nodes, order=4, rank=6)
    assert fourth == pytest.approx(tuple(map(float, expected)))


def test_as_printed_theorems_3_and_4_need_their_conditions():
    """At full rank σ_{r+1} is 0, and so are the printed bounds, but the errors are not."""
    model, exact, y = case(0.5)
    proper, many = theory.chebyshev_nodes(BOX, 2), in_box(0.35, 0.65, 50, 2)
    assert theory.theorem3_bounds(model, proper, rank=4).mean == 0
    for nodes, points, bounds in (
        (proper, many[:3], theory.theorem3_bounds(model, proper, many[:3], rank=4)),
        (many, proper, theory.theorem4_bounds(model, BOX, many, order=2, rank=4)),
    ):
        mean = dense_conditional(exact, y, leading_vectors(exact, nodes, 4), points)[0]
        assert 1e-3 < (mean - exact.predict(points)[0]).norm() <= bounds.mean


def test_refusals():
    model, points = case(0.5, 30)[0], in_box(0.4, 0.6, 5, 2)
    line = torch.linspace(0.4, 0.6, 50)[:, None].expand(-1, 2)
    for call, message in (
        (lambda: theory.sketch(model, BOX, rank=100), "rank is 100"),
        (lambda: theory.sketch(model, BOX, method="svd"), "method is"),
        (lambda: theory.sketch(model, points[:, :1]), "nodes has shape"),
        (lambda: theory.conditional(model, normal(3, 2), points), "combinations has shape"),
        (
            lambda: theory.conditional(model, model.train_targets[:, None].expand(-1, 2), points),
            "dependent",
        ),
        (lambda: theory.theorem2_bounds(model, BOX, points + 1, order=3), "outside the region"),
        (lambda: theory.theorem4_bounds(model, BOX, line, order=3, rank=2), "do not determine"),
        (lambda: theory.kl_divergence(([0], [[1]]), ([0], [[0]])), "q has a singular"),
        (lambda: theory.kl_divergence(([0], [[1]]), ([0, 0], torch.eye(2))), "same points"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="lc.Box"):
        theory.theorem2_bounds(model, lc.Ball([0.5, 0.5], 0.1), points, order=3)


class TestSketchOperator(RectangularLinearOperatorTestCase, unittest.TestCase):
    seed, batch = 0, ()

    @classmethod
    def setUpClass(cls):
        cls.sketch = theory.sketch(case(1.5, 8)[0], in_box(0.4, 0.6, 5, 2), rank=3).float()

    def create_linear_op(self):
        scales = 1 + torch.rand(*self.batch, 1, 1)
        left, right = self.sketch.Q.repeat(*self.batch, 1, 1), self.sketch.R * scales
        return theory.SketchOperator(left.requires_grad_(), right.requires_grad_())

    def evaluate_linear_op(self, linear_op):
        return linear_op.left_linear_op.tensor @ linear_op.right_linear_op.tensor


@pytest.mark.usefixtures("botorch_settings")
class TestBatchedSketchOperatorWithBotorchSettings(TestSketchOperator):
    batch = (3,)
