"""Matérn kernels on scattered points: a map among the data, a box in a hole, and single queries."""

import torch

import gpytorch_lc as lc

from .checkouts import Timings
from .common import any_of, options, table, timed
from .predicting import timed_prediction
from .references import (
    Stored,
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
# ν, the lengthscale, and the points in units of the smaller size.
AMONG = {
    "half": (0.5, 0.1, 1),
    "three-halves": (1.5, 0.1, 1),
    "long": (1.5, 1.0, 1),
    "half-1e6": (0.5, 0.1, 10),
    "three-halves-1e6": (1.5, 0.1, 10),
    "half-1e7": (0.5, 0.1, 100),
}
IN_A_HOLE = {"hole": (1.5, 0.1, 1), "hole-1e6": (1.5, 0.1, 10)}
HEADER = ["ν", "lengthscale", "n", "route", "rank", "set-up (s)", "in all (s)", "peak GB"]
HEADER += ["mean error (sd)", "sd error (sd)"]


def make_model(x, nu, lengthscale):
    kernel = scaled_kernel(nu, lengthscale)
    return lc.GPRegression(x, noisy_surface(x, NOISE), kernel=kernel, noise=NOISE, mean="zero")


def measure(timings, name, unit, queries, output):
    (nu, lengthscale, size), in_hole = (AMONG | IN_A_HOLE)[name], name in IN_A_HOLE
    x, points, box = uniform(unit * size, seed=0), uniform(queries, seed=2), None
    if in_hole:
        x, box = x[(x - 0.5).abs().amax(1) > 0.1], ([0.45, 0.45], [0.55, 0.55])
        points = torch.cat([x.new_tensor(box), 0.45 + 0.1 * points[2:]])
    model = make_model(x, nu, lengthscale)
    ours = timed_prediction(timings, name, model, points, box)
    if in_hole or lengthscale > 0.1:
        reference = Stored(output, tight_solves, model, 1e-8)
    else:
        reference = Stored(output, nearest_posterior, model, min(SCREENING, len(x)))
    found = errors([values[:PROBES] for values in ours["moments"]], reference(points[:PROBES]))
    facts = (ours[key] for key in ("route", "rank", "set-up", "in all", "GB"))
    return [nu, lengthscale, f"{len(x):,}", *facts, *found]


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
    args = options(
        __doc__, parts=any_of(["among", "hole", "single"]), rows=any_of(AMONG | IN_A_HOLE)
    )
    timings = Timings(args)
    unit, queries = (2000, 1000) if args.quick else (10**5, 10**5)
    titles = {
        "among": ("Among the data (targets: 3 GB at 1e6, 20 GB at 1e7)", AMONG),
        "hole": ("A box inside a hole (target: under 8 GB)", IN_A_HOLE),
    }
    for part, (title, runs) in titles.items():
        names = [name for name in runs if name in args.rows]
        rows = (measure(timings, name, unit, queries, args.output) for name in names)
        if part in args.parts and names:
            table(f"{title}: {queries:,} queries, tol = 0.001", HEADER, rows)
    if "single" in args.parts:
        sizes = (10**4, 3 * 10**4) if args.quick else (10**4, 10**6)
        small, large = (1000 * single_query_seconds(size) for size in sizes)
        header = [*(f"n = {size:,} (ms)" for size in sizes), "ratio (target: 1.5)"]
        table("One warm query with its gradient, ν = 1/2", header, [[small, large, large / small]])
    timings.print()


if __name__ == "__main__":
    main()
