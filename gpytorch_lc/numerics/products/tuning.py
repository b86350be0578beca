"""Choose the cut between near and far Gaussians, the grid and the radius, from measured density.

For a random vector the relative error of a product is ‖error‖_F / ‖K‖_F. Both norms are sums over
pairs, so both follow from the number of pairs within each distance.
"""

import math
from dataclasses import dataclass

import numpy as np

from .convolution import even_fast_length, transform_seconds
from .mixture import Mixture
from .pair_loops import cell_statistics, morton_keys
from .point_sets import Geometry
from .spectra import Lattice, scale_rank, width_rank
from .window import WINDOWS, gridding_errors

# A cell as wide as the near field is crowded if it has this many points.
CROWD = 128
SECONDS_TO_LIST_PAIR = 8e-9
# Larger grids and near fields are used only where they pay well, and the latter are not stored.
_COMFORTABLE_GRID_BYTES, STORED_BYTES = 0.7e9, 0.4e9
_BALL_SIDE = {1: 2.0, 2: 1.77, 3: 1.61, 4: 1.49}  # of the cube that has a unit ball's volume
_WIDTHS = np.array([window.width for window in WINDOWS])


@dataclass(frozen=True)
class Workload:
    columns: int
    calls: int
    memory: float
    # Gradients take longer over each entry of the near field.
    entry_cost: float = 1.0
    # Whether the grids of all the columns are kept at once.
    keeps_grids: bool = False

    @property
    def stored_bytes(self) -> float:
        return min(self.memory / 2, STORED_BYTES) if self.calls > 1 else 0.0

    def near_seconds(self, pairs: np.ndarray | float, listing: float) -> np.ndarray:
        """For all calls, set-up included."""
        repeated = np.maximum(pairs - self.stored_bytes / 12, 0) * (self.calls - 1)
        listing = listing * self.entry_cost
        return listing * (pairs + repeated) + pairs * self.calls * (0.8e-9 + 0.15e-9 * self.columns)


class Density:
    """Counts of the pairs of a target and a source that share a cell, as the cells halve."""

    def __init__(self, geometry: Geometry) -> None:
        self.dim = dim = geometry.dim
        depth, extent = min(44, 60 // dim), geometry.extent.max() * (1 + 1e-9)
        # One tree could part all the targets from the sources beside them, so try two.
        root, shifts = (extent, [0.0]) if geometry.square else (4 * extent, [4 / 3, 8 / 3])
        trees = []
        for shift in shifts:
            origin, stretch = geometry.lower - shift * extent, 2.0**depth / root
            keys = [morton_keys(s.z, origin, stretch, tag) for tag, s in enumerate(geometry.sides)]
            crowd = CROWD * len(keys)
            trees.append(
                cell_statistics(np.sort(np.concatenate(keys)), dim, depth, geometry.square, crowd)
            )
        self.counts, self.uncrowded, self.crowded_points, self.crowded_cells = np.max(trees, axis=0)
        self.sides = root / 2.0 ** np.arange(depth + 1)

    def pairs(self, radius: np.ndarray) -> np.ndarray:
        """About how many pairs are within each radius."""
        logs = np.log(np.maximum(self.counts, 1.0))
        side = np.maximum(radius * _BALL_SIDE[self.dim], 1e-300)
        return np.exp(np.interp(-np.log(side), -np.log(self.sides), logs))

    def pairs_reached(self, radius: np.ndarray) -> np.ndarray:
        """With the farther pairs too, weighted as the ripples of a cut-off spectrum decay."""
        decay = np.minimum(1.0, radius[..., None] / self.sides) ** min(self.dim, 2)
        return np.maximum(self.pairs(radius), (self.counts * decay).max(-1))

    def norm(self, mixture: Mixture, scale: float) -> float:
        """About the least that ‖K‖_F can be, if no lengthscale is under `scale`."""
        values = mixture.terms(0.6 * self.dim * (self.sides / scale) ** 2).sum(-1)
        return math.sqrt(-np.diff(self.counts, append=0.0) @ values**2)


@dataclass(frozen=True)
class Choice:
    """Gaussians from `cut` on go through `lattice`; the others end at `radius`.

    The radius is in the mixture's units. The errors are those that interpolation in ℓ may
    make in an entry.
    """

    cut: int
    radius: float
    lattice: Lattice | None
    far_error: float
    near_error: float
    pairs: float
    far_seconds: float
    near_seconds: float


def _radii(
    geometry: Geometry, density: Density, mixture: Mixture, allowance: float
) -> tuple[np.ndarray, float, float]:
    """The near radius for each cut, the distance at which the kernel may wrap round the period,
    and the error that each entry may have if all pairs in range have it."""
    shortest, longest = mixture.stretch(geometry.scale_range)
    diameter = 1.01 * np.linalg.norm(geometry.extent) / shortest
    top = min(diameter, 12 * math.sqrt(mixture.variances[-1]))
    radii = top * np.exp2(np.arange(-200, 1) / 8)
    tails = mixture.terms(radii**2).cumsum(-1)
    errors = tails * np.sqrt(density.pairs(1.3 * radii * longest))[:, None]
    too_short = np.maximum.accumulate(errors[::-1], axis=0) > allowance
    radius = radii[np.minimum(too_short.sum(0), len(radii) - 1)]
    negligible = (
        mixture.weights.cumsum() * math.sqrt(density.pairs(radii[0] * longest)) <= allowance
    )
    radius[negligible & ~too_short[-1]] = 0.0
    wrapped = tails[:, -1] * math.sqrt(density.counts[0]) > allowance
    reach = math.inf if wrapped[-1] else radii[wrapped.sum()] * longest
    spread = density.pairs_reached(np.array(max(radius[-1] / 2, radii[0]) * longest))
    return np.append(0.0, radius), reach, allowance / math.sqrt(spread)


def choose(
    geometry: Geometry, density: Density, mixture: Mixture, allowance: float, workload: Workload
) -> tuple[Choice, Choice | None]:
    """The cheapest choice whose error has a Frobenius norm within `allowance`, and one that may
    be cheaper still if crowded cells get a finer level of their own."""
    dim, (shortest, longest) = geometry.dim, mixture.stretch(geometry.scale_range)
    points = len(geometry.targets) + len(geometry.sources)
    radius, reach, entry_error = _radii(geometry, density, mixture, allowance)
    rank = 1
    if len(geometry.targets.scales):
        bulk = mixture.wide(int(np.argmax(mixture.weights > 1e-2 * mixture.weights.max())))
        rank = scale_rank(bulk, geometry.scale_range, geometry.overlap_dim, entry_error)

    # Candidates are (window, spacing); each takes all the Gaussians that it resolves.
    finest = math.log2(min(workload.memory / 32, 300.0 * points + 1e5)) / dim
    thin = np.log2(geometry.extent.max() / geometry.extent).clip(max=finest).sum() / dim
    spacing = geometry.extent.max() * np.exp2(-np.arange(4 * max(0.25, finest + thin)) / 4)
    sd = np.sqrt(mixture.variances)
    felt = mixture.weights * np.sqrt(density.pairs_reached(1.1 * sd * longest))
    blurred = mixture.weights * np.sqrt(density.pairs_reached(1.5 * spacing))[:, None]
    errors = gridding_errors(sd * shortest / spacing[:, None]) * np.maximum(felt, blurred)
    rounding = 3e-15 * felt.sum()
    cut = (errors[..., ::-1].cumsum(-1) * math.sqrt(dim) > max(allowance, rounding)).sum(-1)

    cells = np.floor(geometry.extent / spacing[:, None]) + 1
    shape = cells + _WIDTHS[:, None, None]
    periods = np.clip(cells + reach / spacing[:, None], shape + 2, 2 * shape)
    gaussians = len(mixture) - cut
    if longest > shortest:
        span = math.log(mixture.variances[-1] / mixture.variances[cut.min(initial=len(sd) - 1)])
        gaussians = width_rank(min(span, 14.0) + 2 * math.log(longest / shortest), entry_error)
    grid_bytes = periods.prod(-1) * (20 * rank + 4) + 12 * gaussians * periods.sum(-1)
    grid_bytes += workload.keeps_grids * 8 * rank * workload.columns * shape.prod(-1)
    far = _far_seconds(shape, periods, points, rank, gaussians, workload)
    far *= np.maximum(1.0, grid_bytes / _COMFORTABLE_GRID_BYTES)
    if rounding > 30 * allowance:  # The sets are so far apart that only direct sums keep digits.
        far = 3 * far + 0.05
    far[(grid_bytes > workload.memory / 2) | (cut == len(mixture))] = math.inf

    # The last candidate has no grid.
    far, cut = np.append(far, 0.0), np.append(cut, len(mixture))
    # The search goes as far as the longest lengthscale needs, but keeps only some of the pairs.
    searched = density.pairs(radius[cut] * longest) * (radius[cut] > 0)
    typical = float(np.sqrt(np.mean(geometry.sources.scales**2))) if longest > shortest else longest
    pairs = density.pairs(radius[cut] * typical) * (radius[cut] > 0)
    listing = SECONDS_TO_LIST_PAIR * (0.3 + 0.35 * dim) * (0.5 + 0.5 * searched / pairs.clip(1))
    near = workload.near_seconds(pairs, listing * (3.5 if rank > 1 else 1.0))
    near += (radius[cut] > 0) * points * (2e-8 * dim + 2e-9 * workload.calls * workload.columns)

    def candidate(index: int, share: float = 1.0) -> Choice:
        lattice = None
        if index < len(far) - 1:
            window, step = divmod(index, len(spacing))
            sizes = tuple(int(size) for size in shape[window, step])
            lengths = tuple(even_fast_length(period) for period in periods[window, step])
            lattice = Lattice(float(spacing[step]), sizes, lengths, WINDOWS[window])
        kept, seconds = pairs[index] * share, (far[index], near[index] * share)
        errors = entry_error, 0.3 * allowance / math.sqrt(max(1.0, searched[index]))
        return Choice(int(cut[index]), radius[cut[index]], lattice, *errors, kept, *seconds)

    plain = int(np.argmin(far + near))
    level = np.searchsorted(-density.sides, -radius[cut] * longest).clip(0, len(density.sides) - 1)
    side, crowded = density.sides[level], density.crowded_points[level]
    filled = density.crowded_cells[level] / np.maximum(geometry.extent / side[:, None], 1).prod(-1)
    share = np.minimum(
        1.0, (density.uncrowded[level] + 30 * crowded) / density.counts[level].clip(1)
    )
    finer = crowded * rank * 4.0**dim * (3e-8 + 1e-8 * workload.calls * workload.columns)
    nested = np.where((crowded > 0) & (filled < 0.2), far + near * share + finer + 0.01, math.inf)
    best = int(np.argmin(nested))
    promising = nested[best] < 0.7 * (far + near)[plain]
    return candidate(plain), candidate(best, share[best]) if promising else None


def _far_seconds(
    shape: np.ndarray,
    periods: np.ndarray,
    points: int,
    rank: int,
    gaussians: np.ndarray | int,
    workload: Workload,
) -> np.ndarray:
    dim, frequencies = shape.shape[-1], periods.prod(-1) / 2
    stencil = (_WIDTHS ** (dim - 1) * np.ceil(_WIDTHS / 4))[:, None]
    column = rank * (points * (4e-9 + 0.55e-9 * stencil) + transform_seconds(shape, periods))
    batch = points * dim * (8e-9 + 0.8e-9 * _WIDTHS[:, None]) + 3e-4
    if rank > 1:
        column = column + frequencies * rank * (4e-9 + 0.15e-9 * rank)
        batch = batch + frequencies / 2 ** (dim - 1) * (2e-8 + 6e-11 * rank**3)
    batches = math.ceil(workload.columns / max(1, 6 // rank))
    set_up = 2e-3 + 1e-8 * frequencies + 3e-8 * gaussians * periods.sum(-1)
    if rank > 1:
        set_up = set_up + 0.02 + 3e-9 * gaussians * frequencies / 2 ** (dim - 1)
    return set_up + workload.calls * (workload.columns * column + batches * batch)
