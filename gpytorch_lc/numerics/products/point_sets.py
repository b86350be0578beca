"""The two sets of points of a product, in NumPy, and the cells that sort them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# The value of `derivative` that means log ℓ at the target; 0 to 3 mean its coordinates.
LOG_SCALE = -1


@dataclass(frozen=True, eq=False)
class Sites:
    """Points (n, d) and their lengthscales (n,), which are empty for a stationary kernel."""

    z: np.ndarray
    scales: np.ndarray

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: np.ndarray) -> "Sites":
        return Sites(self.z.take(rows, 0), self.scales[rows] if len(self.scales) else self.scales)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Targets and sources, one object if the product is square.

    `overlap_dim` is the k in the non-stationary factor (ℓℓ'/s²)^(k/2).
    """

    targets: Sites
    sources: Sites
    overlap_dim: int

    @property
    def square(self) -> bool:
        return self.targets is self.sources

    @property
    def sides(self) -> tuple[Sites, ...]:
        return (self.targets,) if self.square else (self.targets, self.sources)

    @property
    def dim(self) -> int:
        return self.targets.z.shape[1]

    @cached_property
    def lower(self) -> np.ndarray:
        return np.min([[axis.min() for axis in side.z.T] for side in self.sides], axis=0)

    @cached_property
    def extent(self) -> np.ndarray:
        upper = np.max([[axis.max() for axis in side.z.T] for side in self.sides], axis=0)
        return np.maximum(upper - self.lower, 1e-25 * self.scale_range[0])

    @cached_property
    def scale_range(self) -> tuple[float, float]:
        if not len(self.targets.scales):
            return 1.0, 1.0
        scales = np.concatenate([side.scales for side in self.sides])
        # Never an empty range, so that derivatives in ℓ can be interpolated.
        return float(scales.min()), float(max(scales.max(), 1.05 * scales.min()))

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> "Geometry":
        targets = self.targets[rows]
        square = self.square and rows is columns
        return replace(self, targets=targets, sources=targets if square else self.sources[columns])

    def part(self, rows: np.ndarray) -> "Geometry":
        """Some rows of a square geometry, which keep the range of ℓ of the whole."""
        part = self.subset(rows, rows)
        vars(part)["scale_range"] = self.scale_range
        return part

    def along_principal_axes(self) -> tuple["Geometry", np.ndarray]:
        """Points on a line or plane lose the other axes. Also returns the (d, d') projection."""
        sample = np.vstack([side.z[:: 1 + len(side) // 2000] for side in self.sides])
        centred = sample - sample.mean(0)
        padded = np.vstack([centred, np.zeros((self.dim, self.dim))])
        axes = np.linalg.svd(padded, full_matrices=False)[2].T
        widths = np.ptp(centred @ axes, axis=0)
        if widths.prod() > 0.3 * self.extent.prod() or widths[-1] > 0.3 * widths[0]:
            return self, np.eye(self.dim)
        extent = self._projected(axes).extent
        axes = axes[:, (extent > 4e-15 * self.extent.max()) | (extent == extent.max())]
        return self._projected(axes), axes

    def _projected(self, axes: np.ndarray) -> "Geometry":
        sides = [Sites(side.z @ axes, side.scales) for side in self.sides]
        return Geometry(sides[0], sides[-1], self.overlap_dim)


class Cells:
    """Boxes of at least the given sides that cover the points, numbered with the last axis fastest.

    `margin` empty boxes on each axis keep a neighbour's number from wrapping round.
    """

    def __init__(self, geometry: Geometry, sides: np.ndarray, margin: int) -> None:
        self.lower = geometry.lower
        self.sides = np.maximum(sides, geometry.extent / 2.0 ** min(44, 60 // geometry.dim))
        counts = (geometry.extent / self.sides).astype(np.int64) + 2 + margin
        self.strides = np.append(counts[:0:-1].cumprod()[::-1], 1)

    def keys(self, sites: Sites) -> np.ndarray:
        keys = np.zeros(len(sites), np.int64)
        for axis, lower, side, stride in zip(
            sites.z.T, self.lower, self.sides, self.strides, strict=True
        ):
            keys += ((axis - lower) / side).astype(np.int64) * stride
        return keys


def merge_repeats(sites: Sites) -> tuple[Sites, np.ndarray | None]:
    """The distinct sites and the site of each point; or None for that, if few points repeat."""
    columns = [*sites.z.T, sites.scales] if len(sites.scales) else [*sites.z.T]
    mixed = sum((column * 0.7548776662466927**k for k, column in enumerate(columns)), np.zeros(1))
    if np.count_nonzero(np.diff(np.sort(mixed))) >= 0.98 * (len(sites) - 1):
        return sites, None
    order = np.argsort(mixed)
    new = np.append(True, np.any([np.diff(column[order]) != 0 for column in columns], axis=0))
    site = np.empty(len(sites), np.int64)
    site[order] = new.cumsum() - 1
    return sites[order[new]], site
