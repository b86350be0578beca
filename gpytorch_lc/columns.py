"""The names of the columns of x, and the order in which other points match them.

Other libraries' objects are recognised by their attributes, so that none has to be imported.
"""

import sys
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

Names = tuple[str, ...]
# Labels, each with its one-dimensional column.
Table = list[tuple[Any, Any]]


def is_frame(value: Any) -> bool:
    """Of pandas or Polars."""
    kind = type(value)
    return hasattr(kind, "get_columns") or (
        hasattr(kind, "iloc") and getattr(value, "ndim", 0) == 2
    )


def is_dataset(value: Any) -> bool:
    return hasattr(type(value), "data_vars")


def is_data_array(value: Any) -> bool:
    return hasattr(type(value), "isel") and hasattr(value, "coords") and not is_dataset(value)


def as_table(value: Any) -> Table | None:
    """The columns of a frame, an Arrow or astropy table, a MultiIndex, or of geometric points."""
    if _is_geometry(value):
        return _coordinates(value)
    if (table := _own_columns(value)) is None:
        return None
    labels, expanded = {label for label, _ in table}, []
    for label, column in table:
        if not _is_geometry(column):
            expanded.append((label, column))
            continue
        prefix = f"{label}_" if labels & {"x", "y", "z"} else ""
        expanded += [(prefix + axis, values) for axis, values in _coordinates(column)]
    return expanded


class Chosen(NamedTuple):
    """Some columns of a table."""

    table: Table


def only_columns(value: Any, wanted: Names) -> Any:
    """A table or a Dataset without its other columns, which need not be numbers."""
    if is_dataset(value):
        labels = {str(label): label for label in value.data_vars}
        return value[[labels[name] for name in wanted]] if {*wanted} < labels.keys() else value
    for find in _own_columns, as_table:  # The first leaves geometries alone.
        table = find(value) or []
        kept = [(label, column) for label, column in table if str(label) in wanted]
        if {str(label) for label, _ in kept} == {*wanted}:
            return Chosen(kept) if len(kept) == len(wanted) < len(table) else value
    return value


def column_number(column: Any, names: Names | None, dim: int, name: str) -> int:
    """Of a column that is given by its name or its position."""
    if isinstance(column, Integral) and -dim <= int(column) < dim:
        return int(column) % dim
    if (names or ()).count(column) != 1:
        known = f"one of {list(names)}, or " if names else ""
        raise ValueError(
            f"{name} names the column {column!r}, which x does not have just once; pass {known}a "
            f"position below {dim}."
        )
    return (names or ()).index(column)


def _own_columns(value: Any) -> Table | None:
    kind = type(value)
    if kind is Chosen:
        return value.table
    if hasattr(kind, "get_columns"):
        return list(zip(value.columns, value.get_columns(), strict=True))
    if is_frame(value):
        return [(label, value.iloc[:, place]) for place, label in enumerate(value.columns)]
    if hasattr(kind, "column_names") and hasattr(kind, "columns"):
        return list(zip(value.column_names, value.columns, strict=True))
    if hasattr(kind, "colnames"):
        return [(label, value[label]) for label in value.colnames]
    # xarray holds a stacked dimension's index as tuples.
    if hasattr(kind, "to_index") and getattr(value, "ndim", 0) == 1 and value.dtype == object:
        value = value.to_index()
    if not hasattr(type(value), "levels"):
        return None
    labels = (place if name is None else name for place, name in enumerate(value.names))
    return [(label, value.get_level_values(place)) for place, label in enumerate(labels)]


def _is_geometry(value: Any) -> bool:
    if (shapely := sys.modules.get("shapely")) is None:
        return False
    dtype = str(getattr(value, "dtype", ""))
    if type(value) in (list, tuple) or (dtype == "object" and value.ndim == 1):
        value = next((entry for entry in value if entry is not None), None)
    return dtype == "geometry" or isinstance(value, shapely.Geometry)


def _coordinates(geometries: Any) -> Table:
    """An absent or empty geometry gives NaN."""
    shapely, points = sys.modules["shapely"], np.asarray(geometries, dtype=object)
    points = np.where(shapely.is_empty(points), None, points)  # type: ignore[call-overload]
    if (others := points[shapely.get_type_id(points) > 0]).size:
        raise TypeError(
            f"x holds a {others.flat[0].geom_type}, but only points have coordinates. Pass the "
            "geometries' .centroid or .representative_point()."
        )
    axes = "xyz" if shapely.has_z(points).any() else "xy"
    return [(axis, getattr(shapely, f"get_{axis}")(points)) for axis in axes]


def column_names(points: Any) -> Names | None:
    """A table's columns, a Dataset's variables, or the labels on a DataArray's last dimension."""
    if (table := as_table(points)) is not None:
        return _names(label for label, _ in table)
    if is_dataset(points):
        return _names(points.data_vars)
    return _last_labels(points) if is_data_array(points) and points.ndim > 1 else None


def entry_names(point: Any) -> Names | None:
    """Likewise for one point, such as a frame's row or its `min()`."""
    if hasattr(point, "iloc") and point.ndim == 1 and not _is_geometry(point):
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
    if given is None or wanted is None or given == wanted:
        return None
    if len(given) != len(wanted):
        has_each = len(given) > len(wanted) and all(given.count(own) == 1 for own in wanted)
        return [given.index(column) for column in wanted] if has_each else None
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
