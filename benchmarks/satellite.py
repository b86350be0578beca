"""The land-surface temperatures of Heaton et al. (2019), fitted and predicted beside GPBoost."""

import math
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lc as lc

from .common import options, table, timed
from .references import errors, scaled_kernel, tight_solves

MISSING = """{} is missing. Make it from Data/AllSatelliteTemps.RData in
github.com/finnlindgren/heatoncomparison, with the arrays train_x, train_y, test_x and test_y."""


def scores(mean, variance, truth):
    """RMSE, MAE, CRPS and 95% coverage of a normal forecast."""
    sd, normal = variance.sqrt(), torch.distributions.Normal(0.0, 1.0)
    z = (truth - mean) / sd
    crps = sd * (z * (2 * normal.cdf(z) - 1) + 2 * normal.log_prob(z).exp() - math.pi**-0.5)
    averages = (
        (z * sd).square().mean().sqrt(),
        (z * sd).abs().mean(),
        crps.mean(),
        (z.abs() < 1.96).double().mean(),
    )
    return [f"{float(value):.3f}" for value in averages]


def fit_ours(x, y):
    return lc.fit(lc.GPRegression(x, y, kernel=ScaleKernel(MaternKernel(nu=0.5))))


@torch.no_grad()
def log_likelihood(model, neighbours):
    x, y = model.train_inputs[0], model.train_targets
    likelihood = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=neighbours)
    return len(y) * float(likelihood(model.train()(x), y))


def fit_gpboost(x, y):
    import gpboost

    peer = gpboost.GPModel(
        gp_coords=x.numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=torch.get_num_threads(),
    )
    return peer.fit(y=y.numpy(), X=np.ones((len(y), 1)))


def predict_gpboost(peer, points, neighbours):
    peer.set_prediction_data(
        vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=neighbours
    )
    found = peer.predict(
        gp_coords_pred=points.numpy(),
        X_pred=np.ones((len(points), 1)),
        predict_var=True,
        predict_response=False,
    )
    return torch.from_numpy(found["mu"]), torch.from_numpy(found["var"])


def as_our_model(peer, x, y):
    noise, variance, lengthscale = np.asarray(peer.get_cov_pars()).reshape(-1, 3)[0]
    model = lc.GPRegression(x, y, kernel=scaled_kernel(0.5, lengthscale, variance), noise=noise)
    model.mean_module.constant = torch.tensor(np.asarray(peer.get_coef()).flat[0])
    return model


@torch.no_grad()
def fit_row(name, model, seconds):
    kernel, noise, mean = model.covar_module, model.likelihood.noise, model.mean_module.constant
    parameters = kernel.outputscale, kernel.base_kernel.lengthscale, noise, mean
    return [name, seconds, f"{log_likelihood(model, 200):.1f}", *map(float, parameters)]


def main():
    args = options(__doc__)
    path = args.data / "heaton_satellite.npz"
    if not path.exists():
        return print(MISSING.format(path))
    data, step = np.load(path), 20 if args.quick else 1
    x, y, points, truth = (
        torch.from_numpy(data[name][::step]).double()
        for name in ("train_x", "train_y", "test_x", "test_y")
    )
    # Compiled loops load, and on a new installation compile, before the clock starts.
    lc.condition(fit_ours(x[:20_000], y[:20_000])).predict(x[:20_000:50])

    model, seconds = timed(lambda: fit_ours(x, y))
    fits, runs = [fit_row("gpytorch_lc", model, seconds)], []
    checked = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))[:200]

    def run(fitted, predictors):
        exact = tight_solves(fitted, points[checked], 1e-8)
        for name, predict in predictors.items():
            (mean, variance), seconds = timed(predict)
            found = errors((mean[checked], variance[checked]), exact)
            noisy = variance + fitted.likelihood.noise.detach()
            runs.append([name, seconds, *found, *scores(mean, noisy, truth)])

    def ours(fitted, tol=1e-3):
        return lambda: lc.condition(fitted, tol=tol).predict(points)

    run(model, {"gpytorch_lc": ours(model), "gpytorch_lc, tol = 0.01": ours(model, 1e-2)})
    if find_spec("gpboost") is None:
        print("GPBoost is not installed, so it is left out.")
    else:
        peer, seconds = timed(lambda: fit_gpboost(x, y))
        twin = as_our_model(peer, x, y)
        fits.append(fit_row("GPBoost, 20 neighbours", twin, seconds))
        peers = {
            f"GPBoost, {k} neighbours": partial(predict_gpboost, peer, points, k) for k in (200, 20)
        }
        run(twin, peers | {"gpytorch_lc at GPBoost's parameters": ours(twin)})
    table(
        f"Fit of an exponential kernel to {len(x):,} cells (target: 5× GPBoost, no less likely)",
        ["method", "seconds", "log likelihood", "variance", "range", "noise", "mean"],
        fits,
    )
    table(
        f"Mean and variance at {len(points):,} cells, set-up included (targets: as fast as GPBoost "
        "with 200 neighbours, 3× at tol = 0.01; RMSE 1.46, MAE 1.05, CRPS 0.78, "
        "coverage 0.94 to 0.96)",
        [
            "method",
            "seconds",
            "mean error (sd)",
            "sd error (sd)",
            "RMSE",
            "MAE",
            "CRPS",
            "coverage",
        ],
        runs,
    )


if __name__ == "__main__":
    main()
