"""Radial kernels on a grid with gaps: circulant embedding, exact if the grid is."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..priors.covariance import Covariance
from ..priors.metric import smoothness
from ..runtime.memory import row_blocks
from .base import Product
from .convolution import even_fast_length, transform, transform_back, transform_seconds

_BATCH_CELLS = 2**18


@dataclass(frozen=True)
class Raster:
    """A grid whose (k, d) `steps` reach every point: `targets` and `sources` are flat cell indices.

    `error` estimates the relative error that moving the points onto the grid makes in a product.
    """

    steps: np.ndarray
    shape: tuple[int, ...]
    targets: np.ndarray
    sources: np.ndarray
    error: float

    @property
    def periods(self) -> list[int]:
        return [even_fast_length(2 * size - 1) for size in self.shape]

    @property
    def bytes(self) -> float:
        return 48.0 * math.prod(self.periods)

    @property
    def seconds(self) -> float:
        """For one column."""
        ffts = transform_seconds(np.array(self.shape, float), np.array(self.periods, float))
        return float(ffts) + 4e-9 * (len(self.targets) + len(self.sources)) + 5e-5

    def spectrum(self, cells: np.ndarray, columns: Tensor) -> np.ndarray:
        size = math.prod(self.shape)
        grid = np.array([np.bincount(cells, c, size) for c in columns.detach().cpu().numpy().T])
        return transform(grid.reshape(-1, *self.shape), self.periods)

    def batches(self, columns: int) -> list[slice]:
        return list(row_blocks(columns, math.prod(self.periods), _BATCH_CELLS))

    def lags(self, cells: slice) -> Tensor:
        """The displacement that each of these cells of the period stands for."""
        periods = np.array(self.periods)
        index = np.stack(np.unravel_index(np.arange(cells.start, cells.stop), periods), axis=1)
        return torch.from_numpy(np.where(2 * index > periods, index - periods, index) @ self.steps)


def fit_axis(values: np.ndarray, most: float) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Each value's index on an equispaced axis, the step, and each value's distance from it."""
    values = values - values.min()
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-3 * distinct[-1] / most]
    if not len(gaps) or distinct[-1] / gaps.min() > most:
        return None
    # The least gap is rounded too, so count the steps in each gap before fitting the step.
    counts = np.rint(gaps / gaps.min())
    if np.abs(gaps / gaps.min() - counts).max() > 0.2:
        return None
    step = distinct[-1] / counts.sum()
    index = np.rint(values / step)
    residual, centred = values - index * step, index - index.mean()
    correction = (centred @ residual) / (centred @ centred)
    residual = residual - residual.mean() - correction * centred
    return index.astype(np.int64), step + correction, residual


def find_raster(
    term: Covariance, x1: Tensor, x2: Tensor | None, most_cells: float
) -> Raster | None:
    """The axis-aligned grid of at most `most_cells` cells that holds the points, or None."""
    metric, nu = term.tensors()[0].detach().cpu().numpy(), smoothness(term)
    points = (x1 if x2 is None else torch.cat([x1, x2])).detach().cpu().numpy()
    shape: list[int] = []
    cells, steps = np.zeros(len(points), np.int64), []
    displacement, apart = 0.0, True
    for axis in np.flatnonzero(metric.any(axis=1)):
        if np.ptp(points[:, axis]) == 0:
            continue
        fit = fit_axis(points[:, axis], most_cells / math.prod(shape))
        if fit is None:
            return None
        index, step, residual = fit
        shape.append(int(index.max()) + 1)
        cells = cells * shape[-1] + index
        steps.append(step * np.eye(len(metric))[axis])
        displacement += float(np.mean(residual**2) * (metric[axis] @ metric[axis]))
        if nu < 0.5:
            apart &= len(np.unique(points[:, axis])) == len(np.unique(index))
    if not shape:
        shape, steps = [1], [np.zeros(len(metric))]
    # Entries change by their slope times the displacement. Below nu = 1/2 the slope is unbounded.
    error = 2 * math.sqrt(displacement)
    if nu < 0.5 and error:
        nearest = min(float(np.linalg.norm(step @ metric)) for step in steps)
        error = error * min(nearest, 1.0) ** (2 * nu - 1) if apart else error ** (2 * nu)
    sources = cells if x2 is None else cells[len(x1) :]
    return Raster(np.array(steps), tuple(shape), cells[: len(x1)], sources, error)


def lag_values(term: Covariance, lags: Tensor) -> Tensor:
    lags = lags.to(term.variance.device)
    return term(lags, torch.zeros_like(lags[:1]))[:, 0]


class RasterProduct(Product):
    backend = "fft"

    @torch.no_grad()
    def __init__(self, term: Covariance, raster: Raster) -> None:
        self.raster, self.seconds = raster, raster.seconds
        values = np.empty(math.prod(raster.periods))
        for cells in row_blocks(len(values), 4):
            values[cells] = lag_values(term, raster.lags(cells)).cpu().numpy()
        # The real part symmetrises the lags of half a period, which no pair of points has.
        self.multiplier = transform(values.reshape(1, *raster.periods), raster.periods).real.copy()
        row, last = np.divmod(raster.targets, raster.shape[-1])
        self.targets = row * raster.periods[-1] + last

    def __call__(self, rhs: Tensor) -> Tensor:
        raster, result = self.raster, np.empty((len(self.targets), rhs.shape[1]))
        for columns in raster.batches(rhs.shape[1]):
            spectrum = raster.spectrum(raster.sources, rhs[:, columns])
            spectrum *= self.multiplier
            grid = transform_back(spectrum, raster.periods[-1], raster.shape)
            result[:, columns] = grid.reshape(len(grid), -1).take(self.targets, 1).T
        return torch.from_numpy(result).to(rhs.device)
