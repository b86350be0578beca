"""The wide Gaussians of a kernel, by a real non-uniform FFT of many columns at once.

Each source is spread over nearby grid cells by a compact window. Convolving with the Gaussians is
then a multiplication of the grid's spectrum, which also divides out the window twice, and each
target gathers from the cells around it. A varying lengthscale is interpolated by Chebyshev
polynomials in log ℓ, with one grid for each.

Unlike FINUFFT, it works on real grids, shares the Kaiser–Bessel window's weights between columns,
skips rows of padding, and needs no oversampling, since the Gaussians' spectra have decayed. The
period is at most about twice the data's extent: Gaussians that would wrap round it are embedded by
their values at each lag.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ..runtime.memory import row_blocks
from ..runtime.threads import in_slices
from .convolution import transform, transform_back
from .grid_loops import gather, spread
from .mixture import Mixture
from .point_sets import LOG_SCALE, Geometry, Sites
from .spectra import Lattice, NonstationarySpectrum, StationarySpectrum

# Columns share the cost of the window's weights, while the cells that a point touches stay in the
# cache. FFTs go faster one large grid at a time.
_CHANNELS, _BATCH_CELLS, _TRANSFORM_CELLS = {1: 16, 2: 6, 3: 2, 4: 1}, 2**24, 2**18


def _aligned_zeros(channels: int, shape: tuple[int, ...]) -> np.ndarray:
    """A grid whose strides are odd numbers of cache lines, so that rows do not evict each other."""
    padded = (channels, *(size | 1 for size in shape[:-1]), 8 * (-(-shape[-1] // 8) | 1))
    memory = np.zeros(math.prod(padded) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start - 8 or None].reshape(padded)


class FarField:
    """Spread the sources on a grid, multiply its spectrum, and gather at the targets.

    The points should be sorted by cell. `error` bounds the interpolation in ℓ, for each entry.
    """

    def __init__(
        self, geometry: Geometry, mixture: Mixture, lattice: Lattice, error: float
    ) -> None:
        self.lattice = lattice
        shortest, longest = geometry.scale_range
        self.level_slope = 2 / max(math.log(longest / shortest), 1e-300)
        self.spectrum: StationarySpectrum | NonstationarySpectrum
        if len(geometry.targets.scales):
            self.spectrum = NonstationarySpectrum(
                mixture, lattice, geometry.scale_range, geometry.overlap_dim, error
            )
        else:
            self.spectrum = StationarySpectrum(mixture, lattice)
        self.lower, self.shortest = geometry.lower, shortest
        sides = [self.placed(side) for side in geometry.sides]
        self.targets, self.sources = sides[0], sides[-1]
        self.slice_counts = np.bincount(self.sources.z[:, 0].astype(np.int64)).cumsum()

    def placed(self, points: Sites) -> Sites:
        """Coordinates in cells, and log ℓ as a level from −1 to 1."""
        levels = np.log(points.scales / self.shortest) * self.level_slope - 1
        return Sites((points.z - self.lower) / self.lattice.spacing, levels)

    def __call__(self, rhs: np.ndarray, derivatives: tuple[int | None, ...]) -> np.ndarray:
        """(m, k) gives (derivatives, n, k), where None asks for the plain product."""
        result = np.empty((len(derivatives), len(self.targets), rhs.shape[1]))
        for columns, grid in self.grids(rhs):
            for part, derivative in zip(result, derivatives, strict=True):
                part[:, columns] = self.gather(grid, self.targets, derivative)
        return result

    def grids(self, rhs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Batches of the columns, each with the grid from which any target can gather them."""
        lattice, rank = self.lattice, self.spectrum.rank
        channels = min(_CHANNELS[len(lattice.shape)], _BATCH_CELLS // math.prod(lattice.shape))
        for columns in row_blocks(rhs.shape[1], rank, channels):
            grid = self._spread(rhs[:, columns].copy())
            cells = grid[(slice(None), *map(slice, lattice.shape))]
            for some in row_blocks(len(grid) // rank, math.prod(lattice.periods), _TRANSFORM_CELLS):
                self._convolve(cells[rank * some.start : rank * some.stop])
            yield columns, grid

    def _convolve(self, cells: np.ndarray) -> None:
        shape, periods = self.lattice.shape, self.lattice.periods
        blocks = list(row_blocks(len(cells), math.prod(periods), _TRANSFORM_CELLS))
        if len(blocks) == 1:
            spectrum = transform(cells, periods)
        else:
            spectrum = np.empty((len(cells), *periods[:-1], periods[-1] // 2 + 1), complex)
            for block in blocks:
                spectrum[block] = transform(cells[block], periods)
        self.spectrum.multiply(spectrum)
        for block in blocks:
            cells[block] = transform_back(spectrum[block], periods[-1], shape)[..., : shape[-1]]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        shape, window, rank = self.lattice.shape, self.lattice.window, self.spectrum.rank
        grid = _aligned_zeros(values.shape[1] * rank, shape)
        run = partial(
            spread,
            self.sources.z,
            self.sources.scales,
            rank,
            values,
            window.polynomials(len(shape)),
            window.width,
            *self._rows(grid),
        )
        # Each thread owns some slices of the grid, so sums do not depend on the number of threads.
        pieces = min(torch.get_num_threads(), 1 + len(values) // 4000) if len(shape) > 1 else 1
        shares = len(values) * np.arange(1, pieces) // pieces
        bounds = [0, *(self.slice_counts.searchsorted(shares) + window.width // 2), shape[0]]
        in_slices(lambda start, stop: run(int(bounds[start]), int(bounds[stop])), pieces, 1)
        return grid

    def gather(self, grid: np.ndarray, targets: Sites, derivative: int | None) -> np.ndarray:
        """At targets from `placed`, which must lie within the geometry's box and range of ℓ."""
        window, rank = self.lattice.window, self.spectrum.rank
        result = np.zeros((len(targets), len(grid) // rank))
        axis = None if derivative == LOG_SCALE else derivative
        run = partial(
            gather,
            targets.z,
            targets.scales,
            rank,
            self.level_slope if derivative == LOG_SCALE else 0.0,
            window.polynomials(grid.ndim - 1, axis),
            window.width,
            *self._rows(grid),
            result,
        )
        in_slices(run, len(result), 4000)
        return result if axis is None else result / self.lattice.spacing

    def _rows(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offsets of the rows of cells that a point touches, the strides, and the flat grid."""
        rows, strides = np.zeros(1, np.int64), np.append(np.cumprod(grid.shape[:1:-1])[::-1], 1)
        for stride in strides[:-1]:
            rows = (rows[:, None] + stride * np.arange(self.lattice.window.width)).ravel()
        return rows.astype(np.int64), strides.astype(np.int64), grid.reshape(len(grid), -1)
