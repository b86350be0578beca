"""Trends, leave-one-out, presences and counts, beside PyKrige and GPBoost."""

from importlib.util import find_spec

import numpy as np
import torch

import gpytorch_lc as lc

from .checkouts import Timings, steadily, warm_up
from .common import options, table, timed
from .predicting import load_loops
from .references import errors, scaled_kernel, uniform

NOISE = 0.01
# The counts' lengthscale, variance and mean.
TRUTH = 0.05, 0.5, 1.0


def prior_draw(kernel, x):
    far = lc.GPRegression(x[:1] + 1e6, [0.0], kernel=kernel, noise=1.0, mean="zero")
    return lc.condition(far, lc.Box([0, 0], [1, 1])).sample_paths(seed=0)(x)[0]


def meuse_rows(path):
    """Log zinc, with an exponential variogram. PyKrige's range is three lengthscales."""
    from pykrige import UniversalKriging

    rows = np.genfromtxt(path, delimiter=",", names=True)
    x, y = np.column_stack([rows["x"], rows["y"]]), np.log(rows["zinc"])
    points = x.min(0) + np.ptp(x, axis=0) * uniform(3000, 0).numpy()
    variogram = {"psill": 0.6, "range": 1200.0, "nugget": 0.05}
    for trend, drift in (("constant", []), ("linear", ["regional_linear"])):
        peer = UniversalKriging(*x.T, y, "exponential", variogram, drift_terms=drift)
        exact = [torch.tensor(np.asarray(part)) for part in peer.execute("points", *points.T)]
        model = lc.GPRegression(
            x, y, kernel=scaled_kernel(0.5, 400.0, 0.6), noise=0.05, trend=trend
        )
        yield trend, *errors(lc.condition(model).predict(points, observation_noise=True), exact)


def cost_row(nu, count):
    x, kernel = uniform(count, 0), scaled_kernel(nu, 0.1)
    y = (
        prior_draw(kernel, x)
        + 2 * x[:, 0]
        + NOISE**0.5 * torch.special.ndtri(uniform(count, 1)[:, 0])
    )

    def seconds(job, trend=None):
        model = lc.GPRegression(x, y, kernel=kernel, noise=NOISE, trend=trend)
        return timed(lambda: job(lc.condition(model)), repeats=3)[1]

    plain, trended = (seconds(lambda post: post.predict(x), trend) for trend in (None, "linear"))
    left_out = seconds(lambda post: post.loo())
    return nu, f"{count:,}", plain, trended, trended / plain, left_out, left_out / plain


def presence_job(x, y, points):
    """The chances of a presence at the points, after a Laplace fit."""

    def chances():
        model = lc.LaplaceGP(x, y, "bernoulli", scaled_kernel(1.5, 1.0))
        mean, variance = lc.condition(lc.fit(model)).predict(points)
        return torch.special.ndtr(mean / (1 + variance).sqrt()).numpy()

    warm_up(load_loops)
    return steadily("fit and predict", chances)


def hemlock_rows(timings, path, stride):
    rows = np.genfromtxt(path, delimiter=",", names=True)[::stride]
    x, y = np.column_stack([rows["long"], rows["lat"]]), rows["TSCA"].copy()
    held = np.random.default_rng(0).permutation(len(y)) < len(y) // 5

    def row(method, chances, seconds):
        return method, seconds, f"{-np.log(np.where(y[held], chances, 1 - chances)).mean():.4f}"

    def peer():
        settings = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
        model = gpboost.GPModel(gp_coords=x[~held], likelihood="bernoulli_probit", **settings)
        model.fit(y=y[~held], X=np.ones((sum(~held), 1)))
        return model.predict(gp_coords_pred=x[held], X_pred=np.ones((sum(held), 1)))["mu"]

    chances, seconds = timings.run("hemlock", presence_job, x[~held], y[~held], x[held])
    yield row("gpytorch_lc", chances, seconds["fit and predict"])
    if find_spec("gpboost"):
        import gpboost

        yield row("GPBoost", *timed(peer))


def counts_row(count):
    x, exposure = uniform(count + 5000, 0), 0.5 + uniform(count, 1)[:, 0]
    f = TRUTH[2] + prior_draw(scaled_kernel(1.5, *TRUTH[:2]), x)
    y = torch.poisson(exposure * f[:count].exp(), torch.Generator().manual_seed(0))
    model = lc.LaplaceGP(x[:count], y, "poisson", scaled_kernel(1.5, 1.0), exposure=exposure)
    fitting = timed(lambda: lc.fit(model))[1]
    (mean, variance), seconds = timed(lambda: lc.condition(model).predict(x[count:]))
    kernel = model.covar_module
    values = kernel.base_kernel.lengthscale, kernel.outputscale, model.mean_module.constant
    coverage = lc.scores(mean, variance, f[count:]).coverage
    return f"{count:,}", fitting, seconds, *(value.item() for value in values), coverage


def main():
    parts = ["meuse", "costs", "hemlock", "counts"]
    args = options(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    count, timings = 5000 if args.quick else 100_000, Timings(args)
    if {"costs", "counts"} & {*args.parts}:
        cost_row(0.5, 6000)  # Loads the compiled loops.
    if "meuse" in args.parts and (path := args.data / "meuse.csv").exists():
        table(
            "Meuse: the distance from PyKrige", ["trend", "mean (sd)", "sd (sd)"], meuse_rows(path)
        )
    if "costs" in args.parts:
        header = ["ν", "n", "predict at the data (s)", "with a trend (s)", "ratio (target: 1.5)"]
        header += ["loo (s)", "ratio (target: 2)"]
        table("Set-up included", header, (cost_row(nu, count) for nu in (0.5, 1.5, np.inf)))
    if "hemlock" in args.parts and (path := args.data / "mi_tsca_binary.csv").exists():
        rows = hemlock_rows(timings, path, 10 if args.quick else 1)
        table("Hemlock, a fifth held out", ["method", "fit and predict (s)", "log loss"], rows)
    if "counts" in args.parts:
        header = ["n", "fit (s)", "predict (s)", "lengthscale", "variance", "mean", "coverage of f"]
        table(f"Counts simulated from {TRUTH}", header, [counts_row(count)])
    timings.print()


if __name__ == "__main__":
    main()
