"""What multiplies a grid's spectrum so that spreading, FFTs and gathering give wide Gaussians."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import torch
from numpy.polynomial.chebyshev import chebvander

from ..runtime.memory import row_blocks
from .grid_loops import couple
from .mixture import Mixture, gaussians
from .varying import chebyshev_rule, scale_at
from .window import Window


@dataclass(frozen=True)
class Lattice:
    """A grid: the side of a cell, the cells that points touch, and the period of its FFT."""

    spacing: float
    shape: tuple[int, ...]
    periods: tuple[int, ...]
    window: Window

    def gaussian_spectra(self, variances: np.ndarray) -> list[np.ndarray]:
        """For each axis, (Gaussians, period/2 + 1). A Gaussian is the product of its axes."""
        sd = np.sqrt(variances) / self.spacing
        return [self._axis(sd, *sizes) for sizes in zip(self.shape, self.periods, strict=True)]

    def _axis(self, sd: np.ndarray, size: int, period: int) -> np.ndarray:
        lags = np.arange(period // 2 + 1)
        spectra = self._deconvolved(sd[:, None], 2 * np.pi / period * lags)
        wraps = 8.5 * sd > period - size + self.window.width
        if period >= 2 * size - 1 and wraps.any():
            # These would reach round the period. Find their values at each lag on a longer
            # period, where few frequencies matter, and embed those in the circulant instead.
            step = 2 * np.pi / (size + 9 * sd[wraps, None])
            angles = step * np.arange(28)
            inside = self._deconvolved(sd[wraps, None], np.minimum(angles, np.pi))
            weights = inside * (angles < np.pi) * step / np.pi
            weights[:, 0] /= 2
            values = [
                row @ torch.from_numpy(np.outer(angle, lags)).cos_().numpy()
                for row, angle in zip(weights, angles, strict=True)
            ]
            spectra[wraps] = scipy.fft.dct(np.array(values), type=1)
        return spectra

    def _deconvolved(self, sd: np.ndarray, angle: np.ndarray) -> np.ndarray:
        decay = gaussians((sd * angle) ** 2, 1.0)
        return decay * (math.sqrt(2 * np.pi) * sd) / self.window.spectrum(angle) ** 2


def _folded(period: int) -> np.ndarray:
    return np.minimum(np.arange(period), period - np.arange(period))


class StationarySpectrum:
    """One real multiplier for each frequency."""

    rank = 1

    def __init__(self, mixture: Mixture, lattice: Lattice) -> None:
        *leading, last = lattice.gaussian_spectra(mixture.variances)
        rows = mixture.weights
        for factor in leading:
            rows = rows[..., None, :] * factor.T
        self.values = (torch.from_numpy(rows) @ torch.from_numpy(last)).numpy()
        for axis, period in enumerate(lattice.periods[:-1]):
            self.values = self.values.take(_folded(period), axis)

    def multiply(self, spectrum: np.ndarray) -> None:
        spectrum *= self.values


def _scale_pairs(
    scales: tuple[float, float], levels: np.ndarray, others: np.ndarray, overlap_dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """s² and (ℓℓ'/s²)^(k/2) for each pair of levels."""
    a, b = scale_at(levels[:, None], scales), scale_at(others, scales)
    mean_square = (a**2 + b**2) / 2
    return mean_square, (a * b / mean_square) ** (overlap_dim / 2)


def scale_rank(mixture: Mixture, scales: tuple[float, float], dim: int, error: float) -> int:
    """The Chebyshev terms in log ℓ that give the kernel's entries to within `error`."""
    levels, analysis = chebyshev_rule(24 + int(16 * math.log(scales[1] / scales[0])))
    mean_square, overlap = _scale_pairs(scales, levels, np.array([-1.0, 0.0, 1.0]), dim)
    felt = mixture.variances[mixture.weights >= min(0.1 * error, mixture.weights.max())]
    shortest, longest = mixture.stretch(scales)
    octaves = math.log2(felt[0] * shortest**2), math.log2(32 * felt[-1] * longest**2)
    squared = np.append(0.0, np.exp2(np.arange(*octaves)))[:, None]
    variances, weights = mixture.at(mean_square)
    values = gaussians(squared, variances[..., None, :]) @ weights[..., None]
    coefficients = analysis @ (overlap[..., None, None] * values).reshape(len(levels), -1)
    needed = np.abs(coefficients).max(1) > max(error, 3e-15 * values.max())
    return 1 + int(np.flatnonzero(needed).max(initial=1))


def width_rank(log_span: float, error: float) -> int:
    """The Chebyshev terms in log variance that give a Gaussian to within `error`."""
    decay = math.asinh(math.pi / max(log_span, 1e-9))
    return 2 + int(math.log(1 / min(max(error, 1e-15), 0.1)) / decay)


def _common_widths(
    variances: np.ndarray, weights: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """One list of variances for all pairs of lengthscales, and each pair's weights for them."""
    if variances.ndim == 1:
        largest = weights.max((0, 1))
        felt = largest[::-1].cumsum()[::-1] > min(0.01 * error, largest.max() / 2)
        return variances[felt], weights[..., felt]
    logs = np.log(variances)
    low, span = logs.min(), np.ptp(logs)
    count = width_rank(span, error / weights.sum())
    nodes, analysis = chebyshev_rule(count)
    moments = np.array(
        [weights @ chebvander(2 * (row - low) / span - 1, count - 1) for row in logs]
    )
    return np.exp(low + span * (nodes + 1) / 2), moments @ analysis


class NonstationarySpectrum:
    """A (rank, rank) matrix for each frequency, which couples the Chebyshev terms in log ℓ.

    The matrices are combinations of a few fixed ones, so they are made in slices and never stored.
    """

    def __init__(
        self,
        mixture: Mixture,
        lattice: Lattice,
        scales: tuple[float, float],
        overlap_dim: int,
        error: float,
    ) -> None:
        self.rank = rank = scale_rank(mixture, scales, overlap_dim, error)
        levels, analysis = chebyshev_rule(rank)
        mean_square, overlap = _scale_pairs(scales, levels, levels, overlap_dim)
        variances, weights = _common_widths(*mixture.at(mean_square), error)
        matrices = analysis @ np.moveaxis(overlap[..., None] * weights, -1, 0) @ analysis.T
        matrices = matrices.reshape(len(variances), -1)
        left, sizes, _ = np.linalg.svd(matrices, full_matrices=False)
        left = left[:, : max(1, int((sizes > max(0.03 * error, 1e-16 * sizes[0])).sum()))]
        fixed = (left.T @ matrices).reshape(-1, rank, rank)
        self.matrices = torch.from_numpy(fixed + fixed.swapaxes(1, 2)).flatten(1) / 2
        self.mirrors = _mirror_images(lattice.periods)
        factors = [f.T.copy() for f in lattice.gaussian_spectra(variances)]
        self.shares = torch.from_numpy(np.zeros((len(self.mirrors) + 1, len(fixed))))
        for rows in row_blocks(len(self.mirrors), len(variances), 2**16):
            indices = np.unravel_index(np.arange(rows.start, rows.stop), [len(f) for f in factors])
            spectra = math.prod(f.take(index, 0) for f, index in zip(factors, indices, strict=True))
            self.shares[rows] = torch.as_tensor(spectra, device="cpu") @ torch.from_numpy(left)

    def multiply(self, spectrum: np.ndarray) -> None:
        channels = spectrum.reshape(len(spectrum), -1)
        for rows in row_blocks(len(self.mirrors), self.rank**2):
            matrices = self.shares[rows.start : rows.stop + 1] @ self.matrices  # with a spare one
            couple(matrices.view(-1, self.rank, self.rank).numpy(), self.mirrors[rows], channels)


def _mirror_images(periods: Sequence[int]) -> np.ndarray:
    """For each frequency with no negative part, the flat indices of its reflections, or −1."""
    images = np.arange(periods[-1] // 2 + 1)[:, None]
    stride = len(images)
    for period in periods[-2::-1]:
        half = np.arange(period // 2 + 1)
        both = np.stack([half, np.where(2 * half % period, period - half, -1)], 1)[:, None, :, None]
        merged = np.where((both < 0) | (images[:, None] < 0), -1, both * stride + images[:, None])
        images, stride = merged.reshape(len(half) * len(images), -1), stride * period
    return images
