"""The route for products of space and time at few stations."""

import math
import random

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.numerics.runtime.randomness import Random
from gpytorch_lc.numerics.statespace import blocks
from tests.helpers import oracle
from tests.helpers.composed import constant, cosine, linear, matern, periodic, rational, tasks
from tests.helpers.problems import assert_joint_meets, assert_meets, normal, targets, uniform

SPACE, TIME = (0, 1), (2,)
KERNELS = {
    "1/2": lambda: matern(1.5, 0.4, SPACE) * matern(0.5, 0.2, TIME) * 2.0,
    "3/2": lambda: matern(0.5, 0.4, SPACE) * matern(1.5, 0.1, TIME),
    "5/2": lambda: rational(0.4, 2.0, SPACE) * matern(2.5, 0.1, TIME),
    "singular in space": lambda: matern(math.inf, 5.0, SPACE) * matern(1.5, 0.1, TIME),
    "sum": lambda: (
        matern(1.5, 0.4, SPACE) * matern(0.5, 0.2, TIME)
        + matern(2.5, 0.6, SPACE) * 0.5
        + matern(1.5, 0.05, TIME) * 0.2
    ),
    "cosine": lambda: matern(1.5, 0.4, SPACE) * matern(0.5, 0.5, TIME) * cosine(0.07, 2),
    "seasons": lambda: matern(1.5, 0.4, SPACE) * matern(0.5, 0.2, TIME) + periodic(0.3, 2.0, TIME),
    "trend": lambda: (
        matern(1.5, 0.4, SPACE) * matern(0.5, 0.2, TIME) + linear(50.0, (0, 2)) + constant(9.0)
    ),
}


pytestmark = pytest.mark.force("stations")


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_BLOCK", 40)


def at_stations(count=700, stations=25, times=None, seed=0):
    """Unsorted, with gaps. Without a number of `times`, each row has its own."""
    which, when = uniform(2, count, seed=seed + 1)
    when = when if times is None else (when * times).floor() / times
    return torch.column_stack([uniform(stations, 2, seed=seed)[(which * stations).long()], when])


def queries(x):
    later = x[:10] + torch.tensor([0.0, 0.0, 0.013])
    return torch.cat([1.6 * uniform(40, 3, seed=3) - 0.3, later, x[:10] + 1e-7, x[:5]])


def conditioned(name="1/2", x=None, noise=0.01, **options):
    x = at_stations() if x is None else x
    model, exact = KERNELS[name]().case(x, noise)
    post = lc.condition(model, **options)
    assert post.report.route == "stations" and post.report.constant_time
    return post, exact, queries(x)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("times", [None, 30])
@pytest.mark.filterwarnings("error")
def test_it_is_exact_anywhere(name, times):
    noise = 10 ** (-3 * uniform(700, seed=4))
    post, exact, points = conditioned(name, at_stations(times=times), noise, tol=1e-6)
    assert_meets(post, exact, points, 1e-6)
    assert_joint_meets(post, exact, points[:40], 1e-6, gradient_tol=1e-4)
    middle = points[:40] * torch.tensor([1.0, 1.0, 0.1]) + torch.tensor([0.0, 0.0, 0.4])
    assert_joint_meets(post, exact, middle, 1e-6, gradient_tol=1e-4)


def test_gradients_at_a_station():
    post, exact, points = conditioned()
    assert_joint_meets(post, exact, points[40:50], 1e-6, gradient_tol=1e-5)


@pytest.mark.force()
def test_the_route_is_taken_unasked_at_its_true_sizes(monkeypatch):
    monkeypatch.undo()
    assert_meets(*conditioned(x=at_stations(3400, 40, 400)), 1e-8)


@pytest.mark.force("stations", largest=100)
def test_scattered_points_are_passed_over():
    # The first rows alone would pass for stations.
    x = torch.cat([at_stations(300, 10), uniform(150, 3, seed=7)])
    model, exact = KERNELS["1/2"]().case(x, 0.01)
    post = lc.condition(model)
    assert post.report.route != "stations"
    assert_meets(post, exact, queries(x), 1e-3)


def test_several_outputs_and_time_in_the_first_column():
    x = at_stations()[:, [2, 0, 1]] * torch.tensor([1e6, 1.0, 1.0]) + torch.tensor([1.7e9, 0, 0])
    x = torch.column_stack([x, torch.arange(700) % 2])
    pair = matern(1.5, 2e5) * matern(1.5, 0.4, (1, 2)) * tasks(3)
    model, exact = pair.case(x, 0.01, normal(700))
    post = lc.condition(model)
    assert post.report.route == "stations"
    assert_meets(post, exact, x[:50] + torch.tensor([999.0, 0.02, 0.0, 0.0]), 1e-8)


def test_batches_of_queries_and_two_sets():
    post, exact, _ = conditioned("3/2")
    x = uniform(2, 3, 7, 3, seed=3)
    covariance = post(x).lazy_covariance_matrix
    assert torch.allclose(covariance.to_dense()[1, 2], exact.joint(x[1, 2])[1], atol=1e-10)
    assert torch.allclose(covariance[..., :2, 2:].to_dense(), covariance.to_dense()[..., :2, 2:])
    assert torch.allclose(post(x[..., :1, :]).covariance_matrix, covariance.to_dense()[..., :1, :1])
    assert post.predict(x[0, 0, :0])[0].shape == (0,)


def test_updates_saving_and_leaving_out(tmp_path):
    post, exact, points = conditioned()
    for found, right in zip(post.loo(), oracle.leave_one_out(exact), strict=True):
        assert torch.allclose(found, right, rtol=1e-8)
    more = uniform(5, 3, seed=8), normal(5)
    post, exact = post.update(*more), exact.with_more(*more, 0.01)
    assert_meets(post, exact, points, 1e-7)
    post.save(tmp_path / "post.pt")
    assert_meets(lc.load(tmp_path / "post.pt"), exact, points, 1e-7)


def test_a_batch_shares_the_points_of_an_update(monkeypatch):
    post, exact, _ = conditioned()
    more, points, sizes = (uniform(60, 3, seed=8), normal(60)), uniform(20, 2, 3, seed=9), []
    post, explained = post.update(*more), blocks.BlockSmoother.explained
    monkeypatch.setattr(
        blocks.BlockSmoother,
        "explained",
        lambda self, a, b: sizes.append(len(a) * len(b)) or explained(self, a, b),
    )
    right = exact.with_more(*more, 0.01).joint(points[7])[1]
    assert torch.allclose(post(points).covariance_matrix[7], right, atol=1e-9)
    assert max(sizes) == 60 * 40


def test_a_flat_trend():
    x, pair = at_stations(), KERNELS["1/2"]()
    y = targets(x, 0.01) + 30 * x[:, 2]
    post = lc.condition(lc.GPRegression(x, y, kernel=pair.kernel, noise=0.01, trend="linear"))
    exact = oracle.DenseKriging(
        pair.formula, x, y, 0.01, lambda z: torch.column_stack([0 * z[:, 0] + 1, z])
    )
    assert post.report.route == "stations"
    with torch.no_grad():
        assert_meets(post, exact, queries(x), 1e-7)


def test_the_smoother_serves_every_solve():
    x = at_stations(150, 6)
    post, exact, points = conditioned("sum", x)
    solver = post._posterior.base.solves_for(post._posterior.workspace, 1e-3).solver
    matrix = exact.factor @ exact.factor.T
    assert solver.method == "kalman"
    columns = normal(150, 3)
    assert torch.allclose(solver.matmul(columns), matrix @ columns, atol=1e-11)
    assert torch.allclose(matrix @ solver.solve(columns, 1e-10), columns, atol=1e-9)
    white = exact.factor.T @ solver.inverse_samples(20_000, Random(0))
    assert (white.cov() - torch.eye(150)).abs().max() < 0.05
    draws, (mean, variance) = post.sample_paths(500, seed=0)(points), exact.predict(points)
    assert ((draws.mean(0) - mean) / variance.sqrt()).abs().max() < 0.25
    assert (draws.var(0) / variance).log().abs().max() < 0.6


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.filterwarnings("ignore:Some points lie outside")
def test_the_reported_error_covers_hard_problems(seed):
    choose = random.Random(seed)
    x = at_stations(500, choose.choice([2, 12, 40]), choose.choice([None, 7, 60]), seed)
    nu, length = choose.choice([0.5, 2.5, math.inf]), 10 ** choose.uniform(-1, 1)
    pair = matern(nu, length, SPACE) * matern(
        choose.choice([0.5, 1.5, 2.5]), 10 ** choose.uniform(-3, 1), TIME
    )
    noise = 10 ** choose.uniform(-8, -2)
    model, exact = pair.case(x, noise)
    try:
        post = lc.condition(model)
    except lc.ToleranceError:
        assert noise < 1e-6
        return
    assert post.report.route == "stations" or noise < 1e-5
    reported = max(post.report.mean_error, post.report.sd_error)
    of_reference = 1e-13 / noise
    assert_meets(post, exact, queries(x), min(1e-3, 3 * reported + of_reference))
