"""One dimension: Matérn 3/2 beside celerite2, and the textbook model of Mauna Loa's CO₂."""

from datetime import datetime
from importlib.util import find_spec

import numpy as np
import torch
from gpytorch import kernels

import gpytorch_lc as lc

from .checkouts import Timings, steadily, warm_up
from .common import any_of, options, peak_gb, table, timed
from .references import errors, nearest_posterior, scaled_kernel, uniform

NOISE, QUERIES, POINTS_PER_LENGTHSCALE = 0.01, 100_000, 100


def series(count):
    """Uneven times in rising order, a draw from the model, and the lengthscale."""
    generator = torch.Generator().manual_seed(0)
    x = (2 * torch.rand(count, generator=generator, dtype=torch.float64)).cumsum(0)[:, None]
    kernel, parts = scaled_kernel(1.5, POINTS_PER_LENGTHSCALE), x.split(10**5)
    path = lc.condition(
        lc.GPRegression([-1e9], [0.0], kernel=kernel, noise=1.0, mean="zero")
    ).sample_paths(seed=0)
    f = torch.cat([path(part)[0] for part in parts])
    return x, f + NOISE**0.5 * torch.randn(count, generator=generator, dtype=torch.float64)


def peer(x, y, points):
    """The seconds for celerite2's mean with its set-up, and for one likelihood; and that mean."""
    from celerite2 import GaussianProcess, terms

    times, values, wanted = x[:, 0].numpy(), y.numpy(), points[:, 0].numpy()

    def computed():
        process = GaussianProcess(
            terms.Matern32Term(sigma=1.0, rho=POINTS_PER_LENGTHSCALE, eps=1e-5)
        )
        process.compute(times, diag=np.full(len(times), NOISE))
        return process

    mean, seconds = timed(lambda: computed().predict(values, wanted), repeats=5)
    return (
        seconds,
        timed(lambda: computed().log_likelihood(values), repeats=5)[1],
        torch.from_numpy(mean),
    )


def make_model(x, y):
    kernel = scaled_kernel(1.5, POINTS_PER_LENGTHSCALE)
    return lc.GPRegression(x, y, kernel=kernel, noise=NOISE, mean="zero")


def job(x, y, points):
    """The moments, the peak memory before the fit, and the fitted lengthscale."""
    model, small = make_model(x, y), lc.GPRegression(x[:20_000], y[:20_000])
    warm_up(lambda: lc.condition(lc.fit(small)).predict(points[:9]))
    moments, memory = steadily("predict", lambda: lc.condition(model).predict(points)), peak_gb()
    fitted = steadily("fit", lambda: lc.fit(lc.GPRegression(x, y)))
    return tuple(moments), memory, fitted.covar_module.base_kernel.lengthscale.item()


def measure(timings, count, with_peer):
    x, y = series(count)
    points, some = (x[-1] * uniform(QUERIES, 2, 1)).sort(0).values, slice(None, None, QUERIES // 4)
    (moments, memory, lengthscale), seconds = timings.run(f"n = {count:,}", job, x, y, points)
    exact = nearest_posterior(make_model(x, y), points[some], 1500)
    error = max(errors([part[some] for part in moments], exact))
    row = [f"{count:,}", seconds["predict"], memory, error, seconds["fit"], lengthscale]
    if not with_peer:
        return [*row, "", "", ""]
    predicting, likelihood, _ = peer(x, y, points)
    return [*row, predicting, seconds["predict"] / predicting, seconds["fit"] / likelihood]


def textbook_kernel():
    """Rasmussen and Williams, section 5.4.3, started from round numbers, in years and ppm."""

    def scaled(base, sd, **values):
        return kernels.ScaleKernel(base.initialize(**values)).initialize(outputscale=sd**2)

    year = kernels.PeriodicKernel().initialize(period_length=1.0, lengthscale=1.0)
    year.raw_period_length.requires_grad_(False)
    seasons = scaled(kernels.RBFKernel().initialize(lengthscale=100.0) * year, 2.0)
    trend, weather = (
        scaled(kernels.RBFKernel(), 50.0, lengthscale=50.0),
        scaled(kernels.RBFKernel(), 0.1, lengthscale=0.1),
    )
    return trend + seasons + scaled(kernels.RQKernel(), 0.5, lengthscale=1.0) + weather


def mauna_loa(path, last_years=5):
    rows = np.genfromtxt(path, delimiter=",", names=True)
    rows = rows[np.isfinite(rows["co2"])]
    days = np.array(
        [datetime.strptime(f"{day:.0f}", "%Y%m%d") for day in rows["date"]], "datetime64[D]"
    )
    x, y = torch.tensor(1970 + days.astype(float) / 365.2425), torch.tensor(rows["co2"].copy())
    past = x < x.max() - last_years
    model, fitting = timed(
        lambda: lc.fit(lc.GPRegression(x[past], y[past], kernel=textbook_kernel()))
    )
    (mean, variance), seconds = timed(
        lambda: lc.condition(model, lc.Box(x.min(), x.max())).predict(
            x[~past], observation_noise=True
        )
    )
    misses = mean - y[~past]
    covered = (misses.abs() < 1.96 * variance.sqrt()).double().mean()
    return [int(past.sum()), fitting, seconds, float(misses.square().mean().sqrt()), float(covered)]


def main():
    args = options(__doc__, parts=any_of(["million", "ten-million", "mauna-loa"]))
    timings, (small, large) = Timings(args), (30_000, 60_000) if args.quick else (10**6, 10**7)
    sizes = [n for part, n in (("million", small), ("ten-million", large)) if part in args.parts]
    header = [
        "n",
        "mean and variance (s)",
        "peak GB",
        "error (sd)",
        "fit (s)",
        "fitted lengthscale",
    ]
    header += [
        "celerite2's mean (s)",
        "ours over that (target: 2)",
        "fit in its likelihoods (target: 100)",
    ]
    rows = (measure(timings, n, n == small and find_spec("celerite2")) for n in sizes)
    table(
        f"Lengthscale {POINTS_PER_LENGTHSCALE}, {QUERIES:,} queries, set-up included", header, rows
    )
    if "mauna-loa" in args.parts and (path := args.data / "mauna_loa_co2_weekly.csv").exists():
        header = ["weeks", "fit (s)", "forecast (s)", "RMSE (ppm)", "coverage"]
        table("Mauna Loa: the last five years from the others", header, [mauna_loa(path)])
    timings.print()


if __name__ == "__main__":
    main()
