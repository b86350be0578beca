"""The intervals and cost of `summary`, a variogram of Meuse, and the satellite scene's kernel."""

import warnings

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lc as lc

from . import datasets
from .common import any_of, options, table, timed
from .predicting import load_loops
from .references import scaled_kernel, uniform
from .spatial import prior_draw

# The lengthscale, variance, noise and mean of the simulated data.
TRUTH = {
    "covar_module.base_kernel.lengthscale": 0.08,
    "covar_module.outputscale": 1.0,
    "likelihood.noise_covar.noise": 0.05,
    "mean_module.constant": 3.0,
}


def simulated(count, seed):
    scale, variance, noise, mean = TRUTH.values()
    x, white = uniform(count, seed), torch.special.ndtri(uniform(count, seed + 10**6))
    kernel = scaled_kernel(1.5, scale, variance)
    with torch.no_grad():
        dense = count <= 2000
        f = kernel(x).cholesky() @ white[:, 0] if dense else prior_draw(kernel, x)
    return lc.GPRegression(x, mean + f + noise**0.5 * white[:, 1], kernel=scaled_kernel(1.5, 1.0))


def coverage_rows(fits, count):
    found = [lc.summary(lc.fit(simulated(count, seed))).parameters for seed in range(fits)]
    for name, truth in TRUTH.items():
        yield name, np.mean([own[name].low < truth < own[name].high for own in found])


def cost_row(count):
    lc.summary(lc.fit(simulated(3000, 0)))  # Loads the compiled loops.
    model = simulated(count, 0)
    return f"{count:,}", timed(lambda: lc.fit(model))[1], timed(lambda: lc.summary(model))[1]


def meuse_row(path):
    import gstools

    rows = np.genfromtxt(path, delimiter=",", names=True)
    x, y = np.column_stack([rows["x"], rows["y"]]), np.log(rows["zinc"])
    edges = np.linspace(0, 1600, 16)
    ours = lc.variogram(lc.GPRegression(x, y), bins=edges)
    _, theirs, pairs = gstools.vario_estimate(x.T, y, edges, return_counts=True)
    return np.abs(ours.empirical.numpy() / theirs - 1).max(), (ours.pairs.numpy() == pairs).all()


def matern(nu):
    return ScaleKernel(MaternKernel(nu, ard_num_dims=2))


def sum_rows(split):
    kernels = {"3/2": matern(1.5), "1/2": matern(0.5), "3/2 + 1/2": matern(1.5) + matern(0.5)}
    for name, kernel in kernels.items():
        model = lc.GPRegression(split.x, split.y, kernel=kernel)
        seconds = timed(lambda model=model: lc.fit(model))[1]
        mll = lc.FastMarginalLogLikelihood(model.likelihood, model)
        with torch.no_grad():
            yield name, f"{len(split.y) * mll(model(split.x), split.y).item():.1f}", seconds


def gap_rows(split):
    import xarray

    axes = [axis.unique(return_inverse=True) for axis in torch.cat([split.x, split.test_x]).T]
    (east, i), (north, j), count = *axes, len(split.y)
    values = torch.full((len(east), len(north)), torch.nan, dtype=torch.float64)
    values[i[:count], j[:count]] = split.y
    raster = xarray.DataArray(values.numpy(), {"lon": east.numpy(), "lat": north.numpy()})
    load_loops()
    lc.fit(simulated(3000, 0))
    for kernel in None, matern(0.5):
        (mean, sd), seconds = timed(lambda kernel=kernel: lc.fill_gaps(raster, kernel=kernel))
        cells = i[count:].numpy(), j[count:].numpy()
        found = lc.scores(mean.values[cells], sd.values[cells] ** 2, split.test_y)
        name = f"chosen: {mean.attrs['kernel']}" if kernel is None else "given: Matern 1/2"
        yield name, seconds, f"{found.rmse:.3f}", f"{found.crps:.3f}", f"{found.coverage:.3f}"


def main():
    args = options(__doc__, parts=any_of(["coverage", "cost", "meuse", "sum", "gaps"]))
    warnings.simplefilter("ignore", lc.errors.NumericalWarning)
    if "coverage" in args.parts:
        fits, count = (3, 200) if args.quick else (600, 500)
        title = f"95% intervals in {fits} fits to {count} points (target: 0.90 to 0.98)"
        table(title, ["parameter", "coverage"], coverage_rows(fits, count))
    if "cost" in args.parts:
        row = cost_row(4000 if args.quick else 100_000)
        table("The cost of summary (target: the fit's)", ["n", "fit (s)", "summary (s)"], [row])
    if "meuse" in args.parts and (path := args.data / "meuse.csv").exists():
        header = ["largest relative difference", "same pairs"]
        table("Meuse's variogram, beside GSTools'", header, [meuse_row(path)])
    if args.quick or not (args.data / "heaton_satellite.npz").exists():
        return
    split = datasets.load("satellite", args.data)
    if "sum" in args.parts:
        table("Satellite: fits", ["Matérn kernel", "log likelihood", "fit (s)"], sum_rows(split))
    if "gaps" in args.parts:
        header = ["kernel", "seconds", "RMSE", "CRPS", "coverage"]
        table("Satellite: fill_gaps (targets: RMSE 1.53; 3 times)", header, gap_rows(split))


if __name__ == "__main__":
    main()
