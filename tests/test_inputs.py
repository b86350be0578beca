"""Inputs as users have them give the clean input's result."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.entry_points import ENTRY_POINTS, assert_same, clean_result, run
from tests.helpers.forcing import forcing
from tests.helpers.problems import assert_meets, make_case, make_kernel, normal, targets, uniform


def read_only(values):
    array = values.numpy().copy()
    array.flags.writeable = False
    return array


def labelled(values):
    index = np.random.default_rng(0).permutation(len(values))
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values.numpy(), index=index)


FORMS = {
    "read-only": read_only,
    "reversed": lambda values: np.flip(np.flip(values.numpy()).copy()),
    "big-endian columns": lambda values: np.asfortranarray(values.numpy().astype(">f8")),
    "masked": lambda values: np.ma.masked_invalid(values.numpy()),
    "shuffled index": labelled,
    "nullable": lambda values: labelled(values).convert_dtypes(),
    "list": lambda values: values.tolist(),
    "integer": lambda values: values.long(),
    "float32": lambda values: values.float(),
}
UNITS = {
    "UTM metres and micro": {"offset": 4_200_000.125, "unit": 1e-6, "form": FORMS["list"]},
    "epoch seconds and mega": {"offset": 1_700_000_001.0, "unit": 1e6},
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.slow
def test_containers_and_dtypes(name, form):
    found, tol = run(name, form=FORMS[form]), 1e-5 if form == "float32" else 1e-9
    assert_same(found, clean_result(name), tol)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_offsets_and_units(name, units):
    assert_same(run(name, **UNITS[units]), clean_result(name), 1e-2 if name == "fitting" else 1e-5)


@pytest.mark.parametrize(("nu", "count"), [(math.inf, 600), (1.5, 200), (0.5, 3200)])
@pytest.mark.slow
def test_flat_points_and_a_column_of_targets(nu, count):
    x, queries, kernel = uniform(count, 1), 0.4 + 0.01 * uniform(9, 1), make_kernel(nu, 0.1)
    y = targets(x, 0.01)

    def results(x, y, queries):
        post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01), lc.Box(0.3, 0.5))
        clustered = lc.ClusteredGP(x, y, 0.02, kernel=kernel, noise=0.01).eval()
        return (
            *post.update(queries, y[:9]).predict(queries),
            post(queries).mean,
            clustered(queries).mean,
            lc.kernel_operator(kernel, queries, x).to_dense(),
            lc.select(kernel, x, queries, 5, noise=0.01),
            lc.sparse_cholesky(kernel, x[:100], noise=0.01).logdet(),
            lc.PointSet(queries).upper,
        )

    assert_same(results(x[:, 0], y[:, None], queries[:, 0]), results(x, y, queries), 1e-9)


def test_answers_come_in_the_dtype_of_the_query():
    post = lc.condition(lc.GPRegression([0, 1, 2], [1, 0, 1]))
    single = np.array([0.5], dtype=np.float32)
    assert post.predict(single)[1].dtype == post(single).variance.dtype == torch.float32
    assert post.predict([0.5])[0].dtype == post.predict([1])[0].dtype == torch.float64


def test_the_model_itself_takes_any_form():
    model = lc.GPRegression([0, 1, 2], [1, 0, 1]).eval()
    expected = lc.condition(model).predict([0.5, 2])[0]
    for queries in ([0.5, 2], pd.Series([0.5, 2]), torch.tensor([[0.5], [2]])):
        assert torch.allclose(model(queries).mean, expected)


def test_a_snapshot_outlives_changes_to_the_arrays():
    x, y = uniform(50, 2).numpy(), normal(50).numpy()
    post, queries = lc.condition(lc.GPRegression(x, y)), uniform(5, 2, seed=2)
    before = post.predict(queries)
    x[:], y[:] = 0, 0
    assert_same(post.predict(queries), before, 0)


GAPS = {
    "nan": [1.0, math.nan, 3.0, math.nan, 2.0],
    "none": [1, None, 3, None, 2],
    "masked": np.ma.masked_equal([1, -999, 3, -999, 2], -999),
    "nullable": pd.Series([1, pd.NA, 3, pd.NA, 2], dtype="Int64"),
    "object column": pd.DataFrame({"y": [1, pd.NA, 3, pd.NA, 2]}),
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("make", [lc.GPRegression, lambda *a, **k: lc.ClusteredGP(*a, 0.5, **k)])
def test_missing_targets_are_counted_or_dropped(make, gaps):
    x, noise = [0, 1, 2, math.nan, 4], [0.1, math.nan, 0.3, 0.4, 0.5]
    with pytest.raises(ValueError, match="y has 2 missing.*drop_missing=True"):
        make(x, GAPS[gaps])
    model = make(x, GAPS[gaps], noise=noise, drop_missing=True)
    assert model.train_inputs[0].tolist() == [[0], [2], [4]]
    assert model.train_targets.tolist() == [1, 3, 2]
    assert model.likelihood.noise.tolist() == [0.1, 0.3, 0.5]


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (pd.period_range("2020-01", periods=3, freq="M"), TypeError, "x must be.*Period"),
        (pd.DataFrame({"a": [1, 2, 3], "b": list("abc")}), TypeError, "x must be.*text"),
        ([[1, 2], [3], [4, 5]], TypeError, "x must be a rectangular"),
        ([1j, 2, 3], TypeError, "x is complex"),
        (np.ma.masked_equal([1, 2, 3], 2), ValueError, "x holds 1 NaN"),
        ([1, 2], ValueError, r"y has shape \(3,\)"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(x, error, message):
    with pytest.raises(error, match=message):
        lc.GPRegression(x, [1, 2, 3])


def great_circle_chords(lon, lat, radius):
    """By the haversine formula."""
    lon, lat = lon.deg2rad(), lat.deg2rad()
    across = lat.cos()[:, None] * lat.cos() * ((lon[:, None] - lon) / 2).sin() ** 2
    return 2 * radius * (((lat[:, None] - lat) / 2).sin() ** 2 + across).sqrt()


def test_distances_on_the_sphere_are_chords():
    lon, lat = 720 * uniform(40) - 360, 180 * uniform(40, seed=1) - 90
    points = lc.on_sphere(labelled(lon), lat.tolist())
    expected = great_circle_chords(lon, lat, 6371)
    assert torch.allclose(oracle.distances(points, points), expected, atol=1e-8)
    assert lc.on_sphere(lon, lat[:7, None], radius=1).shape == (7, 40, 3)
    with pytest.raises(ValueError, match="longitude first"):
        lc.on_sphere(48.0, 120.0)
    with pytest.raises(ValueError, match="lon has shape"):
        lc.on_sphere(lon, lat[:7])


@pytest.mark.parametrize("count", [300, 3300])
def test_the_globe_has_no_seam(count):
    lon, lat = 360 * uniform(count) - 180, (2 * uniform(count, seed=1) - 1).asin().rad2deg()
    x = lc.on_sphere(lon, lat)
    model, exact = make_case(x, 1.5, 1500.0, 0.01, y=targets(x / 6371, 0.01))
    with forcing(*["tiles"] * (count > 3000)):  # The Earth's inside counts as a gap.
        post = lc.condition(model)
    queries = lc.on_sphere([180, -180, 179.9, -179.9, 0, 135, 20], [10, 10, 10, 10, 90, 90, -90])
    assert_meets(post, exact, queries, 1e-3)
    assert post.report.route == ("direct" if count < 3000 else "tiles")
    assert count < 3000 or post.report.tiles > 1
    for values in post.predict(queries):
        assert torch.allclose(values[[0, 4]], values[[1, 5]], atol=1e-3 * float(values.abs().max()))
