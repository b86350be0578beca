"""Posterior draws as functions: a prior draw, corrected through the pseudo-observations."""

from typing import Any

from torch import Tensor

from ..inputs import answer_dtype, as_points, as_tensor, converted
from ..numerics.priors.random_features import FEATURES, PriorPaths, in_blocks, require_spectrum
from ..numerics.runtime.memory import require_memory
from ..numerics.runtime.randomness import Random
from .systems import System


class Paths:
    """Maps points (..., n, d) to values (count, ..., n): the same functions at every call.

    A point costs O(M) for each path, and the values are differentiable in it.
    """

    columns: tuple[str, ...] | None = None

    def __init__(self, system: System, count: int, random: Random) -> None:
        self.prior, self.z, self.count = system.prior, system.z, count
        covariance, z = self.prior.covariance, self.z
        if z.ndim > 2:
            raise ValueError("A batch of models has no sample paths; draw with model(x).rsample().")
        require_spectrum(covariance)
        size = 8.0 * count * (6 * len(z) + FEATURES * len(covariance.terms))
        require_memory(size, f"Drawing {count} paths", "Draw fewer at a time.", device=z.device)
        share = float(system.noise.min() / covariance.diagonal(z).max())
        self.draws = PriorPaths(covariance, z, count, min(share, 1.0), random)
        errors = system.noise.sqrt()[:, None] * random.normal(len(z), count)
        system.expect(count)
        observed = in_blocks(self.draws, z, FEATURES, count) + errors
        self.weights = system.weights - system.solve(observed)

    def _values(self, x: Tensor) -> Tensor:
        update = self.prior.covariance(x, self.z) @ self.weights
        return self.prior.mean(x)[:, None] + self.draws(x) + update

    def __call__(self, x: Any) -> Tensor:
        given = as_tensor(x, "x", columns=self.columns)
        points = as_points(given, dim=self.z.shape[1], batched=True, device=self.z.device)
        flat = points.reshape(-1, points.shape[-1])
        require_memory(
            24.0 * self.count * len(flat),
            "The paths' values",
            "Pass fewer points.",
            device=flat.device,
        )
        values = in_blocks(self._values, flat, FEATURES + len(self.z), self.count).T
        return converted(values.reshape(-1, *points.shape[:-1]), given.device, answer_dtype(given))
