"""The Matérn function as a sum of Gaussians, which the split product deals out by width."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

# Tables have 2^PIECE_BITS polynomial pieces in each octave of r², so its bits index them.
PIECE_BITS = 5
# exp(−r²/2u) is 1 to rounding this many octaves of r² below u, and 0 this many above.
_BELOW, _ABOVE = 54, 8
_NARROWEST_OCTAVE = -130

# Polynomial coefficients for each piece, and the leading bits of the first piece's r².
Table = tuple[np.ndarray, int]


def gaussians(squared: np.ndarray, variances: np.ndarray | float) -> np.ndarray:
    """exp(−r²/2u), kept clear of the slow subnormal numbers."""
    return np.exp(np.maximum(squared * (-0.5 / variances), -200.0))


@dataclass(frozen=True)
class Mixture:
    """Σ_q weights[q] exp(−r²/2u_q), with u_q = 2^((first + q) / per_octave)."""

    weights: np.ndarray
    first: int
    per_octave: int

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def variances(self) -> np.ndarray:
        return np.exp2((self.first + np.arange(len(self))) / self.per_octave)

    def over(self, scales: tuple[float, float]) -> "Mixture":
        """The mixture for points whose lengthscales lie in this range."""
        return self

    def stretch(self, scales: tuple[float, float]) -> tuple[float, float]:
        """The least and greatest factor by which such lengthscales widen the Gaussians."""
        return scales

    def at(self, mean_square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances and weights at each s², which broadcast along a new last axis."""
        return mean_square[..., None] * self.variances, self.weights

    def narrow(self, cut: int) -> "Mixture":
        return replace(self, weights=self.weights[:cut])

    def wide(self, cut: int) -> "Mixture":
        return replace(self, weights=self.weights[cut:], first=self.first + cut)

    def slope(self) -> "Mixture":
        """The derivative in r²."""
        return replace(self, weights=-0.5 * self.weights / self.variances)

    def terms(self, squared: np.ndarray) -> np.ndarray:
        """Each Gaussian at each r², on a new last axis."""
        return gaussians(squared[..., None], self.variances) * self.weights

    def table(self, largest: float) -> Table:
        """Coefficients (pieces, 8) up to r² = `largest`.

        A Gaussian one octave wider has the same table, shifted, so the sum is a convolution.
        """
        octave, skipped = divmod(self.first, self.per_octave)
        padding = (skipped, -(skipped + len(self)) % self.per_octave)
        weights = np.pad(self.weights, padding).reshape(-1, self.per_octave)
        lowest = min(octave - _BELOW, math.frexp(largest)[1] - 1)
        octaves = np.arange(lowest, math.frexp(largest)[1]) - octave
        owners = octaves[:, None] - np.arange(-_BELOW, _ABOVE + 1)
        present = (owners >= 0) & (owners < len(weights))
        shifted = weights[owners.clip(0, len(weights) - 1)] * present[..., None]
        table = shifted.reshape(len(octaves), -1) @ _gaussian_tables(self.per_octave)
        table = table.reshape(len(octaves), -1, 8)
        flat = np.append(weights.sum(1)[::-1].cumsum()[::-1], 0.0)
        table[..., -1] += flat[(octaves + _BELOW + 1).clip(0, len(weights))][:, None]
        return table.reshape(-1, 8), (lowest + 1023) << PIECE_BITS


@lru_cache(maxsize=4)
def _gaussian_tables(per_octave: int) -> np.ndarray:
    local = np.cos(np.pi * (np.arange(8) + 0.5) / 8) / 2
    mantissas = 1 + (np.arange(2**PIECE_BITS)[:, None] + 0.5 + local) / 2**PIECE_BITS
    ratios = np.exp2(np.arange(-_BELOW, _ABOVE + 1)[:, None] - np.arange(per_octave) / per_octave)
    values = gaussians(ratios.reshape(-1, 1, 1) * mantissas, 1.0)
    return np.linalg.solve(np.vander(local), values.reshape(-1, 8).T).T.reshape(ratios.size, -1)


@lru_cache(maxsize=16)
def matern_mixture(nu: float) -> Mixture:
    """φ(r) = E exp(−r²/2u), u ~ Gamma(nu, nu), by the trapezoid rule in log u, to rounding."""
    if nu == math.inf:
        return Mixture(np.ones(1), 0, 1)
    per_octave = math.ceil(math.sqrt(8 + 1.2 * nu) + 0.5)
    step, reach = math.log(2) / per_octave, 10 / math.sqrt(nu)
    nodes = np.arange(-int((reach + 45 / nu) / step), int(math.log(1 + reach + 60 / nu) / step) + 1)
    weights = np.exp(nu * (nodes * step - np.expm1(nodes * step)))
    weights /= weights.sum()
    # A very rough kernel has weight at widths below any distance: one Gaussian holds it all.
    start = int(((nodes < _NARROWEST_OCTAVE * per_octave) | (weights.cumsum() < 1e-17)).sum())
    weights[start] += weights[:start].sum()
    return Mixture(weights[start:], int(nodes[start]), per_octave)
