"""Stationary kernels on a few stations that are each observed at many equally spaced times.

Between two stations the kernel depends only on the lag in time, so the matrix is block Toeplitz
with gaps. An FFT along time leaves one small matrix of the stations for each frequency.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..priors.covariance import Covariance
from ..priors.kernel_blocks import kernel_block
from ..priors.metric import smoothness
from ..runtime.memory import row_blocks
from ..runtime.speeds import COMPILED_ENTRY_SECONDS, SECONDS_PER_FLOP
from .base import Product
from .convolution import even_fast_length
from .raster import fit_axis

# Rows in which stations must already repeat, for the whole to be searched for them.
_SAMPLE = 4096
# Seconds for each entry of a transform, and to read an entry of the spectra: NOAA's daily data.
_TRANSFORM_SECONDS, _READ_SECONDS = 6e-9, 5e-10


@dataclass(frozen=True)
class Stations:
    """Each point's station and time, the stations' places at time 0, and one step in time."""

    station: np.ndarray
    time: np.ndarray
    places: np.ndarray
    step: np.ndarray
    period: int

    @property
    def bytes(self) -> float:
        return 4.0 * self.period * len(self.places) ** 2

    def seconds(self, columns: int, calls: int) -> float:
        entries, cells = self.bytes / 8, self.period * len(self.places)
        call = _READ_SECONDS * entries + columns * (4 * SECONDS_PER_FLOP * entries)
        call += 2 * _TRANSFORM_SECONDS * cells * columns
        return (COMPILED_ENTRY_SECONDS + 2 * _TRANSFORM_SECONDS) * entries + calls * call


def find_stations(term: Covariance, x: Tensor, tol: float, memory: float) -> Stations | None:
    """The layout of these points if one column is such a time, and the spectra fit in `memory`."""
    metrics = [factor.metric.cpu().numpy() for factor in term.factors]  # type: ignore[attr-defined]
    products = np.sum([np.abs(metric @ metric.T) for metric in metrics], axis=0)
    points = x.detach().cpu().numpy()
    read = np.flatnonzero(np.hstack(metrics).any(axis=1))
    sample = points[np.random.default_rng(0).integers(len(points), size=_SAMPLE)]
    for axis in read if len(read) > 1 and smoothness(term) >= 0.5 else ():
        others = read[read != axis]
        # Only then is the kernel even in the lag, and its spectrum real.
        if products[axis, others].any() or len(np.unique(sample[:, others[0]])) > _SAMPLE / 4:
            continue
        station = np.zeros(len(points), np.int64)
        for other in others:
            values, codes = np.unique(points[:, other], return_inverse=True)
            _, first, station = np.unique(station * len(values) + codes, True, True)
        if 16.0 * len(first) ** 2 > memory or np.ptp(points[:, axis]) == 0:
            continue
        fit = fit_axis(points[:, axis], memory / 8 / len(first) ** 2)
        if fit is None or 2 * math.sqrt(np.mean(fit[2] ** 2) * products[axis, axis]) > tol:
            continue
        places, unit = points[first], np.eye(points.shape[1])[axis]
        period = even_fast_length(2 * fit[0].max() + 1)
        return Stations(station, fit[0], places * (1 - unit), fit[1] * unit, period)
    return None


class StationProduct(Product):
    backend = "stations"

    @torch.no_grad()
    def __init__(self, term: Covariance, layout: Stations) -> None:
        self.layout, count, lags = layout, len(layout.places), layout.period // 2 + 1
        workers = torch.get_num_threads()
        self.seconds = layout.seconds(1, 1) - layout.seconds(1, 0)
        places, step = (torch.from_numpy(part) for part in (layout.places, layout.step))
        later = places + torch.arange(lags, device="cpu")[:, None, None] * step
        self.spectra = torch.empty(lags, count, count, dtype=torch.float64, device="cpu")
        for rows in row_blocks(count, lags * count, 2**21):
            values = kernel_block(term, later[:, rows].flatten(0, 1), places).numpy()
            # The transform of an even sequence, from its first half.
            spectrum = scipy.fft.dct(values.reshape(lags, -1, count), 1, axis=0, workers=workers)
            self.spectra[:, rows] = torch.from_numpy(spectrum)

    def __call__(self, rhs: Tensor) -> Tensor:
        layout, result, workers = self.layout, np.empty(rhs.shape), torch.get_num_threads()
        cells = layout.time * len(layout.places) + layout.station
        size = layout.period * len(layout.places)
        for columns in row_blocks(rhs.shape[1], size, 2**22):
            grid = np.stack([np.bincount(cells, c, size) for c in rhs[:, columns].numpy().T], -1)
            grid = grid.reshape(layout.period, len(layout.places), -1)
            spectrum = torch.from_numpy(scipy.fft.rfft(grid, axis=0, workers=workers))
            spectrum = self.spectra @ torch.view_as_real(spectrum).flatten(2)
            grid = scipy.fft.irfft(spectrum.numpy().view(complex), axis=0, workers=workers)
            result[:, columns] = grid.reshape(size, -1)[cells]
        return torch.from_numpy(result)
