"""Matérn kernels on scattered points: a map among the data, a box in a hole, and single queries."""

import torch

import gpytorch_lc as lc

from .common import options, table, timed
from .predicting import timed_prediction
from .references import (
    errors,
    nearest_posterior,
    noisy_surface,
    scaled_kernel,
    tight_solves,
    uniform,
)

NOISE, PROBES = 0.01, 6
# At a lengthscale of 0.1, so many near points leave under 1e-4 sd in every row of the table.
SCREENING = 6000
# ν, the lengthscale, the points in units of the smaller size, and whether the release is timed.
AMONG = [
    (0.5, 0.1, 1, True),
    (1.5, 0.1, 1, True),
    (1.5, 1.0, 1, True),
    (0.5, 0.1, 10, True),
    (1.5, 0.1, 10, False),
    (0.5, 0.1, 100, False),
]
IN_A_HOLE = [(1.5, 0.1, 1, False), (1.5, 0.1, 10, False)]
HEADER = ["ν", "lengthscale", "n", "route", "rank", "set-up (s)", "in all (s)", "peak GB"]
HEADER += ["mean error (sd)", "sd error (sd)", "the release (s)", "times quicker"]


def make_model(x, nu, lengthscale):
    kernel = scaled_kernel(nu, lengthscale)
    return lc.GPRegression(x, noisy_surface(x, NOISE), kernel=kernel, noise=NOISE, mean="zero")


def measure(nu, lengthscale, count, queries, in_hole, release):
    x, points, box = uniform(count, seed=0), uniform(queries, seed=2), None
    if in_hole:
        x, box = x[(x - 0.5).abs().amax(1) > 0.1], ([0.45, 0.45], [0.55, 0.55])
        points = torch.cat([x.new_tensor(box), 0.45 + 0.1 * points[2:]])
    model = make_model(x, nu, lengthscale)
    ours = timed_prediction(model, points, box)
    if in_hole or lengthscale > 0.1:
        exact = tight_solves(model, points[:PROBES], 1e-8)
    else:
        exact = nearest_posterior(model, points[:PROBES], min(SCREENING, len(x)))
    found = errors([values[:PROBES] for values in ours["moments"]], exact)
    row = [
        nu,
        lengthscale,
        f"{len(x):,}",
        *(ours[key] for key in ("route", "rank", "set-up", "seconds", "GB")),
    ]
    if not release:
        return [*row, *found, "", ""]
    before = timed_prediction(model, points, box, release)["seconds"]
    return [*row, *found, before, before / ours["seconds"]]


def single_query_seconds(count):
    """The median for a mean and variance with their gradient, once the query's tile is built."""
    post = lc.condition(make_model(uniform(count, seed=0), 0.5, 0.1))

    def query(point):
        point = point[None].clone().requires_grad_()
        return torch.autograd.grad(sum(post.predict(point)), point)

    points = uniform(40, seed=2)
    seconds = [timed(lambda point=point: query(point), repeats=9)[1] for point in points]
    return sorted(seconds)[len(points) // 2]


def main():
    parts = ["among", "hole", "single"]
    args = options(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    unit, queries = (2000, 1000) if args.quick else (10**5, 10**5)
    titles = {
        "among": ("Among the data (targets: 5× the release; 3 GB at 1e6, 20 GB at 1e7)", AMONG),
        "hole": ("A box inside a hole (target: under 8 GB)", IN_A_HOLE),
    }
    for part, (title, runs) in titles.items():
        rows = (
            measure(nu, scale, unit * size, queries, part == "hole", compared and args.release)
            for nu, scale, size, compared in runs
        )
        if part in args.parts:
            table(f"{title}: {queries:,} queries, tol = 0.001", HEADER, rows)
    if "single" in args.parts:
        sizes = (10**4, 3 * 10**4) if args.quick else (10**4, 10**6)
        small, large = (1000 * single_query_seconds(size) for size in sizes)
        header = [*(f"n = {size:,} (ms)" for size in sizes), "ratio (target: 1.5)"]
        table("One warm query with its gradient, ν = 1/2", header, [[small, large, large / small]])


if __name__ == "__main__":
    main()
