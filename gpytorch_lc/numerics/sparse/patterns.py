"""Which earlier rows each row of a sparse inverse factor uses. Patterns are padded with -1."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.ordering import earlier_neighbors
from ..runtime.memory import row_blocks
from ..runtime.randomness import Random
from .entries import Entries
from .factor import for_packed_blocks


def correlation_order(matrix: Tensor) -> Tensor:
    """The maximin order without points: next comes the row least correlated with any before it."""
    scale = matrix.diagonal().rsqrt()
    closest = torch.zeros_like(scale)
    order = torch.empty(len(matrix), dtype=torch.long, device=matrix.device)
    for step in range(len(matrix)):
        row = order[step] = closest.argmin()
        torch.maximum(closest, matrix[row].abs() * (scale * scale[row]), out=closest)
        closest[row] = torch.inf
    return order


def correlated_neighbors(matrix: Tensor, order: Tensor, k: int) -> Tensor:
    """`earlier_neighbors` without points: the earlier rows of largest absolute correlation."""
    scale = matrix.diagonal().rsqrt()[order]
    places = torch.arange(len(order), device=order.device)
    pattern = order.new_empty(len(order), k)
    for rows in row_blocks(len(order), len(order)):
        strength = matrix[order[rows]][:, order].abs_().mul_(scale)
        top = strength.masked_fill_(places >= places[rows, None], -1).topk(k)
        pattern[rows] = top.indices.masked_fill_(top.values < 0, -1)
    return pattern


def shared_neighbors(neighbors: Tensor, group: int, k: int) -> Tensor:
    """For each `group` consecutive rows, k neighbours from before the group, taken in turns."""
    if group == 1:
        return neighbors[:, :k]
    count, width = neighbors.shape
    groups = -(-count // group)
    shared = neighbors.new_empty(groups, k)
    for part in row_blocks(groups, group * width):
        lists = neighbors[part.start * group : part.stop * group]
        lists = torch.nn.functional.pad(lists, (0, 0, 0, -len(lists) % group), value=-1)
        lists = lists.reshape(part.stop - part.start, group, width).mT.flatten(1)
        first = group * torch.arange(part.start, part.stop, device=lists.device)
        ascending, place = lists.sort(stable=True)
        useless = (ascending < 0) | (ascending >= first[:, None])
        useless[:, 1:] |= ascending[:, 1:] == ascending[:, :-1]
        best = (place + useless * lists.shape[1]).topk(k, largest=False).indices
        shared[part] = ascending.masked_fill_(useless, -1).gather(1, best)
    return shared


@torch.no_grad()
def conditional_pattern(entries: Entries, candidates: Tensor, group: int, k: int) -> Tensor:
    """The k candidates that greedy selection finds most informative about each group of rows.

    This is Algorithm 3.1 of Huan and Schäfer, on a short list rather than on all earlier rows.
    """
    from .factor_loops import choose

    pattern = np.empty((len(candidates), k), np.int64)

    def work(batch: slice, index: np.ndarray, blocks: np.ndarray) -> None:
        chosen = np.full((len(index), index.shape[2], k), -1)
        choose(blocks, index, group, chosen)
        pattern[batch] = np.concatenate(list(chosen))[: batch.stop - batch.start]

    for_packed_blocks(entries, candidates, group, "Selection", work)
    return torch.from_numpy(pattern).to(candidates.device)


def geometric_pattern(ordered_points: Tensor, radius: float, k: int) -> Tensor:
    """The earlier points within `radius`, or the nearest k of them."""
    pattern = earlier_neighbors(ordered_points, k)
    for rows in row_blocks(len(pattern), k * ordered_points.shape[1]):
        gaps = ordered_points[pattern[rows]] - ordered_points[rows, None]
        pattern[rows].masked_fill_(gaps.norm(dim=-1) > radius, -1)
    return pattern


def random_pattern(count: int, k: int, random: Random) -> Tensor:
    """One earlier row drawn from each of k equal stretches of them."""
    rows, steps = (torch.arange(size, device=random.device) for size in (count, k + 1))
    bounds = rows[:, None] * steps // max(k, 1)
    lengths = bounds.diff()
    drawn = bounds[:, :-1] + (random.uniform(count, k) * lengths).long()
    return drawn.masked_fill_(lengths == 0, -1)
