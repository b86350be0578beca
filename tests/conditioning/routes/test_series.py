"""The state-space route in one dimension."""

import math

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.numerics.statespace import filter_loops
from tests.helpers import oracle
from tests.helpers.composed import constant, cosine, linear, matern, periodic, tasks, with_tasks
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    make_case,
    normal,
    targets,
    uniform,
)

KERNELS = {
    "1/2": lambda: matern(0.5, 0.2),
    "3/2": lambda: matern(1.5, 0.1) * 2.0,
    "5/2": lambda: matern(2.5, 0.1),
    "sum": lambda: matern(2.5, 0.5) + matern(0.5, 0.02) * 0.1,
    "cosine": lambda: matern(1.5, 0.5) * cosine(0.07) + matern(0.5, 0.3),
    "periodic": lambda: matern(1.5, 0.8) * periodic(0.13, 1.5),
    "seasons": lambda: matern(2.5, 0.2) + periodic(0.1, 2.0) * 0.5,
    "linear": lambda: matern(1.5, 0.1) + linear(50.0) + constant(9.0),
}


def queries(x):
    return torch.cat([1.6 * uniform(40, 1, seed=3) - 0.3, x[:10] + 1e-7, x[:5]])


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.filterwarnings("error")
def test_it_is_exact_on_unsorted_and_repeated_times(name):
    x = torch.cat([uniform(500, 1), uniform(40, 1)])
    model, exact = KERNELS[name]().case(x, 10 ** (-3 * uniform(540, seed=4)))
    post = lc.condition(model, tol=1e-6)
    assert post.report.route == "state-space" and post.report.constant_time
    assert_meets(post, exact, queries(x), 1e-6)
    assert_joint_meets(post, exact, queries(x)[:-5], 1e-6, gradient_tol=1e-4)


def test_batches_of_queries_and_two_sets():
    model, exact = KERNELS["cosine"]().case(uniform(300, 1), 0.01)
    post, x = lc.condition(model), uniform(2, 3, 7, 1, seed=3)
    covariance = post(x).lazy_covariance_matrix
    assert torch.allclose(covariance.to_dense()[1, 2], exact.joint(x[1, 2])[1], atol=1e-10)
    assert torch.allclose(covariance[..., :2, 2:].to_dense(), covariance.to_dense()[..., :2, 2:])
    assert post.predict(x[0, 0, :0])[0].shape == (0,)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_tiny_gaps_and_tiny_noise_in_epoch_seconds(nu):
    unit = torch.cat([uniform(150, 1), 0.5 + 1e-5 * uniform(60, 1, seed=2)])
    x, noise = 1.7e9 + 1e6 * unit, 1e-8
    model, exact = make_case(x, nu, 1e5, noise, y=targets(unit, noise))
    post = lc.condition(model)
    assert post.report.route == "state-space"
    assert_meets(post, exact, torch.cat([x[::3] + 0.25, 1.7e9 + 1e6 * queries(unit)]), 1e-3)


def test_noise_free_data_are_interpolated():
    x = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None].repeat(2, 1)
    post = lc.condition(make_case(x[:40], 1.5, 0.1, 0.0)[0])
    twice = lc.GPRegression(
        x, targets(x, 0.0), kernel=matern(1.5, 0.1).kernel, noise=0.0, mean="zero"
    )
    for each in (post, lc.condition(twice)):
        mean, variance = each.predict(x)
        assert each.report.route == "state-space" and variance.max() < 1e-13
        assert torch.allclose(mean, targets(x, 0.0), atol=1e-9)


def test_several_outputs_in_time():
    x, points = with_tasks(uniform(400, 1)), with_tasks(uniform(30, 1, seed=3))
    pair = matern(1.5, 0.2) * tasks(1) + matern(0.5, 0.05) * tasks(1, (0.2, 0.3))
    model, exact = pair.case(x, 0.01)
    post = lc.condition(model, tol=1e-7)
    assert post.report.route == "state-space"
    assert_joint_meets(
        post,
        exact,
        torch.cat([points, points.flip(0).abs() * torch.tensor([1, 0])])[:45:2],
        1e-7,
        1e-4,
    )


@pytest.mark.parametrize("name", ["3/2", "periodic"])
def test_updates_at_the_end_filter_only_the_latest_sites(name, monkeypatch):
    x, more = uniform(1500, 1), 0.999 + 0.2 * torch.arange(80.0).double()[:, None] / 80
    model, exact = KERNELS[name]().case(x, 0.01)
    post, lengths, advance = lc.condition(model), [], filter_loops.advance
    monkeypatch.setattr(
        filter_loops, "advance", lambda c, s, *a: lengths.append(len(s.times)) or advance(c, s, *a)
    )
    for part in more.split(10):
        post = post.update(part, targets(part, 0.0))
    exact, late = exact.with_more(more, targets(more, 0.0), 0.01), 0.9 + uniform(20, 1) / 2
    lengths[:] = [length for length in lengths if length != 1500]  # The first posterior's own.
    assert post._posterior.pending is None
    assert_joint_meets(post, exact, late, 1e-6, 1e-4)
    assert 0 < max(lengths) < 1100
    assert_joint_meets(post, exact, uniform(20, 1, seed=8), 1e-6, 1e-4)
    early = post.update(x[:40] / 9, targets(x[:40], 0.0))
    assert_meets(early, exact.with_more(x[:40] / 9, targets(x[:40], 0.0), 0.01), queries(x), 1e-6)


@pytest.mark.parametrize("name", ["1/2", "3/2", "5/2", "cosine", "linear"])
@pytest.mark.slow
def test_paths_have_the_posterior_distribution(name):
    model, exact = KERNELS[name]().case(uniform(40, 1), 0.01)
    paths = lc.condition(model).sample_paths(3000, seed=0)
    points = torch.tensor([-7.0, 0.2, 0.2001, 0.21, 0.5, 1.05]).double()[:, None]
    mean, covariance = exact.joint(points)
    draws = paths(points)
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance), (draws - mean).T, upper=False
    )
    assert white.mean(1).abs().max() < 0.08 and (white.cov() - torch.eye(6)).abs().max() < 0.1
    assert ((white**4).mean(1) - 3).abs().max() < 0.6
    assert torch.allclose(paths(points[[4, 1]]), draws[:, [4, 1]], atol=1e-10)
    if name in ("3/2", "5/2"):
        point = points[4:5].clone().requires_grad_()
        slope = torch.autograd.grad(paths(point)[0].sum(), point)[0]
        assert abs(slope - (paths(point + 1e-7) - paths(point - 1e-7))[0] / 2e-7) < 0.1


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("each_noise", [False, True])
def test_the_likelihood_and_its_gradient(name, each_noise, monkeypatch):
    monkeypatch.setattr("gpytorch_lc.fitting.mll.EXACT_SIZE", 0)
    x, pair = torch.cat([uniform(600, 1), uniform(20, 1)]), KERNELS[name]()
    y, noise = targets(x, 0.05), 0.05 + 0.1 * uniform(620, seed=4) if each_noise else None
    model = lc.GPRegression(x, y, kernel=pair.kernel, noise=noise)
    mll, parameters = (
        lc.FastMarginalLogLikelihood(model.likelihood, model),
        list(model.parameters()),
    )
    value = 620 * mll(model(x), y)
    exact = oracle.DensePosterior(
        pair.formula, x, y, model.likelihood.noise, model.mean_module.constant
    ).log_likelihood()
    assert mll._series is not None and abs(value - exact) < 1e-4
    for found, wanted in zip(
        *(torch.autograd.grad(v, parameters) for v in (value, exact)), strict=True
    ):
        assert torch.allclose(found, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_fit_finds_the_parameters_of_a_long_series():
    steps = 0.5 + uniform(60_000)
    decays, shocks, values = (-steps / 20).exp().tolist(), normal(60_000, seed=1).tolist(), [0.0]
    for decay, shock in zip(decays, shocks, strict=True):
        values.append(decay * values[-1] + math.sqrt(1 - decay**2) * shock)
    y = 5 + 3 * torch.tensor(values[1:]) + 0.5 * normal(60_000, seed=2)
    pair = matern(0.5, 1.0) * 1.0
    model = lc.fit(lc.GPRegression(1.7e9 + 60 * steps.cumsum(0), y, kernel=pair.kernel))
    found = pair.kernel.base_kernel.lengthscale, pair.kernel.outputscale, model.likelihood.noise
    assert [value.item() for value in found] == pytest.approx([1200, 9, 0.25], rel=0.1)


def test_it_loads_without_code(tmp_path):
    model, exact = KERNELS["seasons"]().case(uniform(200, 1), 0.01)
    lc.condition(model).save(tmp_path / "series.pt")
    loaded = lc.load(tmp_path / "series.pt")
    assert loaded.report.route == "state-space"
    assert_meets(loaded, exact, uniform(30, 1, seed=3), 1e-3)


@pytest.mark.parametrize("first", [700, 660, 675])
def test_a_periodic_series_is_long_enough_for_a_gross_outlier(first):
    x, pair = uniform(700, 1).sort(0).values, periodic(0.3) + matern(1.5, 2.0) * 1e-4
    y = (21 * x[:, 0]).sin()
    y[680] = -9999.0
    pair.kernel.requires_grad_(False)
    model = lc.GPRegression(x[:first], y[:first], kernel=pair.kernel, noise=1e-3, mean="zero")
    post = lc.condition(model).update(x[first:], y[first:])
    assert post.report.route == "state-space"
    assert_meets(post, oracle.DensePosterior(pair.formula, x, y, 1e-3), queries(x), 1e-3)
