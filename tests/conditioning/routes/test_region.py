import math

import pytest
import torch

import gpytorch_lc as lc
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    in_box,
    make_case,
    uniform,
    with_hole,
)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.slow
@pytest.mark.force("region")
def test_matern_on_a_box_inside_a_hole(dim, nu, tol):
    model, exact = make_case(with_hole(800, dim, 0.25), nu, 0.3, 0.02)
    post = lc.condition(model, lc.Box([0.38] * dim, [0.62] * dim), tol=tol)
    report = post.report
    assert report.route == "region" and report.constant_time
    assert max(report.mean_error, report.sd_error) <= tol
    assert_meets(post, exact, in_box(0.38, 0.62, 500, dim), tol)
    assert_joint_meets(post, exact, in_box(0.38, 0.62, 25, dim).unique(dim=0), tol)


def test_ball_whose_bounding_box_holds_data_with_any_smoothness():
    x = uniform(700, 2)
    model, exact = make_case(x[(x - 0.5).norm(dim=1) > 0.25], 0.75, 0.3, 0.01)
    post = lc.condition(model, lc.Ball([0.5, 0.5], 0.22), tol=1e-6)
    offsets = in_box(-0.22, 0.22, 500, 2)
    points = 0.5 + offsets * (0.22 / offsets.norm(dim=1, keepdim=True)).clamp_max(1)
    assert post.report.route == "region"
    assert_meets(post, exact, points, 1e-6)


def test_any_shape_given_by_samples():
    def in_ring(x, half_width):
        return ((x - 0.5).norm(dim=1) - 0.3).abs() < half_width

    x, samples, points = uniform(1200, 2), uniform(20_000, 2, seed=1), uniform(2000, 2, seed=2)
    model, exact = make_case(x[~in_ring(x, 0.1)], 1.5, 0.3, 0.01)
    region = lc.PointSet(samples[in_ring(samples, 0.04)])
    post = lc.condition(model, region, tol=1e-4)
    assert post.report.route == "region"
    assert_meets(post, exact, points[region.contains(points)], 1e-4)


@pytest.mark.parametrize(("dim", "lengthscale", "side"), [(4, 0.7, 0.6), (6, 0.6, 0.2)])
@pytest.mark.slow
def test_skeleton_above_three_dimensions(dim, lengthscale, side):
    model, exact = make_case(uniform(1500, dim), math.inf, lengthscale, 0.01)
    post = lc.condition(model, lc.Box([0.3] * dim, [0.3 + side] * dim))
    assert post.report.route == "region" and post.report.constant_time
    assert_meets(post, exact, in_box(0.3, 0.3 + side, 2000, dim), 1e-3)
    assert_joint_meets(post, exact, in_box(0.3, 0.3 + side, 20, dim), 1e-3)


def test_a_wide_region_in_many_dimensions_keeps_the_accuracy_and_says_so():
    model, exact = make_case(uniform(600, 12), 2.5, 0.8, 0.01)
    post = lc.condition(model, tol=1e-8)
    assert post.report.route == "direct" and not post.report.constant_time
    assert_joint_meets(post, exact, uniform(20, 12, seed=3), 1e-8)


def test_without_room_for_a_dense_factor_each_query_is_solved_for():
    model, exact = make_case(uniform(1500, 5), 1.5, 0.8, 0.05)
    post = lc.condition(model, tol=1e-5, memory=15e6)
    assert post.report.route == "direct" and post.report.checked == "bounded"
    points = torch.cat([uniform(6, 5, seed=3), model.train_inputs[0][:1]])
    assert_meets(post, exact, points, 1e-5)
    assert_joint_meets(post, exact, points, 1e-5)
