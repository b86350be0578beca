"""`variogram`, against GSTools and the model's formula."""

import math

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import composed, oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform


@pytest.mark.parametrize("direction", [None, 30, [0, 1]])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_is_that_of_gstools_for_the_residuals(direction):
    gstools = pytest.importorskip("gstools")
    x = uniform(300, 3)
    y, kernel = targets(x, 0.01), (composed.matern(1.5, 0.3, (0, 1)) * 2.0).kernel
    model = lc.GPRegression(x, y, kernel=kernel, noise=0.1, trend="linear")
    found = lc.variogram(model, bins=8, max_distance=0.6, direction=direction)
    columns = np.column_stack([np.ones(300), x])
    residual = y.numpy() - columns @ np.linalg.lstsq(columns, y.numpy())[0]
    options = {"angles": math.radians(30)} if direction == 30 else {"direction": direction}
    _, empirical, pairs = gstools.vario_estimate(
        x[:, :2].T.numpy(), residual, np.linspace(0, 0.6, 9), return_counts=True, **options
    )
    assert np.allclose(found.empirical, empirical) and found.pairs.tolist() == pairs.tolist()
    assert torch.allclose(found.fitted, 2.1 - 2 * oracle.profile(1.5, found.distance / 0.3))


def test_the_model_follows_the_direction_and_empty_bins_are_nan():
    x = torch.cartesian_prod(*2 * [torch.arange(10.0).double()])
    model = lc.GPRegression(x, normal(100), kernel=make_kernel(0.5, [1.0, 5.0]), noise=0.0)
    for direction, scale in (0, 1.0), (90, 5.0):
        found = lc.variogram(model, bins=[0, 0.5, 1.2], direction=direction)
        assert found.pairs.tolist() == [0, 90] and found.empirical[0].isnan()
        assert found.fitted[1].item() == pytest.approx(1 - math.exp(-1 / scale))


def test_many_points_take_a_sample_of_the_pairs():
    x = uniform(20_000, 2)
    found = lc.variogram(lc.GPRegression(x, x[:, 0] + 0.1 * normal(20_000)), max_distance=0.3)
    assert 2e6 < found.pairs.sum() < 8e6
    assert torch.allclose(found.empirical, 0.01 + found.distance**2 / 4, rtol=0.05)


def test_bad_input_is_refused():
    x = composed.with_tasks(uniform(20, 2))
    model = lc.GPRegression(x, x[:, 0])
    for options, message in ({"direction": 30}, "3 columns"), ({"bins": [2, 1]}, "rising"):
        with pytest.raises(ValueError, match=message):
            lc.variogram(model, **options)
    with pytest.raises(ValueError, match="one output"):
        lc.variogram(lc.GPRegression(x, x[:, 0], kernel=composed.tasks(2).kernel))
