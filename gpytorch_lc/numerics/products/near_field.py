"""The narrow Gaussians of a kernel, as a sparse matrix that is stored as far as memory allows."""

import copy
import itertools

import numpy as np

from ..runtime.threads import in_slices
from . import pair_loops
from .mixture import Mixture, Table
from .point_sets import LOG_SCALE, Cells, Geometry, Sites
from .varying import VaryingMixture

_CANDIDATES_IN_BLOCK = 2**18
_STEPS_IN_RADIUS = 8

Block = tuple[np.ndarray, np.ndarray, np.ndarray]


def strips(geometry: Geometry, radius: float, crowded: bool) -> Cells:
    """Cells that are thin on the last axis, so that a point's neighbours make a few runs."""
    sides = np.full(geometry.dim, radius / 2 if crowded else radius)
    sides[-1] = radius / _STEPS_IN_RADIUS
    return Cells(geometry, sides * (1 + 1e-9), _STEPS_IN_RADIUS + 2)


def in_fours(rhs: np.ndarray) -> np.ndarray:
    """Several columns, padded with zeros for a sparse product that takes four at a time."""
    columns = rhs.shape[1]
    return np.pad(rhs, ((0, 0), (0, -columns % 4))) if columns > 1 and columns % 4 else rhs


class NearField:
    """The pairs within `radius`, in the mixture's units, for points that are sorted by `cells`.

    `error` bounds the interpolation in ℓ, for each entry.
    """

    def __init__(
        self, geometry: Geometry, mixture: Mixture, radius: float, error: float, cells: Cells
    ) -> None:
        self.mixture, self.limit, self.error = mixture, radius**2, error
        self.overlap_dim = geometry.overlap_dim
        self.cells, self.keys2, self.sources = cells, *_keyed(geometry.sources, cells)
        self.offsets = _runs(cells, radius * mixture.stretch(geometry.scale_range)[1])
        self.table, self.slopes = self._table(None), dict[bool, Table]()
        self._aim(
            *((self.keys2, self.sources) if geometry.square else _keyed(geometry.targets, cells))
        )

    def at(self, targets: Sites) -> "NearField":
        """The same sources, for other sorted targets within the cells' box and range of ℓ."""
        field = copy.copy(self)
        field._aim(*_keyed(targets, self.cells))
        return field

    def _aim(self, keys: np.ndarray, targets: Sites) -> None:
        self.keys1, self.targets = keys, targets
        totals = pair_loops.count_candidates(keys, self.keys2, self.offsets, self._cursors(0))
        self.candidates = int(totals[-1])
        bounds = totals.searchsorted(np.arange(0, self.candidates, _CANDIDATES_IN_BLOCK))
        self.bounds = np.unique(np.append(bounds, len(keys)))
        self.sizes = np.diff(totals[self.bounds])
        self.stored: list[Block] = []

    def store(self, memory: float) -> float:
        """Keep leading blocks within `memory` bytes, and return what is left of it."""
        while len(self.stored) < len(self.sizes):
            first = len(self.stored)
            count = int((12 * self.sizes[first:]).cumsum().searchsorted(memory))
            if not count:
                break
            self.stored += self._blocks(first, count)
            memory -= sum(part.nbytes for block in self.stored[first:] for part in block)
        return memory

    def _blocks(self, first: int, count: int) -> list[Block]:
        blocks = {}

        def run(start: int, stop: int) -> None:
            for block in range(first + start, first + stop):
                starts, indices, values = self._entries(block, self._pairs(block), None)
                blocks[block] = starts, indices.copy(), values

        in_slices(run, count, 1)
        return [blocks[block] for block in range(first, first + count)]

    def __call__(self, rhs: np.ndarray, derivatives: tuple[int | None, ...]) -> np.ndarray:
        """(m, k) gives (derivatives, n, k), where None asks for the plain product."""
        columns, rhs = rhs.shape[1], in_fours(rhs)
        result = np.zeros((len(derivatives), len(self.targets), rhs.shape[1]))
        plain = derivatives == (None,)

        def run(start: int, stop: int) -> None:
            for block in range(start, stop):
                rows = slice(*self.bounds[block : block + 2])
                if plain and block < len(self.stored):
                    pair_loops.sparse_product(*self.stored[block], rhs, result[0, rows])
                    continue
                pairs = self._pairs(block)
                for part, derivative in zip(result, derivatives, strict=True):
                    entries = self._entries(block, pairs, derivative)
                    pair_loops.sparse_product(*entries, rhs, part[rows])

        in_slices(run, len(self.sizes), 2)
        return result[..., :columns]

    def _table(self, derivative: int | None) -> Table:
        """The values, or the slopes behind a derivative."""
        in_scale, mixture = derivative == LOG_SCALE, self.mixture
        if isinstance(mixture, VaryingMixture):
            in_space = derivative is not None and not in_scale
            return mixture.tables(self.limit, self.error, in_scale, in_space)
        return (mixture if derivative is None else mixture.slope()).table(self.limit)

    def _slopes(self, derivative: int) -> Table:
        if (in_scale := derivative == LOG_SCALE) not in self.slopes:
            self.slopes[in_scale] = self._table(derivative)
        return self.slopes[in_scale]

    def _cursors(self, row: int) -> np.ndarray:
        return self.keys2.searchsorted(self.keys1[row] + self.offsets)

    def _pairs(self, block: int) -> Block:
        """Sparse rows of squared distances, in the mixture's units."""
        rows = slice(*self.bounds[block : block + 2])
        starts = np.empty(rows.stop - rows.start + 1, np.int64)
        indices, squared = np.empty(self.sizes[block], np.uint32), np.empty(self.sizes[block])
        stretching = slice(0 if isinstance(self.mixture, VaryingMixture) else None)
        pair_loops.list_pairs(
            *(self.keys1[rows], self.targets.z[rows], self.targets.scales[rows]),
            *(self.keys2, self.sources.z, self.sources.scales[stretching]),
            *(self.offsets, self._cursors(rows.start), self.limit, starts, indices, squared),
        )
        return starts, indices[: starts[-1]], squared[: starts[-1]]

    def _entries(self, block: int, pairs: Block, derivative: int | None) -> Block:
        starts, indices, squared = pairs
        rows = slice(*self.bounds[block : block + 2])
        scales1, scales2 = self.targets.scales[rows], self.sources.scales

        def look_up(table: Table) -> np.ndarray:
            bits = squared.view(np.int64)
            if isinstance(self.mixture, VaryingMixture):
                scales = scales1, scales2, self.mixture.scales
                return pair_loops.look_up_varying(starts, indices, bits, *scales, *table)
            return pair_loops.look_up(bits, *table)

        values = look_up(self.table if derivative is None else self._slopes(derivative))
        if derivative == LOG_SCALE:
            if not isinstance(self.mixture, VaryingMixture):
                values *= -squared
            # d log s² / d log ℓ
            share = 2 / (1 + (scales2[indices] / scales1.repeat(np.diff(starts))) ** 2)
            values = values * share + look_up(self.table) * (self.overlap_dim / 2 * (1 - share))
        elif derivative is not None:
            own = self.targets.z[rows, derivative].repeat(np.diff(starts))
            values *= 2 * (own - self.sources.z[indices, derivative])
            if len(scales2) and not isinstance(self.mixture, VaryingMixture):
                values *= 2 / (scales1.repeat(np.diff(starts)) ** 2 + scales2[indices] ** 2)
        if len(scales2):
            pair_loops.scale_by_overlap(starts, indices, scales1, scales2, self.overlap_dim, values)
        return starts, indices, values


def _keyed(points: Sites, cells: Cells) -> tuple[np.ndarray, Sites]:
    """The points' cells, and the points with the four coordinates that the loops read."""
    z = np.zeros((len(points), 4))
    z[:, : points.z.shape[1]] = points.z
    return cells.keys(points), Sites(z, points.scales)


def _runs(cells: Cells, radius: float) -> np.ndarray:
    """The start and end of each run of cells within `radius`, as offsets from a point's own."""
    ends = []
    reach = np.ceil(radius / cells.sides[:-1]).astype(int)
    for steps in itertools.product(*(range(-count, count + 1) for count in reach)):
        gaps = np.maximum(np.abs(steps) - 1, 0) * cells.sides[:-1]
        if gaps @ gaps < radius**2:
            length = int(np.ceil(np.sqrt(radius**2 - gaps @ gaps) / cells.sides[-1]))
            centre = int(np.array(steps, np.int64) @ cells.strides[:-1])
            ends += [centre - length, centre + length + 1]
    return np.array(ends, np.int64)
