"""The scale of the kriging weights among dense, noisy data, which sets the size of pooled tiles.

There the posterior is a low-pass filter. It cuts off at the frequency ω at which the kernel's
spectrum, C ω^−(2ν + d), falls to that of the noise (Silverman's equivalent kernel). The weights
vary over 1/ω, and fade as exp(−ω sin(π/(2ν + d)) r). The posterior variance says what ω is.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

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
# At tol = 0.001: the lengths over which the weights fade that a query needs, and by dimension the
# widest cell, as ω · width, whose eight moments serve. Both from Matérn 3/2 on uniform points.
_LENGTHS, _WIDEST = 4.5, {1: 1.7, 2: 1.3, 3: 1.0}
# How many times wider a cell may be at the tile's reach, where the weights are small.
_WIDENING = 10.0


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
