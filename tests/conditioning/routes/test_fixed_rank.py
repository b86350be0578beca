"""`rank=`: the conditional f | Qᵀy, against dense computations."""

import math
import pickle

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.combinations import dense_conditional, leading_vectors
from tests.helpers.problems import assert_meets, in_box, make_case, targets, uniform, with_hole

NOISE = 0.01


def inner_box(dim):
    return lc.Box([0.4] * dim, [0.6] * dim)


@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
def test_it_is_the_conditional_on_the_leading_singular_vectors(nu):
    x, region = with_hole(500, 2), inner_box(2)
    model, exact = make_case(x, nu, 0.2, NOISE)
    post = lc.condition(model, region, rank=12)
    assert (post.report.route, post.report.rank, post.report.constant_time) == ("region", 12, True)
    combinations = leading_vectors(exact, lc.theory.chebyshev_nodes(region, 32), 12)
    points = in_box(0.41, 0.59, 30, 2).requires_grad_()
    mean, covariance = dense_conditional(exact, targets(x, NOISE), combinations, points)
    found, variance = post(points), covariance.diagonal().min().item()
    assert (found.mean - mean).abs().max() <= 1e-6 * variance**0.5
    assert (found.covariance_matrix - covariance).abs().max() <= 2e-6 * variance
    ours, theirs = (
        torch.autograd.grad(a.sum() + b.sum(), points)[0]
        for a, b in ((found.mean, found.variance), (mean, covariance.diagonal()))
    )
    assert (ours - theirs).norm() <= 1e-4 * theirs.norm()


def test_errors_fall_with_the_rank_and_are_reported():
    model, exact = make_case(with_hole(600, 2), 1.5, 0.2, NOISE)
    points = in_box(0.4, 0.6, 400, 2)
    least, previous = exact.predict(points)[1], math.inf
    for rank, most in ((1, 100), (10, 1), (30, 1e-2), (100, 1e-7)):
        post = lc.condition(model, inner_box(2), rank=rank)
        mean, variance = post.predict(points)
        errors = exact.errors(points, mean, variance)
        assert max(errors) <= most
        assert post.report.rank == rank
        assert tuple(errors) == pytest.approx(
            (post.report.mean_error, post.report.sd_error), rel=0.3, abs=2e-9
        )
        assert (least * (1 - 1e-8) <= variance).all() and (variance <= previous * (1 + 1e-6)).all()
        previous = variance


CASES = {
    "ball": (with_hole(400, 2), 1.5, lc.Ball([0.5, 0.5], 0.15), 50, True, 1e-2),
    "points": (with_hole(400, 2), 0.75, lc.PointSet(in_box(0.39, 0.61, 900, 2)), 40, True, 1e-2),
    "flat box": (with_hole(400, 2), 1.5, lc.Box([0.4, 0.5], [0.6, 0.5]), 20, True, 1e-3),
    "past the true rank": (with_hole(200, 1), 0.5, inner_box(1), 10, True, 1e-8),
    "smooth among the data": (uniform(400, 2), math.inf, None, 120, True, 1e-3),
    "rough among the data": (uniform(600, 2), 0.5, None, 20, False, 100),
    "skeleton": (uniform(300, 4), math.inf, lc.Box([0.47] * 4, [0.53] * 4), 40, True, 1e-2),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_any_region_and_a_round_trip(name, tmp_path):
    x, nu, region, rank, constant_time, most = CASES[name]
    model, exact = make_case(x, nu, 0.3, NOISE)
    post = lc.condition(model, region, rank=rank)
    report, region = post.report, post.region
    points = torch.lerp(region.lower, region.upper, in_box(0, 1, 300, x.shape[1]))
    points = points[region.contains(points)]
    assert (report.rank, report.constant_time) == (rank, constant_time)
    errors = exact.errors(points, *post.predict(points))
    assert max(errors) <= most
    assert errors[0] <= 2 * report.mean_error + 1e-10 and errors[1] <= 2 * report.sd_error + 1e-10
    post.save(tmp_path / "post.pt")
    for copy in (lc.load(tmp_path / "post.pt"), pickle.loads(pickle.dumps(post))):
        assert copy.report == report
        torch.testing.assert_close(copy.predict(points), post.predict(points), rtol=1e-12, atol=0)


def test_an_unknown_kernel_with_per_point_noise_and_a_mean():
    x = with_hole(300, 1)
    y, noise = 5 + targets(x, NOISE), NOISE * (1 + uniform(len(x), seed=2))
    model = lc.GPRegression(x, y, kernel=gpytorch.kernels.RQKernel(), noise=noise)
    kernel = model.covar_module
    with torch.no_grad():
        exact = oracle.DensePosterior(lambda a, b: kernel(a, b).to_dense(), x, y, noise, y.mean())
        post = lc.condition(model, rank=25)
        assert post.report.constant_time
        assert_meets(post, exact, in_box(0, 1, 100, 1), 1e-5)


def test_a_rank_past_the_data_is_the_exact_posterior():
    model, exact = make_case(uniform(30, 2).repeat(2, 1), 0.5, 0.3, NOISE)
    post = lc.condition(model, rank=100)
    assert post.report.rank == 30
    assert_meets(post, exact, in_box(0, 1, 100, 2), 1e-9)


def test_a_region_that_the_data_do_not_reach_keeps_the_prior():
    model, exact = make_case(uniform(100, 1), math.inf, 0.05, NOISE)
    assert_meets(lc.condition(model, lc.Box(9, 10), rank=3), exact, in_box(9, 10, 20, 1), 1e-9)


def test_outside_the_region_it_answers_exactly():
    model, exact = make_case(with_hole(300, 1), 1.5, 0.3, NOISE)
    post = lc.condition(model, inner_box(1), rank=1)
    with pytest.warns(lc.PerformanceWarning):
        assert_meets(post, exact, in_box(0.7, 1.5, 50, 1), 1e-3)
    with pytest.raises(ValueError, match="rank="):
        post.update([0.5], [0.0])


@pytest.mark.parametrize(("rank", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_a_bad_rank_is_refused(rank, error):
    with pytest.raises(error, match="rank"):
        lc.condition(lc.GPRegression(uniform(5, 1), uniform(5)), rank=rank)
