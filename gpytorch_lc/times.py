"""Dates as seconds since 1970 UTC and durations as seconds, in float64. NaT becomes NaN."""

import datetime
from typing import Any

import numpy as np

DURATIONS = (np.timedelta64, datetime.timedelta)
TIMES = (np.datetime64, datetime.date, *DURATIONS)
_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12, "fs": 10**15, "as": 10**18}


def array_seconds(times: np.ndarray) -> np.ndarray:
    """For datetime64 or timedelta64. An instant gives the same number at every resolution."""
    kind, unit, missing = times.dtype.kind, np.datetime_data(times.dtype)[0], np.isnat(times)
    if kind == "m" and unit in ("Y", "M", "generic") and not missing.all():
        raise TypeError(f"{times.dtype} has no fixed length in seconds")
    ticks = times.astype(f"{kind}8[{unit if unit in _PER_SECOND else 's'}]").astype(np.int64)
    # Whole seconds are split off first, since float64 would round a count of nanoseconds.
    per_second = _PER_SECOND.get(unit, 1)
    rest = np.fmod(ticks, per_second)
    return np.where(missing, np.nan, (ticks - rest) // per_second + rest / per_second)


def seconds(time: Any) -> float:
    """For one of `TIMES`, which include pandas' own. A date without a time zone is in UTC."""
    if hasattr(time, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        time = time.to_numpy()
    elif isinstance(time, datetime.datetime) and (offset := time.utcoffset()) is not None:
        time = np.datetime64(time.replace(tzinfo=None)) - np.timedelta64(offset)
    elif isinstance(time, datetime.date):
        time = np.datetime64(time)
    elif isinstance(time, datetime.timedelta):
        time = np.timedelta64(time)
    return float(array_seconds(np.asarray(time)))
