"""Tensors follow the data's device, never the default one."""

import pytest
import torch

import gpytorch_lc as lc
from tests.helpers.entry_points import ENTRY_POINTS, VARIANTS, Case, assert_same, clean_result, run
from tests.helpers.problems import condition_on_route, route_case


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_another_default_device(name):
    expected = clean_result(name)
    with torch.device("meta"):  # A tensor made there holds no numbers, and mixes with no other.
        found = run(name)
    assert all(values.device.type == "cpu" for values in found)
    assert_same(found, expected, 1e-9)


@pytest.mark.parametrize("name", VARIANTS)
def test_other_methods_under_another_default_device(name):
    case = Case("tiles")
    with torch.device("meta"):
        found = VARIANTS[name](case)
    assert all(values.device.type == "cpu" and values.isfinite().all() for values in found)


@pytest.mark.parametrize("route", ["smooth", "region", "skeleton", "tiles", "direct"])
def test_paths_gradients_and_files_under_another_default_device(route, tmp_path):
    _, exact, _, points = route_case(route, 0.01)
    points = points[:4].clone().requires_grad_()
    with torch.device("meta"):
        post = condition_on_route(route)[0]
        post(points).covariance_matrix.sum().backward()
        draws = post.sample_paths(2, seed=0)(points)
        post.save(tmp_path / "post")
        moments = lc.load(tmp_path / "post").predict(points.detach())
    assert draws.isfinite().all() and points.grad.isfinite().all()
    assert max(exact.errors(points.detach(), *moments)) <= 1e-3


def test_a_fixed_rank_under_another_default_device():
    model, exact, region, points = route_case("region", 0.01)
    with torch.device("meta"):
        moments = lc.condition(model, region, rank=60).predict(points)
    assert max(exact.errors(points, *moments)) <= 1e-2
