"""Small problems of many kinds beside dense Cholesky, which should never be much quicker."""

import math
from functools import partial

import torch

import gpytorch_lc as lc

from .checkouts import Timings, steadily, warm_up
from .common import options, table, timed
from .predicting import load_loops
from .references import dense_posterior, errors, normal, scaled_kernel, uniform

QUERIES, SIZES = 2000, [1000, 2000, 4000, 9000, 15_000]
# There are many rows, so each is repeated for only so many seconds.
STEADY_SECONDS = 0.7
# The layout, the dimension, ν, the lengthscale, the noise, and the largest n.
CASES = [
    ("uniform", 1, 1.5, 0.05, 0.01, 4000),
    ("uniform", 2, 0.5, 0.1, 1e-4, 4000),
    ("uniform", 2, 1.5, 1.0, 0.1, 9000),
    ("uniform", 2, math.inf, 0.05, 0.01, 4000),
    ("clusters", 2, 1.5, 0.1, 0.01, 4000),
    ("tracks", 2, 2.5, 0.1, 1e-4, 9000),
    ("uniform", 3, math.inf, 0.1, 1e-3, 9000),
    ("uniform", 3, 2.5, 0.2, 0.01, 15_000),
    ("clusters", 3, 0.5, 0.3, 0.1, 4000),
    ("uniform", 4, math.inf, 0.8, 0.01, 4000),
    ("tracks", 4, 1.5, 0.2, 0.01, 9000),
    ("uniform", 6, 2.5, 0.5, 0.01, 15_000),
    ("uniform", 20, math.inf, 1.0, 0.01, 4000),
]


def points_on(layout, count, dim):
    x = uniform(count, 0, dim)
    if layout == "clusters":
        return x[torch.arange(count) % 12] + 0.03 * normal(count, dim, seed=0)
    if layout == "tracks":
        ends = uniform(40, 1, dim).view(2, 20, dim)[:, torch.arange(count) % 20]
        return torch.lerp(*ends, x[:, :1])
    return x


def problem(layout, dim, nu, lengthscale, noise, count):
    """The model and the queries."""
    x, kernel = points_on(layout, count, dim), scaled_kernel(nu, lengthscale)
    y = torch.sin(5 * x[:, 0]) + torch.cos(3 * x.sum(-1)) + noise**0.5 * normal(count, seed=1)
    points = x.amin(0) + uniform(QUERIES, 2, dim) * (x.amax(0) - x.amin(0))
    return lc.GPRegression(x, y, kernel=kernel, noise=noise, mean="zero"), points


def name_of(layout, dim, nu, lengthscale, noise, count):
    return f"{layout}, d = {dim}, ν = {nu}, ℓ = {lengthscale}, n = {count}"


def predict(model, points):
    post = lc.condition(model)
    return tuple(post.predict(points)), post.report.route


def job(cases):
    """The moments and the route of each case."""
    warm_up(load_loops)
    return [
        steadily(name_of(*case), partial(predict, *problem(*case)), STEADY_SECONDS)
        for case in cases
    ]


def rows(timings, cases):
    answers, seconds = timings.run("in all", job, cases)
    for case, (found, route) in zip(cases, answers, strict=True):
        ours, repeats = seconds[name_of(*case)], 3 if case[-1] <= 2000 else 1
        exact, dense = timed(partial(dense_posterior, *problem(*case)), repeats)
        yield *case, route, ours, dense, ours / dense, max(errors(found, exact))


def main():
    args = options(__doc__, sizes={"nargs": "+", "type": int, "default": SIZES})
    timings, sizes = Timings(args), [1000] if args.quick else args.sizes
    cases = [(*case, n) for *case, largest in CASES for n in sizes if n <= largest]
    header = ["layout", "d", "ν", "lengthscale", "noise", "n", "route", "ours (s)", "dense (s)"]
    header += ["ratio (target: 1.5)", "error (sd)"]
    table(f"Set-up and {QUERIES:,} queries", header, rows(timings, cases))
    timings.print()


if __name__ == "__main__":
    main()
