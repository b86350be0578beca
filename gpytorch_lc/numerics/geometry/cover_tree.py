"""Cover trees with R-neighbours: Algorithm 11 of Terenin et al., "Numerically Stable Sparse
Gaussian Processes via Minimum Separation using Cover Trees".

A node looks only at the children of its parent's neighbours, so a level costs O(n) in a few
dimensions. With j levels still to build, neighbours lie within 4 − 3/2ʲ radii: the paper's 4 − 4/2ʲ
can miss a pair at the last level. A centre is a local average where that keeps the separation.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...inputs import as_count, as_points, as_positive, as_tensor
from ..runtime.memory import require_memory
from ..runtime.progress import progress

_MOST_LEVELS = 400  # Squared distances, in units of the resolution, must not overflow.
_MOST_SEARCHES = 24


@dataclass(frozen=True, eq=False, repr=False)
class CoverLevel:
    """One level of a cover tree.

    Attributes:
        radius: Nodes are at least this far apart, and every datum is at most this far from one.
        points: The nodes, (M, d).
        parents: Each node's index in the level above, (M,). The root has -1.
        counts: How many data are nearest to each node, (M,). None is zero.
        farthest: The largest distance from a datum to its node.
    """

    radius: float
    points: Tensor
    parents: Tensor
    counts: Tensor
    farthest: float
    _order: np.ndarray = field(kw_only=True)

    @cached_property
    def assignment(self) -> Tensor:
        """The index of each datum's nearest node, (n,)."""
        labels = np.empty_like(self._order)  # Narrow, so that more of the scatter hits the cache.
        nodes = np.arange(len(self.counts), dtype=labels.dtype)
        labels[self._order] = nodes.repeat(self.counts.cpu().numpy())
        return torch.from_numpy(labels.astype(np.int64)).to(self.points.device)

    def __repr__(self) -> str:
        return f"CoverLevel(radius={self.radius:.4g}, {len(self.points)} points)"


@dataclass(frozen=True, eq=False)
class CoverTree:
    """`levels` runs from the root to the finest level, which the other attributes describe."""

    levels: tuple[CoverLevel, ...]

    @property
    def resolution(self) -> float:
        """The finest level's radius."""
        return self.levels[-1].radius

    @property
    def points(self) -> Tensor:
        """The cluster centres, (M, d)."""
        return self.levels[-1].points

    @property
    def assignment(self) -> Tensor:
        """The index of each datum's nearest centre, (n,)."""
        return self.levels[-1].assignment

    @property
    def counts(self) -> Tensor:
        """The size of each cluster, (M,)."""
        return self.levels[-1].counts


def cover_tree(
    x: Any, resolution: float | None = None, *, num_points: int | None = None
) -> CoverTree:
    """Cluster points round centres that are `resolution` apart, and that near to every point.

    Each level halves the radius of the one above and has both guarantees for its own radius. The
    cost is O(n log(extent / resolution)) where the data fill a few dimensions, and approaches
    O(n M) where they fill ten or more.

    Args:
        x: Points, (n, d) or (n,). Distances are Euclidean: scale columns in different units first.
        resolution: The finest radius, in the units of x.
        num_points: In place of `resolution`, search for one that gives nearly this many centres,
            and never more. This builds several trees.

    Returns:
        The tree, on the device of x. Its points are float32 if x is, and otherwise float64.
    """
    given = as_tensor(x, "x")
    points = as_points(given).detach()
    points = points.float() if given.dtype == torch.float32 else points
    if (resolution is None) == (num_points is None):
        raise ValueError("Pass either resolution or num_points, and not both.")
    if num_points is not None:
        return _search(points, as_count(num_points, "num_points"))
    return CoverTree(tuple(_grow(points, as_positive(resolution, "resolution"))))


def _grow(points: Tensor, resolution: float) -> Iterator[CoverLevel]:
    from . import cover_tree_loops as loops

    count, single = len(points), points.dtype == torch.float32
    unit = 2.0 ** (math.frexp(resolution)[1] - 1)  # A power of two, so that scaling is exact.
    x = np.array(points.cpu().numpy().T, np.float64, order="C")
    spare = np.empty_like(x)
    with np.errstate(all="ignore"):
        root = x[:, 0] + np.subtract(x, x[:, :1], out=spare).mean(1)
        nodes = (root.astype(np.float32) if single else root).astype(np.float64)[None] / unit
        x /= unit
        np.square(np.subtract(x, nodes.T, out=spare), out=spare)
        for row in spare[1:]:
            spare[0] += row
        worst = float(spare[0].max())
    if not worst < 4.0**_MOST_LEVELS:
        raise ValueError(f"resolution is {resolution:g}, too small for the extent of x; raise it.")
    radius, depth = resolution / unit, 0
    while radius**2 < worst:
        radius, depth = 2 * radius, depth + 1
    require_memory(
        count * (32.0 * len(x) + 4 * depth + 40),
        f"A cover tree of {depth + 1} levels on {count} points",
        "Raise resolution, or cluster a subset.",
    )
    order = np.arange(count, dtype=np.int32 if count < 2**31 else np.int64)
    counts, above = np.array([count]), np.array([-1])
    neighbors = np.array([0, 1]), np.zeros(1, np.int32)
    room, labels = np.empty((count, len(x))), np.empty_like(order)
    with progress("Cover tree", depth) as bar:
        for remaining in range(depth, -1, -1):
            yield CoverLevel(
                radius * unit,
                torch.from_numpy(nodes * unit).to(points),
                torch.from_numpy(above).to(points.device),
                torch.from_numpy(counts).to(points.device),
                math.sqrt(worst) * unit,
                _order=order,
            )
            if not remaining:
                return
            parents, radius = nodes, radius / 2
            family = x, _offsets(counts), parents, neighbors
            first = loops.place_nodes(*family, radius, single, room, spare)
            counts = np.zeros(first[-1], np.int64)
            worst = loops.assign_nearest(*family, room[: first[-1]], first, radius, labels, counts)
            order = loops.sort_by_label(x, order, labels, _offsets(counts), spare)
            x, spare = spare, x
            # An averaged node can lose all its data to later ones. It then covers nothing.
            used = np.flatnonzero(counts)
            above = np.searchsorted(first, used, side="right") - 1
            nodes, counts, first = room[used], counts[used], np.searchsorted(used, first)
            if remaining > 1:
                # The last parents need each other within 2.5 radii, and each level above needs
                # 2 more than half of the one below.
                reach = (4 - 3 / 2 ** (remaining - 1)) * radius
                neighbors = _link(len(nodes), parents, neighbors, nodes, first, radius, reach)
            bar.update()


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


def _link(count: int, *family: Any) -> tuple[np.ndarray, np.ndarray]:
    from .cover_tree_loops import link_neighbors

    entries = np.empty(48 * count, np.int32)
    offsets = link_neighbors(*family, entries)
    if offsets[-1] > len(entries):
        require_memory(
            4.0 * offsets[-1],
            f"Listing the neighbours of {count} cover tree nodes",
            "Raise resolution, or use fewer dimensions.",
        )
        entries = np.empty(offsets[-1], np.int32)
        link_neighbors(*family, entries)
    return offsets, entries


def _search(points: Tensor, wanted: int) -> CoverTree:
    """The count is close to a power of the resolution, so interpolate in their logarithms."""
    extent = math.hypot(*(points.amax(0).double() - points.amin(0).double()).tolist())
    best = CoverTree(tuple(_grow(points, extent or 1.0)))
    coarse, fine = (math.log(best.resolution), 0.0), None
    goal, stride = math.log(max(1.0, 0.99 * wanted)), 1.0
    for _ in range(_MOST_SEARCHES):
        if len(best.points) >= 0.98 * wanted or best.levels[-1].farthest == 0:
            break
        if fine is None:
            trial = coarse[0] - stride * max(0.1, (goal - coarse[1]) / points.shape[1])
            stride *= 1.5
        elif coarse[0] - fine[0] < 1e-4:
            break
        else:
            share = (goal - coarse[1]) / (fine[1] - coarse[1])
            trial = coarse[0] + min(max(share, 0.1), 0.9) * (fine[0] - coarse[0])
        trial = max(trial, math.log(extent) - _MOST_LEVELS / 2)
        tree = CoverTree(tuple(_grow(points, math.exp(trial))))
        if len(tree.points) > wanted:
            fine = trial, math.log(len(tree.points))
        else:
            coarse = trial, math.log(len(tree.points))
            best = tree if len(tree.points) >= len(best.points) else best
    return best
