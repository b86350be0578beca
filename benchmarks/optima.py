"""How often `fit` ends within one unit of the best of ten dense searches, on awkward problems.

They have clustered layouts, sums of kernels, linear terms, and units from 1e-4 to 1e6.
"""

import math
import operator
import pickle
import warnings
from functools import reduce
from typing import NamedTuple

import numpy as np
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from scipy import linalg, optimize

import gpytorch_lc as lc

from .common import options, table, timed

SEARCHES, NEAR = 10, 1.0
LINE = 0.0  # In place of an order ν.


class Problem(NamedTuple):
    """A point of the search has the logs of each term's variance and lengthscales, then noise."""

    x: np.ndarray
    y: np.ndarray
    orders: list[float]
    ard: bool
    truth: np.ndarray

    def sizes(self):
        return [1 + (nu != LINE) * (self.x.shape[1] if self.ard else 1) for nu in self.orders]

    def matrices(self, point):
        """Σ, and its derivative in each entry of the point."""
        squares, slopes = np.square(self.x.T[:, :, None] - self.x.T[:, None]), []
        total = noise = math.exp(point[-1]) * np.eye(len(self.x))
        for nu, own in zip(
            self.orders, np.split(np.exp(point), np.cumsum(self.sizes())), strict=False
        ):
            if nu == LINE:
                slopes.append(own[0] * self.x @ self.x.T)
                total = total + slopes[-1]
                continue
            parts = squares / own[1:, None, None] ** 2
            values, falls = profile(nu, parts.sum(0))
            total = total + own[0] * values
            slopes += [
                own[0] * values,
                *(own[0] * falls * (parts if self.ard else parts.sum(0)[None])),
            ]
        return total, [*slopes, noise]

    def loss(self, point):
        """With its gradient, at the best constant mean."""
        matrix, slopes = self.matrices(point)
        try:
            factor = linalg.cho_factor(matrix)
        except (linalg.LinAlgError, ValueError):
            return 1e10, 0 * point
        inverse = linalg.cho_solve(factor, np.eye(len(matrix)))
        residual = self.y - self.y.mean()
        residual = residual - inverse.sum(0) @ residual / inverse.sum()
        alpha = linalg.cho_solve(factor, residual)
        value = (residual @ alpha + len(alpha) * math.log(2 * math.pi)) / 2
        weights = (inverse - np.outer(alpha, alpha)) / 2
        gradient = np.array([np.vdot(weights, slope) for slope in slopes])
        return value + np.log(factor[0].diagonal()).sum(), gradient

    def kernel(self):
        width = {"ard_num_dims": self.x.shape[1] if self.ard else None}
        return reduce(
            operator.add,
            (
                LinearKernel()
                if nu == LINE
                else ScaleKernel(
                    RBFKernel(**width) if nu == math.inf else MaternKernel(nu, **width)
                )
                for nu in self.orders
            ),
        )


def profile(nu, squared):
    """The correlation, and −2 times its slope in r²."""
    if nu == math.inf:
        return (values := np.exp(-squared / 2)), values
    decay = np.exp(-(s := np.sqrt(2 * nu * squared)))
    if nu == 0.5:
        return decay, decay / (s + 1e-100)
    return (
        ((1 + s) * decay, 3 * decay)
        if nu == 1.5
        else ((1 + s + s**2 / 3) * decay, 5 / 3 * (1 + s) * decay)
    )


def make_problem(seed):
    random = np.random.default_rng(seed)
    count, dim, ard = random.integers(100, 200), random.choice([1, 2, 2, 3]), random.random() < 0.6
    clusters = random.choice([1, 2, 4, 10])
    width = 10 ** random.uniform(-3, -1) if clusters > 1 else 1.0
    x = random.random((clusters, dim))[
        random.integers(clusters, size=count)
    ] + width * random.random((count, dim))
    units = 10 ** random.uniform(-4, 6, dim if ard else 1)
    x, size = units * (x + random.choice([0, 5])), 10 ** random.uniform(-4, 6)
    orders = random.choice([0.5, 1.5, 2.5, math.inf], random.choice([1, 2, 2])).tolist()
    truth = []
    for turn, _ in enumerate(orders):
        scale = width * 10 ** random.uniform(-1.2, -0.3) * (10 ** random.uniform(0.5, 2)) ** turn
        truth += [
            size**2 * 10 ** random.uniform(-1, 0.5),
            *(scale * units * 2 ** random.uniform(-1, 1, len(units))),
        ]
    if random.random() < 0.25 and (dim == 1 or not ard):
        orders, truth = [*orders, LINE], [*truth, size**2 / x.var(0).sum()]
    truth = np.log([*truth, size**2 * 10 ** random.uniform(-3, -0.7)])
    problem = Problem(x, x[:, 0], orders, ard, truth)
    y = np.linalg.cholesky(problem.matrices(truth)[0]) @ random.normal(size=count)
    return problem._replace(y=y + size * random.choice([0, 100]))


def dense_optimum(problem):
    """From the truth, and from points up to a factor of 20 from it in every parameter."""
    random, truth = np.random.default_rng(0), problem.truth
    starts = [truth, *(truth + random.uniform(-3, 3, (SEARCHES - 1, len(truth))))]
    bounds = optimize.Bounds(truth - 12, truth + 12)
    settings = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": {"ftol": 1e-7}}
    return -min(optimize.minimize(problem.loss, start, **settings).fun for start in starts)


def fitted_likelihood(problem):
    """By the same dense formula, and the seconds of the fit."""
    model = lc.GPRegression(problem.x, problem.y, kernel=problem.kernel())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.errors.NumericalWarning)
        seconds = timed(lambda: lc.fit(model))[1]
    values = []
    for term in getattr(model.covar_module, "kernels", [model.covar_module]):
        is_line = isinstance(term, LinearKernel)
        values += [term.variance] if is_line else [term.outputscale, term.base_kernel.lengthscale]
    point = np.log(
        np.concatenate([v.detach().flatten() for v in (*values, model.likelihood.noise)])
    )
    return -problem.loss(point)[0], seconds


def main():
    args = options(__doc__, seeds={"type": int, "nargs": "+", "default": list(range(200))})
    (folder := args.output / "references").mkdir(exist_ok=True)
    rows = []
    for seed in args.seeds[: 3 if args.quick else None]:
        problem, kept = make_problem(seed), folder / f"optimum-{seed}.pickle"
        if not kept.exists():
            kept.write_bytes(pickle.dumps(dense_optimum(problem)))
        found, seconds = fitted_likelihood(problem)
        shortfall = float(pickle.loads(kept.read_bytes()) - found)
        rows.append((seed, problem.x.shape, problem.orders, problem.ard, shortfall, seconds))
    misses = [row for row in rows if not row[4] <= NEAR]
    header = ["seed", "shape", "orders", "ARD", "shortfall", "fit (s)"]
    median = np.median([row[-1] for row in rows])
    table(f"{len(misses)} of {len(rows)} miss (target: 2%); median {median:.2g} s", header, misses)


if __name__ == "__main__":
    main()
