"""A solve iterates on the device, and only its columns cross to the parts that run on the host."""

import math
from unittest import mock

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods import determinant
from gpytorch_lc.numerics.products.host import HostProduct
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
def test_only_columns_cross_and_only_to_parts_on_the_host(method, backend, device):
    solver, matrix = solver_and_matrix(method, backend, device)
    assert isinstance(solver.product, HostProduct) == (backend == "tree")
    wholly_on_device = backend == "torch" and method in ("low_rank", "diagonal")
    rhs = normal(COUNT, 2).to(device)
    for run in (solver.solve, lambda rhs, tol: solver.reduce(rhs, 0 * rhs[:, :1] + 1, tol)[0]):
        with Copies() as copies:
            solution = run(rhs, 1e-5)
        assert_solves(solution, matrix, rhs, 1e-5)
        assert max(copies.sizes) <= rhs.nbytes
        # Each step still reads a few numbers to decide whether to stop.
        assert (copies.total(COLUMN_BYTES // 4) == 0) == wholly_on_device


@pytest.mark.parametrize("backend", ["tree", "torch"])
@pytest.mark.parametrize("method", ["latent", "afn"])
def test_draws_are_those_of_the_cpu(method, backend, device):
    ours, theirs = (solver_and_matrix(method, backend, side)[0] for side in (device, "cpu"))
    found = ours.inverse_samples(2, Random(1, device))
    assert found.device.type == device
    assert torch.allclose(found.cpu(), theirs.inverse_samples(2, Random(1)), atol=1e-6)


def test_a_tighter_product_may_be_on_the_other_side(device):
    solver, matrix = solver_and_matrix("latent", "split", device, product_tol=1e-4)
    solver._tighter = solver_and_matrix("latent", "torch", device)[0].product
    rhs = normal(COUNT, 1).to(device)
    assert_solves(solver.solve(rhs, 1e-9), matrix, rhs, 1e-9)


def test_low_rank_plus_sparse_keeps_its_factor_on_the_device(device):
    x, rhs = uniform(COUNT, 2).to(device), normal(COUNT, 1).to(device)
    options = {"rank": 30, "radius": 3.0, "noise": 0.5, "tol": 1e-9}
    operator = lc.operators.low_rank_plus_sparse(make_kernel(math.inf, 0.2), x, **options)
    with Copies() as copies:
        solution = operator.solve(rhs)
    assert_solves(solution, operator.to_dense().cpu(), rhs, 1e-9)
    assert max(copies.sizes) <= COLUMN_BYTES


def test_the_log_determinant_with_a_product_on_the_host(device):
    x, found = uniform(COUNT, 2), []
    exact = oracle.DensePosterior(oracle.matern(1.5, 0.3), x, x[:, 0], 0.1).factor.diagonal()
    for side in (device, "cpu"):
        operator = lc.kernel_operator(make_kernel(1.5, 0.3), x.to(side), noise=0.1, backend="tree")
        with mock.patch.multiple(determinant, EXACT_SIZE=0, _NEIGHBORS=16):
            found.append(operator.logdet())
    assert found[0].device.type == device and abs(found[0].item() - 2 * exact.log().sum()) < 5
    assert found[0].item() == pytest.approx(found[1].item())
