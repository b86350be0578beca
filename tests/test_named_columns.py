"""Columns by name in kernels, queries and pictures, and times beside places."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lc as lc
from gpytorch_lc.kernels import GeneralMaternKernel, on_columns
from gpytorch_lc.sklearn import GPRegressor
from tests.helpers import oracle
from tests.helpers.problems import targets, uniform

X = uniform(40, 3)
Y, DAY = targets(X, 0.01), 86400
FRAME = pd.DataFrame({"east": X[:, 0], "north": X[:, 1]})
FRAME["when"] = pd.to_datetime((10 * DAY * X[:, 2]).round().numpy(), unit="s")
POINTS = torch.column_stack([X[:, :2], (10 * DAY * X[:, 2]).round()])


def named_kernel():
    space = on_columns(MaternKernel(0.5).double().initialize(lengthscale=0.5), ["north", "east"])
    time = GeneralMaternKernel(1.5, active_dims=["when"], lengthscale=pd.Timedelta(days=2))
    return ScaleKernel(space).double().initialize(outputscale=2.0) * time


def test_a_kernel_finds_its_columns_in_any_order():
    def formula(a, b):
        space = oracle.matern(0.5, 0.5, 2.0)(a[:, :2], b[:, :2])
        return space * oracle.matern(1.5, 2 * DAY)(a[:, 2:], b[:, 2:])

    exact, kernel = oracle.DensePosterior(formula, POINTS, Y, 0.01), named_kernel()
    for frame in FRAME, FRAME[["when", "east", "north"]]:
        post = lc.condition(lc.GPRegression(frame, Y, kernel=kernel, noise=0.01, mean="zero"))
        assert max(exact.errors(POINTS, *post.predict(FRAME))) < 1e-3
    fitted = GPRegressor(kernel=named_kernel(), fit_hyperparameters=False).fit(FRAME, Y.numpy())
    assert fitted.kernel_.kernels[0].active_dims.tolist() == [1, 0]
    for x, message in (POINTS, "has not met their names"), (FRAME[["east", "when"]], "'north'"):
        with pytest.raises(ValueError, match=message):
            lc.GPRegression(x, Y, kernel=named_kernel())


def test_a_query_may_have_further_columns():
    post = lc.condition(lc.GPRegression(FRAME, Y))
    more = FRAME.assign(name="a", height=np.nan)[["name", "when", "height", "north", "east"]]
    for query in more, more.to_xarray():
        assert torch.equal(post.mean(query), post.mean(FRAME))


def test_a_time_beside_the_sphere():
    points = lc.on_sphere(FRAME.east, FRAME.north, time=FRAME.when)
    assert torch.equal(points, torch.column_stack([lc.on_sphere(*X.T[:2]), POINTS[:, 2]]))
    assert lc.on_sphere(*X.T[:2], time=np.datetime64("1970-01-02"))[:, 3].unique().item() == DAY
    with pytest.raises(ValueError, match="one time"):
        lc.on_sphere(*X.T[:2], time=[1, 2])


def test_pictures_of_a_slice_and_of_a_variogram(scratch):
    post = lc.condition(model := lc.GPRegression(FRAME, Y))
    line = lc.plot.mean(post, at={"when": FRAME.when[3], 0: 0.5}, size=5).lines[0]
    points = [[0.5, north, float(POINTS[3, 2])] for north in line.get_xdata()]
    assert np.allclose(line.get_ydata(), post.mean(points)) and line.axes.get_xlabel() == "north"
    assert lc.plot.sd(post, at={"east": 0.5}, size=5).get_ylabel() == "when"
    drawn = lc.plot.variogram(model, bins=3).lines
    assert np.allclose(drawn[1].get_ydata(), lc.variogram(model, bins=3).empirical)


@pytest.mark.parametrize("name", ["ExactMarginalLogLikelihood", "LeaveOneOutPseudoLikelihood"])
def test_gpytorch_likelihoods_refuse_a_trend(name):
    model = lc.GPRegression(X, Y, trend="linear")
    with pytest.raises(ValueError, match="leave out the trend"):
        getattr(gpytorch.mlls, name)(model.likelihood, model)(model(X), Y)
