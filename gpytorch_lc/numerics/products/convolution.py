"""FFTs of zero-padded grids, which skip the rows that hold only padding."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch


def even_fast_length(least: float) -> int:
    return 2 * scipy.fft.next_fast_len(int(np.ceil(least / 2)), real=True)


def transform(grid: np.ndarray, periods: Sequence[int]) -> np.ndarray:
    """The real FFT of each channel of (channels, ...), padded to `periods`."""
    workers = _workers(grid)
    spectrum = scipy.fft.rfft(grid, periods[-1], workers=workers)
    for axis in range(len(periods) - 1, 0, -1):
        spectrum = scipy.fft.fft(spectrum, periods[axis - 1], axis, None, True, workers)
    return spectrum


def transform_back(spectrum: np.ndarray, period: int, shape: Sequence[int]) -> np.ndarray:
    """Undo `transform`, overwriting `spectrum`. The last axis keeps its whole `period`."""
    workers = _workers(spectrum)
    for axis, size in enumerate(shape[:-1], start=1):
        spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True, workers=workers)
        spectrum = spectrum[(slice(None),) * axis + (slice(size),)]
    return scipy.fft.irfft(spectrum, period, overwrite_x=True, workers=workers)


def transform_seconds(shape: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The rough cost of one channel there and back, for sizes on the last axis."""
    padding = np.cumprod((periods / shape)[..., ::-1], axis=-1).sum(-1)
    return 10e-9 * shape.prod(-1) * padding * (2.0 if shape.shape[-1] == 1 else 1.0)


def _workers(array: np.ndarray) -> int:
    return torch.get_num_threads() if array.size > 2**15 else 1
