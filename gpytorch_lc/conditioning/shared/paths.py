"""Sample paths for any route: prior draws, corrected through the data."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.priors.random_features import FEATURES, PriorPaths, in_blocks
from ...numerics.runtime.memory import require_memory
from ...numerics.runtime.randomness import Random
from ...regions import Box, Region
from .accuracy import unreachable, worst
from .problem import Observations
from .solves import Solves
from .workspace import Workspace

# Above this many kernel entries, planning a fast product pays.
_LARGEST_DIRECT_SUM = 2**25
FEWER = "Draw fewer paths, or evaluate them at fewer points at a time."

Paths = Callable[[Tensor], Tensor]  # (m, d) points give (m, count) values.


class Draws(NamedTuple):
    """A request for sample paths.

    Attributes:
        pending: Updates that the predictor has not seen.
        data: Gives all of the data, those included, or raises if they are not at hand.
        extent: Of the predictor's own data, if they are at hand.
    """

    size: int
    random: Random
    region: Region
    tol: float
    pending: Observations | None
    data: Callable[[], Workspace]
    extent: Box | None

    def require_room(
        self, numbers: float, memory: float | None = None, device: torch.device | None = None
    ) -> None:
        """For so many numbers for each path."""
        size = 8.0 * self.size * numbers
        require_memory(size, f"Drawing {self.size} paths", FEWER, memory, device)


class CorrectedPaths:
    """Matheron's rule: f(x) + k(x, X) Σ⁻¹ (y − f(X) − ε), for prior draws f and noise ε."""

    def __init__(self, solves: Solves, draws: Draws) -> None:
        sites, count, random = solves.sites, draws.size, draws.random
        self.solves, self.count = solves, count
        typical = torch.cat([sites.some_points, draws.region._sample(256, random)])
        numbers = 6 * len(sites) + FEATURES * len(sites.covariance.terms)
        draws.require_room(numbers, solves.memory, sites.x.device)
        self.prior = PriorPaths(sites.covariance, typical, count, 1 / sites.signal_to_noise, random)
        misfit = sites.y[:, None] - in_blocks(self.prior, sites.x, FEATURES, count)
        misfit -= sites.noise.sqrt()[:, None] * random.normal(len(sites), count)
        self.weights = _solve(solves, misfit, draws.tol)

    def __call__(self, x: Tensor) -> Tensor:
        sites = self.solves.sites
        prior = in_blocks(self.prior, x, FEATURES, self.count)
        if not x.requires_grad and len(x) * len(sites) > _LARGEST_DIRECT_SUM:
            return prior + self.solves.sums(x, self.weights)

        def correction(part: Tensor) -> Tensor:
            return sites.covariance(part, sites.x) @ self.weights

        return prior + in_blocks(correction, x, len(sites), self.count)


def _solve(solves: Solves, rhs: Tensor, tol: float) -> Tensor:
    """Σ⁻¹ rhs. A column's residual over the noise sd bounds its path's error in posterior sds."""
    solver, noise_sd = solves.solver, solves.sites.noise_sd[:, None]
    weights, residual = torch.zeros_like(rhs), rhs
    bound = worst((rhs / noise_sd).norm(dim=0))
    while bound > tol:
        weights += solver.approximate(residual, max(0.2 * tol / bound, 1e-14))[0]
        residual = rhs - solver.matmul(weights)
        previous, bound = bound, worst((residual / noise_sd).norm(dim=0))
        if bound > tol and not bound < previous / 4:
            # Rounding is all that is left, and its terms have random signs.
            if (reached := 2 * worst((residual / noise_sd).abs())) > tol:
                raise unreachable(tol, reached, "the solve for the sample paths stalled")
            break
    return weights
