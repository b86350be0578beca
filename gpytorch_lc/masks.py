"""Missing entries that are marked by a mask or a fill value, which `np.asarray` would lose."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

# The attributes in which NetCDF, CF and GDAL name the values that stand for no data.
FILL_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")


def as_masked(value: Any) -> np.ma.MaskedArray | None:
    """For those of NumPy, astropy, torch, Dask and netCDF4, and for xarray's fill values."""
    if isinstance(value, np.ma.MaskedArray):
        return value
    if hasattr(type(value), "unmasked"):
        return np.ma.array(np.asarray(value.unmasked), mask=value.mask)
    if hasattr(type(value), "get_mask"):  # torch's marks what is present.
        return np.ma.array(value.get_data().detach().cpu(), mask=~value.get_mask().cpu())
    if isinstance(getattr(value, "_meta", None), np.ma.MaskedArray):
        return np.ma.asarray(value.compute())
    if hasattr(type(value), "set_auto_mask"):
        return np.ma.asarray(value[...])
    fills = list(_fill_values(value)) if hasattr(type(value), "isel") else []
    if not fills or value.dtype.kind not in "iuf":
        return None
    array = np.asarray(value)
    with np.errstate(over="ignore"):  # An attribute may have more digits than the data.
        marks = np.array(fills).astype(array.dtype if array.dtype.kind == "f" else np.float64)
    return np.ma.array(array, mask=np.isin(array, marks))


def _fill_values(array: Any) -> Iterator[float]:
    for name in FILL_ATTRIBUTES:
        for mark in np.ravel(array.attrs.get(name, ())):
            try:
                yield float(mark)
            except (TypeError, ValueError):
                continue


def lists_masks(value: Any) -> bool:
    """Whether it is a list, however nested, of which an entry may have a mask."""
    boxed = isinstance(value, np.ndarray) and value.dtype == object
    level = list(value.flat) if boxed else value if isinstance(value, list | tuple) else []
    while level:
        kinds = set(map(type, level))
        if any(hasattr(kind, name) for kind in kinds for name in ("filled", "isel")):
            return True
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
        level = list(chain.from_iterable(e for e in level if isinstance(e, list | tuple)))
    return False


def blanked(masked: np.ma.MaskedArray) -> np.ndarray:
    """With NaN or NaT under the mask."""
    if masked.dtype.kind in "SUV":
        return masked.data
    if masked.dtype.kind in "mM":
        return np.ma.filled(masked, masked.dtype.type("NaT"))
    return np.asarray(np.ma.filled(masked.astype(np.result_type(masked.dtype, "f4")), np.nan))
