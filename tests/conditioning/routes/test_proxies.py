"""Sums between cells through a few of their sites. No witness sees an error in those."""

import math
import random

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.tiles.kept import KeptTile
from tests.helpers.composed import matern, tasks
from tests.helpers.forcing import forcing, rungs_passed
from tests.helpers.problems import assert_joint_meets, assert_meets, make_case, uniform
from tests.helpers.random_layouts import with_gaps


def share_of_proxies(post):
    """The points that the kept tiles sum over, for each site that they stand for."""
    cache = post._posterior.base.ladder.ground.cache
    tiles = [tile for key in cache if isinstance(tile := cache.peek(key), KeptTile)]
    return sum(len(tile.tile.rows) for tile in tiles) / sum(len(tile.support) for tile in tiles)


def assert_variances_are_those_of_the_weights(post, points, tol):
    """The covariance between two sets takes exact sums over the sites."""
    exact = post._posterior.base.joint(points - post._origin, points - post._origin).diagonal()
    assert ((post.predict(points)[1] / exact).sqrt() - 1).abs().max() < tol / 10


@pytest.mark.parametrize(
    ("layout", "dim", "nu", "lengthscale", "noise", "rung"),
    [
        ("even", 2, 1.5, 1.0, 0.3, "pooled"),
        ("even", 2, 0.5, 3.0, 3.0, "pooled"),
        ("even", 2, math.inf, 0.3, 1.0, "pooled"),
        ("even", 1, 1.5, 0.3, 1.0, "pooled"),
        ("even", 3, 2.5, 2.0, 1.0, "selected"),
        ("tracks", 2, 1.5, 0.15, 0.05, "selected"),
        ("towns", 2, 2.5, 0.3, 0.1, "selected"),
        ("tracks", 3, 1.5, 0.3, 0.05, "selected"),
    ],
)
@pytest.mark.slow
def test_proxies_keep_the_tolerance(layout, dim, nu, lengthscale, noise, rung):
    x = (
        uniform(5000, dim)
        if layout == "even"
        else with_gaps(random.Random(0), layout, 5000, dim, 0)
    )
    model, exact = make_case(x, nu, lengthscale, noise * (0.5 + uniform(len(x), seed=4)))
    points = torch.cat([0.2 + 0.6 * uniform(12, dim, seed=2), x[:4]])
    with forcing("tiles", rungs=(rung, "selected"), dense=False):
        post = lc.condition(model)
    assert_meets(post, exact, points, 1e-3)
    assert rung in rungs_passed(post) and post.report.constant_time
    assert share_of_proxies(post) < 0.9
    assert_variances_are_those_of_the_weights(post, points, 1e-3)
    assert_joint_meets(post, exact, points[:4], 1e-3, gradient_tol=0.1)


@pytest.mark.parametrize(
    ("kernel", "has_proxies"),
    [
        (matern(1.5, 1.0, (0, 1)) * tasks(2), True),
        (matern(1.5, 1.0, (0,)) * matern(1.5, 1.0, (1,)), False),
        (matern(1.5, 1.0, (0, 1)) + matern(0.5, 1.0, (1,)), False),
    ],
)
@pytest.mark.force("tiles", rungs=("selected",), dense=False)
@pytest.mark.slow
def test_a_kernel_that_is_rough_along_whole_lines_is_summed_exactly(kernel, has_proxies):
    x = torch.column_stack([uniform(4000, 2), torch.arange(4000) % 2])
    (model, exact), points = kernel.case(x, 1.0), x[:6]
    post = lc.condition(model, tol=0.01)
    assert_meets(post, exact, points, 0.01)
    assert (share_of_proxies(post) < 1) == has_proxies
    assert_variances_are_those_of_the_weights(post, points, 0.01)
