"""A compiled tile as torch sees it, for gradients and joint covariances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.block_loops import (
    from_block,
    new_block,
    solve_backward,
    solve_forward,
    to_block,
)
from ....numerics.kriging.cell_loops import Cells, Sites, new_cells
from ....numerics.kriging.growth_loops import Tile, list_sites
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.runtime.lanes import WIDE
from ...shared.problem import Problem
from ...shared.witnesses import Witnesses
from .local import Cross, Factored

_OBJECT_BYTES = 2048


class _Points:
    """A tile's points, and for each panel of them its unit and its (8, 8) weights in that."""

    @torch.inference_mode(False)
    def __init__(self, problem: Problem, tile: Tile) -> None:
        count, self.is_plain = int(tile.starts[-1]), bool(tile.plain.all())
        self.rows = torch.from_numpy(tile.rows[:count].copy()).to(problem.x.device)
        self.x = problem.x[self.rows]
        if not self.is_plain:
            units = np.repeat(np.arange(len(tile.plain)), np.diff(tile.starts) // WIDE)
            self.units = torch.from_numpy(units).to(self.rows)
            self.basis = torch.from_numpy(-tile.basis[0, :count].reshape(-1, WIDE, WIDE)).to(self.x)


@dataclass(frozen=True, eq=False)
class KeptTile(Factored):
    """A tile as far as it has grown.

    Attributes:
        complete: Whether it could grow no farther.
        cells: Those on which it is still growing, which save making them again.
    """

    problem: Problem
    sites: Sites
    tile: Tile
    complete: bool
    cells: Cells | None = None

    @property
    def support(self) -> Tensor:  # type: ignore[override]
        return self._sites.rows

    @property
    def has_proxies(self) -> bool:  # type: ignore[override]
        return self._has_large_cells and len(self._sites.rows) > len(self._proxies.rows)

    @property
    def nbytes(self) -> int:
        """With the lists of points that gradients and joint covariances would add."""
        listed = int(self.tile.starts[-1] + self._cell_sizes.sum())
        each = 8 * (1 + self.problem.x.shape[1] + WIDE * (not self.tile.plain.all()))
        return sum(part.nbytes for part in self.tile[:-1]) + listed * each + _OBJECT_BYTES

    @property
    def _cell_sizes(self) -> np.ndarray:
        """Upper bounds on the sites of its cells."""
        sources, tree = self.tile.sources, self.sites.tree
        nodes = sources[(sources > 0) & (sources < len(tree.boxes))]
        return (len(tree.rows) >> np.log2(nodes).astype(int)) + 2 * WIDE

    @property
    def _has_large_cells(self) -> bool:
        return bool((self._cell_sizes > 2 * WIDE).any())

    @cached_property
    def _proxies(self) -> _Points:
        return _Points(self.problem, self.tile)

    @cached_property
    def _sites(self) -> _Points:
        """Proxies give the covariances with a query, but a predictor weights the sites."""
        if not self._has_large_cells:
            return self._proxies
        tile, tree, sizes = self.tile, self.sites.tree, self._cell_sizes
        count = (int(sizes.sum()) // WIDE + tile.sources.size) * WIDE
        whole = tile._replace(
            rows=np.empty(count, np.int64),
            points=np.empty((count // WIDE, *tile.points.shape[1:])),
            basis=new_block(count, WIDE),
            starts=tile.starts.copy(),
        )
        # With no accuracy to meet, no time goes into testing the proxies.
        sites, everywhere = self.sites._replace(accuracy=0.0), tree.boxes[1]
        cells = self.cells or new_cells(sites, count)
        list_sites(sites, cells, whole, everywhere, self.cells is None)
        return _Points(self.problem, whole)

    def _whitened(self, points: _Points, cross: Tensor) -> Tensor:
        if not points.is_plain:
            moments = points.basis.mT @ cross.reshape(len(points.basis), WIDE, -1)
            units = moments.new_zeros(len(self.tile.plain), *moments.shape[1:])
            cross = units.index_add(0, points.units, moments).flatten(0, 1)
        return _Solve.apply(cross, self.tile.factor, True)

    def roots(self, cross: Cross, by_proxies: bool) -> Tensor:
        points = self._proxies if by_proxies else self._sites
        return self._whitened(points, cross(points.x))

    def unwhiten(self, root: Tensor) -> Tensor:
        weights, points = _Solve.apply(root, self.tile.factor, False), self._sites
        if points.is_plain:
            return weights
        return (points.basis @ weights.reshape(-1, WIDE, root.shape[1])[points.units]).flatten(0, 1)

    def whitened_data(self, witnesses: Witnesses) -> Tensor:
        data = from_block(self.tile.whitened, WIDE * len(self.tile.plain), witnesses.data.shape[1])
        return torch.from_numpy(data).to(witnesses.data.device)

    def _root(self, x: Tensor, units: np.ndarray) -> Tensor:
        cross = kernel_block(self.problem.covariance, x, self._proxies.x).T
        used = np.arange(WIDE * len(self.tile.plain))[:, None] < WIDE * units
        return self._whitened(self._proxies, cross) * torch.from_numpy(used).to(x.device)

    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self._root(x, units).square().sum(0)

    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.unwhiten(self._root(x, units)).T


class _Solve(torch.autograd.Function):
    """U⁻ᵀ rhs if `forward`, else U⁻¹ rhs."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, factor: np.ndarray, forward: bool) -> Tensor:
        ctx.transposed, block = (factor, not forward), to_block(rhs.detach().cpu().numpy())
        (solve_forward if forward else solve_backward)(factor, len(rhs), block, WIDE * len(block))
        return torch.from_numpy(from_block(block, *rhs.shape).copy()).to(rhs.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(grad, *ctx.transposed), None, None
