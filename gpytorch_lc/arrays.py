"""Lists, NumPy arrays, tables and xarray objects as plain arrays of numbers."""

import datetime
from typing import Any

import numpy as np

from .columns import as_table, is_dataset
from .masks import as_masked, blanked, lists_masks
from .times import TIMES, array_seconds, seconds

_CONTAINERS = (list, tuple, np.ndarray)


def as_array(value: Any, times: bool) -> np.ndarray:
    """A writable array, in float64 unless it is float32 or complex. Missing entries become NaN.

    With `times`, dates and durations become seconds. Otherwise they are refused, as text is.
    """
    array = _numbers(value, times)
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    dtype = np.complex128 if array.dtype.kind == "c" else np.float32 if single else np.float64
    return np.require(array, dtype=dtype, requirements=["C", "W"])


def holds_times(value: Any) -> bool:
    if (table := as_table(value)) is not None:
        return any(holds_times(column) for _, column in table)
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        return True
    array = np.asarray(value)
    if array.dtype != object:
        return array.dtype.kind in "mM"
    kinds = _entry_types(value if isinstance(value, list | tuple) else array)
    return any(issubclass(kind, TIMES) for kind in kinds)


def _numbers(value: Any, times: bool) -> np.ndarray:
    if is_dataset(value):
        return np.stack([as_array(column, times) for column in _dataset_columns(value)], axis=-1)
    # As a whole, a table may lose its masks, or turn its times into ticks of their own resolution.
    if table := as_table(value):
        return _side_by_side([_numbers(column, times) for _, column in table])
    if (masked := as_masked(value)) is not None:
        value = blanked(masked)
    elif lists_masks(value):
        return np.array([as_array(entry, times) for entry in value])
    # Zoned dates would otherwise come as objects, one at a time. Their base type is in UTC.
    zoned = hasattr(value, "isna") and getattr(getattr(value, "dtype", None), "tz", None)
    array = np.asarray(value, dtype=value.dtype.base if zoned else None)
    if array.dtype.kind in "SUV" or value is None:
        raise TypeError(f"got {'None' if value is None else array.dtype}")
    if array.dtype.kind not in "mMO":
        return array
    if array.dtype == object and hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    if array.dtype == object and array.ndim == 1 and _entry_types(array[:1]) & {tuple, list}:
        return _numbers(array.tolist(), times)
    # NumPy casts the entries of a list to one type, which turns times and numbers into each other.
    entries = value if isinstance(value, list | tuple) else array
    for kind in _entry_types(entries):
        if issubclass(kind, (str, bytes, datetime.time, *(() if times else TIMES))):
            raise TypeError(f"got {kind.__name__}")
    if not holds_times(entries):
        return array
    if not times:
        raise TypeError(f"got {array.dtype}")
    if entries is not array:
        return np.array([_entry(entry) for entry in entries], dtype=np.float64)
    if array.dtype != object:
        return array_seconds(array)
    return np.array([_entry(entry) for entry in array.flat], dtype=np.float64).reshape(array.shape)


def _entry(entry: Any) -> Any:
    if isinstance(entry, TIMES):
        return seconds(entry)
    return _numbers(entry, True) if hasattr(entry, "__len__") else entry


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    if any(column.dtype == object for column in columns):
        columns = [column.astype(np.float64) for column in columns]
    return np.stack(columns, axis=-1)


def _dataset_columns(dataset: Any) -> list[Any]:
    """Each variable on the dimensions of them all, in the order in which those first appear."""
    variables = [array.variable for array in dataset.data_vars.values()]
    if not variables:
        raise ValueError(
            "a Dataset's columns are its data variables, and this has none; "
            "reset_coords() turns coordinates into them"
        )
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    return [variable.set_dims(sizes).transpose(*sizes) for variable in variables]


def _entry_types(value: Any) -> set[type]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return {value.dtype.type}
    entries = value.ravel() if isinstance(value, np.ndarray) else value
    kinds = set(map(type, entries))
    if any(issubclass(kind, _CONTAINERS) or hasattr(kind, "iloc") for kind in kinds):
        nested = (e for e in entries if isinstance(e, _CONTAINERS) or hasattr(e, "iloc"))
        kinds.update(*(_entry_types(np.asarray(e) if hasattr(e, "iloc") else e) for e in nested))
    return kinds
