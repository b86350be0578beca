"""`GPRegressor` gives the dense posterior, and behaves as scikit-learn's estimators do."""

import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import gpytorch_lc as lc
from gpytorch_lc.errors import NumericalWarning
from gpytorch_lc.sklearn import GPRegressor
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, targets, uniform

POINTS, NEAR = uniform(60, 2), uniform(8, 2, seed=4)
QUERY = torch.cat([NEAR, NEAR[:2] + 1, 1e4 * NEAR[:1]])
X, Y, Q = POINTS.numpy(), targets(POINTS, 0.01).numpy(), QUERY.numpy()


def fixed(**options):
    options = {
        "kernel": make_kernel(1.5, 0.3),
        "noise": 0.01,
        "fit_hyperparameters": False,
    } | options
    return GPRegressor(**options)


def dense(noise=0.01):
    return oracle.DensePosterior(oracle.matern(1.5, 0.3), POINTS, torch.tensor(Y), noise, Y.mean())


def assert_matches(estimator, exact):
    (mean, sd), (again, covariance) = estimator.predict(Q, True), estimator.predict(Q, False, True)
    for each in (mean, again, estimator.predict(Q)):
        assert max(exact.errors(QUERY, torch.from_numpy(each), torch.from_numpy(sd) ** 2)) < 1e-3
    assert (abs(covariance - exact.joint(QUERY)[1].numpy()) < 2e-3 * np.outer(sd, sd)).all()


@estimator_checks.parametrize_with_checks([GPRegressor()])
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


def test_feature_names_are_checked_as_by_any_estimator():
    estimator_checks.check_dataframe_column_names_consistency("GPRegressor", fixed())


@pytest.mark.filterwarnings("error::gpytorch_lc.PerformanceWarning")
@pytest.mark.parametrize("noise", [0.01, 0.01 + 0.1 * X[:, 0]], ids=["one noise", "one each"])
def test_it_is_the_dense_posterior_near_and_far(noise):
    estimator = fixed(noise=noise).fit(X, Y)
    assert np.allclose(estimator.noise_, noise)
    for each in (estimator, pickle.loads(pickle.dumps(estimator)), clone(estimator).fit(X, Y)):
        assert_matches(each, dense(torch.as_tensor(noise)))


def test_the_fitted_attributes_describe_the_posterior():
    estimator = GPRegressor(trend="linear").fit(X, Y)
    scales = estimator.kernel_.base_kernel.lengthscale.detach()
    kernel = oracle.matern(1.5, scales, estimator.kernel_.outputscale.item())
    data = POINTS, torch.tensor(Y), estimator.noise_
    line = lambda x: torch.column_stack([x[:, 0] ** 0, x])  # noqa: E731
    assert_matches(estimator, oracle.DenseKriging(kernel, *data, line))
    assert 0.003 < estimator.noise_ < 0.03


def test_what_it_was_given_is_neither_changed_nor_kept():
    kernel, x, y = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()), X.copy(), Y.copy()
    before, estimator = copy.deepcopy(kernel.state_dict()), GPRegressor(kernel=kernel).fit(x, y)
    torch.testing.assert_close(kernel.state_dict(), before, rtol=0, atol=0)
    assert kernel.training and np.array_equal(y, Y)
    expected = estimator.predict(Q)
    x[:], y[:] = 0, 0
    assert np.array_equal(estimator.predict(Q), expected)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e12), (1e-12, 0), (1e9, -1e10)])
def test_the_units_of_y_do_not_matter(scale, offset):
    mean, sd = GPRegressor().fit(X, Y).predict(Q[:8], return_std=True)
    found, spread = GPRegressor().fit(X, scale * Y + offset).predict(Q[:8], return_std=True)
    assert (abs((found - offset) / scale - mean) < 0.05 * sd).all()
    assert np.allclose(spread / scale, sd, rtol=0.05)


@pytest.mark.parametrize("count", [1, 20])
def test_constant_targets_and_one_sample(count):
    estimator = GPRegressor().fit((10 * X[:count]).astype(int), np.full(count, 7))
    mean, sd = estimator.predict(Q, return_std=True)
    assert np.allclose(mean, 7) and np.isfinite(estimator.sample_y(Q)).all()
    assert sd[-1] > 0.1 if count == 1 else sd.max() < 1e-3


def test_only_a_fitted_noise_is_raised_and_never_silently(monkeypatch):
    def needs_noise(model, tol):
        if model.likelihood.noise.item() < 0.5:
            raise lc.ToleranceError("Raise the noise variance.")
        return lc.condition(model, tol=tol)

    fitted = GPRegressor().fit(X, Y).noise_
    monkeypatch.setattr("gpytorch_lc.sklearn.condition", needs_noise)
    with pytest.warns(NumericalWarning, match="100 times"):
        estimator = GPRegressor().fit(X, Y)
    assert estimator.noise_ == pytest.approx(100 * fitted)
    with pytest.raises(lc.ToleranceError):
        estimator.set_params(noise=0.01).fit(X, Y)
    with pytest.raises(NotFittedError):
        estimator.predict(Q)


def test_samples_have_the_dense_moments_and_follow_random_state():
    estimator, points = fixed().fit(X, Y), torch.cat([QUERY, QUERY[:3]])
    draws, (mean, covariance) = estimator.sample_y(points.numpy(), 20_000), dense().joint(points)
    sd = covariance.diagonal().sqrt().numpy()
    assert (abs(draws.mean(1) - mean.numpy()) < 0.04 * sd).all()
    assert (abs(np.cov(draws) - covariance.numpy()) < 0.05 * np.outer(sd, sd)).all()
    one = estimator.sample_y(Q)
    assert one.shape == (len(Q), 1)
    assert np.array_equal(one, estimator.sample_y(Q, random_state=np.random.RandomState(0)))
    assert not np.array_equal(one, estimator.sample_y(Q, random_state=1))


def test_times_are_seconds_at_any_resolution():
    times = pd.Timestamp("2024", tz="UTC") + pd.to_timedelta((1e6 * X[:, 0]).round(), "s")
    frame = pd.DataFrame({"time": times.as_unit("ns"), "depth": X[:, 1]})
    estimator = GPRegressor().fit(frame, Y)
    assert list(estimator.feature_names_in_) == list(estimator.posterior_.columns) == list(frame)
    assert estimator.score(frame.assign(time=times.tz_convert("CET").as_unit("s")), Y) > 0.95
    column = times.tz_localize(None).to_numpy()[:, None]
    estimator.fit(column.astype("M8[ns]"), Y)
    assert np.array_equal(estimator.predict(column.astype("M8[s]")), estimator.predict(column))


@pytest.mark.slow
def test_a_pipeline_in_parallel_cross_validation():
    pipeline = make_pipeline(StandardScaler(), GPRegressor(kernel=make_kernel(2.5, [1, 1])))
    scores = cross_val_score(pipeline, X, Y, cv=2, n_jobs=2, error_score="raise")
    assert scores.min() > 0.8
    assert np.allclose(scores, cross_val_score(pipeline, X, Y, cv=2), atol=1e-4)
    assert pipeline.fit(X, Y).predict(Q, return_std=True)[1].shape == (len(Q),)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kernel": RBF()}, TypeError, "pass a GPyTorch kernel"),
        ({"fit_hyperparameters": "no"}, TypeError, "True or False"),
        ({"noise": -1}, ValueError, "noise is negative"),
        ({"tol": 2}, ValueError, "below 1"),
        ({"trend": "cubic"}, ValueError, "'constant', 'linear'"),
    ],
)
def test_bad_options_name_their_remedy(options, error, message):
    with pytest.raises(error, match=message):
        GPRegressor(**options).fit(X, Y)
