"""`fill_gaps`: from an xarray raster with gaps to a filled one."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .columns import is_data_array
from .conditioning.entry import check_tolerance, condition
from .fitting.fit import fit
from .inputs import as_numbers, as_points, require_finite
from .models.regression import GPRegression
from .regions import Box

# What describes the values, such as their valid range or their packing, does not describe an sd.
_KEPT_FOR_SD = ("units", "grid_mapping", "crs")


def fill_gaps(
    raster: Any,
    *,
    kernel: Kernel | None = None,
    trend: str | Callable[[Tensor], Tensor] | None = None,
    noise: float | None = None,
    tol: float = 1e-3,
) -> tuple[Any, Any]:
    """Fit a `GPRegression` to a raster's cells, and predict those that are NaN.

    Args:
        raster: An xarray `DataArray`. The columns of x are the coordinates of its dimensions, in
            their order and without those of length one. They may be times. A dimension without
            coordinates counts its cells.
        kernel: As for `GPRegression`. A copy is fitted, in the parameters that require gradients.
        trend: As for `GPRegression`.
        noise: A known noise variance, as one number. By default it is fitted.
        tol: As for `condition`.

    Returns:
        The filled raster and its standard deviation, both with the raster's coordinates. Observed
        cells keep their values, and have an sd of zero. In a gap the sd is that of the missing
        measurement, so it includes the noise.
    """
    if not is_data_array(raster):
        raise TypeError(
            f"raster is a {type(raster).__name__}; pass an xarray DataArray, such as "
            "dataset['name'] or xarray.DataArray(array)."
        )
    tol, values = check_tolerance(tol), as_numbers(raster, "raster").clone()
    if noise is not None and as_numbers(noise, "noise").numel() != 1:
        raise ValueError("noise has several values; pass one, or use lc.GPRegression.")
    gaps, sd = values.isnan(), torch.zeros_like(values)
    observed = values[~gaps]
    require_finite(observed, "raster", "Mark the gaps with NaN alone.")
    if len(observed) == 0:
        raise ValueError("Every cell of raster is NaN; pass at least one observation.")
    if bool(gaps.any()):
        axes = {place: _axis(raster, place) for place, size in enumerate(gaps.shape) if size > 1}
        x = _points(axes, ~gaps)
        model = GPRegression(x, observed, kernel=copy.deepcopy(kernel), trend=trend, noise=noise)
        region = Box(*zip(*(map(float, axis.aminmax()) for axis in axes.values()), strict=True))
        post = condition(fit(model), region, tol=tol)
        with torch.no_grad():
            mean, variance = post.predict(_points(axes, gaps), observation_noise=True)
        values[gaps], sd[gaps] = mean.to(values), variance.sqrt().to(values)
    return raster.copy(data=values.numpy()), _as_sd(raster.copy(data=sd.numpy()))


def _axis(raster: Any, place: int) -> Tensor:
    dim = raster.dims[place]
    try:
        return as_points(raster[dim], f"The coordinate {dim!r}", dim=1)[:, 0]
    except TypeError as error:
        raise TypeError(
            f"raster's dimension {dim!r} has coordinates that are neither numbers nor times. "
            "Fill each of its layers in turn, or give it numbers with assign_coords."
        ) from error


def _points(axes: dict[int, Tensor], cells: Tensor) -> Tensor:
    indices = cells.nonzero()
    return torch.stack([axis[indices[:, place]] for place, axis in axes.items()], dim=1)


def _as_sd(array: Any) -> Any:
    array.name = "sd" if array.name is None else f"{array.name}_sd"
    array.attrs = {key: value for key, value in array.attrs.items() if key in _KEPT_FOR_SD}
    array.encoding = {key: value for key, value in array.encoding.items() if key in _KEPT_FOR_SD}
    return array
