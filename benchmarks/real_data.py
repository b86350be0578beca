"""Real data sets, fitted and predicted beside GPBoost, or beside GPyTorch for the UCI sets.

Every method predicts with the same hyperparameters: those of `lc.fit`, or KAUST's true ones.
"""

import math
import statistics
import sys
from importlib import import_module
from importlib.util import find_spec

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lc as lc

from . import datasets
from .checkouts import Timings
from .common import any_of, options, table, timed
from .predicting import default_model, fit_job, load_loops, settings_of, timed_prediction
from .references import Stored, dense_posterior, errors, scaled_kernel, verified_solves

FIVE_SETS = ("jason3", "argo", "canopy", "noaa", "kaust")
UCI_SETS = ("elevators", "pol", "protein")
# Up to so many rows, the reference is dense Cholesky and GPyTorch's matrix fits in memory.
DENSE_ROWS, DENSE_PROBES, PROBES = 20_000, 1000, 15
# GPBoost's slower setting is run on so many of the test points, and its time is scaled.
MOST_SLOW_QUERIES = 2000
# GPBoost's costly runs: with 200 neighbours, and its fits.
EXTRAS = ("200", "fit")
SCALING_ROWS, QUICK_ROWS = 8000, 3500
HEADER = ["data", "method", "fit (s)", "predict (s)", "peak GB", "mean error (sd)", "sd error (sd)"]
HEADER += ["RMSE", "CRPS", "coverage"]


def scores(mean, variance, truth):
    found = lc.scores(mean, variance, truth)
    return [f"{value:.3f}" for value in (found.rmse, found.crps, found.coverage)]


def fitted(timings, name, x, y):
    """The model, and the seconds that its fit took."""
    nu = 0.5 if name == "satellite" else None
    model, (state, seconds) = default_model(x, y, nu), timings.run(name, fit_job, x, y, nu)
    model.load_state_dict(state)
    if name == "kaust":
        kernel = scaled_kernel(1.5, 0.168639 * math.sqrt(3), 1.5)
        model = lc.GPRegression(x, y, kernel=kernel, noise=0.27, mean="zero")
    return model, seconds["fit"]


def gpboost_model(model):
    import gpboost

    nu, scales = settings_of(model)[:2]
    return gpboost.GPModel(
        gp_coords=model.train_inputs[0].numpy(),
        cov_function="matern_ard" if len(scales) > 1 else "matern",
        cov_fct_shape=nu,
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=torch.get_num_threads(),
    )


def gpboost_prediction(peer, model, points, neighbours):
    _, scales, variance, noise, mean = settings_of(model)
    peer.set_prediction_data(
        vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=neighbours
    )
    found = peer.predict(
        y=model.train_targets.numpy() - mean,
        gp_coords_pred=points.numpy(),
        cov_pars=np.array([noise, variance, *scales]),
        predict_var=True,
        predict_response=False,
    )
    return torch.from_numpy(found["mu"]) + mean, torch.from_numpy(found["var"])


@torch.no_grad()
def gpytorch_prediction(model, points):
    with gpytorch.settings.fast_pred_var():
        posterior = model.eval()(points)
        moments = posterior.mean, posterior.variance
    model.train()
    return moments


def peers(name, model, points, fit, slow):
    """For each: its name, and the seconds of its fit, its moments and the seconds of those."""
    if name in UCI_SETS:
        if len(model.train_targets) <= DENSE_ROWS:
            yield "GPyTorch", "", *timed(lambda: gpytorch_prediction(model, points))
    elif find_spec("gpboost") is not None:
        import_module("gpboost")  # Before the clock starts.
        y, few = model.train_targets.numpy(), points[:MOST_SLOW_QUERIES]
        peer, building = timed(lambda: gpboost_model(model))
        fitting = (
            timed(lambda: gpboost_model(model).fit(y=y, X=np.ones((len(y), 1))))[1] if fit else ""
        )
        moments, seconds = timed(lambda: gpboost_prediction(peer, model, points, 40))
        yield "GPBoost, 40", fitting, moments, building + seconds
        yield "GPBoost, 40, built already", "", moments, seconds
        if not slow:
            return
        moments, seconds = timed(lambda: gpboost_prediction(peer, model, few, 200))
        fixed = timed(lambda: gpboost_prediction(peer, model, few[:1], 200))[1]
        scaled = building + fixed + (seconds - fixed) * len(points) / len(few)
        yield "GPBoost, 200", fitting, moments, scaled


def scaled_dense_seconds(model, points):
    """A dense factor and its queries, timed on a part of the data and scaled."""
    rows, ratio = slice(SCALING_ROWS), max(1, len(model.train_targets) / SCALING_ROWS)
    factor = timed(lambda: dense_posterior(model, points[:1], rows))[1]
    queries = timed(lambda: dense_posterior(model, points, rows))[1] - factor
    return factor * ratio**3 + queries * ratio**2


def rows(name, split, args, timings, notes, ratios):
    x, y, points, truth = split
    order = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))
    (model, fitting), points, truth = fitted(timings, name, x, y), points[order], truth[order]
    noise, ours = model.likelihood.noise.item(), timed_prediction(timings, name, model, points)
    if len(x) <= DENSE_ROWS:
        exact = Stored(args.output, dense_posterior, model)(points[:DENSE_PROBES])
    else:
        *exact, bounds = Stored(args.output, verified_solves, model)(points[:PROBES])
        notes.append(f"{name}: the reference at {PROBES} points is within {bounds.max():.0e} sd.")

    def row(method, fitting, moments, seconds, memory=""):
        found = errors([values[: len(exact[0])] for values in moments], exact)
        forecast = scores(moments[0], moments[1].clamp_min(0) + noise, truth[: len(moments[0])])
        return [name, method, fitting, seconds, memory, *found, *forecast]

    yield row(f"ours: {ours['route']}", fitting, ours["moments"], ours["in all"], ours["GB"])
    fit = "fit" in args.extras and name in args.peer_fits
    for method, *results in peers(name, model, points, fit, "200" in args.extras):
        yield row(method, *results)
        if method.startswith("GPBoost, 40") and name in FIVE_SETS:
            ratios.setdefault(method, {})[name] = ours["in all"] / results[-1]
    if name == "protein":
        dense = scaled_dense_seconds(model, points)
        notes.append(f"protein: {dense / ours['in all']:.1f}× a dense {dense:.0f} s (target: 5).")


def covariate_row(split):
    """Canopy heights with a trend in tree cover. Dense universal kriging would not fit."""
    x, y, points, truth = split
    kernel = ScaleKernel(MaternKernel(nu=1.5, ard_num_dims=2, active_dims=[0, 1]))
    model = lc.GPRegression(x, y, kernel=kernel, trend=lambda x: x[..., 2:] ** torch.arange(2))
    lc.fit(lc.GPRegression(x[:600], y[:600]), neighbors=24)  # Loads the compiled loops.
    load_loops()
    fitting = timed(lambda: lc.fit(model))[1]
    post, setup = timed(lambda: lc.condition(model))
    moments, seconds = timed(lambda: post.predict(points, observation_noise=True))
    report, slope, sd = post.report, post.trend.mean[1], post.trend.covariance[1, 1].sqrt()
    method = f"ours: {report.route}, slope {slope:.4f} ± {sd:.4f}"
    reported = (f"reported: {error:.0e}" for error in (report.mean_error, report.sd_error))
    return [
        "canopy_cover",
        method,
        fitting,
        setup + seconds,
        "",
        *reported,
        *scores(*moments, truth),
    ]


def all_rows(args, timings, notes, ratios):
    for name in args.sets:
        try:
            split = datasets.load(name, args.data)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        if args.quick:
            split = [values[:: 1 + len(values) // QUICK_ROWS].clone() for values in split]
        if name == "canopy_cover":
            yield covariate_row(split)
        else:
            yield from rows(name, split, args, timings, notes, ratios)


def main():
    more = {
        "sets": {"nargs": "+", "choices": datasets.NAMES, "default": datasets.NAMES},
        "peer-fits": {"nargs": "*", "default": ["satellite"], "help": "GPBoost's take minutes"},
        "extras": any_of(EXTRAS) | {"help": "GPBoost with 200 neighbours, and its fits"},
    }
    args, notes, ratios = options(__doc__, **more), [], {}
    timings = Timings(args)
    found = all_rows(args, timings, notes, ratios)
    table("Mean and variance at tol = 0.001, set-up included", HEADER, found)
    for method, found in ratios.items():
        each = ", ".join(f"{name} {ratio:.2g}" for name, ratio in found.items())
        mean = statistics.geometric_mean(found.values())
        notes.append(f"Time over {method}: {each} (target: 6); geometric mean {mean:.2g} (2).")
    print("", *notes, sep="\n")
    timings.print()


if __name__ == "__main__":
    main()
