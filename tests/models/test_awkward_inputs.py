import datetime
import math

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel
from gpytorch_lc.inputs import as_numbers
from gpytorch_lc.numerics.geometry import ordering
from tests.helpers.problems import make_kernel
from tests.models.written import Written, X, Y

TAKE_POINTS = {
    "GPRegression": lambda x: lc.GPRegression(x, Y),
    "ClusteredGP": lambda x: lc.ClusteredGP(x, Y, num_points=10),
    "condition": lambda x: lc.condition(Written(x=x)),
    "stream": lambda x: lc.condition(Written(), data=(x, Y)),
    "fit": lambda x: lc.fit(Written(x=x)),
    "predict": lambda x: lc.condition(Written()).predict(x),
    "update": lambda x: lc.condition(Written()).update(x, Y),
    "posterior": lambda x: CompressedModel(Written()).posterior(x),
    "sample_paths": lambda x: lc.condition(Written()).sample_paths(seed=0)(x),
    "clustered query": lambda x: lc.ClusteredGP(X, Y, 0.2).eval()(x),
    "sparse_cholesky": lambda x: lc.sparse_cholesky(make_kernel(1.5, 0.3), x, noise=0.1),
    "maximin_order": ordering.maximin_order,
    "leveled_order": ordering.leveled_order,
    "earlier_neighbors": lambda x: ordering.earlier_neighbors(x, 3),
}


@pytest.mark.parametrize("name", TAKE_POINTS)
def test_points_whose_squared_distances_overflow_are_refused(name):
    one_wild = X.clone()
    one_wild[7, 1] = -1e300
    for x in (X * 1e160, one_wild):
        with pytest.raises(ValueError, match="squared distances overflow"):
            TAKE_POINTS[name](x)


def test_a_lengthscale_that_overflows_them_is_refused():
    with pytest.raises(ValueError, match=r"lengthscales.*overflow"):
        lc.condition(Written(kernel=make_kernel(1.5, 1e-60), x=X * 1e100))


def test_the_largest_points_are_ordered_as_small_ones_are():
    scale = 2.0 ** math.floor(math.log2(1e150))
    assert torch.equal(ordering.maximin_order(X * scale)[0], ordering.maximin_order(X)[0])


@pytest.mark.parametrize(
    "time",
    [
        np.datetime64("2020-01-01T00:00:00.000001"),
        np.datetime64(5, "ns"),
        np.timedelta64(3, "ns"),
        np.array(np.datetime64(5, "ns")),
        datetime.datetime(2020, 1, 1),
        datetime.date(2020, 1, 1),
        datetime.timedelta(days=1),
        pd.Timestamp("2020-01-01", tz="UTC"),
        pd.Timedelta(1, "s"),
    ],
)
def test_times_among_targets_are_refused(time):
    rows = [[time, 0.5], [time, 1.5]]
    for value in (rows, [[time, 1]], [[time, None]], np.array(rows, object), pd.DataFrame(rows)):
        with pytest.raises(TypeError, match="dates and text converted"):
            as_numbers(value, "y")


@pytest.mark.parametrize("dtype", ["datetime64[ns]", "timedelta64[ns]"])
def test_masked_times_and_rows_that_are_arrays_of_times_are_no_targets(dtype):
    times = np.arange(2).astype(dtype)
    for value in (np.ma.array(times, mask=[0, 1]), [times, np.array([0.5, 1.5])]):
        with pytest.raises(TypeError, match="dates and text converted"):
            as_numbers(value, "y")
