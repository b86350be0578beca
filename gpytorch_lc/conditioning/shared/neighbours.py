"""Which sites matter to a place: all of the nearest, and ever fewer of those farther away."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from .workspace import Workspace


class Neighbours:
    """Searches in the kernel's metric. Every list is a prefix of any longer one."""

    def __init__(self, x: Tensor, metric: Tensor) -> None:
        self.metric, self.origin = metric, x[0].clone()
        self.tree = KDTree(self.coordinates(x), balanced_tree=False)

    @staticmethod
    def of(workspace: Workspace) -> "Neighbours":
        return workspace.once("neighbours", lambda: Neighbours(workspace.sites.x, workspace.metric))

    def coordinates(self, x: Tensor) -> np.ndarray:
        return ((x.detach() - self.origin) @ self.metric).cpu().numpy()

    def nearest(self, center: np.ndarray, count: int) -> np.ndarray:
        return np.atleast_1d(self.tree.query(center, k=min(count, self.tree.n))[1])

    def shell_radii(self, center: np.ndarray, radius: float) -> np.ndarray:
        """Radii that double from about `radius` until they pass the farthest site."""
        farthest = np.linalg.norm(np.maximum(self.tree.maxes - center, center - self.tree.mins))
        first = max(radius, self.tree.query(center)[0] / 2)
        return first * 2.0 ** np.arange(max(1, math.ceil(math.log2(max(farthest / first, 1)))))

    def in_shells(
        self, center: np.ndarray, radii: np.ndarray, starts: np.ndarray, stops: np.ndarray
    ) -> list[np.ndarray]:
        """For each shell, the sites nearest to a stretch of an even sequence of points in it.

        The points that fall in a hole land on its rim, which is where the information is.
        """
        unit = _unit_shell(len(center), 2 ** math.ceil(math.log2(max(stops.max(), 1024))))
        points = [center + r * unit[a:b] for r, a, b in zip(radii, starts, stops, strict=True)]
        return np.split(self.tree.query(np.concatenate(points))[1], np.cumsum(stops - starts)[:-1])

    def thinned(self, center: np.ndarray, radius: float, count: int) -> np.ndarray:
        """About `count` sites, the same number from each shell."""
        radii = self.shell_radii(center, radius)
        stops = np.full(len(radii), 1 + count // len(radii))
        return np.concatenate(self.in_shells(center, radii, 0 * stops, stops))


@lru_cache(maxsize=16)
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
