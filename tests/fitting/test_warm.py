"""Fits that start near their optimum, and the large dense likelihood behind them."""

import math

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lc as lc
from gpytorch_lc.fitting import search
from gpytorch_lc.fitting.likelihoods import BlockLikelihood
from gpytorch_lc.numerics.likelihoods import large_dense
from gpytorch_lc.numerics.likelihoods.compiled_blocks import Directions
from gpytorch_lc.numerics.priors.covariance import Stationary, Sum
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform


def log_likelihood(model):
    kernel, x = model.covar_module, model.train_inputs[0]
    function = oracle.matern(
        kernel.base_kernel.nu, kernel.base_kernel.lengthscale, kernel.outputscale
    )
    noise, mean = model.likelihood.noise, model.mean_module.constant
    return oracle.DensePosterior(function, x, model.train_targets, noise, mean).log_likelihood()


@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
def test_the_large_dense_gradient_and_information(nu, monkeypatch):
    monkeypatch.setattr(large_dense, "DRAWS", 20_000)
    monkeypatch.setattr(large_dense, "_PIECE", 32)
    x, y, noise = uniform(90, 3), normal(90), (0.1 + uniform(90)).requires_grad_()
    scales = torch.tensor([0.3, 0.5, 0.9], dtype=torch.float64, requires_grad=True)
    variance = torch.tensor(1.7, dtype=torch.float64, requires_grad=True)
    other = Stationary(1.5, torch.eye(3).double(), torch.tensor(0.4).double())
    kernel = Sum((Stationary(nu, (1 / scales).diag(), variance), other))
    directions = Directions(np.array([[0, 0], [1, 1], [2, 2]]), np.ones(90), False)
    value, information = large_dense.large_dense_log_likelihood(kernel, x, y, noise, directions)

    def matrix(log_variance, metric):
        first = oracle.matern(nu, metric**-0.5, log_variance.exp())(x, x)
        return first + oracle.matern(1.5, 1.0, 0.4)(x, x) + noise.diag()

    dense = matrix(variance.log(), scales**-2)
    exact = torch.distributions.MultivariateNormal(0 * y, dense).log_prob(y)
    assert torch.allclose(value, exact)
    for found, wanted in zip(
        *(torch.autograd.grad(v, [scales, variance, noise]) for v in (value, exact)), strict=True
    ):
        assert torch.allclose(found, wanted, atol=0.2)  # The traces are drawn.
    alpha = torch.linalg.solve(dense, y).detach()
    changes = torch.autograd.functional.jacobian(
        lambda *a: matrix(*a) @ alpha, (variance.log(), scales**-2)
    )
    changes = torch.column_stack(changes)
    assert np.allclose(
        information[:4, :4], (changes.T @ torch.linalg.solve(dense, changes)).detach() / 2
    )


@pytest.mark.parametrize(("count", "dim", "nu"), [(900, 6, 2.5), (2400, 6, 2.5), (6000, 2, 1.5)])
@pytest.mark.slow
def test_a_warm_fit_searches_for_no_start_and_evaluates_little(count, dim, nu, monkeypatch):
    x, kernel = uniform(count, dim), make_kernel(nu, [0.5] * dim)
    y = targets(x if dim > 2 else 8 * x, 0.01)  # In the plane, rough enough for neighbours.
    earlier = lc.fit(lc.GPRegression(x[:-20], y[:-20], kernel=kernel))
    model = lc.GPRegression(x, y, kernel=make_kernel(nu, [0.5] * dim))
    model.load_state_dict(earlier.state_dict())
    whole, scored = [], BlockLikelihood.with_information
    monkeypatch.setattr(search, "Starts", None)
    monkeypatch.setattr(
        BlockLikelihood,
        "with_information",
        lambda b, *a: whole.append(b.rows is None) or scored(b, *a),
    )
    lc.fit(model)
    assert 1 <= sum(whole) <= 3
    monkeypatch.undo()
    if count < 3000:
        cold = lc.fit(lc.GPRegression(x, y, kernel=make_kernel(nu, [0.5] * dim)))
        with torch.no_grad():
            assert log_likelihood(model) > log_likelihood(cold) - 0.3


def test_flat_values_are_not_taken_for_warm_ones():
    x = uniform(500, 2)
    y = targets(x, 0.01)
    model = lc.GPRegression(x, y, kernel=make_kernel(1.5, [1e-6, 1e-6], float(y.var()) / 2))
    model.likelihood.noise = y.var() / 2
    assert 0.005 < lc.fit(model).likelihood.noise < 0.02


def two_outputs(count=150):
    x = 5 * uniform(count, 3)
    return x, torch.stack([targets(x / 5, 0.01), 50 * targets(1 - x / 9, 0.2, seed=2)], dim=1)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.slow
def test_outputs_and_lists_fit_as_they_do_alone(fixed):
    x, y = two_outputs()

    def build(columns):
        noise = 0.05 * y.var(0)[columns].expand(len(x), -1) if fixed else None
        return SingleTaskGP(x, y[:, columns], noise, input_transform=Normalize(3))

    alone = [lc.fit(build([column])) for column in (0, 1)]
    expected = torch.cat([model.posterior(x[:9] + 0.3).mean for model in alone], dim=1)
    for model in (build([0, 1]), build([0, 1]).eval(), ModelListGP(build([0]), build([1]))):
        mode = model.training
        assert lc.fit(model) is model and model.training == mode
        assert torch.allclose(model.posterior(x[:9] + 0.3).mean, expected, rtol=1e-5)


@pytest.mark.slow
def test_outputs_that_share_a_kernel_maximise_the_sum():
    x, y = two_outputs()
    model = lc.fit(SingleTaskGP(x, y, covar_module=ScaleKernel(MaternKernel(ard_num_dims=3))))
    kernel, total = model.covar_module, 0
    function = oracle.matern(2.5, kernel.base_kernel.lengthscale, kernel.outputscale)
    for output in (0, 1):
        noise, mean = model.likelihood.noise[output], model.mean_module.constant[output]
        total = (
            total
            + oracle.DensePosterior(
                function, x, model.train_targets[output], noise, mean
            ).log_likelihood()
        )
    slopes = torch.autograd.grad(total, list(kernel.parameters()))
    assert max(float(slope.abs().max()) for slope in slopes) < 0.2


def test_a_list_is_unchanged_if_a_member_fails():
    x, y = two_outputs(40)
    models = ModelListGP(SingleTaskGP(x, y[:, :1]), SingleTaskGP(x, y[:, 1:]))
    models.models[1].train_targets[0] = math.nan
    before = [parameter.clone() for parameter in models.parameters()]
    with pytest.raises(ValueError, match="NaN"):
        lc.fit(models)
    assert all(map(torch.equal, before, models.parameters()))
