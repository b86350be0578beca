"""How near `fit` comes to the dense optimum, and a fit to data with many repeated locations."""

import math

import gpytorch
import numpy as np
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform

from .common import options, table, timed

# Smoothness, lengthscale and noise variance, for a signal of unit variance on the unit square.
CASES = [(0.5, 0.1, 0.01), (1.5, 0.2, 4.0), (2.5, 0.1, 1e-4), (math.inf, 0.1, 0.1)]
STEP = 0.02


def profiled(nu, x, y, logs):
    """The dense log likelihood at a log lengthscale and log noise ratio, with the best mean and
    variance, which have closed forms."""
    dense = oracle.DensePosterior(oracle.matern(nu, math.exp(logs[0])), x, y, math.exp(logs[1]))
    ones = dense.whiten(torch.ones_like(y)[:, None])[:, 0]
    residual = dense.whitened - ones * (ones @ dense.whitened) / (ones @ ones)
    variance = residual.square().mean()
    log_root = dense.factor.diagonal().log().sum()
    return float(-len(y) * (torch.log(2 * math.pi * variance) + 1) / 2 - log_root)


def dense_optimum(nu, x, y, logs):
    """Newton's method on differences of the dense likelihood, until a step gains little."""
    best = profiled(nu, x, y, logs)
    for _ in range(5):
        shifts = STEP * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]])
        changes = np.array([profiled(nu, x, y, logs + shift) - best for shift in shifts])
        ahead, behind, mixed = changes[:2], changes[2:4], changes[4] - changes[:2].sum()
        hessian = np.diag(ahead + behind) + mixed * (1 - np.eye(2))
        logs = logs - STEP * np.linalg.solve(hessian, (ahead - behind) / 2).clip(-25, 25)
        previous, best = best, max(best, profiled(nu, x, y, logs))
        if best - previous < 0.2:
            break
    return best


def estimates(model):
    kernel = model.covar_module
    parts = kernel.base_kernel.lengthscale, kernel.outputscale, model.likelihood.noise
    return torch.cat([part.detach().flatten() for part in parts]).tolist()


def simulated(count):
    for seed, (nu, lengthscale, noise) in enumerate(CASES):
        x = uniform(count, 2, seed=seed)
        root = oracle.DensePosterior(oracle.matern(nu, lengthscale), x, x[:, 0], noise).factor
        y = root @ normal(count, seed=100 + seed)
        model = lc.GPRegression(x, y, kernel=make_kernel(nu, 1.0))
        _, seconds = timed(lambda model=model: lc.fit(model))
        scale, variance, fitted_noise = estimates(model)
        kernel, mean = oracle.matern(nu, scale, variance), model.mean_module.constant.item()
        dense, dense_seconds = timed(
            lambda arguments=(kernel, x, y, fitted_noise, mean): oracle.DensePosterior(*arguments)
        )
        ours = float(dense.log_likelihood())
        best = dense_optimum(nu, x, y, np.log([scale, fitted_noise / variance]))
        yield (
            "RBF" if nu == math.inf else f"Matérn {nu}",
            f"{lengthscale}, 1, {noise}",
            f"{scale:.3g}, {variance:.3g}, {fitted_noise:.3g}",
            f"{ours:.2f}",
            best - ours,
            "below 1",
            seconds,
            dense_seconds,
        )


def california(path, quick):
    rows = np.genfromtxt(path, delimiter=",", names=True)[:: 8 if quick else 1]
    x, y = np.stack([rows["longitude"], rows["latitude"]], axis=1), rows["median_house_value"]
    exponential = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(0.5))
    for name, kernel in (("default (Matérn 1.5, ARD)", None), ("Matérn 0.5", exponential)):
        model = lc.GPRegression(x, y, kernel=kernel)
        _, seconds = timed(lambda model=model: lc.fit(model))
        mll = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=300)
        with torch.no_grad():
            value = len(y) * mll(model(*model.train_inputs), model.train_targets).item()
        *lengthscales, variance, noise = estimates(model)
        yield (
            name,
            len(y),
            len(y) - len(np.unique(x, axis=0)),
            ", ".join(f"{lengthscale:.3g}" for lengthscale in lengthscales),
            f"{variance**0.5:,.0f}",
            f"{noise**0.5:,.0f}",
            f"{value:.1f}",
            seconds,
        )


def main():
    arguments = options(__doc__)
    count = 600 if arguments.quick else 5000
    lc.fit(
        lc.GPRegression(uniform(500, 2), targets(uniform(500, 2), 0.1))
    )  # Compiles the neighbour search.
    header = ["kernel", "true ℓ, variance, noise", "fitted", "dense log likelihood"]
    header += ["below the dense optimum", "target", "fit, s", "one dense evaluation, s"]
    table(f"Simulated data, n = {count}", header, simulated(count))
    path = arguments.data / "california_housing.csv"
    if not path.exists():
        print(
            f"\nSkipped California house values: no {path}. Get datasets/housing/housing.csv from "
            "github.com/ageron/handson-ml2, and drop the rows with gaps."
        )
        return
    header = ["kernel", "rows", "repeats", "ℓ, degrees", "signal sd", "noise sd"]
    header += ["log likelihood (300 neighbours)", "fit, s"]
    table(
        "California house values on longitude and latitude",
        header,
        california(path, arguments.quick),
    )


if __name__ == "__main__":
    main()
