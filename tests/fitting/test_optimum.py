"""`fit` finds the best optimum on awkward layouts and units, or says what is amiss."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel

import gpytorch_lc as lc
from gpytorch_lc.errors import NumericalWarning
from gpytorch_lc.fitting.coordinates import Coordinates
from gpytorch_lc.fitting.live_model import Problem
from gpytorch_lc.fitting.starts import Starts
from tests.helpers import composed, oracle
from tests.helpers.problems import normal, targets, uniform

SEEDS = range(3)


def matern(nu, **options):
    return ScaleKernel(MaternKernel(nu, **options))


def quiet_fit(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        return lc.fit(model)


def fields(kind, seed):
    """Two 2 km squares 300 km apart, or four 300 m fields in 100 km, with their noise-free y."""
    if kind == "squares":
        corners, side = torch.tensor([[0.0, 0], [3e5, 0]]).double(), 2000
    else:
        corners, side = 1e5 * uniform(4, 2, seed=100 + seed), 300
    x = corners.repeat(400 // len(corners), 1) + side * uniform(400, 2, seed=seed)
    return x, (x * 4 * math.pi / side).sin().prod(1)


@pytest.mark.parametrize("kind", ["squares", "fields"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_pattern_within_far_fields_is_found(kind, seed):
    x, f = fields(kind, seed)
    model = quiet_fit(lc.GPRegression(x, y := f + 0.05 * normal(400, seed=seed)))
    assert lc.scores(*lc.condition(model).loo(), y).rmse < 0.25  # Without the pattern, 0.5.


def rising_series(seed, dates):
    days = 5.0 * np.arange(600)
    f = np.sin(days / 60) + days / 200
    x = pd.Timestamp("2015") + pd.to_timedelta(days, "D") if dates else days
    return x, f, f + 0.05 * normal(600, seed=seed).numpy()


@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_linear_term_is_scaled_to_the_data(seed, dates):
    x, f, y = rising_series(seed, dates)
    model = quiet_fit(lc.GPRegression(x, y, kernel=matern(1.5) + LinearKernel()))
    assert np.std(lc.condition(model).mean(x).numpy() - f) < 0.035
    assert model.covar_module.kernels[1].variance.item() * np.var(model.train_inputs[0].numpy()) > 5


@pytest.mark.parametrize("count", [300, 1200])
@pytest.mark.slow
def test_a_sum_is_as_likely_as_its_best_term(count):
    x = 1e4 * uniform(count, 2)
    y = oracle.DensePosterior(oracle.matern(1.5, 500.0), x, x[:, 0], 1e-4).factor @ normal(count)
    terms = [lambda nu=nu: matern(nu, ard_num_dims=2) for nu in (0.5, 1.5)]
    kernels = [terms[0]() + terms[1](), terms[0](), terms[1]()]
    fitted = (quiet_fit(lc.GPRegression(x, y, kernel=kernel)) for kernel in kernels)
    both, *alone = (lc.summary(model).log_likelihood for model in fitted)
    assert both > max(alone) - 0.1


@pytest.mark.slow
def test_a_period_that_was_not_set_is_found_in_any_units():
    x = 3e6 * uniform(300, 1)
    y = torch.sin(2 * math.pi * x[:, 0] / 86400) + torch.sin(x[:, 0] / 4e5) + 0.1 * normal(300)
    model = quiet_fit(
        lc.GPRegression(x, y, kernel=matern(1.5) + ScaleKernel(cycle := PeriodicKernel()))
    )
    assert cycle.period_length.item() == pytest.approx(86400, rel=2e-3)
    assert model.likelihood.noise.item() == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("count", [240, 1200])
@pytest.mark.slow
def test_each_output_gets_its_own_noise_and_mean_in_any_units(count):
    x = composed.with_tasks(uniform(count, 2))
    sizes = 1e6 ** x[:, 2]
    y = sizes * (targets(x[:, :2], 0.01) + 50 * x[:, 2])
    kernel = (composed.matern(1.5, 1.0, (0, 1)) * composed.tasks(2)).kernel
    model = quiet_fit(lc.GPRegression(x, y, kernel=kernel, noise="by_output", mean="by_output"))
    assert model.likelihood.noise.tolist() == pytest.approx([1e-2, 1e10], rel=0.4)
    mean, variance = lc.condition(model).predict(x, observation_noise=True)
    assert ((y - mean).square() / variance).mean().item() == pytest.approx(0.8, abs=0.3)
    with pytest.raises(ValueError, match="IndexKernel"):
        lc.GPRegression(x, y, noise="by_output")


def test_copied_rows_are_named_and_rounded_repeats_are_not():
    x = uniform(300, 2)
    y, again = targets(x, 0.01), torch.cat([x, x[:100]])
    with pytest.warns(
        NumericalWarning, match=r"100 rows are exact.*rows 300, 301.*repeat rows 0, 1"
    ):
        lc.fit(lc.GPRegression(again, torch.cat([y, y[:100]])))
    with warnings.catch_warnings():
        warnings.simplefilter("error", NumericalWarning)
        lc.fit(lc.GPRegression(again, targets(again, 0.01).round(decimals=1)))


def test_bounds_and_ridges_are_reported():
    x = uniform(150, 2)
    y = targets(x, 0.01)
    for kernel, options, message in [
        (matern(1.5, lengthscale_constraint=Interval(0.01, 0.1)), {}, "lengthscale.*upper bound"),
        (ScaleKernel(lc.kernels.GeneralMaternKernel(2, learn_nu=True)), {}, "nu.*bound of 20"),
        (matern(0.5), {"trend": "constant"}, "lengthscale has run along a ridge"),
    ]:
        with pytest.warns(NumericalWarning, match=message):
            lc.fit(lc.GPRegression(x, y, kernel=kernel, **options))


def test_no_factor_starts_far_below_the_step_between_days():
    x = torch.column_stack([uniform(3000, 2), torch.arange(3000) % 15])
    time = MaternKernel(0.5, active_dims=[2])
    kernel = ScaleKernel(MaternKernel(1.5, active_dims=[0, 1]) * time)
    problem = Problem(model := lc.GPRegression(x, normal(3000), kernel=kernel))
    coordinates = Coordinates(model, *problem.sample)
    with torch.no_grad():
        coordinates.write(Starts(problem, coordinates).grids()[0][-1, 0])
    assert 0.2 < time.lengthscale.item() < 1
