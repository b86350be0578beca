import math

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    in_box,
    make_case,
    make_kernel,
    normal,
    targets,
    uniform,
    with_hole,
)

RBF = math.inf


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize(("dim", "lengthscale"), [(1, 0.03), (2, [0.15, 0.3]), (3, 0.5)])
@pytest.mark.slow
@pytest.mark.force("smooth")  # In 3-D a dense factor would be quicker.
def test_rbf_meets_the_tolerance_anywhere(dim, lengthscale, tol):
    x = with_hole(1500, dim, 0.1)
    model, exact = make_case(x, RBF, lengthscale, 0.05, variance=2.0)
    post = lc.condition(model, tol=tol)
    assert post.report.route == "smooth" and post.report.constant_time
    assert max(post.report.mean_error, post.report.sd_error) <= tol
    assert_meets(post, exact, torch.cat([in_box(-0.09, 1.09, 1200, dim), x[:100]]), tol)
    assert_joint_meets(post, exact, torch.cat([in_box(0, 1, 30, dim), x[:3]]), tol)


def test_tables_and_features_give_the_same_answers():
    post = lc.condition(make_case(with_hole(800, 2), RBF, 0.2, 0.01)[0], tol=1e-2)
    points = uniform(3000, 2, seed=3)
    for bulk, few in zip(post.predict(points), post.predict(points[:50]), strict=True):
        assert torch.allclose(bulk[:50], few, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("noise", [1e-8, 10 ** (-6 * uniform(1000, seed=4))], ids=["tiny", "wide"])
def test_extreme_noise(noise):
    x = uniform(1000, 2)
    model, exact = make_case(x, RBF, 0.25, noise)
    post = lc.condition(model)
    assert post.report.route == "smooth"
    assert_meets(post, exact, torch.cat([in_box(0, 1, 1500, 2), x[:200]]), 1e-3)


def test_data_far_rougher_than_the_kernel():
    x = uniform(1500, 1)
    model, exact = make_case(x, RBF, 0.2, 1e-3, y=5 * torch.sin(60 * x[:, 0]) + normal(1500))
    assert_meets(lc.condition(model, tol=1e-4), exact, in_box(0, 1, 1500, 1), 1e-4)


def test_sums_and_active_dims_stay_separable():
    x, points = uniform(900, 5), uniform(1100, 5, seed=2)
    first, second = (
        gpytorch.kernels.RBFKernel(active_dims=[3]),
        gpytorch.kernels.keops.RBFKernel(active_dims=[0, 3]),
    )
    model = lc.GPRegression(x, targets(x, 0.1), kernel=first + second, noise=0.1, mean="zero")
    first.lengthscale, second.lengthscale = 0.125, 0.5

    def kernel(a, b):
        parts = ((0.125, [3]), (0.5, [0, 3]))
        return sum(oracle.matern(RBF, scale)(a[:, used], b[:, used]) for scale, used in parts)

    post = lc.condition(model, lc.Box([0] * 5, [1] * 5), tol=1e-6)
    assert post.report.route == "smooth" and post.report.rank < 200
    assert_meets(post, oracle.DensePosterior(kernel, x, targets(x, 0.1), 0.1), points, 1e-6)


def test_rotated_kernel():
    x, metric = uniform(900, 2), torch.tensor([[30.0, 12.0], [12.0, 9.0]]).double()
    model = lc.GPRegression(
        x, targets(x, 0.1), kernel=lc.kernels.AnisotropicKernel(metric), noise=0.1, mean="zero"
    )
    root, unit = torch.linalg.cholesky(metric), oracle.matern(RBF, 1.0)
    exact = oracle.DensePosterior(lambda a, b: unit(a @ root, b @ root), x, targets(x, 0.1), 0.1)
    post = lc.condition(model, tol=1e-7)
    assert post.report.route == "smooth"
    assert_meets(post, exact, in_box(0, 1, 1500, 2), 1e-7)


def test_other_smooth_kernels_take_pivoted_features():
    x = uniform(1500, 2)
    kernel = gpytorch.kernels.RQKernel().double().initialize(lengthscale=0.5, alpha=4.0)
    model = lc.GPRegression(x, targets(x, 0.1), kernel=kernel, noise=0.1, mean="zero")
    exact = oracle.DensePosterior(
        lambda a, b: (1 + oracle.distances(a, b, 0.5) ** 2 / 8) ** -4, x, targets(x, 0.1), 0.1
    )
    post = lc.condition(model, tol=1e-4)
    assert post.report.route == "smooth" and post.report.constant_time
    assert_meets(post, exact, in_box(0, 1, 500, 2), 1e-4)
    assert_joint_meets(post, exact, in_box(0, 1, 20, 2), 1e-4)


def test_many_observations_at_few_sites_match_their_averages():
    """Large enough for the NUFFT, yet with a dense reference."""
    sites, repeats = uniform(500, 2), 400
    x = sites.repeat(repeats, 1)
    y = targets(x, 0.1)
    post = lc.condition(
        lc.GPRegression(x, y, kernel=make_kernel(RBF, 0.2), noise=0.1, mean="zero"), tol=1e-6
    )
    averages = y.reshape(repeats, -1).mean(0)
    exact = oracle.DensePosterior(oracle.matern(RBF, 0.2), sites, averages, 0.1 / repeats)
    assert post.report.route == "smooth"
    assert_meets(post, exact, in_box(0, 1, 2000, 2), 1e-6)
