"""`cross_validate`, against dense conditioning on the other folds."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc import validation
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, targets, uniform
from tests.models.test_multitask import Joint, two_outputs

X = uniform(240, 2)
NOISE = 0.01 + 0.05 * uniform(240, seed=4)
Y = targets(X, NOISE)


def model_with(trend=None, x=X):
    options = {"trend": trend} if trend else {"mean": "zero"}
    return lc.GPRegression(x, Y, kernel=make_kernel(1.5, 0.3), noise=NOISE, **options)


def assert_is_dense(found, labels, trend=None):
    for label in labels.unique():
        own, kernel = labels == label, oracle.matern(1.5, 0.3)
        data = X[~own], Y[~own], NOISE[~own]
        exact = oracle.DensePosterior(kernel, *data)
        if trend:
            exact = oracle.DenseKriging(kernel, *data, lambda x: torch.cat([x[:, :1] ** 0, x], 1))
        assert max(exact.errors(X[own], found[0][own], found[1][own] - NOISE[own])) < 1e-2


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("by_inverse", [False, True])
def test_groups_are_left_out_in_turn(trend, by_inverse):
    labels = (7 * X[:, 0]).long()
    with mock.patch.object(validation, "_inverse_pays", return_value=by_inverse):
        found = lc.cross_validate(model_with(trend), [f"farm {k}" for k in labels.tolist()])
    assert_is_dense(found, labels, trend)


@pytest.mark.force("tiles", dense=False)
def test_blocks_on_tiles():
    with mock.patch.object(validation, "_inverse_pays", return_value=False):
        found = lc.cross_validate(model_with(), block=0.5, folds=4)
    assert_is_dense(found, ((X - X.amin(0)) / 0.5).long() @ torch.tensor([2, 1]))


def test_blocks_by_name_and_single_rows():
    model = model_with(x=pd.DataFrame(X.numpy(), columns=["east", "north"]))
    strips = ((X[:, 1] - X[:, 1].min()) / 0.25).long()
    for block in {"north": 0.25}, [np.inf, 0.25]:
        assert_is_dense(lc.cross_validate(model, block=block), strips)
    for found, left_out in zip(
        lc.cross_validate(model, folds=240), lc.condition(model).loo(), strict=True
    ):
        assert torch.allclose(found, left_out)


def test_joint_outputs_leave_together():
    x, y = two_outputs(30)
    y[0, 1], groups = np.nan, torch.arange(30) < 10
    mean = lc.cross_validate(Joint(x, y), groups)[0]
    expected = lc.condition(Joint(x[:10], y[:10]), lc.Box([0, 0], [1, 1])).mean(x[10:])
    assert torch.allclose(mean[19:], expected.flatten(), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "each of the model's 240 rows"),
        ({"groups": [None, 1] * 120}, "missing labels"),
        ({"groups": pd.array([pd.NA, "a"] * 120)}, "missing labels"),
        ({"groups": [0] * 240}, "one fold"),
        ({"block": 2.0}, "smaller block"),
        ({"block": -1.0}, "positive size"),
        ({"block": {"height": 1.0}}, "'height'"),
        ({"groups": [0, 1] * 120, "block": 0.1}, "one of them"),
    ],
)
def test_bad_splits_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lc.cross_validate(model_with(), **options)
