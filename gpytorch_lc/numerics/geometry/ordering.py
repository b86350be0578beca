"""The coarse-to-fine order of a set of points, and each point's neighbours among earlier ones.

Both are exact. They take O(n log n) time where the points fill a few dimensions, and approach
O(n²) where they fill more than about ten.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...inputs import require_coordinates
from ..runtime.threads import in_slices, in_steps


def _coordinates(points: Tensor) -> np.ndarray:
    # The loops take an infinite distance to mean that a point has not been reached.
    require_coordinates(
        points, "x, measured in lengthscales,", "Set the kernel's parameters again."
    )
    return points.detach().double().cpu().numpy()


def maximin_order(points: Tensor) -> tuple[Tensor, Tensor]:
    """Order (n, d) points so that each is the farthest from all earlier ones.

    Args:
        points: Coordinates in which distance is Euclidean.

    Returns:
        The order (n,), which starts near the centre, and the lengths (n,): the distance of point
        order[i] to the earlier ones. The first length is infinite, and repeats come last with 0.
    """
    from . import kdtree_loops

    order, squared = np.empty(len(points), np.int64), np.zeros(len(points))
    if len(points):
        tree = kdtree_loops.build_tree(_coordinates(points))
        offsets = tree.coordinates - tree.coordinates.mean(1, keepdims=True)
        central = int(np.square(offsets).sum(0).argmin())
        nodes = len(tree.boxes)
        state = np.full(len(points), np.inf), np.full(nodes, np.inf), np.full(nodes, central)
        given, distinct = (tree.coordinates, tree.boxes, state, order, squared), 0
        for start, stop in in_steps(0, len(points), 256):
            if (distinct := kdtree_loops.farthest_first(*given, start, stop)) < stop:
                break
        repeats = np.ones(len(points), bool)
        repeats[order[:distinct]] = False
        order[distinct:] = np.flatnonzero(repeats)
        order = tree.rows[order]
    lengths = np.sqrt(squared)
    return torch.from_numpy(order).to(points.device), torch.from_numpy(lengths).to(points.device)


def leveled_order(points: Tensor, growth: float = 1.25) -> Tensor:
    """The maximin order, cut into levels that grow by a factor, and sorted in space within each.

    It screens about as well, and near points are mostly near in memory too.
    """
    from . import kdtree_loops

    order = maximin_order(points)[0].cpu().numpy()
    place = np.argsort(kdtree_loops.build_tree(_coordinates(points)).rows)
    level = (np.log(np.arange(1, len(order) + 1)) / np.log(growth)).astype(np.int64)
    return torch.from_numpy(order[np.argsort(level * len(order) + place[order])]).to(points.device)


def earlier_neighbors(ordered_points: Tensor, k: int) -> Tensor:
    """(n, k) indices of each point's nearest earlier points, nearest first, padded with -1."""
    from . import kdtree_loops

    points = _coordinates(ordered_points)
    neighbors = np.full((len(points), k), -1, np.int64)
    stop = len(points) if k else 0
    while stop > 1:
        # One tree for each scale, so that a fair share of every leaf is earlier than the query.
        start = stop // 3 if stop > 1000 else 0
        tree = kdtree_loops.build_tree(points[:stop])
        in_slices(partial(kdtree_loops.nearest_earlier, tree, start, neighbors), stop, 4096)
        stop = start
    return torch.from_numpy(neighbors).to(ordered_points.device)
