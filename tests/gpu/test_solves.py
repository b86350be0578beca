"""An iteration stays on one side, so what is copied does not grow with the number of steps."""

import math
from unittest import mock

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods import determinant
from gpytorch_lc.numerics.runtime.randomness import Random
from gpytorch_lc.numerics.solvers.solver import build_solver
from tests.helpers import oracle
from tests.helpers.copies import Copies
from tests.helpers.problems import make_kernel, normal, uniform

COUNT = 200
COLUMN_BYTES = 8 * COUNT
# Each method's smoothness, noise and option.
METHODS = {
    "sparse": (0.5, 1e-4, "sparse"),
    "latent": (1.5, 0.03, "sparse"),
    "afn": (0.5, 0.01, "afn"),
    "low_rank": (2.5, 0.01, "low_rank"),
    "diagonal": (0.5, 2.0, "none"),
}


def solver_and_matrix(method, backend, device, **options):
    (nu, noise, asked), x = METHODS[method], uniform(COUNT, 2)
    points = x.to(device)
    solver = build_solver(
        read_kernel(make_kernel(nu, 0.3), points).frozen(),
        points,
        points.new_tensor(noise),
        backend=backend,
        preconditioner=asked,
        **options,
    )
    assert solver.method == f"pcg-{method}", solver.method
    return solver, oracle.matern(nu, 0.3)(x, x) + noise * torch.eye(COUNT, dtype=torch.float64)


def assert_solves(solution, matrix, rhs, tol):
    exact = torch.cholesky_solve(rhs.cpu(), torch.linalg.cholesky(matrix))
    assert solution.device == rhs.device
    assert (matrix @ (solution.cpu() - exact)).norm() <= tol * rhs.cpu().norm()


@pytest.mark.parametrize("backend", ["tree", "torch"])
@pytest.mark.parametrize("method", METHODS)
def test_copies_do_not_grow_with_the_iterations(method, backend, device):
    solver, matrix = solver_and_matrix(method, backend, device)
    assert solver.product.on_host == (backend == "tree")
    rhs = normal(COUNT, 2).to(device)
    solver.rough_inverse(rhs)  # Sends the preconditioner over, once.
    for run in (solver.solve, lambda rhs, tol: solver.reduce(rhs, 0 * rhs[:, :1] + 1, tol)[0]):
        steps, copied = [], []
        for tol in (0.1, 1e-5):
            with Copies() as copies:
                solution = run(rhs, tol)
            assert_solves(solution, matrix, rhs, tol)
            steps.append(solver.iterations)
            # On the device, each step still reads a few numbers to decide whether to stop.
            copied.append(copies.total(0 if solver.product.on_host else COLUMN_BYTES // 4))
        assert steps[0] < steps[1], steps
        assert copied[0] == copied[1] <= 10 * COLUMN_BYTES * solver.product.on_host, copied


@pytest.mark.parametrize("backend", ["tree", "torch"])
@pytest.mark.parametrize("method", ["latent", "afn"])
def test_draws_are_those_of_the_cpu(method, backend, device):
    ours, theirs = (solver_and_matrix(method, backend, side)[0] for side in (device, "cpu"))
    if method == "afn":  # Its rank follows the cost of a product.
        theirs.preconditioner = ours.preconditioner.to(torch.device("cpu"))
    ours.start(Random(1, device))
    with Copies() as copies:
        found = ours.inverse_samples(2, Random(1, device))
    assert copies.total(COLUMN_BYTES) <= 8 * COLUMN_BYTES, copies.sizes
    assert found.device.type == device
    assert torch.allclose(found.cpu(), theirs.inverse_samples(2, Random(1)), atol=1e-6)


def test_a_tighter_product_may_be_on_the_other_side(device):
    solver, matrix = solver_and_matrix("latent", "split", device, product_tol=1e-4)
    solver._tighter = solver_and_matrix("latent", "torch", device)[0].product
    rhs = normal(COUNT, 1).to(device)
    assert_solves(solver.solve(rhs, 1e-9), matrix, rhs, 1e-9)


@pytest.mark.parametrize(("noise", "on_host"), [(1e-6, False), (0.1, True)])
def test_a_sequential_preconditioner_draws_the_solve_to_the_host(noise, on_host, device):
    x = uniform(1000, 2).to(device)
    covariance = read_kernel(make_kernel(1.5, 0.1), x).frozen()
    solver = build_solver(covariance, x, x.new_tensor(noise), direct=False)
    assert solver.method == ("pcg-latent" if on_host else "pcg-sparse")
    assert solver.product.on_host == on_host


def test_low_rank_plus_sparse_solves_on_one_side(device):
    x, rhs, copied = uniform(COUNT, 2).to(device), normal(COUNT, 1).to(device), []
    for tol in (0.1, 1e-9):
        options = {"rank": 30, "radius": 3.0, "noise": 0.5, "tol": tol}
        operator = lc.operators.low_rank_plus_sparse(make_kernel(math.inf, 0.2), x, **options)
        with Copies() as copies:
            solution = operator.solve(rhs)
        assert_solves(solution, operator.to_dense().cpu(), rhs, tol)
        copied.append(copies.total())
    assert copied[0] == copied[1], copied


def test_the_log_determinant_iterates_beside_its_product(device):
    x, copied = uniform(COUNT, 2), []
    exact = oracle.DensePosterior(oracle.matern(1.5, 0.3), x, x[:, 0], 0.1).factor.diagonal()
    for residual in (1e-2, 1e-8):
        kernel = make_kernel(1.5, 0.3)
        operator = lc.kernel_operator(kernel, x.to(device), noise=0.1, backend="tree")
        with (
            mock.patch.multiple(determinant, EXACT_SIZE=0, _NEIGHBORS=16, _RESIDUAL=residual),
            mock.patch("gpytorch_lc.operators.kernel.EXACT_SIZE", 0),
            Copies() as copies,
        ):
            found = operator.logdet()
        assert found.device.type == device and abs(found.item() - 2 * exact.log().sum()) < 5
        copied.append(copies.total())
    assert copied[0] == copied[1], copied
