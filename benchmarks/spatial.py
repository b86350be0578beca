"""Trends and leave-one-out, beside PyKrige."""

import numpy as np
import torch

import gpytorch_lc as lc

from .common import options, table, timed
from .references import errors, scaled_kernel, uniform

NOISE = 0.01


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


def main():
    parts = ["meuse", "costs"]
    args = options(__doc__, parts={"nargs": "+", "choices": parts, "default": parts})
    count = 5000 if args.quick else 100_000
    if "meuse" in args.parts and (path := args.data / "meuse.csv").exists():
        table(
            "Meuse: the distance from PyKrige", ["trend", "mean (sd)", "sd (sd)"], meuse_rows(path)
        )
    if "costs" in args.parts:
        cost_row(0.5, 6000)  # Loads the compiled loops.
        header = ["ν", "n", "predict at the data (s)", "with a trend (s)", "ratio (target: 1.5)"]
        header += ["loo (s)", "ratio (target: 2)"]
        table("Set-up included", header, (cost_row(nu, count) for nu in (0.5, 1.5, np.inf)))


if __name__ == "__main__":
    main()
