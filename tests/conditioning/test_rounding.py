"""Problems at the edge of float64, against references that have more digits."""

import math
import random
from unittest import mock

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.result.posterior import Posterior
from tests.helpers import composed, oracle
from tests.helpers.forcing import forcing
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    make_case,
    make_kernel,
    normal,
    targets,
    uniform,
)

LONG = np.longdouble


def with_outlier(seed, stations=30, times=24):
    """A smooth y with one wild reading, its model, queries, and their exact means and sds."""
    pick = random.Random(seed)
    places, noise = pick.uniform(1, 6) * uniform(stations, 2, seed=seed), 10 ** pick.uniform(-8, -6)
    x = torch.column_stack(
        [places.repeat(times, 1), torch.arange(times).repeat_interleave(stations)]
    )
    y = (x[:, 0] + x[:, 2] / 6).sin() * x[:, 1].cos()
    y[wild := pick.randrange(len(x))] = -9
    pair = composed.matern(math.inf, 1.0, (0, 1)) * composed.matern(1.5, 5.0, (2,))
    near = x[wild] + normal(200, 3, seed=seed) * x.new_tensor([0.3, 0.3, 0])
    points = torch.cat([x[(x[:, 2] - x[wild, 2]).abs() <= 1], near])
    space, time = (LONG(part.lengthscale.item()) for part in pair.kernel.kernels)

    def kernel(a, b):
        lags = [a[:, None, i].numpy().astype(LONG) - b[:, i].numpy() for i in range(3)]
        s = np.sqrt(LONG(3)) * abs(lags[2]) / time
        return np.exp(-(lags[0] ** 2 + lags[1] ** 2) / (2 * space**2) - s) * (1 + s)

    model, dense = pair.case(x, noise, y)
    matrix, alpha = (
        kernel(x, x) + LONG(model.likelihood.noise.item()) * np.eye(len(x)),
        LONG(0) * y.numpy(),
    )
    for _ in range(4):
        residual = torch.tensor((y.numpy() - matrix @ alpha).astype(float))
        alpha += torch.cholesky_solve(residual[:, None], dense.factor)[:, 0].numpy()
    mean = torch.tensor((kernel(points, x) @ alpha).astype(float))
    return model, points, mean, dense.predict(points)[1].sqrt()


@pytest.mark.skipif(np.finfo(LONG).eps > 1e-17, reason="no extended precision")
@pytest.mark.parametrize("seed", range(12))
def test_the_dense_report_covers_the_error_beside_a_wild_reading(seed):
    model, points, mean, sd = with_outlier(seed)
    post = lc.condition(model, tol=0.5)
    error = float(((post.mean(points) - mean).abs() / sd).max())
    assert post.report.route == "direct" and error <= post.report.mean_error <= 30 * error


def two_bursts(apart):
    return torch.cat([6 * uniform(150, 1), apart + 6 * uniform(150, 1, seed=1)])


@pytest.mark.parametrize("apart", [1e6, 1e11, -1e13])
@pytest.mark.parametrize("kind", ["periodic", "cosine"])
def test_the_phase_is_kept_between_far_bursts(kind, apart, tmp_path):
    cycle = composed.periodic(0.7) if kind == "periodic" else composed.cosine(0.35)
    period = cycle.kernel.period_length.item() * (1 if kind == "periodic" else 2)
    rough, x = composed.matern(2.5, 1.5), two_bursts(apart)
    pair = composed.Pair(
        cycle.kernel + rough.kernel,
        lambda a, b: cycle.formula(a.fmod(period), b.fmod(period)) + rough.formula(a, b),
    )
    y = (2 * math.pi * x[:, 0].fmod(period) / period).sin() + 0.01 * normal(len(x))
    (model, exact), points = pair.case(x, 1e-4, y), x + 0.0625
    assert_meets(post := lc.condition(model), exact, points, 1e-3)
    post.save(tmp_path / "post.pt")
    assert_meets(lc.load(tmp_path / "post.pt"), exact, points, 1e-3)
    first = lc.condition(pair.case(x[:150], 1e-4, y[:150])[0])
    assert_meets(first.update(x[150:], y[150:]), exact, points, 1e-3)


def test_far_bursts_are_refused_by_routes_that_would_round_them():
    x = two_bursts(1e12)
    with pytest.raises(lc.ToleranceError, match="column 0 of x spans"):
        lc.condition(make_case(x, math.inf, 0.3, 1e-4, y=x[:, 0].sin())[0])
    model, exact = make_case(x, math.inf, 1e-9, 1e-4, y=x[:, 0].sin())  # No two points are near.
    assert_meets(lc.condition(model), exact, x, 1e-3)


@pytest.mark.parametrize("variance", [1e4, 1e8, 1e10])
def test_separable_labels_under_a_wide_prior(variance):
    x, points = uniform(700, 2), uniform(100, 2, seed=1)
    signs = (x.sum(1) - 1).sign()
    model = lc.LaplaceGP(x, signs > 0, "bernoulli", make_kernel(1.5, 0.3, variance), "zero")
    matrix, f = (kernel := oracle.matern(1.5, 0.3, variance))(x, x), 0 * signs
    for _ in range(300):  # Rasmussen and Williams's algorithm 3.1, which needs no floor.
        z = signs * f
        ratio = (-(z**2) / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
        root = (ratio * (ratio + z)).sqrt()[:, None]
        factor = torch.linalg.cholesky(torch.eye(700) + root * matrix * root.T)
        b = root**2 * f[:, None] + (signs * ratio)[:, None]
        alpha = b - root * torch.cholesky_solve(root * (matrix @ b), factor)
        f, previous = (matrix @ alpha)[:, 0], f
        if (f - previous).abs().max() < 1e-7 * variance**0.5:
            break
    cross = kernel(x, points)
    explained = torch.linalg.solve_triangular(factor, root * cross, upper=False).square().sum(0)
    sd, (mean, found) = (variance - explained).sqrt(), lc.condition(model).predict(points)
    assert ((mean - cross.T @ alpha[:, 0]).abs() / sd).max() <= 1e-3
    assert (found.sqrt() / sd - 1).abs().max() <= 1e-3


@pytest.mark.parametrize(("route", "count", "dim"), [("tiles", 1500, 2), ("state-space", 300, 1)])
@pytest.mark.parametrize("trend", [None, lambda x: x[..., -1:]])
def test_the_units_of_outputs_do_not_matter(route, count, dim, trend, tmp_path):
    x = composed.with_tasks(uniform(count, dim))
    sizes = 1e6 ** x[:, -1]
    outputs = composed.tasks(dim, (0.8, -0.6e6), (0.36, 0.64e12))
    columns = tuple(range(dim))
    pair = composed.matern(1.5, 0.1, columns) * outputs + composed.matern(0.5, 0.3, columns) * 0.1
    y, noise = sizes * targets(x, 0.01), 0.01 * sizes**2
    model, exact = pair.case(x, noise, y)
    if trend:
        model = lc.GPRegression(x, y, kernel=pair.kernel, noise=noise, trend=trend)
        exact = oracle.DenseKriging(pair.formula, x, y, noise, trend)
    points = composed.with_tasks(uniform(30, dim, seed=3))
    with forcing(route, dense=False):
        post = lc.condition(model)
        post.save(tmp_path / "post.pt")
        assert_meets(lc.load(tmp_path / "post.pt", trend=trend), exact, points, 1e-3)
    assert post.report.route == route
    assert_joint_meets(post, exact, points[:8], 1e-3)
    for found, (mean, variance) in [(post.loo(), oracle.leave_one_out(exact))]:
        assert ((found[0] - mean).abs() / variance.sqrt()).max() <= 1e-3
        assert ((found[1] / variance).sqrt() - 1).abs().max() <= 1e-3
    more = points[:2], y[:2], noise[:2]
    assert_meets(post.update(*more[:2], noise=more[2]), exact.with_more(*more), points, 1e-3)
    mean, variance = exact.predict(points)
    scores = (post.sample_paths(50, seed=0)(points) - mean) / variance.sqrt()
    assert all(0.8 < scores[:, task::2].square().mean() < 1.25 for task in range(2))


def test_a_joint_covariance_that_cannot_fit_is_refused_before_any_work():
    model, exact = make_case(uniform(20, 2), 1.5, 0.3, 0.01)
    post, points = lc.condition(model), uniform(100_000, 2)
    with mock.patch.object(Posterior, "evaluate_at_levels", side_effect=AssertionError):
        joint = post(points)
        for read in (lambda: joint.covariance_matrix), joint.rsample:
            with pytest.raises(MemoryError, match=r"holds one of [\d,]+ points"):
                read()
    assert max(exact.errors(points[:50], joint.mean[:50], joint.variance[:50])) <= 1e-3
