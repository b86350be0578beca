"""What distances alone say about a Gaussian process.

`separation` and `resolution` measure a set of inducing points. `Estimator` gives rough guides to
the posterior covariance, after section 3 of Cai, Chow and Xi's paper on its structure.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .columns import column_names
from .inputs import answer_dtype, as_noise, as_points, as_tensor
from .kernels.structure import read_kernel
from .numerics.dense.cholesky import kernel_cholesky, solve_factored
from .numerics.geometry.spacing import (
    eigenvalue_bounds,
    nearest,
    resolution,
    search_tree,
    separation,
)
from .numerics.priors.covariance import Stationary
from .numerics.priors.distances import squared_distances
from .numerics.runtime.memory import require_memory, row_blocks

__all__ = ["CovarianceBounds", "Estimator", "resolution", "separation"]

_NEIGHBORS = 32
_LARGEST_SOLVE = 2000
_PEAK_CANDIDATES = 512
_LARGE_BANDWIDTH = 1.25  # In mean gaps. The paper's examples change formula here.


class CovarianceBounds(NamedTuple):
    """Bounds on the absolute posterior covariance, each (m1, m2). All hold at any bandwidth.

    Attributes:
        lower: Theorem 3.5. Useful for near pairs that are far from the data.
        upper_small: Theorem 3.3. Useful at small bandwidths.
        upper_large: Theorem 3.7. Useful at large bandwidths, near the data.
    """

    lower: Tensor
    upper_small: Tensor
    upper_large: Tensor


class Estimator:
    """Rough guides to where the posterior of an RBF Gaussian process is uncertain.

    The estimates carry no tolerance, and can be wrong by a large factor. Use them to rank places,
    and `lc.condition` for numbers. They are not differentiable. The bandwidth is the lengthscale,
    and distances are measured in units of it.

    With h∞ and h₂ from `distances`, and the prior variance β:

    - `pattern` is √(h∞(x) h∞(y)) k(x, y) / β at a small bandwidth, and h∞(x) h∞(y) h₂(x) h₂(y) at
      a large one. The second does not decay, so it suits only domains a few lengthscales wide.
    - `variance` is β (1 − exp(−h∞(x)² / 2)), or V(z) h∞(x) / h∞(z), for the nearest midpoint z
      between neighbours. V(z) comes from the 32 nearest observations.
    - With noise, the variance rises from its value at the nearest observation, and `upper_large`
      gains a term that keeps it valid.

    Args:
        kernel: An `RBFKernel`, with or without a `ScaleKernel` and a lengthscale for each column.
        x: Where the observations are, (n, d) or (n,).
        noise: Their noise variance, one number or one for each. The paper has none.
    """

    def __init__(self, kernel: Any, x: Any, *, noise: Any = 0.0) -> None:
        x, self._columns = as_points(x).detach(), column_names(x)
        covariance = read_kernel(kernel, x).frozen()
        if not isinstance(covariance, Stationary) or covariance.nu != math.inf:
            raise TypeError(
                "kernel is not a single RBF kernel, which these estimates are derived for; "
                "pass an RBFKernel or a ScaleKernel of one, or use lc.condition."
            )
        self._origin, self._transform = x[0].clone(), covariance.transform
        self._scale = float(covariance.variance)
        scaled = (x - self._origin) @ self._transform
        self._count, self._centre = len(x), scaled.mean(0)
        self._scatter = (scaled - self._centre).square().sum()
        # Repeats would hide the gaps, so merge them and add their precisions.
        self._sites, site = torch.unique(scaled, dim=0, return_inverse=True)
        precision = self._scale / as_noise(noise, len(x), x.device).detach().expand(len(x))
        self._noise = 1 / x.new_zeros(len(self._sites)).index_add_(0, site, precision)
        self._tree = search_tree(self._sites)
        identity = torch.eye(scaled.shape[1], dtype=x.dtype, device=x.device)
        self._unit = Stationary(math.inf, identity, x.new_ones(()))

    @property
    def bandwidth(self) -> str:
        """The formula for `pattern` and `covariance`: "large" above 1.25 mean gaps, or "small"."""
        gaps = 2 * self._references[1]
        return "large" if len(gaps) and _LARGE_BANDWIDTH * gaps.mean() < 1 else "small"

    def distances(self, x: Any) -> tuple[Tensor, Tensor]:
        """h∞ and h₂ of eq. 3.14, each (m,): to the nearest observation, and to all in 2-norm."""
        points, like = self._read(x, "x")
        return self._clearance(points).to(like), self._total_distance(points).to(like)

    def pattern(self, x1: Any, x2: Any = None, *, bandwidth: str = "auto") -> Tensor:
        """The shape of the absolute covariance up to a factor, (m1, m2): eq. 3.15 or 3.16."""
        a, b, like = self._read_pair(x1, x2)
        return self._pattern(a, b, self._is_large(bandwidth)).to(like)

    def covariance(self, x1: Any, x2: Any = None, *, bandwidth: str = "auto") -> Tensor:
        """The absolute covariance, (m1, m2): `pattern` scaled as in eq. 3.17.

        The factor makes its peak the largest variance among the points of this call, which comes
        from small solves on the nearest observations.
        """
        a, b, like = self._read_pair(x1, x2)
        large, domain = self._is_large(bandwidth), a if b is a else torch.cat([a, b])
        weights = self._weights(domain, large)
        candidates = weights.argsort(descending=True)[:_PEAK_CANDIDATES]
        peak = self._scale * self._local_variance(domain[candidates]).max()
        factor = peak / weights.max().square() if weights.any() else 0.0
        return (factor * self._pattern(a, b, large)).to(like)

    def variance(self, x: Any, *, bandwidth: str = "auto") -> Tensor:
        """The variance, (m,), by eq. 3.20 ("small") or 3.21 ("large"), in O(log n) for each point.

        "auto" takes eq. 3.21 at points that lie in a gap narrower than two lengthscales.
        """
        points, like = self._read(x, "x")
        clearance, site = (column[:, 0] for column in nearest(self._tree, points))
        noise = self._noise[site]
        variance = (noise - torch.expm1(-clearance.square() / 2)) / (1 + noise)
        if bandwidth == "auto":
            large = self._in_narrow_gap(points, clearance, site)
        else:
            large = torch.full_like(site, self._is_large(bandwidth), dtype=torch.bool)
        references, depths = self._references
        if len(references) and large.any():
            closest = nearest(self._reference_tree, points[large])[1][:, 0]
            at_reference = self._local_variance_at(references, closest)
            at_site = torch.zeros_like(at_reference)
            if self._noise.any():
                at_site = self._local_variance_at(self._sites, site[large])
            rise = (at_reference - at_site).clamp_min(0) * clearance[large] / depths[closest]
            variance[large] = (at_site + rise).clamp_max(1)
        return (self._scale * variance).to(like)

    def bounds(self, x1: Any, x2: Any = None) -> CovarianceBounds:
        """The bounds of Theorems 3.3, 3.5 and 3.7, none above the prior variance.

        They need the size of the weights Σ⁻¹k(X, x). Up to 2,000 observations these are solved
        for. Beyond that they are bounded through Σ's smallest eigenvalue, which is looser.
        """
        a, b, like = self._read_pair(x1, x2)
        root, prior = math.sqrt(len(self._sites)), self._unit.matrix(a, b)
        near_a, near_b = self._clearance(a)[:, None], self._clearance(b)[None]
        size_a, size_b = self._weight_norm(a)[:, None], self._weight_norm(b)[None]

        def explained(clearance: Tensor, size: Tensor) -> Tensor:
            return root * torch.exp(-clearance.square() / 2) * size

        def lipschitz(clearance: Tensor, size: Tensor) -> Tensor:
            # With noise, the covariance with an observed point is noise · weight instead of 0.
            return (1 + root * size) * clearance / math.sqrt(math.e) + self._noise.max() * size

        slack = torch.minimum(explained(near_a, size_b), explained(near_b, size_a))
        slope = torch.minimum(lipschitz(near_a, size_b), lipschitz(near_b, size_a))
        parts = prior - slack, prior + slack, slope
        return CovarianceBounds(*((self._scale * part.clamp(0, 1)).to(like) for part in parts))

    def _read(self, x: Any, name: str) -> tuple[Tensor, Tensor]:
        """Points in lengthscales, and a tensor with the answer's dtype and device."""
        given = as_tensor(x, name, columns=self._columns)
        points = as_points(given, name, dim=len(self._origin), device=self._origin.device)
        like = given.new_empty(0, dtype=answer_dtype(given))
        return (points.detach() - self._origin) @ self._transform, like

    def _read_pair(self, x1: Any, x2: Any) -> tuple[Tensor, Tensor, Tensor]:
        a, like = self._read(x1, "x1")
        b = a if x2 is None else self._read(x2, "x2")[0]
        what = f"A {len(a)} × {len(b)} table of estimates"
        require_memory(
            64.0 * len(a) * len(b),
            what,
            "Pass fewer points, or ask for the variance.",
            device=a.device,
        )
        return a, b, like

    def _is_large(self, bandwidth: str) -> bool:
        if bandwidth not in ("auto", "small", "large"):
            raise ValueError(f"bandwidth is {bandwidth!r}; pass 'auto', 'small' or 'large'.")
        return (self.bandwidth if bandwidth == "auto" else bandwidth) == "large"

    def _clearance(self, points: Tensor) -> Tensor:
        return nearest(self._tree, points)[0][:, 0]

    def _total_distance(self, points: Tensor) -> Tensor:
        return (self._count * (points - self._centre).square().sum(1) + self._scatter).sqrt()

    def _weights(self, points: Tensor, large: bool) -> Tensor:
        clearance = self._clearance(points)
        return clearance * self._total_distance(points) if large else clearance.sqrt()

    def _pattern(self, a: Tensor, b: Tensor, large: bool) -> Tensor:
        outer = torch.outer(self._weights(a, large), self._weights(b, large))
        return outer if large else outer.mul_(self._unit.matrix(a, b))

    def _in_narrow_gap(self, points: Tensor, clearance: Tensor, site: Tensor) -> Tensor:
        """Whether a unit ball, touching the nearest site on the point's side, meets another."""
        offset = points - self._sites[site]
        centres = self._sites[site] + torch.nn.functional.normalize(offset, dim=1, eps=1e-300)
        distances, others = nearest(self._tree, centres, 2)
        return ((distances <= 1) & (others != site[:, None])).any(1) & (clearance <= 1)

    @cached_property
    def _references(self) -> tuple[Tensor, Tensor]:
        """Midpoints of neighbouring sites with no third site nearer, and their clearance."""
        sites = self._sites
        if sites.shape[1] == 1:
            middles = (sites[1:] + sites[:-1]) / 2
            halves = (sites[1:] - sites[:-1])[:, 0] / 2
        else:
            others = nearest(self._tree, sites, 9)[1]
            own = others[:, :1].expand_as(others)
            keys = torch.minimum(own, others) * len(sites) + torch.maximum(own, others)
            keys = keys.unique()
            ends = sites[keys // len(sites)], sites[keys % len(sites)]
            middles, halves = (ends[0] + ends[1]) / 2, (ends[0] - ends[1]).norm(dim=1) / 2
        keep = (halves > 0) & (self._clearance(middles) >= (1 - 1e-6) * halves)
        return middles[keep], halves[keep]

    @cached_property
    def _reference_tree(self) -> Any:
        return search_tree(self._references[0])

    def _local_variance_at(self, points: Tensor, index: Tensor) -> Tensor:
        needed, position = index.unique(return_inverse=True)
        return self._local_variance(points[needed])[position]

    def _local_variance(self, points: Tensor) -> Tensor:
        """The unit-scale variance given the nearest sites, which is never below the exact one."""
        variance = points.new_empty(len(points))
        for rows in row_blocks(len(points), _NEIGHBORS**2):
            near = nearest(self._tree, points[rows], _NEIGHBORS)[1]
            offsets = self._sites[near] - points[rows, None]
            matrix = squared_distances(offsets, offsets).mul_(-0.5).exp_()
            values, vectors = torch.linalg.eigh(matrix + torch.diag_embed(self._noise[near]))
            cross = (offsets.square().sum(2).mul_(-0.5).exp_()[:, None] @ vectors)[:, 0]
            # Leaving out the directions that rounding has destroyed conditions on less.
            explained = torch.where(values > 1e-12, cross.square() / values, 0.0)
            variance[rows] = (1 - explained.sum(1)).clamp_min(0)
        return variance

    @cached_property
    def _factor(self) -> Tensor:
        return kernel_cholesky(self._unit, self._sites, self._noise)

    def _weight_norm(self, points: Tensor) -> Tensor:
        if len(self._sites) <= _LARGEST_SOLVE:
            blocks = (self._unit.matrix(self._sites, rows) for rows in points.split(1024))
            return torch.cat([solve_factored(self._factor, b).norm(dim=0) for b in blocks])
        # λ_min ‖w‖² ≤ wᵀΣw, which is the variance explained, and so at most 1.
        smallest = eigenvalue_bounds(self._unit, self._sites)[0] + float(self._noise.min())
        if smallest == 0:
            raise ValueError(
                f"x has {len(self._sites)} noise-free points, too close together to bound the "
                "covariance without a large solve. Pass noise above zero, or use lc.condition."
            )
        return points.new_full((len(points),), smallest**-0.5)
