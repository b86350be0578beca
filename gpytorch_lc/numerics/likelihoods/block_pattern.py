"""Which points are conditioned on which: the sparsity pattern of a block Vecchia likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..geometry.ordering import earlier_neighbors, maximin_order
from ..runtime.memory import require_memory
from ..runtime.randomness import Random

_LEVEL_GROWTH = 4
_LARGEST_EXTENT = 1e150  # Its square, summed over the columns, is finite.


@dataclass(frozen=True, eq=False)
class Level:
    """Blocks of one shape. Each row of `index` lists a block's neighbours, then its targets.

    Attributes:
        index: (blocks, size), padded with -1.
        targets: How many of the last columns are targets.
        weight: How many blocks each stands for, if they are a sample.
    """

    index: Tensor
    targets: int
    weight: float = 1.0

    def sample(self, points: int) -> "Level":
        """Evenly spread blocks with about this many targets in all."""
        count = min(len(self.index), math.ceil(points / self.targets))
        rows = (2 * np.arange(count) + 1) * len(self.index) // (2 * count)
        index = torch.from_numpy(self.index.cpu().numpy()[rows]).to(self.index.device)
        return replace(self, index=index, weight=len(self.index) / count)

    def renumbered(self, numbers: np.ndarray) -> "Level":
        """The same blocks of points with other numbers, the last of which must be −1."""
        index = torch.from_numpy(numbers[self.index.cpu().numpy()])
        return replace(self, index=index.to(self.index.device))


Pattern = tuple[Level, ...]


def dense_pattern(count: int, device: torch.device) -> Pattern:
    """One block, which gives the exact likelihood."""
    return (Level(torch.arange(count, device=device)[None], count),)


def block_targets(neighbors: int, dim: int) -> int:
    """In more dimensions the points of a block have fewer neighbours in common."""
    return max(1, neighbors // (3 if dim <= 2 else 5 if dim == 3 else 8))


def block_pattern(points: Tensor, neighbors: int) -> Pattern:
    """Cut the maximin order into levels, and each level into compact blocks.

    A block is conditioned on up to `neighbors` points of earlier blocks: the nearest of each of
    its targets, then the second nearest, and so on. Distances between `points` are Euclidean.
    """
    count, targets = len(points), block_targets(neighbors, points.shape[1])
    start = 2 * (neighbors + targets)
    if count <= start:
        return dense_pattern(count, points.device)
    from .block_pattern_loops import fill_blocks

    coordinates = points.detach().cpu().numpy()
    extent = np.ptp(coordinates, axis=0).max()
    if not extent < _LARGEST_EXTENT:
        raise ValueError(
            "The distances between the points, in lengthscales, are NaN or overflow. Rescale x, "
            "or start the lengthscales nearer to its scale."
        )
    require_memory(
        8 * count * (_search_depth(neighbors) + 4 * (neighbors / targets + 1)),
        f"Finding {neighbors} neighbours for {count} points",
        "Use fewer neighbors, or a subset of the data.",
    )
    # On a grid, rounding would break the ties, and a change of units would change the pattern.
    coordinates = coordinates + 1e-7 * extent * Random().uniform(*points.shape).numpy()
    order = maximin_order(torch.from_numpy(coordinates))[0].numpy()
    bounds = [start]
    while bounds[-1] < count:
        added = (_LEVEL_GROWTH - 1) * bounds[-1] // targets * targets
        bounds.append(min(count, bounds[-1] + added))
    spans = list(zip(bounds[:-1], bounds[1:], strict=True))
    for first, stop in spans:
        order[first:stop] = _in_compact_groups(coordinates, order[first:stop], targets)
    depth = _search_depth(neighbors)
    nearest = earlier_neighbors(torch.from_numpy(coordinates[order]), depth).numpy()
    levels = [(order[None, :start].copy(), start)]
    for first, stop in spans:
        index = np.full((math.ceil((stop - first) / targets), neighbors + targets), -1, np.int64)
        most = fill_blocks(nearest, order, first, stop, targets, index)
        levels.append((np.hstack([index[:, :most], index[:, neighbors:]]), targets))
    return tuple(Level(torch.from_numpy(index).to(points.device), last) for index, last in levels)


def _search_depth(neighbors: int) -> int:
    """How long each target's list must be for the lists of a block to fill its neighbours."""
    return min(neighbors, round(3.5 * neighbors**0.5))


def _in_compact_groups(coordinates: np.ndarray, members: np.ndarray, size: int) -> np.ndarray:
    """Halve each group along its widest axis, until every run of `size` members is one group."""
    starts, columns = np.zeros(1, np.int64), coordinates[members].T.copy()
    while (lengths := np.diff(starts, append=len(members))).max() > size:
        lowest = np.minimum.reduceat(columns, starts, axis=1)
        widths = np.maximum.reduceat(columns, starts, axis=1) - lowest
        group = np.arange(len(starts)).repeat(lengths)
        axis = widths.argmax(0)[group]
        along = columns[axis, np.arange(len(members))] - lowest[axis, group]
        # One sort serves all the groups, since each has a range of keys to itself.
        moved = np.argsort(2 * group + along / widths[axis, group].clip(1e-300))
        members, columns = members[moved], columns.take(moved, axis=1)
        starts = np.union1d(starts, starts + -(-lengths // size) // 2 * size)
    return members
