"""Which sites matter to a place: all of the nearest, and ever fewer of those farther away."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...numerics.dense.cholesky import cholesky, solve_lower
from ...numerics.runtime.memo import remembered
from ...numerics.runtime.memory import row_blocks
from .workspace import Workspace

# The points that stand for a region, and the sites of its first surroundings at least.
_NODES, _FEWEST = 400, 6000
# Of the prior variance. More noise only raises a bound, and keeps its factor from failing.
_SAFE_NOISE = 1e-10


def nearest_rows(workspace: Workspace, places: np.ndarray) -> np.ndarray:
    """The row of the site nearest to each of (m, k) places."""
    from ...numerics.kriging.search_loops import nearest_to_each

    return workspace.tree.rows[nearest_to_each(workspace.tree, places)]


def surroundings(workspace: Workspace, points: Tensor) -> Iterator[Tensor]:
    """Ever more rows: the sites nearest to the points, and a sample that thins with distance."""
    sites, nodes = workspace.sites, workspace.places(points[:_NODES])
    count, center = max(_FEWEST, len(sites) // 25), nodes.mean(0)
    gaps = KDTree(nodes).query(workspace.places(sites.x), workers=torch.get_num_threads())[0]
    while 2 * count < len(sites):
        nearest = np.argpartition(gaps, 3 * count // 4)[: 3 * count // 4]
        radius = np.linalg.norm(nodes - center, axis=1).max()
        others = _thinned(workspace, center, radius, count // 4)
        yield torch.from_numpy(np.union1d(nearest, others)).to(points.device)
        count *= 3


def _thinned(workspace: Workspace, center: np.ndarray, radius: float, count: int) -> np.ndarray:
    """About `count` rows, the same number from each of a series of shells that double in radius.

    They are the sites nearest to points spread evenly in the shell. Points that fall in a hole
    land on its rim, which is where the information is.
    """
    nearest = workspace.sites.x[nearest_rows(workspace, center[None])]
    first = max(radius, float(np.linalg.norm(workspace.places(nearest) - center)) / 2)
    farthest = np.linalg.norm(np.abs(workspace.tree.boxes[1] - center[:, None]).max(1))
    radii = first * 2.0 ** np.arange(max(1, math.ceil(math.log2(max(farthest / first, 1)))))
    unit = _unit_shell(len(center), 1 + count // len(radii))
    return nearest_rows(workspace, np.concatenate([center + r * unit for r in radii]))


def _unit_shell(dim: int, count: int) -> np.ndarray:
    """A low-discrepancy sequence between the radii 1 and 2."""
    steps = np.arange(1, count + 1)[:, None]
    # Powers of the plastic number's relatives make the most even additive sequences.
    ratio = 1.324717957244746 if dim < 3 else 1.220744084605760
    unit = (0.5 + steps * ratio ** -np.arange(1.0, 4.0)) % 1
    angles = 2 * np.pi * unit[:, 1]
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if dim == 1:
        directions = np.sign(directions[:, :1])
    if dim == 3:
        heights = 2 * unit[:, 2:] - 1
        directions = np.concatenate([directions * np.sqrt(1 - heights**2), heights], axis=1)
    return directions * 2 ** unit[:, :1]


@remembered
def _search_tree(workspace: Workspace) -> KDTree:
    return KDTree(workspace.places(workspace.sites.x))


def given_nearest(workspace: Workspace, count: int, x: Tensor) -> Tensor:
    """The variances at (m, d) points given so many nearest sites, which exceed the exact ones."""
    sites, kernel, count = (
        workspace.sites,
        workspace.sites.covariance,
        min(count, len(workspace.sites)),
    )
    places = workspace.places(x)
    if count == 1:
        nearest = nearest_rows(workspace, places)[:, None]
    else:
        nearest = _search_tree(workspace).query(places, count)[1]
    variance = kernel.diagonal(x).clone()
    for rows in row_blocks(len(x), count**2):
        index = torch.from_numpy(nearest[rows]).to(x.device)
        near, noise = sites.x[index], sites.noise[index] + _SAFE_NOISE * sites.prior_variance
        factor = cholesky(kernel(near, near) + noise.diag_embed())
        variance[rows] -= solve_lower(factor, kernel(near, x[rows, None])).square().sum((1, 2))
    return variance.clamp_min(0)
