"""Ordinary and universal kriging."""

import math
import pickle

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import (
    EVERYWHERE,
    ROUTES,
    assert_joint_meets,
    assert_meets,
    layout,
    make_kernel,
    normal,
    targets,
    uniform,
)


def constant(x):
    return torch.ones_like(x[..., :1])


def linear(x):
    return torch.cat([constant(x), x], dim=-1)


def bowl(x):
    return torch.cat([constant(x), x[..., :1].square()], dim=-1)


TRENDS = {"constant": ("constant", constant), "linear": ("linear", linear), "bowl": (bowl, bowl)}


def kriging(case, trend, noise=0.01):
    y, (given, basis) = 40 - 7 * case.x[:, 0] + targets(case.x, noise), TRENDS[trend]
    model = lc.GPRegression(case.x, y, kernel=case.kernel, noise=noise, trend=given)
    return model, oracle.DenseKriging(case.formula, case.x, y, noise, basis)


def assert_coefficients(post, exact):
    sd = exact.covariance.diagonal().sqrt()
    assert ((post.trend.mean - exact.coefficients) / sd).abs().max() < 1e-3
    assert ((post.trend.covariance - exact.covariance) / sd.outer(sd)).abs().max() < 2e-3


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_every_route_predicts_updates_and_saves(route, trend, tmp_path):
    model, exact = kriging(case := layout(route), trend)
    post = case.condition(model)
    assert_meets(post, exact, case.points, 1e-3)
    assert_joint_meets(post, exact, case.points[:12], 1e-3)
    assert_coefficients(post, exact)
    with pytest.warns(lc.PerformanceWarning) if route not in EVERYWHERE else torch.no_grad():
        assert_meets(post, exact, 1.3 + case.points[:4], 1e-3)
    new = case.points[:3], exact.predict(case.points[:3])[0] + 0.1
    post, exact = post.update(*new), exact.with_more(*new, 0.01)
    post.save(tmp_path / "post.pt")
    loaded = lc.load(tmp_path / "post.pt", trend=bowl if trend == "bowl" else None)
    for each in (post, loaded, pickle.loads(pickle.dumps(post))):
        assert_meets(each, exact, case.points, 1e-3)
        assert_coefficients(each, exact)


@pytest.mark.force(dense=False)
@pytest.mark.slow
def test_iterative_solves():
    model, exact = kriging(case := layout("tiles"), "linear")
    assert_meets(post := case.condition(model), exact, case.points, 1e-3)
    assert_coefficients(post, exact)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_paths_hold_the_coefficients_uncertainty(route):
    model, exact = kriging(case := layout(route), "linear")
    points = (
        case.points[:8]
        if case.route == "smooth"
        else torch.cat([case.points, 4 + case.points])[::12]
    )
    mean, variance = exact.predict(points)
    scores = (case.condition(model).sample_paths(512, seed=0)(points) - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() < 0.2 and (scores.std(0) - 1).abs().max() < 0.2


@pytest.mark.parametrize("nu", [1.5, math.inf])
def test_far_coordinates_lose_no_digits(nu):
    offset, unit = torch.tensor([5e5, 4.2e6, 2000.0]).double(), torch.tensor([2e3, 2e3, 8.0])
    x, points = (offset + unit * uniform(count, 3, seed=count) for count in (400, 30))
    y, lengthscale = targets((x - offset) / unit, 1e-4) + 3 * (x[:, 2] - 2000), 0.5 * unit
    model = lc.GPRegression(x, y, kernel=make_kernel(nu, lengthscale), noise=1e-4, trend="linear")
    formula = oracle.matern(nu, lengthscale)
    exact = oracle.DenseKriging(formula, x, y, 1e-4, lambda p: linear((p - offset) / unit))
    assert_meets(post := lc.condition(model, tol=1e-6), exact, points, 1e-6)
    assert torch.allclose(post.trend.mean[1:], exact.coefficients[1:] / unit, rtol=1e-5)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_it_matches_pykrige(trend):
    pykrige = pytest.importorskip("pykrige")
    x, points = 3000 * uniform(150, 2), 3000 * uniform(20, 2, seed=3)
    y, variogram = targets(x / 3000, 0.05), {"psill": 0.6, "range": 900.0, "nugget": 0.05}
    options = {"variogram_model": "exponential", "variogram_parameters": variogram}
    drift = ["regional_linear"] if trend == "linear" else []
    peer = pykrige.UniversalKriging(*x.numpy().T, y.numpy(), drift_terms=drift, **options)
    model = lc.GPRegression(x, y, kernel=make_kernel(0.5, 300.0, 0.6), noise=0.05, trend=trend)
    found = lc.condition(model).predict(points, observation_noise=True)
    assert np.allclose(found, peer.execute("points", *points.numpy().T), rtol=1e-7)


@pytest.mark.parametrize(
    ("count", "dim", "neighbors", "allowed"),
    [(300, 2, None, 1e-8), (1500, 2, None, 1e-8), (2100, 1, None, 1e-8), (900, 2, 400, 0.1)],
)
@pytest.mark.slow
def test_the_restricted_likelihood_and_its_gradient(count, dim, neighbors, allowed):
    x = uniform(count, dim)
    x[-20:] = x[:20]
    y, kernel = targets(x, 0.01) + 9 * x[:, 0], make_kernel(1.5, 0.2)
    model = lc.GPRegression(x, y, kernel=kernel, trend="linear")
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=neighbors)
    formula = oracle.matern(1.5, kernel.base_kernel.lengthscale, kernel.outputscale)
    exact = oracle.DenseKriging(formula, x, y, model.likelihood.noise, linear).log_likelihood()
    found = count * mll(model(x), y)
    assert abs(found - exact) < allowed * 100
    slopes = (torch.autograd.grad(value, list(model.parameters())) for value in (found, exact))
    assert all((a - b).abs().max() < 100 * allowed for a, b in zip(*slopes, strict=True))


@pytest.mark.parametrize(("count", "dim"), [(200, 2), (900, 1), (2300, 2)])
@pytest.mark.slow
def test_fit_maximises_the_restricted_likelihood(count, dim):
    x = uniform(count, dim)
    prior = oracle.DensePosterior(oracle.matern(1.5, 0.15), x, x[:, 0], 0.05)
    y = prior.factor @ normal(count) + 1000 + 50 * x[:, 0]
    model = lc.fit(lc.GPRegression(x, y, trend="linear"))
    kernel, noise = model.covar_module, model.likelihood.noise
    values = torch.cat([kernel.base_kernel.lengthscale[0], kernel.outputscale[None], noise])

    def restricted(values):
        formula = oracle.matern(1.5, values[:dim], values[dim])
        return oracle.DenseKriging(formula, x, y - 1000, values[-1], linear).log_likelihood()

    logs = values.detach().log().requires_grad_()
    assert torch.autograd.grad(restricted(logs.exp()), logs)[0].abs().max() < (count / 2000) + 0.1


def test_bad_trends_are_refused_by_name(tmp_path):
    x = uniform(30, 3)
    y, x[:, 2] = x[:, 0], 2 * x[:, 0] + 1
    with pytest.raises(
        ValueError, match="column 2 of x is collinear with the constant and column 0"
    ):
        lc.GPRegression(x, y, trend="linear")
    for trend, message in [
        ("cubic", "'constant', 'linear'"),
        (lambda p: p[..., 0], "shape"),
        (lambda p: p[..., :1] / 0, "finite"),
        (lambda p: p[..., [0, 1, 1]], "column 2 is collinear with column 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            lc.GPRegression(x, y, trend=trend)
    with pytest.raises(ValueError, match="either trend or mean"):
        lc.GPRegression(x, y, trend="constant", mean="zero")
    model = lc.GPRegression(x, y, trend=bowl)
    with pytest.raises(ValueError, match="lc.condition"):
        model.eval()(x[:2])
    with pytest.raises(ValueError, match="leave out rank"):
        lc.condition(model, rank=5)
    lc.condition(model).save(path := tmp_path / "post.pt")
    for trend, message in ((None, "trend=..."), (linear, "trend differs")):
        with pytest.raises(ValueError, match=message):
            lc.load(path, trend=trend)
    assert not hasattr(lc.condition(lc.GPRegression(x, y)), "trend")


@pytest.mark.parametrize(
    "trend",
    [
        lambda p: linear(p - p.mean(0)),
        lambda p: linear((p - p.mean(0)) / p.std(0)),
        lambda p: linear(p / p.amax(0)),
        lambda p: torch.nn.functional.one_hot((p[:, 1] > 0.5).long()),
        lambda p: linear(uniform(60, 2)),
    ],
    ids=["centred", "standardised", "scaled", "classes", "design matrix"],
)
def test_a_trend_that_depends_on_the_batch_is_refused(trend):
    x = uniform(60, 2)
    with pytest.raises(ValueError, match="other points in the batch"):
        lc.GPRegression(x, x[:, 0], trend=trend)


def test_a_trend_standardised_by_the_training_data_is_served():
    x, points = 1e4 + uniform(300, 1), 1e4 + 0.5 * uniform(20, 1)
    y, centre, sd = targets(x - 1e4, 0.01) + 5 * (x[:, 0] - 1e4), x.mean(0), x.std(0)

    def trend(p):
        return linear((p - centre) / sd)

    kernel = make_kernel(1.5, 0.2)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01, trend=trend))
    assert post.report.route == "state-space"
    assert_meets(
        post, oracle.DenseKriging(oracle.matern(1.5, 0.2), x, y, 0.01, trend), points, 1e-3
    )


def test_rounding_in_columns_that_cancel_is_reported_or_refused():
    x, noise = 2000 + 20 * uniform(700, 1), 1e-6
    y, kernel = targets((x - 2000) / 20, noise), make_kernel(1.5, 2.0)

    def powers(centre):
        return lambda p: (p - centre) ** torch.arange(5)

    raw, centred = (
        lc.GPRegression(x, y, kernel=kernel, noise=noise, trend=powers(c)) for c in (0, 2010)
    )
    with pytest.raises(lc.ToleranceError, match="Subtract a fixed centre"):
        lc.condition(raw)
    exact = oracle.DenseKriging(oracle.matern(1.5, 2.0), x, y, noise, powers(2010))
    assert_meets(lc.condition(centred), exact, x[:100], 1e-3)
    rough = lc.condition(raw, tol=0.3)
    assert rough.report.route == "state-space"
    assert_meets(rough, exact, x[:100], 2 * rough.report.mean_error)
