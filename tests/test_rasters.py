"""`fill_gaps` gives the dense posterior in the gaps, and leaves the rest as it was."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal


def heights():
    coords = {"y": 4e6 - 30.0 * np.arange(14), "x": 7e5 + 20.0 * np.arange(18) ** 1.1}
    raster = xr.DataArray(0.05 * normal(14, 18).numpy(), coords, name="z", attrs={"units": "m"})
    return raster.copy(data=raster + np.sin(raster.y / 90) * np.cos(raster.x / 150) + 300)


def with_gaps(raster):
    raster = raster.copy()
    raster[4:7, 5:9] = raster[:, -3:] = np.nan
    return raster


@pytest.mark.filterwarnings("error::gpytorch_lc.PerformanceWarning")
def test_gaps_get_the_dense_posterior():
    raster, kernel = with_gaps(heights()), make_kernel(1.5, [90, 150]).requires_grad_(False)
    filled, sd = lc.fill_gaps(raster, kernel=kernel, trend="constant", noise=0.01)
    x = torch.cartesian_prod(torch.tensor(raster.y.values), torch.tensor(raster.x.values))
    y, mean, spread = (torch.tensor(part.values).flatten() for part in (raster, filled, sd))
    gaps, prior = y.isnan(), oracle.matern(1.5, [90, 150])
    exact = oracle.DenseKriging(prior, x[~gaps], y[~gaps], 0.01, lambda x: x[:, :1] ** 0)
    assert max(exact.errors(x[gaps], mean[gaps], spread[gaps] ** 2 - 0.01)) < 1e-3
    assert torch.equal(mean[~gaps], y[~gaps]) and not spread[~gaps].any()
    xr.testing.assert_identical(filled.where(raster.notnull()), with_gaps(heights()))
    assert sd.coords.equals(raster.coords) and (sd.name, sd.attrs) == ("z_sd", {"units": "m"})


FORMS = {
    "one band, float32": lambda raster: raster.astype("f4").expand_dims(band=["red"]),
    "no coordinates": lambda raster: xr.DataArray(raster.values),
    "dates": lambda raster: raster.assign_coords(y=pd.date_range("2020", periods=14, tz="CET")),
    "lazy and transposed": lambda raster: raster.T.chunk(5),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_default_fit_recovers_what_was_hidden(form):
    truth, raster = FORMS[form](heights()), FORMS[form](with_gaps(heights()))
    filled, sd = lc.fill_gaps(raster)
    assert filled.dims == sd.dims == raster.dims and filled.dtype == sd.dtype == raster.dtype
    assert (abs(filled - truth) <= 4 * sd).all() and sd.max() < 0.6


def test_the_kernel_is_not_changed_and_a_whole_raster_needs_no_fit():
    kernel = make_kernel(1.5, 50.0)
    lc.fill_gaps(with_gaps(heights()), kernel=kernel)
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(50)
    filled, sd = lc.fill_gaps(heights())
    assert filled.identical(heights()) and not sd.any()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda raster: raster.values, TypeError, "DataArray"),
        (lambda raster: raster.to_dataset(), TypeError, "DataArray"),
        (lambda raster: raster * np.nan, ValueError, "Every cell"),
        (lambda raster: raster.fillna(np.inf), ValueError, "NaN alone"),
        (lambda raster: raster.expand_dims(band=["red", "nir"]), TypeError, "'band'.*in turn"),
    ],
)
def test_what_cannot_be_filled_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        lc.fill_gaps(change(with_gaps(heights())))
