"""The smooth route on the core paper's section 4.3, beside GPyTorch, and its growth with n."""

import math
from functools import partial

import gpytorch
import torch
from scipy.spatial import KDTree

import gpytorch_lc as lc

from .checkouts import Timings, clocked, steadily, warm_up
from .common import any_of, in_fresh_process, options, peak_gb, table, timed
from .references import Stored, dense_posterior, errors, noisy_surface, scaled_kernel, uniform

RHO, NOISE, RADIUS, TOL = 0.25, 0.1, 0.2, 1e-6
# Errors are measured at so many of the queries, unless dense Cholesky is timed on them all.
PROBES = 2048


def problem(count):
    x = uniform(round(count / (1 - math.pi * RADIUS**2)), seed=0)
    x = x[(x - 0.5).norm(dim=1) > RADIUS]
    kernel = scaled_kernel(math.inf, RHO / math.sqrt(2))
    return lc.GPRegression(x, noisy_surface(x, NOISE), kernel=kernel, noise=NOISE, mean="zero")


def in_hole(count):
    points = torch.empty(count, 2, dtype=torch.float64)
    for seed, part in enumerate(points.split(2**16)):
        area, turn = uniform(len(part), seed + 2).unbind(1)
        part.copy_(0.5 + torch.view_as_real(torch.polar(RADIUS * area.sqrt(), 2 * math.pi * turn)))
    return points


def condition(model):
    return lc.condition(model, lc.Ball([0.5, 0.5], RADIUS), tol=TOL)


def gaussian(a, b):
    distances = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
    return distances.div_(RHO).square_().neg_().exp_()


def solve_densely(x, y, queries):
    matrix = gaussian(x, x)
    matrix.diagonal(dim1=-2, dim2=-1).add_(NOISE)
    whiten = partial(torch.linalg.solve_triangular, torch.linalg.cholesky(matrix), upper=False)
    data, parts = whiten(y.unsqueeze(-1)), []
    for part in queries.split(2048, dim=-2):
        cross = whiten(gaussian(part, x).mT)
        parts.append(torch.stack([(cross * data).sum(-2), 1 - cross.square().sum(-2)]))
    return torch.cat(parts, dim=-1)


def nearest_neighbours(x, y, queries, count):
    nearest = torch.from_numpy(KDTree(x).query(queries, k=count)[1])
    size = max(1, 2**21 // count**2)
    batches = zip(nearest.split(size), queries.split(size), strict=True)
    return torch.cat([solve_densely(x[i], y[i], q[:, None])[..., 0] for i, q in batches], dim=1)


def with_gpytorch(model, queries):
    model.train().eval()  # Drops its caches.
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        parts = [model(part) for part in queries.split(4096)]
        return torch.cat([p.mean for p in parts]), torch.cat([p.variance for p in parts])


def prediction_job(count, queries):
    model, points = problem(count), in_hole(queries)
    clocked("first call", lambda: condition(model).predict(points))
    return tuple(steadily("later calls", lambda: condition(model).predict(points), 1.0))


def side_by_side(timings, count, queries, args):
    """Prints the comparison, and returns GPyTorch's seconds."""
    model, points = problem(count), in_hole(queries)
    x, y = model.train_inputs[0], model.train_targets
    # A process has only one first call, so several are run.
    moments, seconds = timings.run("section 4.3", prediction_job, count, queries, rounds=3)
    peer = timed(lambda: with_gpytorch(model, points))
    runs = {
        "gpytorch_lc, first call in the process": (moments, seconds["first call"]),
        "gpytorch_lc": (moments, seconds["later calls"]),
        "GPyTorch, fast_pred_var": peer,
    }
    if "dense" in args.parts:
        exact, _ = runs["dense Cholesky"] = timed(lambda: solve_densely(x, y, points))
    else:
        exact = Stored(args.output, dense_posterior, model)(points[:PROBES])
    for neighbours in (100, 500) if "nearest" in args.parts else ():
        found, seconds = timed(
            partial(nearest_neighbours, x, y, points[: queries // 16], neighbours)
        )
        runs[f"{neighbours} nearest neighbours (1/16 of the points, scaled)"] = found, 16 * seconds

    def shared_errors(found):
        shared = min(len(found[0]), len(exact[0]))
        return errors(*([part[:shared] for part in both] for both in (found, exact)))

    table(
        f"n = {len(x):,}, {queries:,} queries, tol = {TOL:g} (target: 50× GPyTorch)",
        ["method", "seconds", "GPyTorch's time over this", "mean error (sd)", "sd error (sd)"],
        (
            [name, seconds, peer[1] / seconds, *shared_errors(found)]
            for name, (found, seconds) in runs.items()
        ),
    )
    return peer[1]


def growth_job(count):
    """The memory above the import, the rank and the reported error."""
    imported, model = peak_gb(), problem(count)
    warm_up(lambda: condition(problem(1000)))
    post = steadily("set-up", lambda: condition(model), 1.5)
    memory, points = peak_gb() - imported, in_hole(10**6)
    steadily("a million queries", lambda: post.predict(points), 1.5)
    steadily("one query", lambda: post.predict(points[:1]), 0.5)
    return memory, post.report.rank, max(post.report.mean_error, post.report.sd_error)


def at_size(timings, count):
    (memory, rank, error), seconds = timings.run(f"n = {count:,}", growth_job, count)
    each = seconds["a million queries"], 1e6 * seconds["one query"]
    return [f"{count:,}", seconds["set-up"], memory, rank, *each, error]


def many_queries(count):
    post, points = condition(problem(10_000)), in_hole(count)
    before = peak_gb()
    results, seconds = timed(lambda: post.predict(points))
    return [f"{count:,}", seconds, sum(part.nbytes for part in results) / 1e9, peak_gb() - before]


def main():
    args = options(
        __doc__,
        parts=any_of(["peer", "dense", "nearest", "growth", "many"]),
        powers={"nargs": "+", "type": int, "default": [4, 5, 6, 7], "help": "of ten, for growth"},
    )
    timings, target = Timings(args), "a tenth of GPyTorch's time"
    if {"peer", "dense", "nearest"} & {*args.parts}:
        peer = side_by_side(timings, *((1000, 2048) if args.quick else (10_000, 32_768)), args)
        target = f"{peer / 10:.2g} s"
    if "growth" in args.parts:
        header = ["n", "set-up (s)", "GB above import, data included", "rank"]
        header += ["µs a point in bulk", "µs for one point", "reported error (sd)"]
        rows = (at_size(timings, 10**power) for power in ([4] if args.quick else args.powers))
        title = f"Growth with n (targets at 1e6: set-up in {target} and 1 GB; queries 1.3×)"
        table(title, header, rows)
    if "many" in args.parts:
        header = ["queries", "seconds", "GB of results", "GB of growth in peak memory"]
        row = in_fresh_process(many_queries, 10**5 if args.quick else 10**7)
        table("One predict call", header, [row])
    timings.print()


if __name__ == "__main__":
    main()
