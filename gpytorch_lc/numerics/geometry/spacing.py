"""Separation and resolution of point sets, and the eigenvalue bounds that separation gives."""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...columns import column_names
from ...inputs import as_points, as_tensor, require_coordinates
from ..priors.covariance import Covariance
from ..priors.families import Radial
from ..runtime.memory import row_blocks


def search_tree(points: Tensor) -> Any:
    """SciPy's k-d tree on (n, d) points."""
    return KDTree(points.detach().cpu().numpy())


def nearest(tree: Any, queries: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
    """Distances to the k nearest points of the tree, and their indices, both (m, min(k, n))."""
    ranks = np.arange(min(k, tree.n)) + 1
    found = tree.query(queries.detach().cpu().numpy(), ranks, workers=torch.get_num_threads())
    distances, indices = (torch.from_numpy(part).to(queries.device) for part in found)
    return distances, indices


def separation(points: Any) -> float:
    """The smallest distance between two of the (n, d) points, and infinity for one. O(n log n)."""
    points = as_points(points, "points")
    require_coordinates(points, "points")
    if len(points) == 1:
        return math.inf
    if len(np.unique(points.detach().cpu().numpy(), axis=0)) < len(points):
        return 0.0  # A k-d tree takes quadratic time on repeats.
    return float(nearest(search_tree(points), points, 2)[0][:, 1].min())


def resolution(x: Any, points: Any) -> float:
    """The largest distance from a row of x (n, d) to the nearest of `points` (M, d). O(n log M)."""
    x, points = as_points(x), as_tensor(points, "points", columns=column_names(x))
    require_coordinates(x, "x")
    return float(nearest(search_tree(as_points(points, "points", dim=x.shape[1])), x)[0].max())


@torch.no_grad()
def eigenvalue_bounds(covariance: Covariance, points: Tensor) -> tuple[float, float]:
    """Numbers below the smallest and above the largest eigenvalue of K(points, points).

    Both come from Gershgorin's discs. For a term that fades, a packing count bounds the row sums
    from the separation alone, in O(M log M). Other terms have their rows summed, in O(M²).
    """
    lowest = highest = 0.0
    for term in covariance.terms:
        diagonal = term.diagonal(points)
        if (family := term.radial) and family.fades:
            others = diagonal * _packed_sum(family, family.features(points, points[0]))
        else:
            blocks = row_blocks(len(points), len(points))
            others = torch.cat([term(points[b], points).abs().sum(1) for b in blocks]) - diagonal
        lowest += max(0.0, float((diagonal - others).min()))
        highest += float((diagonal + others).max())
    return lowest, highest


def _packed_sum(family: Radial, points: Tensor) -> float:
    """A bound on Σ_j φ(|z_i − z_j|) over j ≠ i, for any i.

    Balls of radius δ/2 round δ-separated points are disjoint. If the j-th nearest neighbour is at
    distance r, then j + 1 of them fit in a ball of radius r + δ/2, so (j + 1)^(1/d) ≤ 2r/δ + 1.
    """
    balls = torch.arange(2, len(points) + 1, dtype=points.dtype, device=points.device)
    closest = separation(points) * ((balls ** (1 / points.shape[1]) - 1) / 2).clamp_min(1)
    return float(family.profile(closest.square()).sum())
