"""Turn what users pass into checked float64 tensors, with errors that name the argument."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import as_array
from .columns import Names, column_names, matching_order, only_columns
from .errors import PerformanceWarning
from .times import DURATIONS

# Squared distances between such points stay finite in float64, in up to ten million dimensions.
LARGEST_COORDINATE = 1e150
# A kernel's structure is a matrix over pairs of columns, which takes 0.8 GB at the first number.
MOST_COLUMNS, _MANY_COLUMNS = 10_000, 1000
_REPLACE_POINTS = "Remove or replace them. A missing time (NaT) counts as NaN."


def as_tensor(
    value: Any, name: str, device: torch.device | None = None, *, columns: Names | None = None
) -> Tensor:
    """A real tensor in its own dtype. Masked and missing entries become NaN, and times seconds.

    If `value` has the names in `columns`, its last axis holds just those, in their order.
    """
    value = only_columns(value, columns) if columns else value
    tensor = _real_tensor(value, name, device, times=True)
    order = matching_order(column_names(value), columns, name) if columns else None
    return tensor if order is None else tensor[..., order]


def as_numbers(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """`as_tensor` for targets and variances, which refuses dates and durations."""
    return _real_tensor(value, name, device, times=False)


def _real_tensor(value: Any, name: str, device: torch.device | None, times: bool) -> Tensor:
    try:
        is_plain = isinstance(value, Tensor) and not hasattr(value, "get_mask")
        tensor = value if is_plain else torch.from_numpy(as_array(value, times))
    except (TypeError, ValueError) as error:
        remedy = (
            "text converted to numbers or dates" if times else "dates and text converted to numbers"
        )
        raise TypeError(
            f"{name} must be a rectangular array of numbers ({error}). Pass a tensor, array, "
            f"data frame or list, with {remedy} first."
        ) from error
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass real numbers.")
    return tensor if device is None else tensor.to(device)


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def converted(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A move and a cast, in two steps that keep float64 off a device that lacks it."""
    if dtype == torch.float64:
        return tensor.to(device).to(dtype)
    return tensor.to(dtype).to(device)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """`tensor.to(other)`, by `converted`."""
    return converted(tensor, other.device, other.dtype)


def in_float64(tensor: Tensor) -> Tensor:
    """On its own device, or on the CPU if that has no float64."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def answer_dtype(query: Tensor) -> torch.dtype:
    """Answers come in the query's floating dtype, and in its device's widest for integers."""
    if query.is_floating_point():
        return query.dtype
    return torch.float64 if has_float64(query.device) else torch.float32


def require_few_columns(x: Tensor) -> None:
    if x.shape[-1] > MOST_COLUMNS:
        raise ValueError(
            f"x has {x.shape[-1]:,} columns, over the limit of {MOST_COLUMNS:,}. It should have a "
            "row for each point: transpose it if it does not, or else reduce it to fewer features."
        )


def warn_if_transposed(x: Tensor) -> None:
    if x.shape[1] > max(_MANY_COLUMNS, len(x)):
        warnings.warn(
            f"x is read as {len(x):,} points in {x.shape[1]:,} dimensions, which is slow. If it "
            "has a column for each point, transpose it.",
            PerformanceWarning,
            stacklevel=4,
        )


def require_finite(values: Tensor, name: str, remedy: str = "Remove or replace them.") -> None:
    # A sum is finite only if every term is, and it needs no mask as large as the input.
    if not math.isfinite(values.detach().sum()):
        count = int((~torch.isfinite(values)).sum())
        if count:
            raise ValueError(f"{name} holds {count} NaN or infinite values. {remedy}")


def largest_magnitude(values: Tensor) -> float:
    """The largest absolute value, or NaN if any value is NaN. It makes no copy of the input."""
    if not values.numel():
        return 0.0
    values = values.detach()
    return max(float(values.amax()), -float(values.amin()))


def require_coordinates(points: Tensor, name: str, remedy: str = _REPLACE_POINTS) -> None:
    """Raise a ValueError unless the points and their squared distances are all finite."""
    if points.is_floating_point() and not largest_magnitude(points) <= LARGEST_COORDINATE:
        require_finite(points, name, remedy)
        raise ValueError(
            f"{name} reaches {largest_magnitude(points):.3g}, where squared distances overflow "
            f"float64. Rescale it to below {LARGEST_COORDINATE:g}, or remove fill values."
        )


def shape_points(points: Tensor, name: str, dim: int | None, batched: bool) -> Tensor:
    """Check the shape (..., n, d), reading (n,) as n points in one dimension."""
    given = tuple(points.shape)
    if points.ndim == 1 and dim in (None, 1):
        points = points.unsqueeze(-1)
    wrong_rank = points.ndim < 2 or (points.ndim > 2 and not batched)
    if wrong_rank or points.shape[-1] == 0 or dim not in (None, points.shape[-1]):
        raise ValueError(
            f"{name} has shape {given}; reshape it to ({'..., ' if batched else ''}n, "
            f"{dim or 'd'}), with one row for each point."
        )
    return points


def as_points(
    value: Any,
    name: str = "x",
    *,
    dim: int | None = None,
    batched: bool = False,
    allow_empty: bool = False,
    device: torch.device | None = None,
    columns: Names | None = None,
) -> Tensor:
    """Finite float64 points of shape (n, d), or (..., n, d) if `batched`. Keeps autograd.

    Points that must match others in `dim` are to be measured against those, so their squared
    distances must be finite too. A set on its own may be rescaled, as the cover tree's is.
    """
    given = as_tensor(value, name, device, columns=columns)
    points = in_float64(shape_points(given, name, dim, batched))
    if points.shape[-2] == 0 and not allow_empty:
        raise ValueError(f"{name} is empty; pass at least one point.")
    (require_finite if dim is None else require_coordinates)(points, name, _REPLACE_POINTS)
    return points


def as_values(value: Any, count: int, name: str, device: torch.device | None = None) -> Tensor:
    """One float64 number for each of `count` points, from shape (n,) or (n, 1). May hold NaN."""
    values = in_float64(as_numbers(value, name, device))
    if tuple(values.shape) not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; pass one value for each of the {count} "
            f"points, with shape ({count},) or ({count}, 1)."
        )
    return values.reshape(count)


def as_noise(value: Any, count: int, device: torch.device | None = None) -> Tensor:
    """A noise variance in float64: shape () for one number, else (count,). Keeps autograd."""
    noise = in_float64(as_numbers(value, "noise", device))
    noise = noise.reshape(()) if noise.numel() == 1 else as_values(noise, count, "noise")
    require_variance(noise)
    return noise


def require_variance(noise: Tensor) -> None:
    require_finite(noise, "noise")
    if bool((noise < 0).any()):
        raise ValueError("noise is negative; pass a variance, which is zero or more.")


def as_observations(
    x: Any, y: Any, noise: Any = None, *, drop_missing: bool | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Checked training data on the device of x: (n, d), (n,), and noise () or (n,) or None."""
    x, y, noise = complete_rows(x, y, noise, "noise", drop_missing)
    return x, y, None if noise is None else as_noise(noise, len(x), x.device)


def complete_rows(
    x: Any, y: Any, extra: Any, name: str, drop_missing: bool | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Checked x and y, and the `extra` that is None, one number or one for each row.

    `drop_missing` is None if the user has no such argument to pass.
    """
    x = in_float64(shape_points(as_tensor(x, "x"), "x", None, False))
    parts = {"y": as_values(y, len(x), "y", x.device), "x": x}
    extra = None if extra is None else as_numbers(extra, name, x.device).double()
    if extra is not None and extra.numel() > 1:
        parts[name] = as_values(extra, len(x), name)
    keep = None
    for own, values in parts.items():
        if not math.isnan(values.detach().sum()) or not bool(values.isnan().any()):
            continue
        missing = values.isnan().reshape(len(x), -1).any(1)
        if not drop_missing:
            remedy = "Leave" if drop_missing is None else "Pass drop_missing=True to leave"
            found = f"has {int(missing.sum())} missing (NaN or masked) values of {len(x)}"
            if own == "x":
                found = f"holds {int(values.isnan().sum())} NaN, NaT or otherwise missing values"
            raise ValueError(f"{own} {found}. {remedy} those rows out.")
        keep = ~missing if keep is None else keep & ~missing
    if keep is not None:
        parts = {own: values[keep] for own, values in parts.items()}
        if not bool(keep.any()):
            raise ValueError("Every row has a missing value; pass at least one observation.")
    x = as_points(parts["x"], dim=x.shape[1])
    require_finite(parts["y"], "y")
    return x, parts["y"], parts.get(name, extra)


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero. A duration gives its seconds."""
    if isinstance(value, DURATIONS) or getattr(getattr(value, "dtype", None), "kind", "") == "m":
        value = as_tensor(value, name)
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} is a {type(value).__name__}; pass one positive number.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} is {value}; pass a finite number above zero.")
    return float(value)


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} is a {type(value).__name__}; pass a whole number.")
    if value < minimum:
        raise ValueError(f"{name} is {value}; pass {minimum} or more.")
    return int(value)


def as_tolerance(value: Any) -> float:
    tol = as_positive(value, "tol")
    if tol >= 1:
        raise ValueError(f"tol is {tol}; it is a relative error, so pass a number below 1.")
    return tol


def on_sphere(lon: Any, lat: Any, *, radius: float = 6371.0, time: Any = None) -> Tensor:
    """Longitudes and latitudes as points in space, with no seam at the date line or the poles.

    The distance between two results is the chord through the sphere, so every kernel that is valid
    in three dimensions is valid on the globe. Convert the data and the queries alike.

    Args:
        lon: Degrees east, in any range.
        lat: Degrees north, from −90 to 90. Its shape must broadcast with that of `lon`.
        radius: Sets the unit of lengthscales. The default is the Earth's, in kilometres.
        time: Dates or numbers, which become a fourth column. One may serve all of the points.

    Returns:
        (..., 3) or (..., 4) coordinates in float64, on the device of `lon` and differentiable.
    """
    lon = in_float64(as_numbers(lon, "lon"))
    lat = as_numbers(lat, "lat", lon.device).double()
    require_finite(lon, "lon")
    require_finite(lat, "lat")
    if bool((lat.abs() > 90).any()):
        raise ValueError(
            f"lat reaches {float(lat.abs().max()):g} degrees from the equator; pass the longitude "
            "first, and then a latitude from -90 to 90."
        )
    try:
        lon, lat = torch.broadcast_tensors(lon.deg2rad(), lat.deg2rad())
    except RuntimeError:
        raise ValueError(
            f"lon has shape {tuple(lon.shape)} and lat has shape {tuple(lat.shape)}; "
            "pass one of each for every point."
        ) from None
    unit = torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], dim=-1)
    points = as_positive(radius, "radius") * unit
    if time is None:
        return points
    time = as_tensor(time, "time", lon.device).double()
    try:
        return torch.stack(torch.broadcast_tensors(*points.unbind(-1), time), dim=-1)
    except RuntimeError:
        raise ValueError(
            f"time has shape {tuple(time.shape)} and the points {tuple(lon.shape)}; pass one time, "
            "or one for every point."
        ) from None
