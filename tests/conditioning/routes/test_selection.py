"""Tiles of selected averages, on the layouts that near sites and pooled cells do not serve."""

import math
import random

import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.composed import matern, tasks
from tests.helpers.forcing import rungs_passed
from tests.helpers.problems import assert_joint_meets, assert_meets, make_case, uniform
from tests.helpers.random_layouts import with_gaps

pytestmark = pytest.mark.force("tiles", rungs=("selected",), dense=False)


def gappy(layout, count=3000, dim=2):
    """The data, and queries anywhere, on the data and beside them."""
    x = with_gaps(random.Random(0), layout, count, dim, seed=0)
    return x, torch.cat([uniform(60, dim, seed=2), x[:10], x[10:20] + 1e-3])


@pytest.mark.parametrize(
    ("layout", "dim", "nu", "noise", "tol"),
    [
        ("towns", 2, 1.5, 0.02, 1e-3),
        ("tracks", 2, 1.5, 0.02, 1e-3),
        ("holes", 2, 2.5, 0.01, 1e-3),
        ("holes", 2, 0.5, 1e-4, 1e-5),
        ("tracks", 2, math.inf, 1e-3, 1e-4),
        ("tracks", 3, 1.5, 0.02, 1e-3),
        ("towns", 1, 1.5, 1.0, 1e-6),
        ("tracks", 6, 1.5, 0.01, 1e-3),
    ],
)
@pytest.mark.slow
def test_gaps_are_served_by_few_numbers(layout, dim, nu, noise, tol):
    x, points = gappy(layout, dim=dim)
    model, exact = make_case(x, nu, 0.15, noise)
    post = lc.condition(model, lc.Box([-0.2] * dim, [1.2] * dim), tol=tol)
    assert_meets(post, exact, points, tol)
    assert rungs_passed(post) == {"selected"} and post.report.constant_time
    assert post.report.rank < len(x) / 3
    assert_joint_meets(post, exact, points[:60:6], tol, gradient_tol=0.1)


def test_noise_that_varies_and_is_zero_in_places():
    x, points = gappy("holes", 1500)
    noise = 10 ** (-4 * uniform(len(x), seed=4)) * (torch.arange(len(x)) % 7 != 6)
    model, exact = make_case(x, 0.5, 0.3, noise)
    assert_meets(post := lc.condition(model), exact, points[:60], 1e-3)
    assert rungs_passed(post) == {"selected"}


def test_two_outputs():
    x, points = (torch.column_stack([z, torch.arange(len(z)) % 2]) for z in gappy("tracks", 1500))
    model, exact = (matern(1.5, 0.15, (0, 1)) * tasks(2)).case(x, 0.02)
    post = lc.condition(model, lc.Box([0, 0, 0], [1, 1, 1]))
    assert_meets(post, exact, points[:60], 1e-3)
    assert rungs_passed(post) == {"selected"}


@pytest.mark.parametrize("count", [1, 7, 9, 40])
def test_fewer_sites_than_one_unit_takes(count):
    model, exact = make_case(uniform(count, 2), 1.5, 0.3, 0.01)
    post = lc.condition(model, lc.Box([0, 0], [1, 1]))
    assert_meets(post, exact, uniform(20, 2, seed=2), 1e-3)
    assert rungs_passed(post) == {"selected"}


def test_neither_other_queries_nor_the_cache_of_pairs_change_an_answer():
    x, points = gappy("tracks", 1500)
    model = make_case(x, 1.5, 0.15, 0.02)[0]
    together = lc.condition(model).predict(torch.cat([points, uniform(400, 2, seed=5)]))[1]
    post = lc.condition(model)
    alone = torch.cat([post.predict(point[None])[1] for point in points.flip(0)]).flip(0)
    assert torch.allclose(alone, together[: len(points)], rtol=1e-10, atol=0)


def test_leaving_out_among_noisy_tracks():
    model, exact = make_case(gappy("tracks", 1000)[0], 1.5, 0.15, 0.05)
    post, (exact_mean, exact_variance) = lc.condition(model), oracle.leave_one_out(exact)
    mean, variance = post.loo()
    assert ((mean - exact_mean) / exact_variance.sqrt()).abs().max() <= 1e-3
    assert ((variance / exact_variance).sqrt() - 1).abs().max() <= 1e-3
    assert post._posterior.base.ladder.tally["selected"].answered > 900


@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_queries_in_gaps_skip_the_pooled_tiles():
    x = uniform(6000, 2)
    model, exact = make_case(x[(x - 0.5).norm(dim=1) > 0.25], 1.5, 0.3, 0.1)
    post = lc.condition(model)
    tally = post._posterior.base.ladder.tally
    asked = tally["pooled"].asked
    assert_meets(post, exact, 0.45 + 0.1 * uniform(30, 2, seed=2), 1e-3)
    assert tally["pooled"].asked == asked > 0 and tally["selected"].answered >= 30


def test_each_output_has_tiles_of_its_own_where_all_are_seen_at_one_place():
    x, points = gappy("holes", 700)
    x, points = (
        torch.cat([torch.nn.functional.pad(z, (0, 1), value=t) for t in range(3)])
        for z in (x, points[:20])
    )
    model, exact = (matern(1.5, 0.15, (0, 1)) * tasks(2, (1.0, 0.9, 0.8), (0.05, 0.01, 0.05))).case(
        x, 0.02
    )
    post = lc.condition(model, lc.Box([0, 0, 0], [1, 1, 2]))
    assert_meets(post, exact, points, 1e-3)
    assert rungs_passed(post) == {"selected"}
