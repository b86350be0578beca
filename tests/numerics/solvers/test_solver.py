import math
import pickle

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.runtime.randomness import Random
from gpytorch_lc.numerics.solvers.solver import build_solver
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform

N = 900
PLANE = uniform(N, 2)
SIX_DECADES = 10 ** (-6 * uniform(N, seed=3))
CLUSTERS = torch.cat([PLANE[:300], uniform(6, 2).repeat(100, 1) + 1e-4 * normal(600, 2)])
# nu, lengthscale, points, noise, the preconditioner asked for and the one expected
CASES = {
    "rough": (0.5, 0.3, PLANE, 1e-4, "auto", "sparse"),
    "noisy": (2.5, 0.7, PLANE, 0.01, "sparse", "latent"),
    "noiseless": (1.5, 0.1, PLANE, 0.0, "sparse", "sparse"),
    "six decades": (1.5, 0.7, PLANE, SIX_DECADES, "sparse", "latent"),
    "some exact": (1.5, 0.2, PLANE, 0.1 * (SIX_DECADES > 1e-3), "sparse", "latent"),
    "repeats": (1.5, 0.3, PLANE[:180].repeat(5, 1), 1e-4, "sparse", "latent"),
    "clusters": (1.5, 0.3, CLUSTERS, 1e-3, "sparse", "latent"),
    "other nu": (0.9, 0.3, PLANE, 0.1, "sparse", "latent"),
    "line": (2.5, 0.1, PLANE[:, :1], 1e-3, "sparse", "latent"),
    "smooth": (math.inf, 0.4, PLANE, 1e-4, "auto", "low_rank"),
    "six dimensions": (2.5, 1.0, uniform(N, 6), 0.01, "afn", "afn"),
    "plain": (0.5, 0.02, PLANE, 0.5, "none", "diagonal"),
}


def solver_for(kernel, x, noise, **options):
    noise = torch.as_tensor(noise, dtype=torch.float64)
    return build_solver(read_kernel(kernel, x).frozen(), x, noise, **{"direct": False, **options})


def with_noise(matrix, noise):
    matrix.diagonal().add_(noise)
    return matrix


def residual(matrix, solution, rhs):
    return float(((matrix @ solution - rhs).norm(dim=0) / rhs.norm(dim=0)).max())


@pytest.fixture(scope="module", params=CASES)
def case(request):
    nu, lengthscale, x, noise, asked, expected = CASES[request.param]
    solver = solver_for(make_kernel(nu, lengthscale), x, noise, preconditioner=asked)
    assert solver.method == f"pcg-{expected}"
    return solver, with_noise(oracle.matern(nu, lengthscale)(x, x), noise)


def test_solve_meets_its_tolerance_in_few_iterations(case):
    solver, matrix = case
    rhs = normal(N, 3)
    assert residual(matrix, solver.solve(rhs, 1e-8), rhs) <= 1e-8
    assert 1 <= solver.iterations <= 40


@pytest.mark.parametrize("tol", [0.03, 1e-6])
def test_approximate_is_honest_about_its_error(case, tol):
    solver, matrix = case
    root = torch.linalg.cholesky(matrix)
    exact = torch.cat([normal(N, 1), torch.cholesky_solve(normal(N, 1, seed=1), root)], 1)
    solution, estimate = solver.approximate(matrix @ exact, tol)
    assert ((root.T @ (solution - exact)).norm(dim=0) <= estimate + 1e-7).all()
    assert (estimate <= 1.1 * tol * (root.T @ exact).norm(dim=0)).all()


@pytest.mark.parametrize("name", ["rough", "noisy", "smooth", "six dimensions"])
def test_inverse_samples_have_the_right_variance_in_hard_directions(name):
    nu, lengthscale, x, noise, asked, _ = CASES[name]
    x = x[:300]
    solver = solver_for(make_kernel(nu, lengthscale), x, noise, preconditioner=asked)
    matrix = with_noise(oracle.matern(nu, lengthscale)(x, x), noise)
    root = torch.linalg.cholesky(matrix)
    worst = torch.linalg.eigh(root.T @ solver.preconditioner(root)).eigenvectors[:, [0, 1, -2, -1]]
    white = root.T @ solver.inverse_samples(1500, Random(1))
    assert ((worst.T @ white).square().mean(1) - 1).abs().max() < 0.2
    assert abs(white.square().mean() - 1) < 0.05


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_noisy_dense_data_take_at_most_thirty_iterations(nu):
    x, rhs = uniform(8000, 2), normal(8000, 1)
    solver = solver_for(make_kernel(nu, 0.35), x, 0.01)
    solution = solver.solve(rhs, 1e-8)
    assert solver.iterations <= 30
    assert solver.product.backend == "split"
    exact = oracle.matern(nu, 0.35)(x[:300], x) @ solution + 0.01 * solution[:300]
    assert (exact - rhs[:300]).norm() <= 1.2e-8 * rhs[:300].norm()


def test_a_loose_product_is_noticed_and_replaced():
    x, rhs = uniform(2000, 2), normal(2000, 1)
    solver = solver_for(make_kernel(1.5, 0.2), x, 0.01, backend="split", product_tol=1e-6)
    matrix = with_noise(oracle.matern(1.5, 0.2)(x, x), 0.01)
    solution, estimate = solver.approximate(rhs, 1e-12)
    gap = rhs - matrix @ solution
    assert (gap * torch.linalg.solve(matrix, gap)).sum().sqrt() <= 1.5 * estimate
    assert residual(matrix, solver.solve(rhs, 1e-9), rhs) <= 1e-9


@pytest.mark.parametrize("preconditioner", ["auto", "sparse", "low_rank", "afn"])
def test_sums_general_and_nonstationary_kernels(preconditioner):
    def lengthscale(z):
        return 0.1 + 0.3 * z[..., 0]

    x, rhs = PLANE[:400], normal(400, 2)
    general = gpytorch.kernels.LinearKernel().double()
    kernel = lc.kernels.NonstationaryMaternKernel(1.5, lengthscale) + general
    matrix = oracle.nonstationary(1.5, lengthscale)(x, x) + general.variance.detach() * x @ x.T
    solution = solver_for(kernel, x, 0.01, preconditioner=preconditioner).solve(rhs, 1e-9)
    assert residual(with_noise(matrix, 0.01), solution, rhs) <= 1e-9


@pytest.mark.parametrize("count", [1, 2, 5, 40])
@pytest.mark.parametrize("preconditioner", ["auto", "sparse", "low_rank", "afn", "none"])
def test_very_few_points_in_odd_units(count, preconditioner):
    x, rhs = 4e6 + 100 * PLANE[:count], 1e-6 * normal(count, 2)
    solver = solver_for(make_kernel(1.5, 30.0, 1e-6), x, 1e-7, preconditioner=preconditioner)
    matrix = with_noise(oracle.matern(1.5, 30.0, 1e-6)(x, x), 1e-7)
    assert residual(matrix, solver.solve(rhs, 1e-10), rhs) <= 1e-10
    assert solver.inverse_samples(3, Random()).isfinite().all()


def test_a_singular_system_raises_unless_it_is_consistent():
    x = PLANE[:200].repeat(2, 1)
    solver, matrix = solver_for(make_kernel(1.5, 0.1), x, 0.0), oracle.matern(1.5, 0.1)(x, x)
    consistent = normal(200, 1).repeat(2, 1)
    assert residual(matrix, solver.solve(consistent, 1e-7), consistent) <= 1e-7
    with pytest.raises(lc.ToleranceError, match="true relative residual of .* noise"):
        solver.solve(normal(400, 1), 1e-7)
    assert solver.iterations < 200
    solution, estimate = solver.approximate(normal(400, 1), 1e-7)
    assert solution.isfinite().all()
    assert estimate > 1


@pytest.mark.parametrize("direct", [True, False])
def test_a_tolerance_below_rounding_raises(direct):
    solver = solver_for(make_kernel(2.5, 0.5), PLANE[:400], 1e-8, direct=direct)
    with pytest.raises(lc.ToleranceError, match="true relative residual"):
        solver.solve(normal(400, 1), 1e-13)


def test_the_choice_follows_the_problem():
    rough, smooth = make_kernel(1.5, 0.1), make_kernel(math.inf, 0.5)
    assert solver_for(rough, PLANE, 0.1, direct=True).method == "cholesky"
    assert solver_for(rough, PLANE, 0.1, direct=True, memory=5e6).method.startswith("pcg")
    assert solver_for(rough, uniform(12000, 2), 0.1, direct=True).method == "pcg-latent"
    assert solver_for(rough, uniform(3600, 8), 0.1, direct=True).method == "cholesky"
    assert solver_for(smooth, uniform(12000, 2), 0.1, direct=True).method == "pcg-low_rank"
    wide = solver_for(make_kernel(math.inf, 8.0), uniform(12000, 4), 1e-4, direct=True)
    assert wide.product.backend == "low_rank"


def test_refusals():
    kernel = make_kernel(1.5, 0.1)
    with pytest.raises(ValueError, match="preconditioner"):
        solver_for(kernel, PLANE, 0.1, preconditioner="jacobi")
    with pytest.raises(MemoryError, match="budget"):
        solver_for(kernel, PLANE, 0.1, preconditioner="sparse", memory=1e4)


def test_a_small_budget_splits_the_columns_and_a_pickle_gives_the_same_answer():
    x, rhs = PLANE[:300], normal(300, 13)
    solver = solver_for(make_kernel(1.5, 0.5), x, 0.1, memory=5e5)
    solution = solver.solve(rhs, 1e-9)
    assert residual(with_noise(oracle.matern(1.5, 0.5)(x, x), 0.1), solution, rhs) <= 1e-9
    assert torch.equal(pickle.loads(pickle.dumps(solver)).solve(rhs, 1e-9), solution)
