"""Dates as seconds since 1970 UTC and durations as seconds, in float64. NaT becomes NaN."""

import datetime
from abc import ABC
from typing import Any

import numpy as np


class CalendarDate(ABC):  # noqa: B024
    """A `cftime` date, as climate models' calendars need. It is known without importing that."""

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        return any(base.__module__.startswith("cftime.") for base in kind.__mro__)


DURATIONS = (np.timedelta64, datetime.timedelta)
TIMES = (np.datetime64, datetime.date, CalendarDate, *DURATIONS)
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
    if hasattr(time, "calendar"):  # From 1970 in its own calendar.
        epoch = time.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return (time - epoch).total_seconds()
    if hasattr(time, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        time = time.to_numpy()
    elif isinstance(time, datetime.datetime) and (offset := time.utcoffset()) is not None:
        time = np.datetime64(time.replace(tzinfo=None)) - np.timedelta64(offset)
    elif isinstance(time, datetime.date):
        time = np.datetime64(time)
    elif isinstance(time, datetime.timedelta):
        time = np.timedelta64(time)
    return float(array_seconds(np.asarray(time)))
