"""Posterior draws as functions: a prior draw, corrected through the pseudo-observations."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inputs import answer_dtype, as_points, as_tensor
from ..numerics.covariance import Stationary
from ..numerics.resources import Random, require_memory, row_blocks
from .systems import System

_TAIL_POWER = 4


class Paths:
    """Maps points (..., n, d) to values (count, ..., n), the same function at every call.

    Every path has random Fourier features of its own, so the mean and covariance over paths are
    exact. A point costs O(features + M) for each path, and is differentiable.
    """

    def __init__(self, system: System, count: int, features: int, random: Random) -> None:
        self.prior, self.z = system.prior, system.z
        terms = [term for term in self.prior.covariance.terms if isinstance(term, Stationary)]
        if self.z.ndim > 2 or len(terms) < len(self.prior.covariance.terms):
            raise TypeError(
                "Paths need a model with no batch shape whose kernel is an RBF, a Matérn or a sum "
                "of them. Draw at fixed points with model(x).rsample() instead."
            )
        size = 32.0 * count * (features * len(terms) * (self.z.shape[1] + 2) + len(self.z))
        require_memory(size, f"Drawing {count} paths", "Draw fewer at a time.")
        drawn = [_spectrum(term, count, features, random) for term in terms]
        self.frequencies, self.amplitudes = (torch.cat(p, -1) for p in zip(*drawn, strict=True))
        self.phases = 2 * math.pi * random.uniform(*self.amplitudes.shape)
        errors = system.noise.sqrt()[:, None] * random.normal(len(self.z), count)
        system.expect(count)
        self.weights = system.weights - system.solve(self._prior_draw(self.z).T + errors)

    def _prior_draw(self, x: Tensor) -> Tensor:
        parts = []
        for rows in row_blocks(len(x), self.amplitudes.numel(), 2**20):
            angles = (x[rows] - self.z[0]) @ self.frequencies + self.phases[:, None]
            parts.append((angles.cos() @ self.amplitudes[..., None])[..., 0])
        return torch.cat(parts, dim=1)

    def __call__(self, x: Any) -> Tensor:
        given = as_tensor(x, "x")
        points = as_points(given, dim=self.z.shape[1], batched=True, device=self.z.device)
        flat = points.reshape(-1, points.shape[-1])
        blocks = row_blocks(len(flat), len(self.z))
        update = torch.cat([self.prior.covariance(flat[b], self.z) @ self.weights for b in blocks])
        values = self.prior.mean(flat) + self._prior_draw(flat) + update.T
        return values.reshape(-1, *points.shape[:-1]).to(given.device, answer_dtype(given))


def _spectrum(term: Stationary, count: int, features: int, random: Random) -> tuple[Tensor, Tensor]:
    """Frequencies (count, d, features) and amplitudes (count, features).

    Near the data all the posterior variance comes from frequencies that plain sampling would
    seldom reach. So the tail probabilities are stratified, crowded towards zero and reweighted.
    """
    from scipy.special import betaincinv, gammainccinv

    dim = term.transform.shape[1]
    offsets = 1 - random.uniform(count, features)
    strata = (torch.arange(features, device=offsets.device) + offsets) / features
    tail = (strata**_TAIL_POWER).clamp_min(1e-14).cpu().numpy()
    if term.nu == math.inf:
        squared = 2 * gammainccinv(dim / 2, tail)
    else:
        squared = 2 * term.nu * (1 / betaincinv(term.nu, dim / 2, tail) - 1)
    directions = torch.nn.functional.normalize(random.normal(count, dim, features), dim=1)
    frequencies = directions * torch.from_numpy(squared).to(strata).sqrt()[:, None]
    shares = _TAIL_POWER * strata ** (_TAIL_POWER - 1) / features
    return term.transform @ frequencies, (2 * term.variance * shares).sqrt()
