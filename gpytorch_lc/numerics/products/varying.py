"""The non-stationary Matérn function as Gaussians of fixed widths, whose weights vary with ℓ.

Cutting by fixed width gives the near field one radius. Cutting by width relative to ℓ would tie the
grid to the shortest lengthscale and the radius to the longest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..interpolation import chebyshev
from .mixture import Mixture, Table, matern_mixture

# A smoother kernel's weights are too sharply peaked in ℓ to interpolate cheaply.
LARGEST_VARYING_NU = 10.0
_FLOAT64 = torch.empty(0, dtype=torch.float64, device="cpu")


def chebyshev_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [−1, 1], and the matrix from values at them to coefficients."""
    nodes, analysis = chebyshev.nodes(count, _FLOAT64), chebyshev.analysis_matrix(count, _FLOAT64)
    return nodes.numpy(), analysis.numpy()


def scale_at(levels: np.ndarray, scales: tuple[float, float]) -> np.ndarray:
    """ℓ, whose logarithm is linear in the level: the least at −1 and the greatest at 1."""
    return scales[0] * (scales[1] / scales[0]) ** ((levels + 1) / 2)


@dataclass(frozen=True)
class VaryingMixture(Mixture):
    """φ(r/s) for s within `scales`. Here `weights` is the most that each Gaussian has there."""

    nu: float
    peaks: np.ndarray
    scales: tuple[float, float]

    @classmethod
    def matern(cls, nu: float, scales: tuple[float, float]) -> "VaryingMixture":
        unit = matern_mixture(nu)
        low, high = (math.floor(2 * unit.per_octave * math.log2(scale)) for scale in scales)
        peaks = np.full(len(unit) + high - low + 1, unit.weights[-unit.first])
        # The narrowest Gaussian stands for the geometric series of all that are narrower.
        peaks[0] /= 1 - 2 ** (-nu / unit.per_octave)
        return cls(peaks, unit.first + low, unit.per_octave, nu, peaks, scales).over(scales)

    def over(self, scales: tuple[float, float]) -> "VaryingMixture":
        weights = self._weights(self.variances.clip(scales[0] ** 2, scales[1] ** 2))
        return replace(self, weights=weights, scales=scales)

    def stretch(self, scales: tuple[float, float]) -> tuple[float, float]:
        return 1.0, 1.0

    def narrow(self, cut: int) -> "VaryingMixture":
        return replace(self, weights=self.weights[:cut], peaks=self.peaks[:cut])

    def wide(self, cut: int) -> "VaryingMixture":
        return replace(
            self, weights=self.weights[cut:], peaks=self.peaks[cut:], first=self.first + cut
        )

    def at(self, mean_square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.variances, self._weights(mean_square[..., None])

    def _weights(self, mean_square: np.ndarray) -> np.ndarray:
        ratio = self.variances / mean_square
        return self.peaks * np.exp(np.maximum(self.nu * (np.log(ratio) - ratio + 1), -200.0))

    def tables(self, largest: float, error: float, in_scale: bool, in_space: bool) -> Table:
        """A `table` (pieces, 8, terms) for each Chebyshev term in log s, four at a time; or for
        those of the derivative in log s², or in r²."""
        levels, analysis = chebyshev_rule(24 + int(40 * math.log(self.scales[1] / self.scales[0])))
        mean_square = scale_at(levels, self.scales)[:, None] ** 2
        weights = self._weights(mean_square)
        if in_scale:
            weights *= self.nu * (self.variances / mean_square - 1)
        coefficients = analysis @ weights
        sizes = np.abs(coefficients).sum(1)
        last = int(np.flatnonzero(sizes > max(error, 3e-15 * sizes.max())).max(initial=0))
        coefficients *= -0.5 / self.variances if in_space else 1.0
        tables = [
            Mixture(row, self.first, self.per_octave).table(largest)
            for row in np.pad(coefficients, ((0, 3), (0, 0)))[: last + 4 - last % 4]
        ]
        return np.stack([table for table, _ in tables], axis=-1), tables[0][1]
