"""`post.loo()`, and the scores of its forecasts."""

import math

import pytest
import scipy.stats
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared import predictor
from tests.helpers import composed, oracle
from tests.helpers.problems import ROUTES, layout, make_case, make_kernel, normal, targets, uniform


def assert_leaves_out(post, exact, tol=1e-3):
    (mean, variance), (exact_mean, exact_variance) = post.loo(), oracle.leave_one_out(exact)
    assert ((mean - exact_mean) / exact_variance.sqrt()).abs().max() <= tol
    assert ((variance / exact_variance).sqrt() - 1).abs().max() <= tol


def linear(x):
    return torch.cat([torch.ones_like(x[:, :1]), x], dim=1)


def test_the_reference_is_a_refit_without_the_row():
    x, kernel = uniform(20, 2), oracle.matern(1.5, 0.3)
    y = targets(x, 0.01)
    mean, variance = oracle.DenseKriging(kernel, x[1:], y[1:], 0.01, linear).predict(x[:1])
    found = oracle.leave_one_out(oracle.DenseKriging(kernel, x, y, 0.01, linear))
    assert torch.allclose(found[0][0], mean) and torch.allclose(found[1][0], variance + 0.01)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_every_route_with_repeats_and_updates(route, trend):
    case = layout(route)
    x = torch.cat([case.x, case.x[:30], case.x[:5]])
    y, noise = 5 + targets(x, 0.01), 0.005 + 0.02 * uniform(len(x))
    model = lc.GPRegression(x, y, kernel=case.kernel, noise=noise, trend=trend)
    if trend:
        exact = oracle.DenseKriging(case.formula, x, y, noise, linear)
    else:
        exact = oracle.DensePosterior(case.formula, x, y, noise, y.mean())
    assert_leaves_out(post := case.condition(model), exact)
    new = case.points[:2], exact.predict(case.points[:2])[0]
    assert_leaves_out(post.update(*new, noise=0.02), exact.with_more(*new, 0.02))


@pytest.mark.parametrize(
    ("nu", "lengthscale", "noise", "dim"),
    [
        (0.5, 0.1, 0.0, 2),
        (1.5, 0.05, 1e-6, 2),
        (1.5, 0.2, 0.5, 2),
        (0.5, 0.1, 0.01, 3),
        (0.8, 0.05, 0.01, 2),
    ],
)
@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_tiles_need_few_solves(nu, lengthscale, noise, dim, monkeypatch):
    solved, by_solves = [], predictor.precisions_by_solves
    monkeypatch.setattr(
        predictor,
        "precisions_by_solves",
        lambda solves, rows, tol: solved.extend(rows) or by_solves(solves, rows, tol),
    )
    x = uniform(2000, dim)
    prior = oracle.DensePosterior(oracle.matern(nu, lengthscale), x, x[:, 0], noise)
    y = prior.factor @ normal(len(x))
    model, exact = make_case(x, nu, lengthscale, noise, y=y)
    assert_leaves_out(post := lc.condition(model), exact)
    assert post.report.route == "tiles" and len(solved) < 30


@pytest.mark.parametrize(("nu", "dim"), [(1.5, 1), (math.inf, 2), (1.5, 2)])
@pytest.mark.slow
def test_an_outlier_and_a_lonely_point(nu, dim):
    x = torch.cat([uniform(3200, dim), torch.full((1, dim), 1.6)])
    y = targets(x, 1e-3)
    y[7] += 3
    model, exact = make_case(x, nu, 0.1, 1e-3, y=y)
    assert_leaves_out(lc.condition(model), exact)


def test_a_linear_term_and_a_loaded_posterior(tmp_path):
    kernel = composed.linear(4.0, (0, 1)) + composed.matern(1.5, 0.2, (0, 1))
    model, exact = kernel.case(uniform(200, 2), 0.01)
    lc.condition(model).save(tmp_path / "post.pt")
    assert_leaves_out(lc.load(tmp_path / "post.pt"), exact)


def test_what_has_no_leave_one_out_says_so():
    x = uniform(50, 2)
    model = lc.GPRegression(x, targets(x, 0.01), kernel=make_kernel(1.5, 0.2), noise=0.01)
    for post in (lc.condition(model, rank=5), lc.condition(model).update(x[:2], normal(3, 2))):
        with pytest.raises(ValueError, match="exact posterior"):
            post.loo()


def test_scores_and_their_plot(scratch):
    mean, sd, y = normal(500), 0.5 + uniform(500), 1.5 * normal(500, seed=2)
    found, forecast = lc.scores(mean, sd**2, y.numpy(), level=0.9), scipy.stats.norm(mean, sd)
    grid = torch.linspace(-14, 14, 20_001).double()[:, None]
    crps = (torch.from_numpy(forecast.cdf(grid)) - (grid >= y).double()).square().mean() * 28
    lower, upper = forecast.interval(0.9)
    covered = ((lower < y.numpy()) & (y.numpy() < upper)).mean()
    expected = (mean - y).square().mean().sqrt(), crps, forecast.logpdf(y).mean(), covered
    assert found == pytest.approx([float(value) for value in expected], rel=1e-3)
    drawn = lc.plot.residuals(mean, sd**2, y).lines[0].get_ydata()
    assert drawn == pytest.approx(((y - mean) / sd).sort().values.numpy())
    for bad in ((mean, 0 * sd, y), (mean, sd, y[:9]), (mean / 0, sd, y)):
        with pytest.raises(ValueError):
            lc.scores(*bad)
