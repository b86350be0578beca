"""Dates count in seconds since 1970 UTC, and durations in seconds, however they are held."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpytorch_lc as lc
from gpytorch_lc.inputs import as_tensor
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform

INSTANT, SECONDS = pd.Timestamp("2021-03-28 01:30:00.123", tz="UTC"), 1616895000.123
NAIVE, SPAN = INSTANT.tz_localize(None), pd.Timedelta(milliseconds=-1500)
TIMES = [
    *((NAIVE.to_numpy().astype(f"M8[{unit}]"), SECONDS) for unit in ("ms", "us", "ns")),
    *((INSTANT.tz_convert("Asia/Kolkata").as_unit(unit), SECONDS) for unit in ("ms", "ns")),
    (INSTANT.tz_convert("Europe/Berlin").to_pydatetime(), SECONDS),
    (NAIVE.to_pydatetime(), SECONDS),
    *((np.datetime64("1971", unit), 365 * 86400) for unit in ("Y", "M", "D", "h", "s", "ns")),
    (datetime.date(1969, 12, 31), -86400),
    (np.datetime64("1000-01-01", "s"), -30610224000),
    *((span, -1.5) for span in (SPAN, SPAN.to_pytimedelta(), SPAN.as_unit("ns").to_numpy())),
    (np.timedelta64(2, "W"), 14 * 86400),
]


@pytest.mark.parametrize(("time", "seconds"), TIMES, ids=str)
def test_an_instant_is_one_number_in_every_container(time, seconds):
    series = pd.Series([time])
    alone = [time], np.array([time]), series, pd.Index(series), series.astype("category")
    for value in (time, *alone, xr.DataArray(series), series.to_frame()):
        assert as_tensor(value, "x").flatten().tolist() == [seconds]
    frame = pd.DataFrame({"t": series, "a": np.float32([3])})
    for value in ([[time, 3]], frame, frame.to_numpy(), xr.Dataset(frame), [frame.iloc[0]]):
        assert as_tensor(value, "x").tolist() == [[seconds, 3]]
    assert as_tensor([np.array([time]), np.array([3])], "x").tolist() == [[seconds], [3]]


def test_a_unit_may_have_a_multiple():
    assert as_tensor(np.array([3], "M8[250ms]"), "x").tolist() == [0.75]


@pytest.mark.parametrize(
    "x",
    [
        pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
        pd.DataFrame({"t": pd.to_datetime(["2020-01-01", None, "2020-01-03"], utc=True), "a": 1}),
        np.array([0, "NaT", 2], dtype="m8[s]"),
        np.ma.array(np.arange(3).astype("M8[D]"), mask=[0, 1, 0]),
        [NAIVE, pd.NaT, NAIVE + SPAN],
        [NAIVE, None, NAIVE + SPAN],
    ],
)
def test_a_missing_time_is_refused_unless_its_row_is_dropped(x):
    with pytest.raises(ValueError, match="x holds 1 NaN.*NaT"):
        lc.GPRegression(x, [1, 2, 3])
    post = lc.condition(lc.GPRegression(x, [1, None, 3], drop_missing=True))
    with pytest.raises(ValueError, match="x holds 1 NaN.*NaT"):
        post.predict(x)


@pytest.mark.parametrize("x", [np.arange(2).astype("m8[M]"), [datetime.time(1), datetime.time(2)]])
def test_times_without_a_number_of_seconds_are_refused(x):
    with pytest.raises(TypeError, match="x must be"):
        lc.GPRegression(x, [1, 2])


def test_targets_and_variances_cannot_be_times():
    post, spans = lc.condition(lc.GPRegression([0, 1], [1, 2])), np.arange(2).astype("m8[s]")
    for call in (
        lambda: lc.GPRegression([0, 1], spans),
        lambda: lc.GPRegression([0, 1], [1, 2], noise=spans),
        lambda: post.update([0, 1], spans),
    ):
        with pytest.raises(TypeError, match="dates and text converted"):
            call()


def test_regions_and_resolutions_take_times():
    for span in (pd.Timedelta("1h"), np.timedelta64(3600 * 10**9, "ns"), np.timedelta64(1, "h")):
        assert lc.Ball(INSTANT, span).radius == 3600
    assert lc.Box([NAIVE, 0], [NAIVE - SPAN, 1]).upper.tolist() == [SECONDS + 1.5, 1]


def readings(count):
    unit = uniform(count, 2)
    seconds = (30 * 86400 * unit[:, 0]).round()
    times = INSTANT.floor("s") + pd.to_timedelta(seconds.numpy(), "s")
    frame = pd.DataFrame({"time": times, "depth": unit[:, 1].numpy()})
    return frame, torch.stack([seconds + int(SECONDS), unit[:, 1]], 1), targets(unit, 0.01)


def test_a_frame_with_dates_gives_the_dense_posterior():
    (frame, x, y), scales = readings(80), [5 * 86400.0, 0.3]
    model = lc.GPRegression(
        frame[:60], y[:60], kernel=make_kernel(1.5, scales), noise=0.01, mean="zero"
    )
    exact = oracle.DensePosterior(oracle.matern(1.5, scales), x[:60], y[:60], 0.01)
    query = frame[60:].assign(time=frame.time[60:].dt.tz_convert("America/Lima").dt.as_unit("s"))
    post = lc.condition(model, lc.Box(frame.min(), frame.max()))
    assert max(exact.errors(x[60:], *post.predict(query[["depth", "time"]]))) < 1e-3


@pytest.mark.parametrize("columns", [["time"], ["time", "depth"]])
def test_the_default_fit_needs_no_care_with_dates(columns):
    frame, x, _ = readings(200)
    truth = ((x[:, 0] - SECONDS) / 400_000).sin()
    post = lc.condition(lc.fit(lc.GPRegression(frame[columns], truth + 0.1 * normal(200))))
    mean, variance = post.predict(frame[columns])
    assert (mean - truth).square().mean().sqrt() < 0.05 and variance.max() < 0.01
