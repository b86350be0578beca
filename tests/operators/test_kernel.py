import math
import pickle
import unittest

import gpytorch
import pytest
import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.test import linear_operator_test_case as shipped

import gpytorch_lc as lc
from gpytorch_lc.operators import kernel_plan
from gpytorch_lc.operators.kernel import KernelOperator
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform


class Conformance:
    """linear_operator's own cases. They draw float32 vectors, so the points are float32."""

    seed = 0
    should_call_cg = False

    def evaluate_linear_op(self, operator):
        x1, x2, scale, noise, transform, variance = operator.representation()
        whitened = (x.double() @ transform.double() for x in (x1, x2))
        matrix = oracle.matern(2.5, 1.0, variance)(*whitened)
        if operator.is_square:
            matrix = matrix + noise.expand(len(x1)).diag()
        return (scale * matrix).to(operator.dtype)

    def test_bilinear_derivative(self):
        # The shipped test differentiates through `_matmul`, which runs outside autograd here.
        operator = self.create_linear_op().detach().requires_grad_(True)
        left, right = (torch.randn(size, 2) for size in operator.shape)
        form = (left * (self.evaluate_linear_op(operator) @ right)).sum()
        exact = torch.autograd.grad(form, operator.representation(), allow_unused=True)
        for found, expected in zip(operator._bilinear_derivative(left, right), exact, strict=True):
            if expected is not None:
                self.assertAllClose(found, expected)


class Square(Conformance, shipped.LinearOperatorTestCase):
    should_test_sample = True

    def create_linear_op(self):
        noise = 0.5 + uniform(6)
        return lc.kernel_operator(make_kernel(2.5, [0.4, 0.7]), uniform(6, 2).float(), noise=noise)


class Rectangular(Conformance, shipped.RectangularLinearOperatorTestCase):
    def create_linear_op(self):
        points = uniform(11, 2).float().split(6)
        return lc.kernel_operator(make_kernel(2.5, [0.4, 0.7]), *points)


class TestSquare(Square, unittest.TestCase):
    pass


class TestRectangular(Rectangular, unittest.TestCase):
    pass


@pytest.mark.usefixtures("botorch_settings")
class TestSquareWithBotorchSettings(Square, unittest.TestCase):
    should_call_lanczos = False


@pytest.mark.usefixtures("botorch_settings")
class TestRectangularWithBotorchSettings(Rectangular, unittest.TestCase):
    pass


def noisy(matrix, noise):
    return matrix + torch.as_tensor(noise, dtype=torch.float64).expand(len(matrix)).diag()


def relative(found, exact):
    return float(((found - exact).norm() / exact.norm()).detach())


@pytest.fixture
def calls(monkeypatch):
    """The plans and solvers that get built. Densifying fails the test."""
    made = []
    for name in ("plan_product", "build_solver"):
        original = getattr(kernel_plan, name)

        def counted(*args, name=name, original=original, **options):
            made.append(name)
            return original(*args, **options)

        monkeypatch.setattr(kernel_plan, name, counted)
    monkeypatch.setattr(KernelOperator, "to_dense", lambda _: pytest.fail("densified"))
    return made


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_solves_meet_the_tolerance_and_plan_once(both_settings, calls, tol):
    x, rhs = uniform(900, 2), normal(900, 3) * torch.tensor([1e-12, 1, 1e6]).double()
    bare = lc.kernel_operator(make_kernel(1.5, 0.1), x, tol=tol)
    operator = 3 * (bare + DiagLinearOperator(0.05 + uniform(900))).add_jitter(0.25)
    matrix = 3 * noisy(oracle.matern(1.5, 0.1)(x, x), 0.3 + uniform(900))
    assert operator.iterations is None
    for solve in (operator.solve, operator.evaluate_kernel().solve, operator.mT.solve):
        assert ((matrix @ solve(rhs) - rhs).norm(dim=0) <= tol * rhs.norm(dim=0)).all()
    assert 0 < operator.iterations < 40
    for _ in range(2):
        assert relative(operator @ rhs, matrix @ rhs) < tol
    bare @ rhs
    assert sorted(calls) == ["build_solver", "plan_product"]


def test_an_unreachable_tolerance_raises():
    operator = lc.kernel_operator(make_kernel(math.inf, 0.5), uniform(300, 2), noise=1e-13)
    with pytest.raises(lc.ToleranceError):
        operator.solve(normal(300))


QUANTITIES = {
    "matmul": (lambda a, v: a @ v,) * 2,
    "solve": (torch.linalg.solve,) * 2,
    "inv_quad": (lambda a, v: a.inv_quad(v), lambda a, v: (v * torch.linalg.solve(a, v)).sum()),
    "logdet": (lambda a, v: torch.logdet(a) + v.sum(),) * 2,
}


@pytest.mark.parametrize("nu", [0.5, 1.5, math.inf])
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_gradients(calls, quantity, nu):
    kernel = make_kernel(nu, [0.2, 0.3], 1.5)
    x, v, noise, scale = leaves = [
        t.requires_grad_() for t in (uniform(150, 2), normal(150, 2), 0.1 + uniform(150), uniform())
    ]
    reference = oracle.matern(nu, kernel.base_kernel.lengthscale, kernel.outputscale)
    matrices = lc.kernel_operator(kernel, x, noise=noise, tol=1e-11), noisy(reference(x, x), noise)
    values = [f(a * scale, v) for f, a in zip(QUANTITIES[quantity], matrices, strict=True)]
    assert relative(*values) < 1e-9
    weights = normal(*values[0].shape, seed=3)
    gradients = (torch.autograd.grad(f, [*leaves, *kernel.parameters()], weights) for f in values)
    assert max(map(relative, *gradients)) < 1e-7


def test_gradients_reach_a_lengthscale_network_through_a_transpose():
    network = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Softplus()).double()
    x1, x2, v = uniform(40, 2), uniform(30, 2, seed=1).requires_grad_(), normal(40)
    operator = lc.kernel_operator(lc.kernels.NonstationaryMaternKernel(1.5, network), x1, x2)
    matrix = oracle.nonstationary(1.5, lambda x: network(x)[..., 0])(x1, x2)
    values = [(a.mT @ v).square().sum() for a in (operator, matrix)]
    gradients = (torch.autograd.grad(value, [x2, *network.parameters()]) for value in values)
    assert max(map(relative, *gradients)) < 1e-8


@pytest.mark.slow
def test_log_determinant_of_many_points(calls):
    x, kernel = uniform(2200, 2), make_kernel(1.5, 0.2)
    noise = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    reference = oracle.matern(1.5, kernel.base_kernel.lengthscale, kernel.outputscale)
    values = (
        lc.kernel_operator(kernel, x, noise=noise).logdet(),
        noisy(reference(x, x), noise).logdet(),
    )
    assert abs(values[0] - values[1]) < 0.5
    for found, exact in zip(
        *(torch.autograd.grad(v, [noise, *kernel.parameters()]) for v in values), strict=True
    ):
        assert relative(found, exact) < 5e-3


def test_indexing_keeps_the_noise_and_the_solver():
    x, noise = uniform(20, 2), 0.1 + uniform(20)
    operator = 2 * lc.kernel_operator(make_kernel(0.5, 0.3), x, noise=noise)
    matrix, repeats = 2 * noisy(oracle.matern(0.5, 0.3)(x, x), noise), torch.tensor([3, 3, -1])
    for index in (-1, (..., -2), (-3, 17), (slice(2, 9), slice(5, None, 2)), (repeats, repeats)):
        torch.testing.assert_close(operator[index].to_dense(), matrix[index])
    torch.testing.assert_close(
        operator[repeats][:, repeats].to_dense(), matrix[repeats][:, repeats]
    )
    block = operator[4:12, 4:12]
    assert (
        relative(block.solve(noise[:8]), torch.linalg.solve(matrix[4:12, 4:12], noise[:8])) < 1e-8
    )
    assert block.iterations > 0


def test_a_large_block_keeps_the_noise_on_its_shifted_diagonal():
    x, v = uniform(1200, 2), normal(1100)
    block = lc.kernel_operator(make_kernel(0.5, 0.3), x, noise=0.5)[:1150, 100:]
    assert relative(block @ v, noisy(oracle.matern(0.5, 0.3)(x, x), 0.5)[:1150, 100:] @ v) < 1e-9


def test_a_batch_of_copies_keeps_the_solver(botorch_settings, calls):
    x, rhs = uniform(30, 2), normal(3, 1, 30, 2).requires_grad_()
    operator = lc.kernel_operator(make_kernel(1.5, 0.3), x, noise=0.1).expand(2, 3, 4, 30, 30)
    matrix = noisy(oracle.matern(1.5, 0.3)(x, x), 0.1).expand(2, 3, 4, 30, 30)
    for apply in (torch.matmul, torch.linalg.solve):
        values = [apply(a, rhs) for a in (operator, matrix)]
        assert values[0].shape == values[1].shape and relative(*values) < 1e-8
        gradients = (torch.autograd.grad(v, rhs, normal(*v.shape))[0] for v in values)
        assert relative(*gradients) < 1e-8
    assert operator[1, :, 2].shape == (3, 30, 30) and operator.logdet().shape == (2, 3, 4)


def test_a_plan_follows_its_points_and_survives_pickling():
    x, v = uniform(50, 2), normal(50)
    operator = lc.kernel_operator(make_kernel(1.5, 0.3), x, noise=0.1)
    operator.solve(operator @ v)
    x.mul_(2)
    matrix = noisy(oracle.matern(1.5, 0.3)(x, x), 0.1)
    for copy in (operator, pickle.loads(pickle.dumps(operator))):
        assert relative(copy @ v, matrix @ v) < 1e-9
        assert relative(matrix @ copy.solve(v), v) < 1e-9


def test_takes_arrays_integers_and_any_kernel():
    seconds, v = 1_700_000_000 + 60 * torch.arange(40), normal(40)
    operator = lc.kernel_operator(make_kernel(0.5, 300.0), seconds.numpy(), noise=[0.1] * 40)
    matrix = noisy(oracle.matern(0.5, 300.0)(*[seconds.double()[:, None]] * 2), 0.1)
    assert relative(operator @ v.numpy(), matrix @ v) < 1e-9
    kernel, x = gpytorch.kernels.PeriodicKernel().double(), uniform(40, 1)
    solution = lc.kernel_operator(kernel, x, noise=0.1).solve(v.tolist())
    assert relative(noisy(kernel(x).to_dense(), 0.1) @ solution, v) < 1e-9


def test_refuses_to_densify_past_the_budget():
    operator = lc.kernel_operator(make_kernel(1.5, 0.1), uniform(200_000, 2), noise=0.1)
    with pytest.raises(MemoryError, match="GiB"):
        operator.to_dense()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x2": uniform(4, 3)}, "x2 has shape"),
        ({"x2": uniform(4, 2), "noise": 0.1}, "noise lies on the diagonal"),
        ({"noise": -1.0}, "noise is negative"),
        ({"tol": 0}, "tol is 0"),
        ({"backend": "fastest"}, "backend is 'fastest'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        lc.kernel_operator(make_kernel(1.5, 0.1), uniform(5, 2), **options)


def test_bad_solves():
    kernel, x = make_kernel(1.5, 0.1), uniform(5, 2)
    operator = lc.kernel_operator(kernel, x, noise=0.1)
    for indefinite in (operator * -1, lc.kernel_operator(kernel, x, 1 + x)):
        with pytest.raises(ValueError, match="positive definite"):
            indefinite.solve(normal(5))
    with pytest.raises(ValueError, match="has shape"):
        operator.solve(normal(4))
    with pytest.raises(ValueError, match="NaN"):
        operator.solve(normal(5) * math.nan)
