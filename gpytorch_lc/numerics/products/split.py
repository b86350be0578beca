"""The split product: wide Gaussians of the kernel by NUFFT, narrow ones as a sparse near field.

A Matérn kernel is a mixture of Gaussians of all widths. The wide ones are smooth, so a grid
resolves them and an FFT applies them. The narrow ones vanish a short way off, so they make a
sparse matrix. This is Ewald's split, and both parts cost O(n) up to a logarithm. `tuning` chooses
where to cut, and `levels` splits again inside clusters that would crowd the sparse part.

A varying lengthscale is interpolated as by Kielstra and Lindsey, but in log ℓ, and after the split,
so that the grid need not resolve a rough kernel's peak. The matrices that couple the terms are made
in slices, so memory stays at terms × grid. The result is positive semi-definite to within `tol`,
not by construction. Repeated points are merged, and points on a line or a plane lose the other
dimensions.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from ..priors.covariance import Nonstationary, Stationary
from .base import Product
from .levels import Level, Plan
from .mixture import matern_mixture
from .point_sets import Geometry, Sites, merge_repeats
from .tuning import Density, Workload
from .varying import LARGEST_VARYING_NU, VaryingMixture

# The share of the tolerance that each source of error may take.
_SHARE = 0.25
# With four axes the bounds overstate an error 7 to 150 times, so it may be this much larger.
_FOUR_AXES = 4.0
# Below this norm, in units of the variance, the error is held absolutely instead.
_SMALLEST_NORM = 1e-8
# How far the lengthscale at a later target may lie beyond its range at the data.
_SCALE_MARGIN = 1.15
# Columns go through in batches of about this many entries, which bounds the copies made of them.
# A near field that is not stored leaves more room, and is listed again for each batch.
_BATCH_ENTRIES, _UNSTORED_BATCH_ENTRIES = 2**23, 2**25


def _array(tensor: Tensor) -> np.ndarray:
    return np.array(tensor.detach().cpu().numpy(), np.float64, order="C")


def _stretched(geometry: Geometry, term: Stationary | Nonstationary, box: Tensor) -> Geometry:
    """With two more points, to carry no weight, which widen the box and the range of ℓ."""
    middle, half = box.mean(0), (box[1] - box[0]) / 2
    if isinstance(term, Stationary):
        middle, half = middle @ term.transform, half @ term.transform.abs()
        scales = np.empty(0)
    else:
        middle, half = middle[list(term.columns)], half[list(term.columns)]
        scales = np.array(geometry.scale_range) * [1 / _SCALE_MARGIN, _SCALE_MARGIN]
    corners, points = _array(torch.stack([middle - half, middle + half])), geometry.sources
    points = Sites(np.vstack([points.z, corners]), np.append(points.scales, scales))
    return Geometry(points, points, geometry.overlap_dim)


class SplitPlan:
    """The parameters of a `SplitProduct`, and its cost in `seconds` for the whole workload.

    With a `box` (2, d), the plan of a square product holds for any target in it.
    """

    @torch.no_grad()
    def __init__(
        self,
        term: Stationary | Nonstationary,
        x1: Tensor,
        x2: Tensor | None,
        tol: float,
        workload: Workload,
        box: Tensor | None = None,
    ) -> None:
        self.workload, self.smooth = workload, term.nu == math.inf
        points = [x1] if x2 is None else [x1, x2]
        if isinstance(term, Stationary):
            sides = [
                Sites(_array((x - points[-1][0]) @ term.transform), np.empty(0)) for x in points
            ]
            self.amplitudes = [_array(term.variance).reshape(1), np.ones(1)]
        else:
            fields = [term.fields(x) for x in points]
            sides = [Sites(_array(z - fields[-1][0][0]), _array(scales)) for z, scales, _ in fields]
            self.amplitudes = [_array(fields[side][2]) for side in (0, -1)]
        # The compiled loops index grids by these coordinates, without bounds checks.
        if not all(np.isfinite(side.z).all() for side in sides):
            raise ValueError("x / lengthscale has NaN or infinite values; make both finite.")
        merged = [merge_repeats(side) for side in sides]
        self.target_sites, self.source_sites = merged[0][1], merged[-1][1]
        geometry = Geometry(merged[0][0], merged[-1][0], sides[0].z.shape[1])
        if box is None:
            geometry, self.axes = geometry.along_principal_axes()
        else:
            geometry = _stretched(geometry, term, box - x1[0])
        mixture, density = matern_mixture(term.nu), Density(geometry)
        norm = max(density.norm(mixture, geometry.scale_range[0]), _SMALLEST_NORM)
        if isinstance(term, Nonstationary):
            # The norm leaves out the amplitudes and the overlap of unequal lengthscales.
            norm /= 3
            if term.nu <= LARGEST_VARYING_NU:
                mixture = VaryingMixture.matern(term.nu, geometry.scale_range)
        norm *= _FOUR_AXES if geometry.dim == 4 else 1
        self.top = Plan(geometry, mixture, _SHARE * tol * norm, workload, density)
        self.seconds = self.top.seconds

    def transposed(self) -> "SplitPlan":
        """The plan of K(x2, x1). A stationary kernel's variance stays with the targets."""
        plan = copy.copy(self)
        plan.target_sites, plan.source_sites = self.source_sites, self.target_sites
        if len(self.top.geometry.targets.scales):
            plan.amplitudes = self.amplitudes[::-1]
        plan.top = self.top.transposed()
        return plan

    def build(self) -> "SplitProduct":
        return SplitProduct(self)


class SplitProduct(Product):
    """Its `backend` is "nufft" if the kernel is smooth and a grid alone serves, else "split"."""

    def __init__(self, plan: SplitPlan) -> None:
        self.backend = "nufft" if plan.smooth and not plan.top.choice.radius else "split"
        self.seconds = plan.seconds / (plan.workload.calls * plan.workload.columns)
        self.amplitudes, self.axes = plan.amplitudes, plan.axes
        self.target_sites, self.source_sites = plan.target_sites, plan.source_sites
        self.batch_entries = _BATCH_ENTRIES if plan.workload.calls > 1 else _UNSTORED_BATCH_ENTRIES
        self.level = Level(plan.top)
        self.level.store(plan.workload.stored_bytes)

    def __call__(self, rhs: Tensor) -> Tensor:
        amplitude = torch.from_numpy(self.amplitudes[0]).to(rhs.device)
        return self.without_target_amplitude(rhs, (None,))[0].mul_(amplitude[:, None])

    def without_target_amplitude(self, rhs: Tensor, which: tuple[int | None, ...]) -> Tensor:
        """(len(which), n, k): the product's derivative in each target's coordinate along a column
        of `axes` (stationary kernels), or in its LOG_SCALE; None gives the product itself."""
        sites = self.target_sites if self.target_sites is not None else self.level.target_place
        result = np.empty((len(which), len(sites), rhs.shape[1]))
        fitting = self.batch_entries // (len(which) * max(len(sites), len(rhs)))
        width = max(4, fitting - fitting % 4)
        for start in range(0, rhs.shape[1], width):
            columns = _array(rhs[:, start : start + width])
            columns *= self.amplitudes[1][:, None]
            if self.source_sites is not None:
                columns = np.stack([np.bincount(self.source_sites, c) for c in columns.T], axis=1)
            part = self.level(columns, which)
            if self.target_sites is not None:
                part = part.take(self.target_sites, 1)
            if width >= rhs.shape[1]:
                result = part
            else:
                result[..., start : start + width] = part
        return torch.from_numpy(result).to(rhs.device)
