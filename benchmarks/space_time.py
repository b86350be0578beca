"""Global data with a date: a map of one day of NASA AIRS's CO₂, and Argo's three depths."""

import math
import sys

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lc as lc

from .checkouts import ROOT, clocked, in_checkout, warm_up
from .common import any_of, options, table, timed
from .composed import Outputs, columns
from .predicting import load_loops
from .references import dense_kernel, dense_posterior, errors, uniform

ROWS = {
    "lon-lat-day": "AIRS: the default kernel on longitude, latitude and day",
    "product": "AIRS: Matérn 3/2 in space × Matérn 1/2 in time",
    "sphere": "AIRS: the default kernel on `on_sphere` and day",
    "depths": "Argo at 100 m, with 150 and 200 m",
}
QUERIES, DAY, QUICK_STRIDE = 5000, 8.0, 50
# The release is timed on so many of the queries, and its time is scaled.
RELEASE_QUERIES = 300
# The reference is dense Cholesky on the points that are most correlated with each probe.
PROBES, SCREENING = 4, 6000


def airs(name, folder):
    data, random = np.load(folder / "airs_co2_may2003.npz"), np.random.default_rng(0)
    asked = random.uniform(-180, 180, QUERIES), random.uniform(-60, 90, QUERIES)

    def points(lon, lat, day):
        places = lc.on_sphere(lon, lat).numpy() if name == "sphere" else np.column_stack([lon, lat])
        return torch.from_numpy(np.column_stack([places, day])).double()

    x = points(*(data[key].astype(float) for key in ("lon", "lat", "day")))
    return x, torch.from_numpy(data["co2"]).double(), points(*asked, np.full(QUERIES, DAY))


def depths(name, folder):
    """A tenth of the readings at 100 m are hidden, and are the queries."""
    x, y = columns(
        folder / "argo2016.csv", ["lon", "lat", "day"], ["temp100", "temp150", "temp200"]
    )
    hidden = uniform(len(x), seed=1)[:, 0] < 0.1
    y[hidden, 0] = math.nan
    return x, y, torch.nn.functional.pad(x[hidden], (0, 1))


def make_model(name, x, y):
    if name == "depths":
        return Outputs(x, y, 1.5)
    space = MaternKernel(1.5, ard_num_dims=2, active_dims=[0, 1])
    product = ScaleKernel(space * MaternKernel(0.5, active_dims=[2]))
    return lc.GPRegression(x, y, kernel=product if name == "product" else None)


def job(name, x, y, state, points):
    model = make_model(name, x, y)
    model.load_state_dict(state)
    warm_up(load_loops)
    post = clocked("set-up", lambda: lc.condition(model))
    return tuple(clocked("queries", lambda: post.predict(points))), post.report.constant_time


def worst_error(model, points, moments):
    x, kernel, found = model.train_inputs[0], dense_kernel(model), []
    for point in points[:PROBES]:
        rows = kernel(point[None], x)[0].topk(min(SCREENING, len(x))).indices
        found.append(dense_posterior(model, point[None], rows))
    exact = [torch.cat(part) for part in zip(*found, strict=True)]
    return max(errors([values[:PROBES] for values in moments], exact))


def rows(args):
    for name in args.rows:
        try:
            x, y, points = (depths if name == "depths" else airs)(name, args.data)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}. See docs/benchmarks.md.", file=sys.stderr)
            continue
        x, y, points = (part[:: QUICK_STRIDE if args.quick else 1] for part in (x, y, points))
        model, fitting = timed(lambda name=name, x=x, y=y: lc.fit(make_model(name, x, y)))
        data = name, x, y, model.state_dict()
        (moments, constant), now, _ = in_checkout(ROOT, job, *data, points, threads=args.threads)
        before = ""
        if args.release:
            few = points[:RELEASE_QUERIES]
            seconds = in_checkout(args.release, job, *data, few, threads=args.threads).seconds
            before = seconds["set-up"] + seconds["queries"] * len(points) / len(few)
        error = "" if name == "depths" else worst_error(model, points, moments)
        yield ROWS[name], fitting, now["set-up"], sum(now.values()), before, constant, error


def main():
    args = options(__doc__, rows=any_of(ROWS), threads={"type": int, "default": 1})
    header = ["model", "fit (s)", "set-up (s)", "in all (s)", "the release, scaled (s)"]
    header += ["constant time", "error (sd)"]
    table(f"tol = 0.001, threads: {args.threads}", header, rows(args))


if __name__ == "__main__":
    main()
