"""`fill_gaps` gives the dense posterior in the gaps, and leaves the rest as it was."""

import math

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


@pytest.fixture(scope="module")
def whole_numbers():
    """A raster with NaN in its gaps, and what fills it."""
    plain = with_gaps((20 * heights()).round())
    return plain, lc.fill_gaps(plain)


@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value", "nodata"])
@pytest.mark.parametrize(("dtype", "mark"), [("int16", -32768), ("uint16", 0), ("float32", -1e30)])
def test_a_fill_value_is_a_gap(attribute, dtype, mark, whole_numbers):
    plain, expected = whole_numbers
    marked = plain.fillna(mark).astype(dtype).assign_attrs({attribute: mark})
    filled, sd = lc.fill_gaps(marked)
    assert np.allclose(filled, expected[0]) and np.allclose(sd, expected[1], rtol=1e-5)
    assert attribute not in filled.attrs
    with pytest.raises(ValueError, match="y has 54 missing"):
        lc.GPRegression(np.arange(marked.size), marked.stack(cell=marked.dims))


def test_a_geotiff_comes_back_filled(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    whole = (20 * heights()).round().assign_coords(x=7e5 + 30.0 * np.arange(18))
    holed = with_gaps(whole).fillna(-32768).astype("int16").rio.write_crs(32633)
    holed.rio.write_nodata(-32768).rio.to_raster(tmp_path / "in.tif")
    with rioxarray.open_rasterio(tmp_path / "in.tif") as raster:
        filled, sd = lc.fill_gaps(raster)
    assert (abs(filled - whole) <= 4 * sd).all() and int((sd > 0).sum()) == 54
    filled.rio.to_raster(tmp_path / "out.tif")
    with rioxarray.open_rasterio(tmp_path / "out.tif") as again:
        assert np.array_equal(again, filled) and again.rio.crs == 32633


def test_old_packing_does_not_wrap_a_filled_summit(tmp_path):
    axis = np.linspace(-1, 1, 21)
    hill = xr.DataArray(280 + 15 * np.exp(-2 * (axis[:, None] ** 2 + axis**2)), name="t")
    cut = hill.where(hill < 293).assign_attrs(valid_range=np.int16([-32000, 32000]))
    low, high = float(cut.min()), float(cut.max())
    packing = {"scale_factor": (high - low) / 64000, "add_offset": (high + low) / 2}
    cut.encoding = {"dtype": "int16", "_FillValue": -32768, **packing}
    cut.to_netcdf(tmp_path / "in.nc")
    filled, _ = lc.fill_gaps(xr.load_dataarray(tmp_path / "in.nc"))
    filled.to_netcdf(tmp_path / "out.nc")
    assert filled.max() > 294.5 and "valid_range" not in filled.attrs
    assert np.array_equal(xr.load_dataarray(tmp_path / "out.nc"), filled)


def on_longitudes(east, name="x", units="degrees_east"):
    """A gap by the 180th meridian."""
    east, north = np.asarray(east, float), np.arange(-20.0, 20, 4)
    noise = 0.02 * normal(len(north), 360).numpy()[:, east.astype(int) % 360]
    truth = np.cos(north[:, None] / 15) * np.sin(np.radians(9 * east + 40)) + noise
    hidden = (abs(east % 360 - 182) < 9) & (abs(north[:, None]) < 15)
    coords = {"y": north, name: (name, east, {"units": units} if units else {})}
    return xr.DataArray(np.where(hidden, np.nan, truth), coords, ("y", name))


def assert_same_places(first, second):
    for a, b in zip(lc.fill_gaps(first), lc.fill_gaps(second), strict=True):
        a, b = (r.assign_coords({r.dims[1]: r[r.dims[1]] % 360}) for r in (a, b))
        assert np.allclose(
            a, b.drop_duplicates(b.dims[1]).sel({b.dims[1]: a[a.dims[1]].values}), atol=2e-3
        )


@pytest.mark.parametrize(
    ("east", "options"),
    [
        (np.r_[160:180, -180:-160], {}),
        (np.r_[-180:-160, 160:180], {"units": "degreesE"}),
        (np.r_[-161:-181:-1, 179:159:-1], {"name": "lon", "units": None}),
    ],
)
def test_longitudes_have_no_seam(east, options):
    assert_same_places(on_longitudes(np.r_[160:200], units="m"), on_longitudes(east, **options))


@pytest.mark.parametrize("east", [np.r_[-180:180:4], np.r_[-180:181:4]])
def test_a_whole_globe_has_no_seam(east):
    assert_same_places(on_longitudes(np.r_[0:360:4]), on_longitudes(east))


def test_a_globe_with_a_gap_on_every_meridian_is_filled_from_both_sides_of_its_cut():
    raster = on_longitudes(np.r_[0:360:4]).fillna(0)
    raster[4] = np.nan
    sd = lc.fill_gaps(raster, kernel=make_kernel(1.5, 20.0).requires_grad_(False), noise=0.01)[1]
    assert np.ptp(sd[4].values) < 2e-3 * sd.max()


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_a_model_calendar(calendar):
    days = xr.date_range("2000-02-20", periods=14, calendar=calendar, use_cftime=True)
    raster = with_gaps(heights())
    found = lc.fill_gaps(raster.assign_coords(y=days))
    expected = lc.fill_gaps(raster.assign_coords(y=86400.0 * np.arange(14)))
    assert all(np.allclose(a, b, atol=1e-4) for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize("nu", [0.5, math.inf])
@pytest.mark.slow
def test_the_kernel_is_chosen_on_hidden_cells(nu, tmp_path):
    x = torch.cartesian_prod(*2 * [torch.arange(30.0).double()])
    factor = oracle.DensePosterior(oracle.matern(nu, 6.0), x, x[:, 0], 1e-5).factor
    raster = xr.DataArray((factor @ normal(900)).reshape(30, 30).numpy(), name="z")
    raster[4:12, 5:13] = np.nan
    lc.fill_gaps(raster)[0].to_netcdf(tmp_path / "filled.nc")
    attrs = xr.load_dataarray(tmp_path / "filled.nc").attrs
    tried = attrs["validation_kernels"].split(", ")
    assert attrs["kernel"] == tried[np.argmin(attrs["validation_rmse"])]
    assert (attrs["kernel"] == "Matern 5/2") == (nu == math.inf) and len(tried) > 1
