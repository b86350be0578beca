"""Layouts of the data beside uniform points: the time, each rung's share, and the hardest queries.

U is the time of `uniform` at its usual sizes and tol = 0.001, with the `--release` if one is given.

y is a draw from random features of the kernel, plus noise. Errors are at six queries of each kind,
against iterative solves whose residuals are verified by direct sums. That takes a pass over all
pairs of points, so it is kept for each layout and query. `--tol`, `--count`, `--queries` and
`--seed` change the rows but not U. `--threads` changes both.
"""

import math
import time

import torch
from scipy.spatial import KDTree

import gpytorch_lc as lc

from .checkouts import ROOT, clocked, in_checkout, time_limit, warm_up
from .common import options, table
from .layout_problems import LAYOUTS, problem
from .predicting import load_loops
from .references import Stored, errors, verified_solves

TOL = 1e-3
QUICK_COUNT, QUICK_QUERIES = 6000, 200
# Errors are measured at so many queries of each kind.
EACH = 6
# The data are densest where the distance to this neighbour is least.
NEIGHBOUR = 30
# A query whose reference is stored is preferred to one whose sd is larger by less than this.
NEARLY = 1.02
KINDS = ["largest sd", "farthest from the data", "densest", "at random"]


def make_model(name, x, y):
    layout = LAYOUTS[name]
    return lc.GPRegression(x, y, kernel=layout.kernel(), noise=layout.noise, mean="zero")


def rungs_of(post):
    """Each rung's name, queries asked and answered, and seconds, if the route keeps a tally."""
    found = post
    for name in ("_posterior", "base", "ladder", "tally"):
        found = getattr(found, name, {})
    return [(name, rung.asked, rung.answered, rung.seconds) for name, rung in dict(found).items()]


def job(name, x, y, points, tol, limit):
    """What is known when the prediction ends, is refused, or reaches the limit."""
    model, known, posts = make_model(name, x, y), {}, []

    def predict():
        post = clocked("set-up", lambda: lc.condition(model, tol=tol))
        posts.append(post)
        known["route"] = post.report.route
        return tuple(post.predict(points))

    def so_far():
        rungs = [rung for post in posts for rung in rungs_of(post)]
        return known | {"rungs": rungs, "elapsed": time.perf_counter() - start}

    warm_up(load_loops)
    start = time.perf_counter()
    try:
        with time_limit(limit, so_far):
            known["moments"] = clocked("in all", predict)
        known["constant time"] = "yes" if posts[0].report.constant_time else "no"
    except lc.ToleranceError as error:
        known["refusal"] = str(error)
    return so_far()


def measure(checkout, name, data, tol, limit, args):
    found = in_checkout(checkout, job, name, *data, tol, limit, threads=args.threads)
    return found.result | found.seconds


def time_row(name, data, run, unit, limit):
    if "in all" in run:
        times = run["in all"], f"{run['in all'] / unit:.2f}"
    elif "refusal" in run:
        times = f"refused after {run['elapsed']:.3g}", ""
    else:
        times = f"over {limit:g}", f"over {limit / unit:.2f}"
    sizes = f"{len(data[0]):,}", f"{len(data[2]):,}"
    facts = (run.get(key, "") for key in ("route", "constant time"))
    return [name, *sizes, run.get("set-up", times[0]), *times, *facts]


def rung_rows(name, run):
    """The shares are of the time with set-up. The rest has the means, and any unfinished call."""
    rest = run["elapsed"] - run["set-up"] - sum(seconds for *_, seconds in run["rungs"])
    for *cells, seconds in [
        ("(set-up)", "", "", run["set-up"]),
        *run["rungs"],
        ("(the rest)", "", "", rest),
    ]:
        yield name, *cells, float(seconds), f"{seconds / run['elapsed']:.0%}"


def hardest_queries(x, points, variance, stored):
    """The indices of the queries of each of `KINDS`."""
    distances = torch.from_numpy(KDTree(x).query(points, k=[1, NEIGHBOUR])[0])
    sd = variance.clamp_min(0).sqrt() * torch.where(stored, NEARLY, 1.0)
    first = -torch.arange(len(points))  # The queries are in random order.
    scores = sd, distances[:, 0], -distances[:, 1], first
    return [score.topk(min(EACH, len(points))).indices for score in scores]


def error_rows(name, data, moments, folder):
    x, y, points = data
    reference = Stored(folder, verified_solves, make_model(name, x, y))
    chosen = hardest_queries(x, points, moments[1], reference.holds(points))
    reference(points[torch.cat(chosen)])  # One pass over the data serves them all.
    exact = [reference(points[rows]) for rows in chosen]
    found = [
        errors([values[rows] for values in moments], own)
        for rows, own in zip(chosen, exact, strict=True)
    ]
    bound = max(float(bounds.max()) for *_, bounds in exact)
    for moment, worst in zip(("mean", "sd"), zip(*found, strict=True), strict=True):
        yield name, moment, *(f"{error:.1e}" for error in (*worst, bound))


def arguments():
    usual = [name for name in LAYOUTS if name != "holes"]
    return options(
        __doc__,
        rows={"nargs": "+", "choices": list(LAYOUTS), "default": usual},
        limit={"type": float, "default": 60.0, "help": "the seconds at which a row is stopped"},
        tol={"type": float, "default": TOL},
        count={"type": int, "help": "observations, in place of the layout's own number"},
        queries={"type": int, "help": "likewise"},
        seed={"type": int, "default": 0},
        threads={"type": int, "default": 1},
        scattered={"action": "store_true", "help": "queries in all three columns, not a map"},
        **{"no-errors": {"action": "store_true", "help": "skip the references"}},
    )


def main():
    args, runs, problems = arguments(), {}, {}
    count, queries = (QUICK_COUNT, QUICK_QUERIES) if args.quick else (None, None)
    usual = problem("uniform", count, queries=queries)
    unit = measure(args.release or ROOT, "uniform", usual, TOL, math.inf, args)
    sizes = {"count": args.count or count, "queries": args.queries or queries}
    changed = args.release or args.count or args.queries or args.seed or args.tol != TOL

    def time_rows():
        for name in args.rows:
            data = problems[name] = problem(name, seed=args.seed, scattered=args.scattered, **sizes)
            if name == "uniform" and not changed:
                runs[name] = unit
            else:
                runs[name] = measure(ROOT, name, data, args.tol, args.limit, args)
            yield time_row(name, data, runs[name], unit["in all"], args.limit)

    whose = "the release" if args.release else "this checkout"
    table(
        f"tol = {args.tol:g}, threads: {args.threads}, U = {unit['in all']:.3g} s by {whose}",
        ["layout", "n", "queries", "set-up (s)", "in all (s)", "in U", "route", "constant time"],
        time_rows(),
    )
    for name, run in runs.items():
        if "refusal" in run:
            print(f"\n{name} was refused: {run['refusal']}")
    if rungs := [row for name, run in runs.items() if run["rungs"] for row in rung_rows(name, run)]:
        table("Rungs", ["layout", "rung", "asked", "answered", "seconds", "share"], rungs)
    finished = {name: run["moments"] for name, run in runs.items() if "moments" in run}
    if finished and not args.no_errors:
        table(
            f"The worst errors in sds, at {EACH} queries of each kind",
            ["layout", "of the", *KINDS, "the reference's bound"],
            (
                row
                for name, moments in finished.items()
                for row in error_rows(name, problems[name], moments, args.output)
            ),
        )


if __name__ == "__main__":
    main()
