"""Other libraries' tables are read by name, and their masks are never lost."""

import dask.array
import geopandas
import numpy as np
import pandas as pd
import pyarrow
import pytest
import shapely
import torch
import xarray as xr
from astropy import table, units
from astropy.utils.masked import Masked

import gpytorch_lc as lc
from gpytorch_lc.sklearn import GPRegressor
from tests.helpers.problems import targets, uniform

X = uniform(30, 2)
Y = targets(X, 0.01)
FRAME = pd.DataFrame(X.numpy(), columns=["x", "y"])
HIDDEN = np.arange(30) % 10 == 3
MARKED = np.where(HIDDEN, -9999, Y.numpy())

MASKED = {
    "numpy": lambda: np.ma.array(MARKED, mask=HIDDEN),
    "astropy": lambda: Masked(MARKED, mask=HIDDEN),
    "astropy with units": lambda: Masked(MARKED * units.m, mask=HIDDEN),
    "astropy column": lambda: table.MaskedColumn(MARKED, mask=HIDDEN),
    "astropy table": lambda: table.QTable({"y": Masked(MARKED, mask=HIDDEN)}),
    "list of rows": lambda: list(np.ma.array(MARKED, mask=HIDDEN)[:, None]),
    "list of entries": lambda: list(np.ma.array(MARKED, mask=HIDDEN)),
    "nested list": lambda: [[entry] for entry in Masked(MARKED, mask=HIDDEN)],
    "dask": lambda: dask.array.ma.masked_equal(dask.array.from_array(MARKED, 7), -9999),
    "fill value": lambda: xr.DataArray(MARKED, attrs={"missing_value": [-1e30, -9999]}),
    "torch": lambda: torch.masked.masked_tensor(torch.tensor(MARKED), torch.tensor(~HIDDEN)),
}


@pytest.mark.parametrize("kind", [*MASKED])
@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_masked_rows_are_refused_or_dropped(kind):
    y = MASKED[kind]()
    assert torch.equal(lc.GPRegression(X, y, drop_missing=True).train_targets, Y[~HIDDEN])
    fitted = GPRegressor(fit_hyperparameters=False).fit(X[:, :1].numpy(), Y.numpy())
    for call in (lc.GPRegression, GPRegressor().fit, fitted.score):
        with pytest.raises(ValueError, match="y has 3 missing"):
            call(X[:, :1].numpy(), y)
    with pytest.raises(ValueError, match="X has 3 missing"):
        fitted.predict(y)


def test_a_stream_keeps_its_masks():
    model = lc.GPRegression(X, Y, kernel=lc.kernels.AnisotropicKernel(torch.eye(2)))
    for x in X.numpy(), dask.array.from_array(X.numpy(), (7, 2)):
        with pytest.raises(ValueError, match="missing"):
            lc.condition(model, data=(x, MASKED["astropy"]()))


def points():
    return geopandas.GeoSeries.from_xy(FRAME.x, FRAME.y)


TABLES = {
    "arrow": lambda: pyarrow.table(FRAME[["y", "x"]]),
    "arrow batch": lambda: pyarrow.record_batch(FRAME[["y", "x"]]),
    "astropy": lambda: table.Table.from_pandas(FRAME[["y", "x"]]),
    "MultiIndex": lambda: pd.MultiIndex.from_frame(FRAME[["y", "x"]]),
    "unnamed MultiIndex": lambda: pd.MultiIndex.from_arrays(X.T.numpy()),
    "stacked": lambda: FRAME.assign(z=0.0).set_index(["y", "x"]).pipe(xr.Dataset).dim_0,
    "tuples": lambda: pd.Series(list(map(tuple, X.tolist()))),
    "Variable": lambda: xr.Variable(("point", "axis"), X.numpy()),
    "GeoSeries": points,
    "GeoDataFrame": lambda: geopandas.GeoDataFrame(geometry=points()),
    "list of points": lambda: list(points()),
}


@pytest.mark.parametrize("kind", [*TABLES])
def test_tables_are_read_as_coordinates_by_name(kind):
    post, given = lc.condition(lc.GPRegression(FRAME, Y)), TABLES[kind]()
    assert torch.equal(post.mean(given), post.mean(X))
    assert torch.allclose(lc.condition(lc.GPRegression(given, Y)).mean(FRAME), post.mean(X))


def test_geometries_beside_other_columns():
    days = pd.date_range("2020", periods=30)
    frame = geopandas.GeoDataFrame({"day": days}, geometry=points())
    frame.loc[3, "geometry"], frame.loc[5, "geometry"] = None, shapely.Point()
    post = lc.condition(model := lc.GPRegression(frame, Y, drop_missing=True))
    assert post.columns == ("day", "x", "y") and len(model.train_targets) == 28
    arrow = pyarrow.table(FRAME.assign(day=days))
    assert torch.allclose(post.mean(arrow)[6:], post.mean(frame[6:]))
    fitted = GPRegressor(fit_hyperparameters=False).fit(frame[6:], Y[6:].numpy())
    assert np.allclose(
        fitted.predict(arrow.select(["day", "x", "y"]))[6:], fitted.predict(frame[6:])
    )
    with pytest.raises(TypeError, match="Polygon.*centroid"):
        lc.GPRegression(points().buffer(0.1), Y)


MODELS = {
    "regression": lambda x, y, each, **o: lc.GPRegression(x, y, noise=each, **o),
    "clustered": lambda x, y, each, **o: lc.ClusteredGP(x, y, num_points=5, noise=each, **o),
    "laplace": lambda x, y, each, **o: lc.LaplaceGP(x, y, "poisson", exposure=each, **o),
}


@pytest.mark.parametrize("kind", [*MODELS])
def test_every_model_drops_a_row_with_anything_missing(kind):
    x = FRAME.assign(day=pd.date_range("2020", periods=30))
    y, each = np.arange(30.0), 1 + np.arange(30.0)
    y[1], x.loc[2, "x"], x.loc[3, "day"], each[4] = np.nan, np.nan, pd.NaT, np.nan
    model = MODELS[kind](x, y, each, drop_missing=True)
    assert sorted(model.train_targets.tolist()) == [0, *range(5, 30)]
    for start, name in enumerate(["y has 1", "x holds 2", "x holds 1", "has 1"], 1):
        with pytest.raises(ValueError, match=f"{name} .*missing.*drop_missing=True"):
            MODELS[kind](x[start:], y[start:], each[start:])


def test_a_transposed_x_is_refused_at_once():
    x = torch.zeros(1, 1, dtype=torch.float64).expand(20, 20_000)
    kernel = lc.kernels.GeneralMaternKernel(1.5)
    for call in (lambda: lc.GPRegression(x, Y[:20]), lambda: lc.kernel_operator(kernel, x)):
        with pytest.raises(ValueError, match="20,000 columns, over the limit of 10,000.*transpose"):
            call()
    with pytest.warns(lc.PerformanceWarning, match="transpose"):
        lc.GPRegression(x[:, :2000], Y[:20])
