"""`fill_gaps`: from an xarray raster with gaps to a filled one."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .columns import is_data_array
from .conditioning.entry import check_tolerance, condition
from .conditioning.result.conditional import Conditional
from .errors import ToleranceError
from .fitting.fit import fit_exact, warn_of
from .gap_kernels import Candidate, compared_kernels, shifted_gaps
from .inputs import as_numbers, as_points, require_finite
from .kernels.named import look_up_columns
from .masks import FILL_ATTRIBUTES
from .models.regression import GPRegression
from .regions import Box

# What describes the values, such as their valid range or their packing, does not describe an sd.
_KEPT_FOR_SD = ("units", "grid_mapping", "crs", "scale_factor")
# A filled value may lie outside the old range, where packing would wrap it and readers mask it.
_OUTDATED: tuple[str, ...] = ("valid_range", "valid_min", "valid_max", "actual_range")
_OUTDATED += (*FILL_ATTRIBUTES, "kernel", "validation_kernels", "validation_rmse")
# Errors of this size change the RMSE in the hidden cells by under a percent.
_VALIDATION_TOL = 0.1
_KEPT_ENCODING = ("grid_mapping", "crs", "coordinates", "zlib", "complevel", "shuffle")
# As the CF conventions spell them, in lower case and without underscores.
_EAST = ("degreeseast", "degreeeast", "degreese", "degreee")
_TURN = 360.0
# Longitudes go round the globe if no step between them is this many times the typical one.
_CLOSED = 1.5
# The degrees of data that are repeated beyond each side of a whole globe.
_OVERLAP = 90.0


def fill_gaps(
    raster: Any,
    *,
    kernel: Kernel | None = None,
    trend: str | Callable[[Tensor], Tensor] | None = None,
    noise: float | None = None,
    tol: float = 1e-3,
) -> tuple[Any, Any]:
    """Fit a `GPRegression` to a raster's cells, and predict those that are missing.

    Args:
        raster: An xarray `DataArray`. The columns of x are the coordinates of its dimensions, in
            their order and without those of length one. They may be times. A dimension without
            coordinates counts its cells. Longitudes have no seam. A cell is missing if it is NaN,
            or the value that the attribute `_FillValue`, `missing_value` or `nodata` names.
        kernel: As for `GPRegression`. A copy is fitted, in the parameters that require gradients.
            By default, Matérn kernels of order 1/2, 3/2 and 5/2 are tried on cells that are hidden
            under a shifted copy of the gaps. The filled raster's attributes `kernel`,
            `validation_kernels` and `validation_rmse` give the choice and the scores.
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
        raise ValueError("Every cell of raster is missing; pass at least one observation.")
    filled, spread = _unpacked(raster, values), _as_sd(_unpacked(raster, sd))
    if not bool(gaps.any()):
        return filled, spread
    grid = _Grid.of(raster, gaps)
    look_up_columns(
        kernel := copy.deepcopy(kernel), tuple(str(raster.dims[at]) for at in grid.axes)
    )

    def fit(kernel: Kernel | None) -> tuple[GPRegression, list[str]]:
        model = GPRegression(*grid.observed(values), kernel=kernel, trend=trend, noise=noise)
        return model, fit_exact(model)

    def rmse_of(fitted: tuple[GPRegression, list[str]]) -> float:
        post = grid.posterior(fitted[0], values.masked_fill(hidden, torch.nan), _VALIDATION_TOL)
        return float((post.mean(grid.points(hidden)) - values[hidden]).square().mean().sqrt())

    if kernel is None and bool((hidden := shifted_gaps(gaps)).any()):
        tried = compared_kernels(len(grid.axes), fit, rmse_of)
        ranked = sorted((each for each in tried if each.fitted), key=lambda each: each.rmse)
        filled.attrs["validation_kernels"] = ", ".join(each.name for each in tried)
        filled.attrs["validation_rmse"] = [each.rmse for each in tried]
    else:
        ranked = [Candidate("Matern 3/2", math.nan, fit(kernel))]
    for choice in ranked:
        try:
            post = grid.posterior(choice.fitted[0], values, tol)
            break
        except ToleranceError:  # Without noise, float64 may not serve the smoothest.
            if choice is ranked[-1]:
                raise
    warn_of(choice.fitted[1])
    if kernel is None:
        filled.attrs["kernel"] = choice.name
    with torch.no_grad():
        mean, variance = post.predict(grid.points(gaps), observation_noise=True)
    filled.values[gaps.numpy()], spread.values[gaps.numpy()] = mean.numpy(), variance.sqrt().numpy()
    return filled, spread


class _Grid(NamedTuple):
    """The coordinates along each dimension that is longer than one, by its position.

    Attributes:
        round_the_globe: The column of x that holds longitudes, if they have no ends.
    """

    axes: dict[int, Tensor]
    round_the_globe: int | None

    @staticmethod
    def of(raster: Any, gaps: Tensor) -> "_Grid":
        axes = {place: _axis(raster, place) for place, size in enumerate(gaps.shape) if size > 1}
        for column, place in enumerate(axes):
            if _is_longitude(raster, raster.dims[place]):
                counts = gaps.movedim(place, 0).reshape(len(axes[place]), -1).sum(1)
                axes[place], closed = _unwrapped(axes[place], counts)
                return _Grid(axes, column if closed else None)
        return _Grid(axes, None)

    @property
    def box(self) -> Box:
        return Box(*zip(*(map(float, axis.aminmax()) for axis in self.axes.values()), strict=True))

    def points(self, cells: Tensor) -> Tensor:
        indices = cells.nonzero()
        return torch.stack([axis[indices[:, place]] for place, axis in self.axes.items()], dim=1)

    def observed(self, values: Tensor) -> tuple[Tensor, Tensor]:
        x, y = self.points(~values.isnan()), values[~values.isnan()].double()
        east = None if self.round_the_globe is None else [*self.axes.values()][self.round_the_globe]
        if east is None or len(east.unique()) == len(east):
            return x, y
        # A globe may list its first meridian again as its last.
        x, cell, counts = x.unique(dim=0, return_inverse=True, return_counts=True)
        return x, y.new_zeros(len(x)).index_add_(0, cell, y) / counts

    def posterior(self, model: GPRegression, values: Tensor, tol: float) -> Conditional:
        """Given the cells that have values, which become the model's data."""
        x, y = self.observed(values)
        model.set_train_data(
            *((x, y) if self.round_the_globe is None else self._overlapping(x, y)), strict=False
        )
        return condition(model, self.box, tol=tol)

    def _overlapping(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """With the data near each end once more, beyond the other."""
        east, turn = x[:, self.round_the_globe], torch.zeros_like(x[0])
        turn[self.round_the_globe] = _TURN
        first, last = east < east.min() + _OVERLAP, east > east.max() - _OVERLAP
        return torch.cat([x, x[first] + turn, x[last] - turn]), torch.cat([y, y[first], y[last]])


def _is_longitude(raster: Any, dim: Any) -> bool:
    if dim not in raster.coords:
        return False
    attrs = raster[dim].attrs
    units = str(attrs.get("units", "degrees")).lower().replace("_", "").replace(" ", "")
    named = {str(dim).lower(), attrs.get("standard_name")} & {"lon", "longitude"}
    mappings = (part.attrs.get("grid_mapping_name") for part in raster.coords.values())
    geographic = dim == "x" and "latitude_longitude" in mappings
    if units not in ("degree", "degrees") or not (named or geographic):
        return units in _EAST
    return raster[dim].dtype.kind in "iuf" and np.abs(raster[dim].values).max() <= _TURN


def _unwrapped(east: Tensor, gaps: Tensor) -> tuple[Tensor, bool]:
    """Longitudes without a jump, and whether they go round the globe.

    The circle is cut at its widest step, or if it has none, at the meridian with the fewest `gaps`.
    """
    angles, rows = (east % _TURN).sort()
    steps = angles.diff(prepend=angles[-1:] - _TURN)
    closed = bool(steps.max() < _CLOSED * steps.median())
    start = east[rows[gaps[rows].argmin() if closed else steps.argmax()]]
    return east - _TURN * ((east - start) / _TURN).floor(), closed


def _axis(raster: Any, place: int) -> Tensor:
    dim = raster.dims[place]
    try:
        return as_points(raster[dim], f"The coordinate {dim!r}", dim=1)[:, 0]
    except TypeError as error:
        raise TypeError(
            f"raster's dimension {dim!r} has coordinates that are neither numbers nor times. "
            "Fill each of its layers in turn, or give it numbers with assign_coords."
        ) from error


def _unpacked(raster: Any, values: Tensor) -> Any:
    array = raster.copy(data=values.numpy())
    array.attrs = {key: value for key, value in array.attrs.items() if key not in _OUTDATED}
    array.encoding = {key: value for key, value in array.encoding.items() if key in _KEPT_ENCODING}
    return array


def _as_sd(array: Any) -> Any:
    array.name = "sd" if array.name is None else f"{array.name}_sd"
    array.attrs = {key: value for key, value in array.attrs.items() if key in _KEPT_FOR_SD}
    return array
