"""The zero-mean problem that every route solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics.priors.covariance import Covariance
from ...numerics.products.direct_sums import DirectProduct
from ...numerics.runtime.randomness import Random
from ...regions import SLACK, Box, Region, around, bounding_box
from .accuracy import SD_FLOOR, worst

# A few roundings of an entry, as for a dense factor, where the sd is a little below the noise's.
_ENTRY_ROUNDING = 6e-16
TIGHTEST_PRODUCT = 1e-13
# As a share of `tol`. Among very noisy data, smooth errors add up where the noise averages out.
_LOOSEST_PRODUCT, _LOOSEST_SOLVE = 1e-5, 1e-2
_ROWS_SEEN, _SIGNED, _FEW_SITES = 24, 8, 10_000


class Observations(NamedTuple):
    """Points relative to the origin, targets less the prior mean, and a noise for each."""

    x: Tensor
    y: Tensor
    noise: Tensor

    def joined(self, other: "Observations") -> "Observations":
        """Both sets, with their batch shapes broadcast."""
        parts = []
        for first, second, axis in zip(self, other, (-2, -1, -1), strict=True):
            batch = torch.broadcast_shapes(first.shape[:axis], second.shape[:axis])
            both = [part.expand(*batch, *part.shape[axis:]) for part in (first, second)]
            parts.append(torch.cat(both, dim=axis))
        return Observations(*parts)


@dataclass(frozen=True, eq=False)
class Problem:
    covariance: Covariance
    x: Tensor  # (n, d)
    y: Tensor  # (n,)
    noise: Tensor  # (n,), possibly an expanded view of one number
    trend: Callable[[Tensor], Tensor] | None = None  # (..., p) features whose prior is flat

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def extent(self) -> Box:
        """Wherever the data are, with a margin."""
        return around(*bounding_box(self.x))

    def has_extent(self, region: Region) -> bool:
        """Whether the region is the default one, to rounding."""
        if not isinstance(region, Box):
            return False
        lower, upper = self.extent.lower, self.extent.upper
        gaps = (region.lower - lower).abs() + (region.upper - upper).abs()
        return bool((gaps <= SLACK * (upper - lower)).all())

    @cached_property
    def some_points(self) -> Tensor:
        return self.x[Random(device=self.x.device).integers(len(self), 128)]

    @cached_property
    def prior_variance(self) -> float:
        return float(self.covariance.diagonal(self.some_points).max())

    @cached_property
    def signal_to_noise(self) -> float:
        """Σ prior variance / noise: how far the data can shrink a variance."""
        return max(1.0, self.prior_variance * float(self.noise.reciprocal().sum()))

    @property
    def noise_sd(self) -> Tensor:
        """(n,), with the floor below which errors are measured against the prior."""
        return self.noise.clamp_min(SD_FLOOR**2 * self.prior_variance).sqrt()

    @cached_property
    def _mean_precision(self) -> float:
        return float(self.noise_sd.square().reciprocal().mean())

    def wanted_product_tol(self, tol: float) -> float:
        """Relative errors in K reach the mean amplified by about √n · prior variance / noise.

        The noise is the harmonic mean, because the most precise points set the smallest sd.
        """
        return 0.1 * tol / (self._mean_precision * self.prior_variance * math.sqrt(len(self)))

    def product_tol(self, tol: float) -> float:
        """That as a power of ten that fast products can reach."""
        wanted = max(TIGHTEST_PRODUCT, min(_LOOSEST_PRODUCT * tol, self.wanted_product_tol(tol)))
        return max(TIGHTEST_PRODUCT, 10.0 ** math.floor(math.log10(wanted) + 1e-9))

    @cached_property
    def _correlated_sites(self) -> float:
        """About the most sites that one is correlated with: the sum of squared correlations."""
        signs = Random(6, self.x.device).normal(len(self), _SIGNED).sign_()
        points = self.some_points[:_ROWS_SEEN]
        sums = DirectProduct(self.covariance, points, self.x, compiled=True)(signs)
        return max(1.0, float(sums.square().mean(1).max()) / max(self.prior_variance, 1e-150) ** 2)

    def solver_tol(self, tol: float) -> float:
        """For a solver's products, whose errors are measured. Where a site is correlated with few
        others, the amplification is below a quarter of their number."""
        if len(self) <= _FEW_SITES:  # A tight product is cheap.
            return self.product_tol(tol)
        local = 4 * self.wanted_product_tol(tol) * math.sqrt(len(self)) / self._correlated_sites
        return max(self.product_tol(tol), min(local, _LOOSEST_SOLVE * tol))

    def field_accuracies(self, tol: float) -> tuple[float, ...]:
        """The ones to try in turn for a mean's field. The last leaves only direct sums."""
        return self.product_tol(tol), 1e-3 * self.product_tol(tol), 1e-17

    def rounding_of(self, weights: Tensor) -> float:
        """The error in sds that rounded kernel entries leave beside the largest (n, c) weights.

        No residual shows it, and random probes miss it: it is local, as around readings that clash.
        """
        return _ENTRY_ROUNDING * self.prior_variance * worst(weights.abs().amax(1) / self.noise_sd)

    def joined(self, more: Observations) -> "Problem":
        return replace(self, **Observations(self.x, self.y, self.noise).joined(more)._asdict())

    def without_repeats(self) -> "Problem":
        """The same posterior, from one precision-weighted observation at each distinct site."""
        scrambled = self.x @ (1 + Random(device=self.x.device).uniform(self.x.shape[1]))
        if np.diff(np.sort(scrambled.cpu().numpy())).all():
            return self
        sites, site = self.x.unique(dim=0, return_inverse=True)
        least = self.y.new_zeros(len(sites))
        least.scatter_reduce_(0, site, self.noise, "amin", include_self=False)
        weights = torch.where(self.noise > 0, least[site] / self.noise, 1.0)
        total = torch.zeros_like(least).index_add_(0, site, weights)
        y = torch.zeros_like(least).index_add_(0, site, weights * self.y) / total
        clash = (self.noise == 0) & ((self.y - y[site]).abs() > 1e-12 * self.y.abs().max())
        if bool(clash.any()):
            raise ValueError(
                f"y has {int(clash.sum())} noise-free values that disagree at a repeated x; "
                "give them a noise above zero, or average them."
            )
        return replace(self, x=sites, y=y, noise=least / total)
