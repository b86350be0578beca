"""The split product of fixed columns, kept so that any later target costs a few look-ups.

The far field is kept as its convolved grids. The near field is summed over the sources in the
cells around the target. A cluster has a finer level of its own, for the targets in its box.
"""

import numpy as np
import torch
from torch import Tensor

from ..priors.covariance import Nonstationary, Stationary
from .far_field import FarField
from .levels import Plan, sorting_cells
from .near_field import NearField, in_fours
from .point_sets import LOG_SCALE, Geometry, Sites
from .split import SplitPlan

Derivatives = tuple[int | None, ...]


def _covers(geometry: Geometry, targets: Sites, margin: float = 0.0) -> np.ndarray:
    offsets = targets.z - geometry.lower
    return ((offsets >= -margin) & (offsets <= geometry.extent + margin)).all(1)


def _serves(geometry: Geometry, targets: Sites) -> np.ndarray:
    """Which targets lie within the box and the range of ℓ that a level was planned for."""
    inside, (shortest, longest) = _covers(geometry, targets), geometry.scale_range
    if len(targets.scales):
        inside &= (targets.scales >= shortest) & (targets.scales <= longest)
    return inside


class _Level:
    def __init__(self, plan: Plan, weights: np.ndarray) -> None:
        self.geometry, choice, self.cells = plan.geometry, plan.choice, sorting_cells(plan)
        order = np.argsort(self.cells.keys(self.geometry.sources))
        self.far: FarField | None = None
        if choice.lattice is not None:
            wide, ordered = plan.mixture.wide(choice.cut), self.geometry.subset(order, order)
            self.far = FarField(ordered, wide, choice.lattice, choice.far_error)
            self.grids = list(self.far.grids(weights.take(order, 0)))
        self.reach, self.clusters = choice.radius * plan.stretch, []
        labels = np.full(len(order), -1)
        for label, ((rows, _), cluster) in enumerate(plan.clusters):
            labels[rows] = label
            self.clusters.append(_Level(cluster, weights[rows]))
        # The sources of each cluster, and last those of none, with their first and all columns.
        self.near: list[tuple[NearField, np.ndarray, np.ndarray] | None] = []
        options = plan.mixture.narrow(choice.cut), choice.radius, choice.near_error, self.cells
        labels = labels[order]
        for label in [*range(len(self.clusters)), -1]:
            rows = order[labels == label]
            if not choice.radius or not len(rows):
                self.near.append(None)
                continue
            field = NearField(self.geometry.part(rows), *options)
            # Padded once: in the near field it would copy all of the weights at every call.
            self.near.append((field, weights[rows, :1], in_fours(weights[rows])))

    def __call__(self, targets: Sites, count: int, derivatives: Derivatives) -> np.ndarray:
        """(derivatives, m, count), for one column or all of them."""
        order = np.argsort(self.cells.keys(targets))
        targets, result = targets[order], np.zeros((len(derivatives), len(order), count))
        if self.far is not None:
            placed, rank = self.far.placed(targets), self.far.spectrum.rank
            for columns, grid in self.grids[: 1 if count == 1 else None]:
                for part, derivative in zip(result, derivatives, strict=True):
                    part[:, columns] = self.far.gather(grid[: rank * count], placed, derivative)
        for cluster, near in zip([*self.clusters, None], self.near, strict=True):
            rows = np.arange(len(order))
            if cluster is not None:
                if not (close := _covers(cluster.geometry, targets, self.reach)).any():
                    continue
                inside = _serves(cluster.geometry, targets)
                if inside.any():
                    result[:, inside] += cluster(targets[rows[inside]], count, derivatives)
                rows = rows[close & ~inside]
            if near is not None and len(rows):
                field, first, whole = near
                sums = field.at(targets[rows])(first if count == 1 else whole, derivatives)
                result[:, slice(None) if cluster is None else rows] += sums[..., :count]
        return result.take(np.argsort(order), 1)


class SplitField:
    """k(x, sources) weights for one term, from a plan that was made with a box."""

    def __init__(
        self, term: Stationary | Nonstationary, origin: Tensor, plan: SplitPlan, weights: Tensor
    ) -> None:
        self.term, self.origin = term, origin.clone()
        columns = weights.cpu().numpy()
        padded = np.zeros((len(plan.top.geometry.sources), columns.shape[1]))
        if plan.source_sites is None:
            np.multiply(columns, plan.amplitudes[1][:, None], out=padded[: len(columns)])
        else:
            np.add.at(padded, plan.source_sites, columns * plan.amplitudes[1][:, None])
        self.level = _Level(plan.top, padded)

    def _inputs(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coordinates, the lengthscales if they vary, and the amplitudes."""
        if isinstance(self.term, Stationary):
            amplitude = self.term.variance.expand(len(x))
            return (x - self.origin) @ self.term.transform, x.new_empty(0), amplitude
        z, scales, amplitude = self.term.fields(x)
        return z - self.origin[list(self.term.columns)], scales, amplitude

    def serves(self, x: Tensor) -> Tensor:
        served = _serves(self.level.geometry, _sites(*self._inputs(x)[:2]))
        return torch.from_numpy(served).to(x.device)

    def __call__(self, x: Tensor, count: int) -> Tensor:
        z, scales, amplitude = self._inputs(x)
        sums = self.level(_sites(z, scales), count, (None,))[0]
        return torch.from_numpy(sums).to(x.device).mul_(amplitude[:, None])

    def tangent(self, x: Tensor, count: int) -> Tensor:
        """A function of x that has the values and gradients of the first column, or of all."""
        z, scales, amplitude = self._inputs(x)
        inputs = torch.column_stack([z, scales.log()]) if len(scales) else z
        which = (None, *range(z.shape[1]), LOG_SCALE)[: 1 + inputs.shape[1]]
        sums = torch.from_numpy(self.level(_sites(z, scales), count, which)).to(x.device)
        change = ((inputs - inputs.detach()).T[..., None] * sums[1:]).sum(0)
        return amplitude[:, None] * (sums[0] + change)


def _sites(z: Tensor, scales: Tensor) -> Sites:
    return Sites(*(np.ascontiguousarray(part.detach().cpu().numpy()) for part in (z, scales)))
