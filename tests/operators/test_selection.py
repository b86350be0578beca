import math

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.operators import predict_selected
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform

KERNEL, EXACT = make_kernel(1.5, 0.4, 2.0), oracle.matern(1.5, 0.4, 2.0)
UPDATES = pytest.mark.parametrize("update", ["cholesky", "precision"])


def brute_force(x, targets, k, noise):
    def spread(rows):
        posterior = oracle.DensePosterior(EXACT, x[rows], x[rows, 0], noise[rows])
        return float(posterior.joint(targets)[1].logdet())

    chosen = []
    for _ in range(k):
        left = [row for row in range(len(x)) if row not in chosen]
        chosen.append(min(left, key=lambda row: spread([*chosen, row])))
    return chosen


@UPDATES
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_each_step_is_the_best_one(update, count, noise):
    x, targets, noise = uniform(50, 2), uniform(count, 2, seed=1), noise * uniform(50, seed=2)
    chosen = lc.select(KERNEL, x, targets, 10, noise=noise, update=update)
    assert chosen.tolist() == brute_force(x, targets, 10, noise)


@UPDATES
@pytest.mark.parametrize("nu", [0.5, math.inf])
def test_repeats_are_passed_over(update, nu):
    x, kernel = uniform(60, 2).repeat(5, 1), make_kernel(nu, 2.0)
    for targets in ([0.5, 0.5], x[:2].repeat(2, 1)):
        chosen = lc.select(kernel, x, targets, 70, update=update)
        assert len(set(chosen.tolist())) == 70
        assert len(set((chosen[:60] % 60).tolist())) == 60


def test_noisy_repeats_are_worth_taking():
    assert lc.select(KERNEL, [0.0, 3.0, 0.0], 0.0, 2, noise=1.0).tolist() == [0, 2]


def test_prediction_is_the_posterior_given_the_chosen_rows():
    x, y, targets = uniform(200, 2), normal(200), uniform(3, 2, seed=1)
    for k in (15, 200):
        rows = lc.select(KERNEL, x, targets, k, noise=0.1)
        expected = oracle.DensePosterior(EXACT, x[rows], y[rows], 0.1).joint(targets)
        torch.testing.assert_close(predict_selected(KERNEL, x, y, targets, k, noise=0.1), expected)


def test_selection_predicts_better_than_nearest_neighbours_among_repeats():
    x, target = uniform(100, 2).repeat(6, 1), uniform(1, 2, seed=1)
    nearest = x[oracle.distances(x, target)[:, 0].argsort()[:12]]
    baseline = oracle.DensePosterior(EXACT, nearest, nearest[:, 0], 1e-8).predict(target)[1]
    assert predict_selected(KERNEL, x, x[:, 0], target, 12, noise=1e-8)[1] < 0.7 * baseline


def test_input_forms():
    x = np.arange(20) + 5_000_000
    assert lc.select(make_kernel(0.5, 3.0), x, [5_000_007.4], 2).tolist() == [7, 8]
    assert lc.select(KERNEL, x, [0.0], 0).shape == (0,)
    mean, covariance = predict_selected(KERNEL, [0, 1], [1, 2], np.float32([0, 1]), 2)
    assert mean.dtype == covariance.dtype == torch.float32
    torch.testing.assert_close(mean, torch.tensor([1, 2], dtype=torch.float32))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 11}, "k is 11"),
        ({"targets": uniform(2, 3)}, "targets has shape"),
        ({"targets": [math.nan, 0]}, "targets holds"),
        ({"noise": -1}, "noise"),
        ({"update": "qr"}, "update"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        lc.select(KERNEL, uniform(10, 2), **{"targets": uniform(1, 2), "k": 3, **change})
