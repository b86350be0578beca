"""Small problems of many kinds beside dense Cholesky, which should never be much quicker."""

import math

import torch

import gpytorch_lc as lc
from tests.helpers.problems import normal, targets, uniform

from .common import options, table, timed
from .references import dense_posterior, errors, scaled_kernel

QUERIES = 2000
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
    x = uniform(count, dim)
    if layout == "clusters":
        return x[torch.arange(count) % 12] + 0.03 * normal(count, dim)
    if layout == "tracks":
        ends = uniform(2, 20, dim, seed=1)[:, torch.arange(count) % 20]
        return torch.lerp(*ends, x[:, :1])
    return x


def measure(layout, dim, nu, lengthscale, noise, count):
    x, points = points_on(layout, count, dim), uniform(QUERIES, dim, seed=2)
    points = x.amin(0) + points * (x.amax(0) - x.amin(0))
    kernel = scaled_kernel(nu, lengthscale)
    model = lc.GPRegression(x, targets(x, noise), kernel=kernel, noise=noise, mean="zero")

    def ours():
        post = lc.condition(model)
        return post.predict(points), post.report.route

    repeats = 3 if count <= 2000 else 1
    (found, route), seconds = timed(ours, repeats)
    exact, dense = timed(lambda: dense_posterior(model, points), repeats)
    return [
        layout,
        dim,
        nu,
        lengthscale,
        noise,
        count,
        route,
        seconds,
        dense,
        seconds / dense,
        max(errors(found, exact)),
    ]


def main():
    sizes = (1000,) if options(__doc__).quick else (1000, 2000, 4000, 9000, 15_000)
    measure(*CASES[5][:-1], 4000)  # Loads the compiled loops.
    header = ["layout", "d", "ν", "lengthscale", "noise", "n", "route", "ours (s)", "dense (s)"]
    rows = (measure(*case, n) for *case, largest in CASES for n in sizes if n <= largest)
    table(f"Set-up and {QUERIES:,} queries", [*header, "ratio (target: 1.5)", "error (sd)"], rows)


if __name__ == "__main__":
    main()
