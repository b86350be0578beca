"""Draws from a Gaussian process prior as functions, from importance-sampled Fourier features.

Among dense data, all of the posterior variance comes from frequencies that carry a tiny share
of the prior's, and that plain sampling from the spectrum would never reach. So frequencies are
stratified evenly in the logarithm of their tail probability, and weighted to match.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import special
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..runtime.memory import row_blocks
from ..runtime.progress import progress
from ..runtime.randomness import Random
from .composed import outer_features
from .covariance import Covariance, General, Nonstationary, Stationary
from .factor import Dot, Factor, Shifting, unknown_spectrum
from .strata import FEATURES, HIGHEST_FREQUENCY, strata, tail_probabilities

# Paths in one group share frequencies, which adds about 5% to the Monte Carlo error.
GROUP = 32


@dataclass(frozen=True, eq=False)
class _Waves:
    """cos(x · frequencies + phases) @ weights, for one term and one group of paths."""

    frequencies: Tensor  # (d, FEATURES)
    phases: Tensor
    weights: Tensor  # (FEATURES, paths)

    def __call__(self, x: Tensor, center: Tensor) -> Tensor:
        return self.waves(x - center) @ self.weights

    def waves(self, offsets: Tensor) -> Tensor:
        angles = torch.addmm(self.phases, offsets, self.frequencies)
        return angles.cos() if angles.requires_grad else angles.cos_()


@dataclass(frozen=True, eq=False)
class _ModulatedWaves(_Waves):
    """Each Gaussian of the Matérn mixture has, at x, the spectrum of its local lengthscale."""

    term: Nonstationary
    radii: Tensor  # |frequency| · √(the Gaussian's share of the squared lengthscale)

    def __call__(self, x: Tensor, center: Tensor) -> Tensor:
        z, lengthscale, amplitude = self.term.fields(x)
        scaled = lengthscale[:, None] * self.radii
        envelope = (z.shape[1] / 2 * scaled.log() - scaled.square() / 4).clamp_min(-100).exp()
        waves = self.waves(z - center[list(self.term.columns)])
        return amplitude[:, None] * ((envelope * waves) @ self.weights)


@dataclass(frozen=True, eq=False)
class _WeightedWaves(_Waves):
    """Independent waves for each feature of a product's linear and task factors."""

    factors: list[Factor]

    def __call__(self, x: Tensor, center: Tensor) -> Tensor:
        features = outer_features([factor.features(x, center) for factor in self.factors], x)
        values = super().__call__(x, center).unflatten(1, (-1, features.shape[1]))
        return (values * features[:, None]).sum(-1)


class PriorPaths:
    """`count` functions whose mean is zero and whose covariance is exactly `covariance`.

    Args:
        covariance: A sum of known terms.
        points: (m, d) points typical of where the paths will be read.
        smallest_share: The least share of the prior variance that the posterior may keep.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: Tensor,
        count: int,
        smallest_share: float,
        random: Random,
    ) -> None:
        require_spectrum(covariance)
        self.center, floor = points.mean(0), max(smallest_share / 10, 1e-12)
        self.groups: list[list[_Waves]] = []
        for start in range(0, count, GROUP):
            size, group = min(GROUP, count - start), []
            for term in covariance.terms:
                if isinstance(term, Stationary):
                    group.append(_stationary_waves(term, size, floor, random))
                elif isinstance(term, Nonstationary):
                    group.append(_modulated_waves(term, points, size, floor, random))
                else:
                    group.append(_composed_waves(term, points, size, floor, random))
            self.groups.append(group)

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) gives (m, count), differentiable in x. It needs room for m × FEATURES numbers."""
        parts = [
            sum((waves(x, self.center) for waves in rest), first(x, self.center))
            for first, *rest in self.groups
        ]
        return torch.cat(parts, dim=1)


def _axes(dim: int, random: Random) -> Tensor:
    return torch.nn.functional.normalize(random.normal(dim, FEATURES), dim=0)


def _draw(
    lengths: Tensor, shares: Tensor, dim: int, paths: int, random: Random
) -> tuple[Tensor, Tensor, Tensor]:
    """Frequencies of the given lengths, phases, and weights with the given shares of variance."""
    directions = _axes(dim, random)
    weights = (2 * shares).sqrt()[:, None] * random.normal(FEATURES, paths)
    return directions * lengths, 2 * math.pi * random.uniform(FEATURES), weights


def _stationary_waves(term: Stationary, paths: int, floor: float, random: Random) -> _Waves:
    dim = term.transform.shape[1]
    lengths, shares = term.radial.wavenumbers(floor, random)
    frequencies, phases, weights = _draw(lengths, term.variance * shares, dim, paths, random)
    return _Waves(term.transform @ frequencies, phases, weights)


def _composed_waves(
    term: Covariance, points: Tensor, paths: int, floor: float, random: Random
) -> _Waves:
    """The spectrum of a product is that of the sum of its factors' frequencies."""
    frequencies, shares = points.new_zeros(points.shape[1], FEATURES), term.variance / FEATURES
    for factor in term.factors:
        if isinstance(factor, Shifting):
            axes = _axes(factor.transform.shape[1], random)
            own, own_shares = factor.frequencies(axes, floor, random)
            order = random.permutation(FEATURES)
            frequencies = frequencies + factor.transform @ own[:, order]
            shares = shares * FEATURES * own_shares[order]
        elif not isinstance(factor, Dot):
            raise unknown_spectrum(factor)
    others = [factor for factor in term.factors if not isinstance(factor, Shifting)]
    width = outer_features([f.features(points[:1], points[0]) for f in others], points[:1]).shape[1]
    _, phases, weights = _draw(frequencies[0], shares.expand(FEATURES), 1, paths * width, random)
    return _WeightedWaves(frequencies, phases, weights, others)


def _modulated_waves(
    term: Nonstationary, points: Tensor, paths: int, floor: float, random: Random
) -> _Waves:
    """A frequency is v/√u, for u ~ Gamma(nu, nu) and, at x, v ~ N(0, 1/ℓ(x)²).

    log |v| is drawn from a logistic density, whose tails cover lengthscales not seen at `points`.
    """
    dim, lengthscales = len(term.columns), term.fields(points)[1]
    low = math.log(0.5 * math.sqrt(dim) / float(lengthscales.max()))
    high = math.log((math.sqrt(dim) + (5 if term.nu > 4 else 2)) / float(lengthscales.min()))
    quantiles, width = strata(FEATURES, random), (high - low) / 4
    radii = ((low + high) / 2 + width * quantiles.logit()).exp()
    # The density of log(ℓ|v|) is envelope² over this constant.
    constant = 2 ** (dim / 2 - 1) * math.gamma(dim / 2)
    shares, stretch = width / (constant * quantiles * (1 - quantiles)), torch.ones_like(radii)
    if term.nu == math.inf:
        shares = shares / FEATURES
    else:
        tails, tail_shares = tail_probabilities(floor, random)
        widths = special.gammaincinv(term.nu, tails.cpu().numpy()) / term.nu
        stretch = torch.from_numpy(widths).to(tails).rsqrt().clamp_max(HIGHEST_FREQUENCY)
        shares = shares * tail_shares
    return _ModulatedWaves(*_draw(radii * stretch, shares, dim, paths, random), term, radii)


# Above this many numbers, the backward pass computes blocks again instead of keeping them.
_LARGEST_GRAPH = 2**24


def require_spectrum(covariance: Covariance) -> None:
    for term in covariance.terms:
        if isinstance(term, General):
            function = term.function.function
            raise unknown_spectrum(
                getattr(function, "kernel", getattr(function, "model", function))
            )


def in_blocks(function: Any, x: Tensor, width: int, count: int) -> Tensor:
    """`function` on (m, d) points that need `width` numbers of room each, as (m, count)."""
    blocks = list(row_blocks(len(x), 1, max(128, 2**19 // width)))
    if x.requires_grad and len(x):
        if len(x) * (width + count * FEATURES // GROUP) <= _LARGEST_GRAPH:
            return torch.cat([function(x[rows]) for rows in blocks])
        return torch.cat([checkpoint(function, x[rows], use_reentrant=False) for rows in blocks])
    values = x.new_empty(len(x), count)
    with progress("Sample paths", len(x)) as bar:
        for rows in blocks:
            values[rows] = function(x[rows])
            bar.update(rows.stop - rows.start)
    return values
