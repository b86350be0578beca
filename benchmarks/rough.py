"""Rough kernels on scattered points: a box inside a hole, and queries among the data."""

import torch

import gpytorch_lc as lc

from .common import in_fresh_process, options, peak_gb, table, timed
from .references import errors, noisy_surface, scaled_kernel, tight_solves, uniform

NOISE = 0.01


def fivefold(x):
    return 0.05 * 5 ** x[..., 0]


KERNELS = {
    "Matérn 1/2": lambda: scaled_kernel(0.5, 0.1),
    "Matérn 3/2": lambda: scaled_kernel(1.5, 0.1),
    "Matérn 3/2, lengthscale 1": lambda: scaled_kernel(1.5, 1.0),
    "non-stationary 3/2": lambda: lc.kernels.NonstationaryMaternKernel(1.5, fivefold),
}


def measure(name, count, queries, in_hole):
    x, points, region = uniform(count, seed=0), uniform(queries, seed=2), None
    if in_hole:
        x, region = x[(x - 0.5).abs().amax(1) > 0.1], lc.Box([0.45, 0.45], [0.55, 0.55])
        points = 0.45 + 0.1 * points
        points[:2] = torch.stack([region.lower, region.upper])
    model = lc.GPRegression(
        x, noisy_surface(x, NOISE), kernel=KERNELS[name](), noise=NOISE, mean="zero"
    )
    post, set_up = timed(lambda: lc.condition(model, region))
    (mean, variance), seconds = timed(lambda: post.predict(points))
    report, memory, probes = post.report, peak_gb(), 4 if count > 10**5 or "non" in name else 24
    post = None  # The reference solver needs its memory.
    found = errors((mean[:probes], variance[:probes]), tight_solves(model, points[:probes], 1e-8))
    route = report.route + (f" ({report.tiles:,})" if report.tiles else "")
    return [name, f"{len(x):,}", route, report.rank, set_up, seconds, memory, *found, probes]


def main():
    small, large, queries = (
        (5000, 10_000, 1000) if options(__doc__).quick else (10**5, 10**6, 10**5)
    )
    header = [
        "kernel",
        "n",
        "route",
        "rank",
        "set-up (s)",
        "predict (s)",
        "peak GB",
        "mean error (sd)",
        "sd error (sd)",
        "probes",
    ]
    cases = {
        "A box inside a hole (target: under 8 GB)": (
            True,
            [("Matérn 3/2", small), ("Matérn 3/2", large), ("non-stationary 3/2", small)],
        ),
        "Among the data (target: under 12 GB)": (
            False,
            [
                ("Matérn 1/2", small),
                ("Matérn 1/2", large),
                ("Matérn 3/2", small),
                ("Matérn 3/2, lengthscale 1", small),
            ],
        ),
    }
    for title, (in_hole, runs) in cases.items():
        rows = (in_fresh_process(measure, *run, queries, in_hole) for run in runs)
        table(f"{title}: {queries:,} queries, tol = 0.001", header, rows)


if __name__ == "__main__":
    main()
