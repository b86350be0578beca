"""Grow a tile's set of near points, in the directions that the probes show to matter."""

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.cholesky import cholesky, solve_lower
from ....numerics.geometry.box_tree import Cell
from ....numerics.priors.kernel_blocks import kernel_block
from ...shared.accuracy import worst
from ...shared.combinations import Probes
from ...shared.neighbours import Neighbours
from ...shared.problem import Problem

_FIRST_HALO = 0.25  # in half-widths; no narrower than the probes are apart
_GROWTH = 1.45
_MOST_SHELL_DRAWS = 4000
# A source of points grows if its last points told at least this share of what the best one's did.
_WORTH_GROWING = 0.4


class _Sources:
    """Source 0 is every site by distance from the tile. The others are shells that double."""

    def __init__(self, neighbours: Neighbours, cell: Cell) -> None:
        self.neighbours, self.cell = neighbours, cell
        self.radii = neighbours.shell_radii(cell.center, float(cell.half_widths.max()))
        self.counts = np.zeros(1 + len(self.radii), dtype=np.int64)
        self.gains = np.full(len(self.counts), np.inf)
        self.taken, self.starved = np.empty(0, dtype=np.int64), False
        self.ranked, self.gaps = self.taken, np.empty(0)

    def _rank(self, radius: float) -> None:
        self.radius = radius
        self.ranked, self.gaps = self.neighbours.around(self.cell, radius)

    def first(self, limit: int) -> np.ndarray:
        widest = float(self.cell.half_widths.max())
        self._rank(widest)
        self.counts[0] = min(limit, max(64, int((self.gaps <= _FIRST_HALO * widest).sum() * 1.3)))
        self.taken = self._closest(int(self.counts[0]))
        return self.taken

    def _closest(self, count: int) -> np.ndarray:
        while len(self.ranked) < min(count, self.neighbours.tree.n):
            nearest = self.neighbours.tree.query(
                self.cell.center, k=[min(count, self.neighbours.tree.n)]
            )[0]
            self._rank(max(1.3 * self.radius, 0.7 * float(nearest[0])))
        return self.ranked[:count]

    def more(self) -> tuple[np.ndarray, np.ndarray]:
        """New sites and the source of each."""
        growing = self.gains >= _WORTH_GROWING * self.gains.max()
        # A shell that has found all of its sites only repeats them, so the nearest take over.
        growing[1:] &= self.counts[1:] < _MOST_SHELL_DRAWS
        growing[0] |= self.starved or not growing.any()
        stops = np.where(growing, np.ceil(self.counts * _GROWTH) + 12, self.counts).astype(np.int64)
        lists = [self._closest(int(stops[0]))[self.counts[0] :]]
        lists += self.neighbours.in_shells(self.cell.center, self.radii, self.counts[1:], stops[1:])
        sources = np.repeat(np.arange(len(lists)), [len(part) for part in lists])
        sites = np.concatenate(lists)
        first = np.sort(np.unique(sites, return_index=True)[1])
        first = first[~np.isin(sites[first], self.taken)]
        self.counts, self.growing = stops, growing
        self.starved = len(first) < 0.03 * len(self.taken)
        self.taken = np.concatenate([self.taken, sites[first]])
        return sites[first], sources[first]

    def record(self, sources: np.ndarray, gains: np.ndarray) -> None:
        total = np.bincount(sources, gains, len(self.counts))
        number = np.bincount(sources, minlength=len(self.counts))
        # What a resting source would add falls too, as the others explain part of it.
        self.gains = np.where(self.growing, total / np.maximum(number, 1), 0.7 * self.gains)


def grow_near(
    sites: Problem, neighbours: Neighbours, cell: Cell, probes: Probes, tol: float, limit: int
) -> tuple[Tensor, Tensor, Probes]:
    """Near sites, their Cholesky factor and the probes given them, on meeting `tol` or `limit`."""
    covariance, device = sites.covariance, sites.x.device
    sources = _Sources(neighbours, cell)
    factor, known = sites.x.new_empty(0, 0), sites.x[:0]
    whitened = sites.x.new_empty(0, len(probes.x) + probes.differences.shape[1])
    new, origins = sources.first(limit), None
    for _ in range(60):
        if len(new):
            index = torch.from_numpy(new).to(device)
            x, old = sites.x[index], len(known)
            known = torch.cat([known, x])
            rows = kernel_block(covariance, x, known)
            left = solve_lower(factor, rows[:, :old].T).T
            block = torch.addmm(rows[:, old:], left, left.T, alpha=-1)
            block.diagonal().add_(sites.noise[index])
            corner = cholesky(block)
            grown = factor.new_empty(len(known), len(known))
            grown[:old, :old], grown[:old, old:] = factor, 0
            grown[old:, :old], grown[old:, old:] = left, corner
            rhs = torch.cat(
                [kernel_block(covariance, x, probes.x), probes.witnesses.data[index]], dim=1
            )
            rhs = solve_lower(corner, rhs.addmm_(left, whitened, alpha=-1))
            factor, whitened = grown, torch.cat([whitened, rhs])
            root, data = rhs.tensor_split([len(probes.x)], dim=1)
            probes = probes.given(root, data)
        errors = probes.errors
        if worst(errors) <= tol or len(known) == len(sites) or len(known) * 1.15 > limit:
            break
        if origins is not None:
            importance = (errors > tol) / probes.sd.square()
            sources.record(origins, (root.square() @ importance).cpu().numpy()[: len(origins)])
        new, origins = sources.more()
        new, origins = new[: limit - len(known)], origins[: limit - len(known)]
    return torch.from_numpy(sources.taken[: len(known)]).to(device), factor, probes
