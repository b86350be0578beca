import math

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.result import posterior, update_policy
from tests.helpers.problems import (
    ROUTES,
    assert_joint_meets,
    assert_meets,
    condition_on_route,
    in_box,
    make_case,
    normal,
    route_case,
    targets,
    uniform,
    with_hole,
)


@pytest.fixture
def builds(monkeypatch):
    """Counts the times that a predictor is built from the data."""
    calls, original = [], posterior.choose_route
    for module in (posterior, update_policy):
        monkeypatch.setattr(module, "choose_route", lambda *a: calls.append(1) or original(*a))
    return calls


@pytest.mark.parametrize("noise", [None, 1e-6])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_updates_meet_the_tolerance_as_the_sd_shrinks(route, noise):
    post, exact, points = condition_on_route(route)
    new = points[:24].unique(dim=0)
    y = exact.predict(new)[0] + (noise or 0.01) ** 0.5 * normal(len(new))
    updated = post
    for rows in torch.arange(len(new)).chunk(3):
        updated = updated.update(new[rows], y[rows], noise=noise)
    assert_meets(post, exact, points, 1e-3)
    exact = exact.with_more(new, y, noise or 0.01)
    assert_meets(updated, exact, torch.cat([points, new.lerp(new.mean(0), 0.01)]), 1e-3)
    assert_joint_meets(updated, exact, points[24:40].unique(dim=0), 1e-3, gradient_tol=0.1)


@pytest.mark.parametrize("route", ROUTES)
def test_batched_updates_are_differentiable(route):
    post, exact, points = condition_on_route(route)
    x = points[:6].lerp(points.mean(0), 0.3 * uniform(6, 1)).reshape(2, 3, -1).requires_grad_()
    y = exact.predict(x.detach().flatten(0, 1))[0].reshape(2, 3) + 0.1 * normal(4, 2, 3)
    y.requires_grad_()
    updated = post.update(x, y)
    assert updated.batch_shape == (4, 2)
    found, queries = updated(points[10:15]), points[10:15]
    mean, covariance = exact.with_more(x[1], y[2, 1], 0.01).joint(queries)
    sd = covariance.diagonal().sqrt().detach()
    assert ((found.mean[2, 1] - mean).abs() <= 1e-3 * sd).all()
    assert ((found.covariance_matrix[2, 1] - covariance).abs() <= 2e-3 * sd.outer(sd)).all()
    assert torch.allclose(updated.predict(queries)[1], found.variance, rtol=1e-6)
    ours = torch.autograd.grad(found.mean[2, 1].sum() + found.stddev[2, 1].sum(), [x, y])
    theirs = torch.autograd.grad(mean.sum() + covariance.diagonal().sqrt().sum(), [x, y])
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).norm() <= 0.02 * b.norm()


@pytest.mark.parametrize("route", ["smooth", "region"])
@pytest.mark.slow
def test_two_hundred_updates_seldom_touch_the_data(route, builds):
    post, exact, points = condition_on_route(route)
    new = points.mean(0) + 0.08 * (2 * uniform(200, 2, seed=8) - 1)
    y = targets(new, 0.01, seed=9)
    for row in range(200):
        post = post.update(new[row : row + 1], y[row : row + 1])
    assert_meets(post, exact.with_more(new, y, 0.01), torch.cat([points, new]), 1e-3)
    assert post.report.route == route and len(builds) <= 4


def test_the_smooth_route_adds_features_when_it_must(builds):
    model, exact = make_case(with_hole(50, 1), math.inf, 0.1, 1.0)
    post, new = lc.condition(model, tol=1e-2), uniform(300, 1, seed=2)
    updated = post.update(new, targets(new, 1e-7), noise=1e-7)
    assert len(builds) == 2 and updated.report.rank > post.report.rank
    assert_meets(
        updated, exact.with_more(new, targets(new, 1e-7), 1e-7), in_box(0, 1, 200, 1), 1e-2
    )


@pytest.mark.parametrize("route", ROUTES)
def test_an_update_outside_the_region(route):
    post, exact, points = condition_on_route(route)
    new = torch.stack([post.region.upper + 0.03, post.region.upper + 0.7])
    y = exact.predict(new)[0] + 0.2
    assert_meets(post.update(new, y), exact.with_more(new, y, 0.01), points, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_moving_the_region_reuses_the_work_on_the_data(route, monkeypatch):
    (post, exact, points), region = condition_on_route(route), route_case(route)[2]
    monkeypatch.setattr("gpytorch_lc.numerics.solvers.solver.kernel_cholesky", None)
    monkeypatch.setattr("gpytorch_lc.numerics.smooth.GridStatistics.collect", None)
    moved = post.with_region(lc.Box(region.lower / 2 + 0.26, region.upper / 2 + 0.26))
    assert moved.report.route == post.report.route
    assert_meets(moved, exact, points / 2 + 0.26, 1e-3)


def test_bad_updates_are_refused():
    post, _, points = condition_on_route("smooth", noise=lambda n: 0.01 + uniform(n))
    with pytest.raises(ValueError, match="pass noise="):
        post.update(points[:2], [0.0, 1.0])
    with pytest.raises(ValueError, match="y has shape"):
        post.update(points[:2], [0.0, 1.0, 2.0], noise=0.1)
    with pytest.raises(ValueError, match="y holds 1 NaN"):
        post.update(points[:2], [0.0, math.nan], noise=0.1)
    with pytest.raises(ValueError, match="noise is negative"):
        post.update(points[:2], [0.0, 1.0], noise=-1.0)
