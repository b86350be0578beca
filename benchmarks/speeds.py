"""Measure the speeds by which methods and routes are chosen, beside the values in the code."""

import math

import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared import costs
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.dense import block_loops
from gpytorch_lc.numerics.dense.cholesky import kernel_cholesky, solve_lower
from gpytorch_lc.numerics.products import plan_product
from gpytorch_lc.numerics.runtime import speeds
from gpytorch_lc.numerics.solvers.solver import build_solver

from .common import options, table, timed
from .references import noisy_surface, scaled_kernel, uniform


@torch.no_grad()
def measurements(many):
    """Each constant's module and name, what is timed, and the seconds for each unit of it."""
    x, noise = uniform(many, seed=0), torch.tensor(0.01).double()
    kernel, some = read_kernel(scaled_kernel(1.5, 0.1), x).frozen(), x[:6000]
    square = kernel.matrix(some[:2000], some[:2000]) + torch.eye(2000)

    def seconds(function):
        return timed(function, repeats=3)[1]

    yield speeds, "SECONDS_PER_FLOP", "a product of 2,000²", seconds(lambda: square @ square) / 16e9
    entry = seconds(lambda: kernel.matrix(some, some)) / 6000**2
    yield speeds, "SECONDS_PER_KERNEL_ENTRY", "6,000² entries", entry
    blocks = [block_loops.to_block(square.numpy()) for _ in range(3)]
    flop = seconds(lambda: block_loops.factorize(blocks.pop(), 2000)) / (2000**3 / 3)
    yield (
        speeds,
        "COMPILED_FLOP_SECONDS",
        "a factor of 2,000, one to a core",
        flop / torch.get_num_threads(),
    )
    product = plan_product(kernel, some, x[:20_000], backend="tree", tol=1e-13)
    entry = seconds(lambda: product(x[:20_000, :1])) / (6000 * len(x[:20_000]))
    yield speeds, "COMPILED_ENTRY_SECONDS", "direct sums", entry
    factor, dense = timed(lambda: kernel_cholesky(kernel, some, noise))
    yield speeds, "DENSE_SECONDS", "a factor of 6,000", dense / 6000**3
    rhs = kernel.matrix(some[:1000], some).T
    yield (
        costs,
        "DENSE_QUERY_SECONDS",
        "1,000 queries by it",
        seconds(lambda: solve_lower(factor, rhs)) / 36e9,
    )
    solve = seconds(lambda: build_solver(kernel, x, noise).approximate(x.sin(), 1e-7)) / (2 * many)
    yield costs, "SOLVE_SECONDS", "a solver and two columns", solve
    model = lc.GPRegression(
        x, noisy_surface(x, 0.01), kernel=scaled_kernel(math.inf, 0.2), noise=0.01
    )
    smooth = (seconds(lambda: lc.condition(model)) - costs.SEPARABLE_SECONDS) / many
    yield costs, "SEPARABLE_POINT_SECONDS", "the smooth route", smooth


def main():
    many = 20_000 if options(__doc__).quick else 100_000
    rows = (
        [name, what, found, getattr(module, name)]
        for module, name, what, found in measurements(many)
    )
    table("Seconds for each unit of work", ["constant", "timed", "measured", "in the code"], rows)


if __name__ == "__main__":
    main()
