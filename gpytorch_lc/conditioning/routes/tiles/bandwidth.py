"""The scale of the kriging weights among dense, noisy data, which sets the size of pooled tiles.

There the posterior is a low-pass filter. It cuts off at the frequency ω at which the kernel's
spectrum, C ω^−(2ν + d), falls to that of the noise (Silverman's equivalent kernel). The weights
vary over 1/ω, and fade as exp(−ω sin(π/(2ν + d)) r). The posterior variance says what ω is.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ....numerics.geometry.kdtree_loops import Tree
from ....numerics.kriging.search_loops import leaf_of, nearest_to_each, sites_within
from ....numerics.priors.covariance import Nonstationary
from ....numerics.priors.metric import (
    metric_transform,
    pooling_tasks,
    smoothness,
    unshifting_columns,
)
from ...shared.workspace import Workspace

# Smoother kernels are treated as this one, whose spectrum is steep enough to stand for them.
_SMOOTHEST = 4.0
# At tol = 0.001 with 24 witnesses: the lengths over which the weights fade that a query needs, and
# by dimension the widest cell, as ω · width, whose eight moments serve. Both are from Matérn 3/2
# on uniform points.
_LENGTHS, _WIDEST = 4.4, {1: 1.9, 2: 1.5, 3: 1.1}
# How many times wider a cell may be at the tile's reach, where the weights are small.
_WIDENING = 12.0
# As ω · length: the radii within which the sites are counted, the larger of which is also the
# width of the cell that sets ω.
_INNER, _OUTER = 3.5, 8.0
# Of the sites that the cell's density would put there: fewer mean a rim, and more a cluster.
_ONE_SIDED, _MOST_UNEVEN = 0.55, 2.2


def _filled(tree: Tree, places: np.ndarray, radii: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The sites in each ball, over what the density would put in its part of the data's box."""
    dim, (lower, upper) = places.shape[1], tree.boxes[1].T
    half = radii[:, None] * (math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)) ** (1 / dim) / 2
    sides = np.minimum(places + half, upper) - np.maximum(places - half, lower)
    # A place beyond the box is in a gap.
    expected = density * np.maximum(sides, np.minimum(half, (upper - lower) / 2)).prod(1)
    return sites_within(tree, places, radii, _MOST_UNEVEN * expected) / expected


@dataclass(frozen=True)
class Bandwidth:
    """The kernel's spectrum at high frequencies, in the metric's coordinates."""

    nu: float
    dim: int
    level: float  # C

    @staticmethod
    def of(workspace: Workspace, variance: float) -> "Bandwidth | None":
        """Of the term that sets the highest frequency, where the posterior has this variance.

        None for a kernel that reads more than places and tasks, whose near sites cannot be pooled.
        """
        sites, dim, found = workspace.sites, workspace.metric.shape[1], []
        reads_more = bool(unshifting_columns(sites.covariance, sites.x).any())
        if reads_more and pooling_tasks(sites.covariance, sites.some_points) is None:
            return None
        for term in sites.covariance.terms:
            nu, scale = min(smoothness(term), _SMOOTHEST), 1.0
            if not isinstance(term, Nonstationary):
                own = workspace.metric_inverse @ metric_transform(term, sites.x)
                scale = float(torch.linalg.matrix_norm(own, 2))
            level = (4 * math.pi) ** (dim / 2) * math.gamma(nu + dim / 2) / math.gamma(nu)
            level *= (2 * nu * scale**2) ** nu * float(term.diagonal(sites.some_points).median())
            found.append(Bandwidth(nu, dim, max(level, 1e-300)))
        return max(found, key=lambda term: term.frequency(np.array(variance)))

    @property
    def power(self) -> float:
        return 2 * self.nu + self.dim

    def frequency(self, variance: np.ndarray) -> np.ndarray:
        sphere = 2 * math.pi ** (self.dim / 2) / math.gamma(self.dim / 2)
        band = math.pi / self.power / math.sin(math.pi * self.dim / self.power)
        total = self.level * sphere * band / (2 * math.pi) ** self.dim
        return np.exp(np.clip(np.log(total / variance) / (2 * self.nu), -40, 40))

    def distance(self, frequency: float, tol: float) -> float:
        """How far from a query the sites matter."""
        lengths = _LENGTHS * math.log(tol / 10) / math.log(1e-4)
        return lengths / frequency / math.sin(math.pi / self.power)

    def cells(self, tol: float, fineness: float) -> tuple[float, float, float]:
        """A rung's `order`, `coarsest` and `grading`. (ω width)^power is C Σ1/noise width^2ν."""
        width = fineness * _WIDEST[self.dim] * (tol / 1e-3) ** (1 / 6)
        return 2 * self.nu, width**self.power / self.level, _WIDENING**self.power

    def around(self, tree: Tree, precisions: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The frequency at (m, d) places, from the density of the sites near each.

        It is NaN in a gap, and where the density changes much within a tile's reach. The weights
        then follow a rim or a track, which pooled cells cannot.
        """
        nodes = leaf_of(tree, nearest_to_each(tree, places))
        with np.errstate(all="ignore"):
            while True:
                sides = np.diff(tree.boxes[nodes])[..., 0]
                width = sides.clip(sides.max(1, keepdims=True) / 3).prod(1) ** (1 / self.dim)
                size = (self.level * precisions[nodes] * width ** (2 * self.nu)) ** (1 / self.power)
                if not (narrow := ~(size >= _OUTER) & (nodes > 1)).any():
                    break
                nodes = nodes >> narrow
            frequency, sites = (
                size / width.clip(1e-300),
                len(tree.rows) / 2 ** np.floor(np.log2(nodes)),
            )
            inner, outer = (
                _filled(tree, places, r / frequency, sites / width**self.dim)
                for r in (_INNER, _OUTER)
            )
        even = (inner > _ONE_SIDED) & (np.maximum(inner, outer) < _MOST_UNEVEN)
        even &= (inner < _MOST_UNEVEN * outer) & (outer < _MOST_UNEVEN * inner)
        return np.where(even, frequency, np.nan)

    def variance(self, frequency: np.ndarray) -> np.ndarray:
        return (self.frequency(np.array(1.0)) / frequency) ** (2 * self.nu)
