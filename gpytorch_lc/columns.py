"""The names of the columns of x, and the order in which other points match them.

pandas, Polars and xarray are recognised by their attributes, so that none has to be imported.
"""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

Names = tuple[str, ...]


def is_frame(value: Any) -> bool:
    kind = type(value)
    return hasattr(kind, "get_columns") or (hasattr(kind, "iloc") and value.ndim == 2)


def is_dataset(value: Any) -> bool:
    return hasattr(type(value), "data_vars")


def is_data_array(value: Any) -> bool:
    return hasattr(type(value), "isel") and not is_dataset(value)


def column_names(points: Any) -> Names | None:
    """A frame's columns, a Dataset's variables, or the labels on a DataArray's last dimension."""
    if is_frame(points):
        return _names(points.columns)
    if is_dataset(points):
        return _names(points.data_vars)
    return _last_labels(points) if is_data_array(points) and points.ndim > 1 else None


def entry_names(point: Any) -> Names | None:
    """Likewise for one point, such as a frame's row or its `min()`."""
    if hasattr(point, "iloc") and point.ndim == 1:
        return _names(point.index)
    return _last_labels(point) if is_data_array(point) and point.ndim else column_names(point)


def model_columns(model: Any) -> Names | None:
    """The names that a ready-made model was built with, unless its x has since changed width."""
    names = getattr(model, "_column_names", None)
    inputs = getattr(model, "train_inputs", None) if names else None
    return None if names and inputs and inputs[0].shape[-1] != len(names) else names


def _last_labels(array: Any) -> Names | None:
    labels = array.indexes.get(array.dims[-1])
    return _names(labels) if labels is not None and labels.dtype.kind in "OU" else None


def _names(labels: Iterable[Any]) -> Names | None:
    # Whole numbers are what pandas gives unnamed columns: they say nothing of what one holds.
    labels = list(labels)
    return None if all(isinstance(label, Integral) for label in labels) else tuple(map(str, labels))


def matching_order(given: Names | None, wanted: Names | None, name: str) -> list[int] | None:
    """The positions in `given` of the `wanted` columns, or None to read them as they lie."""
    if given is None or wanted is None or given == wanted or len(given) != len(wanted):
        return None
    if sorted(given) != sorted(wanted):
        if any(own != other and own in wanted for own, other in zip(given, wanted, strict=True)):
            warnings.warn(
                f"{name} has the columns {list(given)}, which are read by position as "
                f"{list(wanted)}, although a name that both have is in another place. "
                "Give it the same names to match them by name, or pass a plain array.",
                stacklevel=2,
            )
        return None
    if len(set(given)) < len(given):
        raise ValueError(
            f"{name} has the columns {list(given)}, whose repeated names cannot be matched with "
            f"{list(wanted)}. Put them in that order, or give each column a name of its own."
        )
    return [given.index(column) for column in wanted]
