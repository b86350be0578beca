"""Tables 4.1 and 4.2 and Figure 4.5 of Cai, Chow and Xi, on the posterior covariance's structure.

The paper does not give its right-hand side. Here b = K z for a standard normal z. The rest follows
it: a Gaussian kernel with no noise, random landmarks, and an absolute residual of 1e-5.
"""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from gpytorch_lc.numerics.solvers.pcg import pcg
from gpytorch_lc.operators import afn, low_rank_plus_sparse
from tests.helpers.oracle import matern
from tests.helpers.problems import make_kernel, normal, uniform

from .common import options, table, timed

HEADER = ["method", "iterations", "paper's", "error in z", "paper's", "residual", "paper's"]
# Iterations, relative error and residual for plain CG, the random pattern and the geometric one.
TABLE_41 = (1000, 1.16e-1, 1.77e-5), (1000, 2.09e2, 1.00e-2), (22, 3.35e-2, 9.22e-6)
TABLE_42 = (1000, 1.04e-1, 8.80e-5), (1000, 1.24e1, 4.36e-2), (8, 3.52e-3, 5.45e-6)


def method_rows(x, published):
    count, gaps = len(x), torch.pdist(x)
    bandwidth = float(gaps.kthvalue(len(gaps) // 50).values)
    kernel, matrix = make_kernel(math.inf, bandwidth), matern(math.inf, bandwidth)(x, x)
    exact = normal(count, 1, seed=1)
    rhs, rank = matrix @ exact, count // 5
    common = {"rank": rank, "landmarks": "random", "neighbors": (count - rank) // 10}

    def solve(pattern):
        precondition, share = torch.clone, ""
        if pattern:
            operator = afn(kernel, x, **common, **pattern)
            sparse = operator.parts.triangle.rest.weights
            precondition, share = (
                operator.solve,
                f"{np.count_nonzero(sparse) / len(sparse) ** 2:.2%}",
            )
        tol = 1e-5 / float(rhs.norm())
        return pcg(matrix.matmul, precondition, rhs, tol, max_iterations=1000, patience=1000), share

    methods = {
        "plain CG": {},
        "AFN, random": {"pattern": "random"},
        "AFN, geometric": {"radius": 2},
    }
    for (name, pattern), paper in zip(methods.items(), published, strict=True):
        (found, share), seconds = timed(lambda pattern=pattern: solve(pattern))
        error = float((found.values - exact).norm() / exact.norm())
        ours = found.iterations, error, float((matrix @ found.values - rhs).norm())
        yield (
            name,
            *(cell for pair in zip(ours, paper, strict=True) for cell in pair),
            share,
            seconds,
        )


def storage_rows(count):
    x, probe, kernel = normal(count, 3), normal(count, seed=1), make_kernel(math.inf, 0.5)
    matrix, base = matern(math.inf, 0.5)(x, x), count // 10
    for radius in range(1, 11):
        operator = low_rank_plus_sparse(kernel, x, radius=radius, rank=base, landmarks="random")
        storage = base**2 + count * base + operator.nonzeros
        rank = round((math.sqrt(count**2 + 4 * storage) - count) / 2)  # Their eq. 4.1.
        nystrom = matrix[:, :rank] @ torch.linalg.solve(matrix[:rank, :rank], matrix[:rank])
        errors = nystrom - matrix, operator.to_dense() - matrix
        largest = (float(error.abs().max()) for error in errors)
        yield radius, rank, *largest, *(float((e @ probe).norm() / probe.norm()) for e in errors)


def draw(rows, path):
    figure, rows = Figure(figsize=(9, 3.6), layout="constrained"), np.array(rows)
    titles = "Largest entry of the error", "Error on a random vector"
    for axes, title, column in zip(figure.subplots(1, 2), titles, (2, 4), strict=True):
        axes.semilogy(rows[:, 1], rows[:, column], "o-", label="low rank")
        axes.semilogy(rows[:, 1], rows[:, column + 1], "s-", label="low rank plus sparse")
        axes.set(title=title, xlabel="rank of equal storage")
        axes.legend()
    figure.savefig(path, dpi=130)


def main():
    parsed = options(__doc__)
    small, large = (400, 800) if parsed.quick else (1000, 5000)
    header, target = [*HEADER, "FSAI nonzeros", "seconds"], "target: the geometric pattern wins"
    rows = method_rows(normal(small, 3), TABLE_41)
    table(f"Table 4.1: {small} normal points in 3-D ({target})", header, rows)
    housing = parsed.data / "california_housing.csv"
    if housing.exists():
        x = torch.from_numpy(np.loadtxt(housing, delimiter=",", skiprows=1)[:, :8])
        x = x[uniform(len(x)).argsort()[:large]]
        rows = method_rows((x - x.mean(0)) / x.std(0), TABLE_42)
        table(f"Table 4.2: {large} rows of California housing ({target})", header, rows)
    else:
        print(f"\nNo {housing}: see datasets/housing in github.com/ageron/handson-ml2.")
    rows = list(storage_rows(small))
    table(
        "Figure 4.5: errors at equal storage (target: low rank plus sparse wins)",
        ["radius / σ", "rank", "low rank: max", "plus sparse: max"]
        + ["low rank: 2-norm", "plus sparse: 2-norm"],
        rows,
    )
    draw(rows, parsed.output / "low_rank_plus_sparse.png")


if __name__ == "__main__":
    main()
