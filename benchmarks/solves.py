"""Solves with K + noise: iterations, time and memory, beside GPyTorch's CG and HiGP."""

import importlib.util
import math
import warnings

import numpy as np
import torch
from linear_operator import settings, to_linear_operator
from linear_operator.utils import linear_cg

from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.solvers.pcg import pcg
from gpytorch_lc.numerics.solvers.solver import build_solver
from tests.helpers.oracle import matern
from tests.helpers.problems import make_kernel, normal, uniform

from .common import in_fresh_process, options, peak_gb, table, timed

TOL, LENGTHSCALE, MOST_ITERATIONS = 1e-8, 0.1, 1000


def ours(kernel, x, noise, rhs):
    """The solver, the solution, and the seconds of set-up and of the solve."""
    covariance = read_kernel(kernel, x).frozen()
    solver, setup = timed(lambda: build_solver(covariance, x, x.new_tensor(noise), direct=False))
    solution, seconds = timed(lambda: solver.solve(rhs, TOL))
    return solver, solution, setup, seconds


def residual(exact, x, noise, solution, rhs, rows):
    """The relative residual on the first rows, by direct sums."""
    image = torch.cat([exact(part, x) @ solution for part in x[:rows].split(4)])
    return float((image + noise * solution[:rows] - rhs[:rows]).norm() / rhs[:rows].norm())


def large_row(name, x, nu, noise, lengthscale=LENGTHSCALE, variance=1.0):
    x = uniform(x, 2) if isinstance(x, int) else x[uniform(len(x)).argsort()]
    rhs = normal(len(x), 1, seed=1)
    solver, solution, setup, seconds = ours(make_kernel(nu, lengthscale, variance), x, noise, rhs)
    reached = residual(matern(nu, lengthscale, variance), x, noise, solution, rhs, 64)
    methods = f"{solver.method}, {solver.product.backend}"
    return name, len(x), nu, noise, methods, solver.iterations, reached, setup, seconds


def measured_row(*arguments):
    return *large_row(*arguments), peak_gb()


def large_rows(count, satellite):
    for nu in (0.5, 1.5, 2.5):
        for noise in (0.1, 0.01):
            yield *large_row("uniform", count, nu, noise), ""
    if satellite.exists():
        cells = torch.from_numpy(np.load(satellite)["train_x"]).double()
        yield *large_row("satellite", cells[: count * 2], 0.5, 1e-4, 0.5, 26.9), ""
    yield in_fresh_process(measured_row, "uniform", 10 * count, 1.5, 0.01)
    yield in_fresh_process(measured_row, "ℓ = 0.2", 10 * count, math.inf, 0.01, 0.2)
    if not satellite.exists():
        print(f"\nNo {satellite}: the data are at github.com/finnlindgren/heatoncomparison.")


def gpytorch_cg(nu, x, noise, rhs):
    """On the stored matrix, with its own preconditioner, and with its guards against stalls off."""
    with torch.no_grad():
        matrix = to_linear_operator(make_kernel(nu, LENGTHSCALE)(x).to_dense()).add_jitter(noise)
    products = []

    def matmul(columns):
        products.append(1)
        return matrix._matmul(columns)

    with settings.min_preconditioning_size(0), warnings.catch_warnings(action="ignore"):
        solution = linear_cg(
            matmul,
            rhs,
            tolerance=TOL,
            eps=1e-30,
            stop_updating_after=1e-14,
            max_iter=MOST_ITERATIONS,
            preconditioner=matrix._preconditioner()[0],
        )
    return solution, len(products) - 1


def higp_cg(nu, x, noise, rhs):
    """Its H² product and AFN preconditioner, in our iteration, since its own reports no count."""
    import higp

    problem = {"data": x.T.contiguous().numpy(), "l": LENGTHSCALE, "f": 1.0, "s": noise}
    problem |= {"kernel_type": {1.5: 2, 2.5: 3}[nu], "nthreads": torch.get_num_threads(), "seed": 1}
    matrix = higp.krnlmat.setup(**problem, h2_tol=1e-10)
    preconditioner = higp.precond.setup_afn(**problem, rank=500, lfil=50)

    def wrapped(peer):
        return lambda v: torch.from_numpy(peer.matmul(v[:, 0].contiguous().numpy()))[:, None]

    found = pcg(wrapped(matrix), wrapped(preconditioner), rhs, TOL, max_iterations=MOST_ITERATIONS)
    return found.values, found.iterations


def peer_rows(count):
    x, rhs, noise = uniform(count, 2), normal(count, 1, seed=1), 0.01
    has_higp = importlib.util.find_spec("higp") is not None
    for nu in (0.5, 1.5, 2.5):
        exact = matern(nu, LENGTHSCALE)
        solver, solution, setup, seconds = ours(make_kernel(nu, LENGTHSCALE), x, noise, rhs)
        results = {"gpytorch_lc": ((solution, solver.iterations), setup + seconds)}
        results["GPyTorch"] = timed(lambda nu=nu: gpytorch_cg(nu, x, noise, rhs))
        if has_higp and nu > 1:  # It has no exponential kernel.
            results["HiGP"] = timed(lambda nu=nu: higp_cg(nu, x, noise, rhs))
        for name, ((solution, iterations), total) in results.items():
            reached = residual(exact, x, noise, solution, rhs, 500)
            yield nu, name, iterations, reached, total, total / (setup + seconds)
    if not has_higp:
        print("\nHiGP is not installed, and was skipped: pip install higp")


def main():
    parsed = options(__doc__)
    count, few = (5000, 600) if parsed.quick else (100_000, 5000)
    large_row("", 10_000, 1.5, 0.1)  # Load the compiled loops.
    table(
        f"One solve to {TOL:g} in 2-D (target: at most 30 iterations at n = 100,000)",
        ["points", "n", "ν", "noise", "methods", "iterations", "residual on 64 rows"]
        + ["set-up s", "solve s", "peak GB"],
        large_rows(count, parsed.data / "heaton_satellite.npz"),
    )
    table(
        f"Beside other iterative solvers: n = {few}, noise 0.01, set-up included",
        ["ν", "solver", "iterations", "residual on 500 rows", "seconds", "times ours"],
        peer_rows(few),
    )


if __name__ == "__main__":
    main()
