"""The distances at which the data can show a pattern: from their spacing up to their extent."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.runtime.randomness import Random

# The pairs of points, and the nearest share of them, that show how much of a column is occupied.
_PAIRS, _NEAREST_SHARE = 16_384, 0.02
# The points whose nearest neighbours give the spacing, in up to so many columns.
_PROBES, _FEW_COLUMNS = 64, 6
# A periodogram's points, frequencies for each cycle over the extent, and range of cycles.
_SPECTRAL_POINTS, _OVERSAMPLING, _CYCLES = 1500, 5, (3, 1000)
# The frequencies whose median power is the background of a peak.
_BACKGROUND = 20 * _OVERSAMPLING + 1


class Scales(NamedTuple):
    """Of the columns that one kernel reads.

    Attributes:
        occupied: Each one's length without the gaps between clusters.
        longest: Each one's longest start for a lengthscale.
        spacing: The distance between neighbours, in units of `occupied`.
    """

    occupied: Tensor
    longest: Tensor
    spacing: float

    @staticmethod
    def of(x: Tensor, extent: Tensor, spacing: float) -> "Scales":
        """From a sample x whose columns all vary, and the `spacing` that even data would have.

        That is in all of the model's columns. A factor's own would start it where neighbours are
        independent, and the likelihood has no slope.
        """
        dim, random = x.shape[1], Random(25, x.device)
        occupied = extent.clone()
        if dim <= _FEW_COLUMNS:
            lags = (x[random.integers(len(x), _PAIRS)] - x[random.integers(len(x), _PAIRS)]).abs()
            near = lags.where(lags > 0, torch.nan).nanquantile(_NEAREST_SHARE, dim=0)
            lengths = 2 * near / _NEAREST_SHARE
            occupied = lengths.where(lengths < extent / 2, extent)
            probes = x[random.integers(len(x), _PROBES)]
            squares = ((probes[:, None] - x) / occupied).square_().sum(-1)
            nearest = float(squares.where(squares > 0, math.inf).amin(1).median()) ** 0.5
            spacing *= min(1.0, nearest / (0.5 * len(x) ** (-1 / dim)))
        return Scales(occupied, 0.5 * max(1, dim / 3) ** 0.5 * extent, spacing)

    @property
    def span(self) -> float:
        """The ratio of the longest start to the shortest."""
        return float((self.longest / self.occupied).max()) / self.spacing

    def at(self, level: float) -> Tensor:
        """Lengthscales, from the longest at level 0 to the spacing at level 1."""
        lengths = self.occupied * self.spacing * self.span ** (1 - level)
        return lengths if level < 0 else lengths.minimum(self.longest)


def likely_periods(times: Tensor, residual: Tensor, count: int) -> list[float]:
    """Those of the Lomb-Scargle periodogram's peaks that stand highest above their background."""
    from scipy import ndimage, signal

    rows = Random(26, times.device).permutation(len(times))[:_SPECTRAL_POINTS]
    t, y = ((part[rows] - part[rows].mean()).cpu().numpy() for part in (times, residual))
    most = min(_CYCLES[1], len(np.unique(t)) / 2)
    if most <= _CYCLES[0] or not y.any():
        return []
    periods = np.ptp(t) / np.arange(_CYCLES[0], most, 1 / _OVERSAMPLING)
    power = signal.lombscargle(t, y - t * (t @ y) / (t @ t), 2 * math.pi / periods)
    peaks = signal.find_peaks(power, distance=3 * _OVERSAMPLING)[0]
    heights = power[peaks] / ndimage.median_filter(power, _BACKGROUND)[peaks].clip(1e-300)
    return periods[peaks[np.argsort(-heights)[:count]]].tolist()
