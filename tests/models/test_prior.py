import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.models.prior import read_prior
from gpytorch_lc.models.snapshot import take_snapshot
from gpytorch_lc.numerics.priors.covariance import General, Stationary
from tests.models.written import QUERY, X, assert_matches, stock, through


@pytest.mark.parametrize("warp", [lambda x: x, torch.log])
def test_reading_a_model_calls_it_only_at_its_data(warp):
    seen = []
    take_snapshot(through(lambda x: seen.append(x.detach().reshape(-1, 2)) or warp(x)))
    assert (torch.cat(seen)[:, None] == X).all(-1).any(-1).all()


def assign(x):
    x = x.clone()
    x[x > 1] = 1
    return x


def through_data(x):
    x = x.clone()
    x.data.clamp_(0, 1)
    return x


ALTERED_OUTSIDE = {
    "clamp": lambda x: x.clamp(0, 1),
    "far clamp": lambda x: x.clamp(-100, 100),
    "in place": lambda x: x.clone().clamp_(0, 1),
    "assignment": assign,
    "data": through_data,
    "where": lambda x: torch.where(x > 1, 2 - x, x),
    "abs": torch.abs,
    "wrap": lambda x: x % 1,
    "numpy": lambda x: torch.from_numpy(np.clip(x.detach().numpy(), 0, 1)),
    "branch": lambda x: x.clamp(max=1) if x.max() > 1 else x,
}


@pytest.mark.parametrize("name", ALTERED_OUTSIDE)
def test_a_change_that_spares_the_data_is_noticed(name):
    model = through(ALTERED_OUTSIDE[name])
    far = torch.cat([3 * QUERY - 1, 500 + QUERY])
    covariance = read_prior(model, X).covariance
    assert isinstance(covariance, General)
    torch.testing.assert_close(covariance(far, far), model.forward(far).covariance_matrix)


def test_a_clamp_holds_outside_the_data():
    model, query = through(ALTERED_OUTSIDE["clamp"]), 2 * QUERY - 0.5
    assert_matches(lc.condition(model, lc.Box([-0.5] * 2, [1.5] * 2)), stock(model, query), query)


def guarded(x):
    assert not x.isnan().any()
    return x


@pytest.mark.parametrize(
    "warp", [torch.clone, guarded, lambda x: x.double().reshape(-1, 2)[..., :2].contiguous()]
)
def test_a_copy_keeps_the_structure(warp):
    model = through(warp)
    with torch.inference_mode():
        mean, covariance = read_prior(model, X)
    assert isinstance(covariance, Stationary) and mean.function is None
