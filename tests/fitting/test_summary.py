"""`summary`, against dense likelihoods and their second derivatives."""

import math

import pandas as pd
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform

NAMES = ["base_kernel.lengthscale", "outputscale"]
NAMES = [f"covar_module.{name}" for name in NAMES] + ["likelihood.noise_covar.noise"]


def simulated(count, dim=2, seed=0):
    x = uniform(count, dim, seed=seed)
    factor = oracle.DensePosterior(oracle.matern(1.5, 0.08), x, x[:, 0], 0.05).factor
    return x, 3 + factor @ normal(count, seed=seed + 1)


@pytest.mark.parametrize(("count", "dim", "near"), [(300, 2, 1e-6), (600, 1, 1e-6), (2200, 2, 1)])
@pytest.mark.slow
def test_the_likelihood_and_the_intervals_are_the_dense_ones(count, dim, near):
    x, y = simulated(count, dim)
    found = lc.summary(lc.fit(lc.GPRegression(x, y, kernel=make_kernel(1.5, 1.0))))
    rows = x.new_tensor([found.parameters[name] for name in [*NAMES, "mean_module.constant"]])
    rows[:3] = rows[:3].log()

    def dense(at):
        kernel = oracle.matern(1.5, *at[:2].exp())
        return oracle.DensePosterior(kernel, x, y, at[2].exp(), at[3]).log_likelihood()

    def slopes(at):
        return torch.autograd.grad(dense(at := at.clone().requires_grad_()), at)[0]

    here, steps = slopes(rows[:, 0]), 1e-5 * torch.eye(4).double()
    information = torch.stack([here - slopes(rows[:, 0] + step) for step in steps]) / 1e-5
    sds = information.inverse().diagonal().sqrt()
    assert torch.allclose((rows[:, 2] - rows[:, 1]) / 2 / 1.96, sds, rtol=0.05)
    assert found.log_likelihood == pytest.approx(dense(rows[:, 0]).item(), abs=near)
    assert found.aic == pytest.approx(8 - 2 * found.log_likelihood) and not found.restricted
    assert not [note for note in found.notes if "sparse" not in note]


@pytest.mark.parametrize(("count", "dim"), [(200, 2), (500, 1)])
def test_a_trend_is_listed_and_its_units_change_neither_likelihood_nor_aic(count, dim):
    (x, y), covariate = simulated(count, dim), normal(count, seed=7)

    def fitted(unit, **options):
        kernel = lc.kernels.GeneralMaternKernel(1.5, active_dims=list("ab")[:dim])
        frame = pd.DataFrame(x.numpy(), columns=list("ab")[:dim]).assign(c=unit * covariate.numpy())
        return lc.fit(lc.GPRegression(frame, y + 0.3 * covariate, kernel=kernel, **options))

    first, second = (lc.summary(model := fitted(unit, trend="linear")) for unit in (1, 1000))
    assert first.restricted and first.log_likelihood == pytest.approx(
        second.log_likelihood, abs=0.01
    )
    assert first.aic == pytest.approx(second.aic, abs=0.05)
    (value, _, high), exact = second.parameters["trend"], lc.condition(model).trend
    assert torch.allclose(value, exact.mean, rtol=1e-3, atol=0)
    assert torch.allclose(
        high - value, 1.96 * exact.covariance.diagonal().sqrt(), rtol=1e-3, atol=0
    )
    flat, plain = lc.summary(fitted(1, trend="constant")), lc.summary(fitted(1))
    assert flat.aic == pytest.approx(plain.aic, abs=0.1) and first.aic < flat.aic - 20
    assert "trend[c]" in str(first) and "<td>trend[c]</td>" in first._repr_html_()


def test_notes_name_what_is_unfitted_or_unknown():
    x, y = simulated(150, 1)
    frame = pd.DataFrame({"a": x[:, 0], "idle": 1.0})
    assert "not at an optimum" in lc.summary(model := lc.GPRegression(frame, y)).notes[0]
    found = lc.summary(lc.fit(model))
    assert "do not determine covar_module.base_kernel.lengthscale for idle" in found.notes[0]
    assert found.parameters[NAMES[0]].high.isfinite().tolist() == [True, False]


def test_botorch_transforms_are_undone(botorch_settings):
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    x, y = simulated(150)
    x, y = 50 * x, 100 * y
    options = {"covar_module": make_kernel(1.5, [0.1, 0.1]), "input_transform": Normalize(2)}
    found = lc.summary(lc.fit(SingleTaskGP(x, y[:, None], **options)))
    scales, variance, noise = (found.parameters[name].value for name in NAMES)
    mean = found.parameters["mean_module.constant"].value
    exact = oracle.DensePosterior(oracle.matern(1.5, scales, variance), x, y, noise, mean)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood().item(), abs=1e-5)


def test_a_laplace_model():
    x, f = simulated(150)
    counts = torch.poisson((f - 2).exp(), torch.Generator().manual_seed(0))
    found = lc.summary(lc.fit(lc.LaplaceGP(x, counts, "poisson", make_kernel(1.5, 1.0))))
    value, low, high = found.parameters[NAMES[0]]
    assert low < 0.08 < high < 3 * value and math.isfinite(found.aic)
    assert found.notes == ("The likelihood is the Laplace approximation.",)
