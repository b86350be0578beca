"""The Kaiser–Bessel window that carries points to a grid, and the error that it leaves."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import erfc, i0e

_STEPS_PER_OCTAVE, _LOWEST_OCTAVE, _HIGHEST_OCTAVE = 16, -3, 6


@dataclass(frozen=True)
class Window:
    """I₀(β √(1 − (2x/width)²)) / I₀(β), for x in cells."""

    width: int
    beta: float

    def spectrum(self, angle: np.ndarray) -> np.ndarray:
        """The Fourier transform, at an angle for each cell."""
        square = (angle * self.width / 2) ** 2
        root = np.sqrt(self.beta**2 - square + 0j) + 1e-300
        growth = np.exp(-square / (root + self.beta)) * -np.expm1(-2 * root) / (2 * root)
        return self.width * growth.real / i0e(self.beta)

    def polynomials(self, dim: int, derivative: int | None = None) -> np.ndarray:
        """(dim, powers, 16): each cell's weight in 2 · (the position's fraction) − 1."""
        result = np.tile(_polynomials(self), (dim, 1, 1))
        if derivative is not None:
            powers = np.arange(result.shape[1] - 1, 0, -1)[:, None]
            result[derivative] = np.vstack([np.zeros(16), 2 * powers * result[0, :-1]])
        return result


@cache
def _polynomials(window: Window) -> np.ndarray:
    count = window.width + 2
    local = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    x = (2 * np.arange(window.width) + 1 - local[:, None]) / window.width - 1
    root = np.sqrt(1 - x**2)
    values = i0e(window.beta * root) / i0e(window.beta) * np.exp(-window.beta * x**2 / (1 + root))
    return np.pad(np.linalg.solve(np.vander(local), values), ((0, 0), (0, 16 - window.width)))


WINDOWS = tuple(
    Window(width, shape * width) for width in range(4, 17, 2) for shape in (2.05, 2.3, 2.55)
)


def gridding_errors(resolution: np.ndarray) -> np.ndarray:
    """For each of WINDOWS, the error of unit Gaussians whose sd is `resolution` cells."""
    table = _error_table()
    index = np.floor((np.log2(resolution) - _LOWEST_OCTAVE) * _STEPS_PER_OCTAVE + 1e-6)
    return table[:, index.clip(0, table.shape[1] - 1).astype(int)]


@cache
def _error_table() -> np.ndarray:
    """The spectrum beyond the grid's band, plus the spectrum within it times the aliasing."""
    sd = np.exp2(np.arange(_LOWEST_OCTAVE, _HIGHEST_OCTAVE, 1 / _STEPS_PER_OCTAVE))
    angle = np.pi * (np.arange(256) + 0.5) / 256
    density = np.exp(-np.minimum((sd[:, None] * angle) ** 2 / 2, 200.0))
    density *= sd[:, None] * np.sqrt(2 * np.pi) / len(angle)
    images = angle + 2 * np.pi * np.array([-3, -2, -1, 1, 2, 3])[:, None]
    rows = []
    for window in WINDOWS:
        rounding = 2e-16 * window.spectrum(np.zeros(1))
        aliasing = np.linalg.norm(window.spectrum(images), axis=0) + rounding
        rows.append(density @ (1.5 * aliasing / window.spectrum(angle)))
    return np.array(rows) + erfc(np.pi * sd / np.sqrt(2))
