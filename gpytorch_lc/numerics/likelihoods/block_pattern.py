"""Which points are conditioned on which: the sparsity pattern of a block Vecchia likelihood."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..geometry.ordering import earlier_neighbors, maximin_order
from ..runtime.memory import require_memory, row_blocks
from ..runtime.randomness import Random

_LEVEL_GROWTH = 4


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
        rows = (2 * torch.arange(count, device=self.index.device) + 1) * len(self.index)
        return replace(self, index=self.index[rows // (2 * count)], weight=len(self.index) / count)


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
    if not math.isfinite(float((points.amax(0) - points.amin(0)).square().sum())):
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
    nudge = 1e-7 * (points.amax(0) - points.amin(0)).max()
    points = points + nudge * Random(device=points.device).uniform(*points.shape)
    order = maximin_order(points)[0]
    bounds = [start]
    while bounds[-1] < count:
        added = (_LEVEL_GROWTH - 1) * bounds[-1] // targets * targets
        bounds.append(min(count, bounds[-1] + added))
    spans = list(zip(bounds[:-1], bounds[1:], strict=True))
    coordinates, host_order = points.cpu().numpy(), order.cpu().numpy()
    groups = [_compact_groups(coordinates, host_order[a:b], targets) for a, b in spans]
    regrouped = np.concatenate(
        [host_order[:start], *(group for level in groups for group in level)]
    )
    order = torch.from_numpy(regrouped).to(points.device)
    nearest = earlier_neighbors(points[order], _search_depth(neighbors))
    padded_order = torch.cat([order, order.new_full((1,), -1)])
    levels = [Level(order[None, :start], start)]
    for first, stop in spans:
        members = torch.arange(first, stop + -(stop - first) % targets, device=order.device)
        members = members.masked_fill(members >= stop, -1).reshape(-1, targets)
        chosen = torch.cat(
            [
                _shared_neighbors(nearest, members[rows], neighbors)
                for rows in row_blocks(len(members), targets * nearest.shape[1])
            ]
        )
        index = torch.cat([chosen[:, (chosen >= 0).any(0)], members], dim=1)
        levels.append(Level(padded_order[index], targets))
    return tuple(levels)


def _search_depth(neighbors: int) -> int:
    """How long each target's list must be for the lists of a block to fill its neighbours."""
    return min(neighbors, round(3.5 * neighbors**0.5))


def _compact_groups(
    coordinates: np.ndarray, members: np.ndarray, size: int
) -> Iterator[np.ndarray]:
    """Halve along the widest axis. Every group but the last has exactly `size` members."""
    if len(members) <= size:
        yield members
        return
    local = coordinates[members].T.copy()
    split = math.ceil(len(members) / size) // 2 * size
    members = members[np.argpartition(local[np.ptp(local, axis=1).argmax()], split)]
    yield from _compact_groups(coordinates, members[:split], size)
    yield from _compact_groups(coordinates, members[split:], size)


def _shared_neighbors(nearest: Tensor, members: Tensor, count: int) -> Tensor:
    """(blocks, count): the first distinct points of earlier blocks in the members' lists."""
    candidates = nearest[members].mT.flatten(1)
    candidates = candidates.masked_fill(candidates >= members[:, :1], -1)
    width = candidates.shape[1]
    keys = candidates * width + torch.arange(width, device=members.device)
    keys = torch.from_numpy(np.sort(keys.cpu().numpy())).to(members.device)
    values, position = keys // width, keys % width
    is_first = values.diff(prepend=values.new_full((len(values), 1), -1)) > 0
    kept = torch.zeros_like(is_first).scatter_(1, position, is_first)
    slot = (kept.cumsum(1) * kept).clamp_max_(count + 1)
    return members.new_full((len(members), count + 2), -1).scatter_(1, slot, candidates)[:, 1:-1]
