"""Tiles that adapt to the data's density, are built on demand and share a bounded cache."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.cholesky import kernel_cholesky
from ....numerics.geometry.box_tree import Cell
from ....numerics.interpolation.piecewise import in_original_order
from ....numerics.priors.covariance import General, Stationary
from ....numerics.products import plan_product
from ....numerics.runtime.memo import Memo
from ....numerics.runtime.memory import memory_budget, row_blocks
from ....numerics.runtime.progress import progress
from ....numerics.runtime.threads import map_in_threads
from ....regions import Region, projected_bounds
from ...shared import costs
from ...shared.accuracy import Errors
from ...shared.predictor import Predictor, pointwise
from ...shared.route import Unsuitable
from ...shared.workspace import Workspace
from .pooled import Guess, guess_pooling
from .tile import MOST_NEAR, Layout, Tile, build_tile, direct_radius

T = TypeVar("T")

_POINTS_PER_PRODUCT = 2**20
_FIRST_CAPACITY = (400, 1000, 2000)


class TiledPredictor(Predictor):
    """Between tiles, the covariance is that of the two local predictors' errors.

    That is positive semi-definite, and exceeds the exact one by a product of two small errors.
    """

    route = "tiles"
    chunk = 2**21

    def __init__(self, workspace: Workspace, region: Region, tol: float) -> None:
        self.workspace, self.tol, self.covariance = workspace, tol, workspace.sites.covariance
        self.layout = Layout(workspace, tol)
        self.errors, self.rank = Errors(0.0, 0.0), 0
        self.built: set[int] = set()
        metric, origin = workspace.metric, self.layout.neighbours.origin
        lower, upper = (
            (end - origin @ metric).cpu().numpy() for end in projected_bounds(region, metric)
        )
        self._root_box = lower, np.maximum(upper, lower + 1e-3 * (upper - lower).max())
        # A tile is cheapest when about as wide as its halo, which a first tile reveals.
        self._start(_FIRST_CAPACITY[len(lower) - 1])
        points = workspace.sites.some_points
        pilot = torch.cat(
            [points[region.contains(points)], (region.lower + region.upper)[None] / 2]
        )[:1]
        used = len(self._tiles_of(pilot)[0][1].support)
        if used > 2 * self.capacity:
            self._start(min(MOST_NEAR, used))
            self.mean(pilot)

    def _start(self, capacity: int) -> None:
        budget = memory_budget(self.workspace.memory)
        self.capacity, self.root = capacity, Cell(*self._root_box)
        self._leaves: dict[int, Guess | None] = {}
        self._tiles, self._factors = Memo(budget / 4), Memo(budget / 4)
        self.built.clear()

    def _refine(self, cell: Cell) -> None:
        if cell.halves is not None or cell.path in self._leaves:
            return
        tree, widths = self.layout.neighbours.tree, cell.half_widths
        crowded = tree.query_ball_point(cell.center, direct_radius(cell), return_length=True)
        divisible = widths.max() > 1e-9 * np.abs(cell.center).max() + 1e-12
        too_large = crowded > self.capacity and divisible
        if too_large and (edge := self._edge_within(cell)):
            cell.split(*edge)
            return
        guess = guess_pooling(self.workspace, cell, direct_radius(cell), crowded, self.tol)
        if too_large and guess is None:
            cell.split(int(widths.argmax()))
        else:
            self._leaves[cell.path] = guess

    def _edge_within(self, cell: Cell) -> tuple[int, float] | None:
        """The axis and place of a face of the data's box that passes through the cell.

        The void beyond needs far more data than the inside does, and is often never queried.
        """
        tree = self.layout.neighbours.tree
        padding = 0.002 * (tree.maxes - tree.mins).max()
        for faces in (tree.mins - padding, tree.maxes + padding):
            through = np.abs(faces - cell.center) < 0.95 * cell.half_widths
            if through.any():
                return int(through.argmax()), float(faces[through.argmax()])
        return None

    def locate(self, x: Tensor) -> list[tuple[Cell, np.ndarray]]:
        """The cells that hold any of the (m, d) points, each with its rows. No tile is built."""
        with self._tiles.lock:
            return list(self.root.assign(self.layout.neighbours.coordinates(x), self._refine))

    def _visit(
        self, x: Tensor, function: Callable[[Tile, np.ndarray], T]
    ) -> list[tuple[np.ndarray, T]]:
        """The rows of the (m, d) points in each tile, and `function(tile, rows)`."""
        leaves = self.locate(x)
        known = [(self._tiles.peek(cell.path), cell, rows) for cell, rows in leaves]
        ready = [(tile, rows) for tile, _, rows in known if tile is not None]
        missing = [(cell, rows) for tile, cell, rows in known if tile is None]
        each = map_in_threads if len(leaves) >= 8 and not x.requires_grad else map

        def answer(tile: Tile, rows: np.ndarray) -> tuple[np.ndarray, T]:
            return rows, function(tile, rows)

        def build_and_answer(job: tuple[tuple[Cell, np.ndarray], Tensor, Tensor]) -> Any:
            (cell, rows), means, witnessed = job
            return answer(self._build(cell, means, witnessed), rows)

        results = list(each(lambda job: answer(*job), ready))
        if not missing:
            return results
        size = len(self.layout.unit_nodes) + len(self.layout.unit_probes)
        with progress("Tiles", len(missing)) as bar:
            for group in row_blocks(len(missing), size, _POINTS_PER_PRODUCT):
                fields = self._exact_fields([cell for cell, _ in missing[group]])
                for result in each(build_and_answer, zip(missing[group], *fields, strict=True)):
                    results.append(result)
                    bar.update()
        return results

    @torch.inference_mode(False)
    def _exact_fields(self, cells: list[Cell]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """For each tile, the mean at its nodes and probes and the witnesses' means at its probes.

        One pass over the data serves them all.
        """
        layout, workspace = self.layout, self.workspace
        unit = torch.cat([layout.unit_nodes, layout.unit_probes])
        points = torch.stack([layout.place(cell, unit) for cell in cells])
        alpha, simulated = workspace.weights(self.tol).alpha, workspace.witnesses(self.tol).weights
        means = workspace.field(points.flatten(0, 1), alpha[:, None], self.tol)
        probes = points[:, len(layout.unit_nodes) :].flatten(0, 1)
        witnessed = workspace.field(probes, simulated, math.sqrt(self.tol))
        return means.chunk(len(cells)), witnessed.chunk(len(cells))

    @torch.inference_mode(False)
    def _build(self, cell: Cell, means: Tensor, witnessed: Tensor) -> Tile:
        tile, factor = build_tile(
            self.workspace, self.layout, cell, means, witnessed, self._leaves[cell.path], self.tol
        )
        with self._tiles.lock:
            if (earlier := self._tiles.peek(cell.path)) is not None:  # Another thread was quicker.
                return earlier
            self._tiles.put(cell.path, tile, tile.nbytes)
            self._factors.put(tile, factor, factor.nbytes)
            self.errors, self.rank = self.errors.maximum(tile.errors), max(self.rank, tile.rank)
            self.constant_time = self.constant_time and tile.constant_time
            self.built.add(cell.path)
        return tile

    @torch.inference_mode(False)
    def _factor(self, tile: Tile) -> Tensor:
        if (factor := self._factors.peek(tile)) is None:
            sites = self.workspace.sites
            if len(tile.near) > MOST_NEAR:  # It fell back on all of the sites.
                return self.workspace.dense_solver().factor
            factor = kernel_cholesky(self.covariance, sites.x[tile.near], sites.noise[tile.near])
            self._factors.put(tile, factor, factor.nbytes)
        return factor

    def _by_tile(self, function: Callable[[Tile, Tensor], Tensor], x: Tensor, width: int) -> Tensor:
        points = x.reshape(-1, x.shape[-1])
        visited = self._visit(points, lambda tile, rows: function(tile, points[rows]))
        groups, parts = [rows for rows, _ in visited], [part for _, part in visited]
        values = in_original_order(groups, parts) if parts else x.new_empty(0, width)
        return values.reshape(*x.shape[:-1], width)

    def _tiles_of(self, x: Tensor) -> list[tuple[np.ndarray, Tile]]:
        return self._visit(x.detach(), lambda tile, _: tile)

    def _tile_mean(self, tile: Tile, x: Tensor) -> Tensor:
        return tile.mean(self.workspace, self.layout, x)

    def _tile_variance(self, tile: Tile, x: Tensor) -> Tensor:
        factor = self._factor(tile)
        explained = pointwise(
            lambda part: tile.root(self.workspace, self.layout, factor, part).square().sum(-1),
            x,
            tile.rank,
        )
        return (self.covariance.diagonal(x) - explained)[:, None]

    def mean(self, x: Tensor) -> Tensor:
        return self._by_tile(self._tile_mean, x, 1)[..., 0]

    def variance(self, x: Tensor) -> Tensor:
        return self._by_tile(self._tile_variance, x, 1)[..., 0]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def both(tile: Tile, points: Tensor) -> Tensor:
            return torch.cat([self._tile_mean(tile, points), self._tile_variance(tile, points)], 1)

        values = self._by_tile(both, x, 2)
        return values[..., 0], values[..., 1]

    def embed(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def _kriging_weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The u sites that the points' tiles use, and the points' weights on them, (..., m, u)."""
        points = x.reshape(-1, x.shape[-1])
        visited = [(tile, rows) for rows, tile in self._tiles_of(points)]
        support = torch.cat([tile.support for tile, _ in visited]).unique()
        parts = []
        for tile, rows in visited:
            factor = self._factor(tile)
            local = tile.kriging_weights(
                factor, tile.root(self.workspace, self.layout, factor, points[rows])
            )
            columns = torch.searchsorted(support, tile.support)
            parts.append(local.new_zeros(len(rows), len(support)).index_copy(1, columns, local))
        weights = in_original_order([rows for _, rows in visited], parts)
        return support, weights.reshape(*x.shape[:-1], len(support))

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        if x1.numel() == 0 or x2.numel() == 0:
            return self.covariance(x1, x2)
        flat = torch.cat([x.detach().reshape(-1, x.shape[-1]) for x in (x1, x2)])
        tiles = [tile for _, tile in self._tiles_of(flat)]
        if len(tiles) == 1:
            factor = self._factor(tiles[0])

            def root(x: Tensor) -> Tensor:
                return pointwise(
                    lambda part: tiles[0].root(self.workspace, self.layout, factor, part), x
                )

            first = root(x1)
            return super().cross(x1, first, x2, first if x2 is x1 else root(x2))
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        union = min(len(self.workspace.sites), sum(len(tile.support) for tile in tiles))
        widest = max(len(tile.support) for tile in tiles)
        each = min(union, widest * x1.shape[-2]) * min(union, widest * x2.shape[-2])
        if x1.ndim > 2 and x2.ndim > 2 and batch.numel() * each < union**2 * (1 + len(flat) / 200):
            # The batch's members lie far apart, and gain nothing from sharing their sites.
            rows, columns = (x.expand(*batch, -1, -1).flatten(0, -3) for x in (x1, x2))
            blocks = [
                self.joint(a, a if x2 is x1 else b) for a, b in zip(rows, columns, strict=True)
            ]
            return torch.stack(blocks).unflatten(0, batch)
        return self._across_tiles(x1, x2)

    def _across_tiles(self, x1: Tensor, x2: Tensor) -> Tensor:
        """k − λ₁·k₂ − k₁·λ₂ + λ₁·Σλ₂."""
        if x2.numel() > x1.numel():
            return self._across_tiles(x2, x1).mT
        sites, (support2, weights2) = self.workspace.sites, self._kriging_weights(x2)
        support1, weights1 = (support2, weights2) if x1 is x2 else self._kriging_weights(x1)
        points1, points2 = sites.x[support1], sites.x[support2]
        columns = weights2.reshape(-1, len(support2)).T
        image = _KernelProduct.apply(
            columns, self.workspace, points1, None if x1 is x2 else points2
        )
        shared = torch.isin(support2, support1)
        noise = sites.noise[support2[shared], None] * columns[shared]
        image = image.index_add(0, torch.searchsorted(support1, support2[shared]), noise)
        cross2 = pointwise(lambda part: self.covariance(part, points1), x2, len(points1))
        cross1 = (
            cross2
            if x1 is x2
            else pointwise(lambda part: self.covariance(part, points2), x1, len(points2))
        )
        residual = image.T.reshape(cross2.shape) - cross2
        result = self.covariance(x1, x2) - cross1 @ weights2.mT + weights1 @ residual.mT
        return (result + result.mT) / 2 if x1 is x2 else result


class _KernelProduct(torch.autograd.Function):
    """k(x1, x2) rhs to rounding, differentiable in rhs. x2 is None where it equals x1."""

    @staticmethod
    def forward(
        ctx: Any, rhs: Tensor, workspace: Workspace, x1: Tensor, x2: Tensor | None
    ) -> Tensor:
        ctx.transposed = (workspace, x1, None) if x2 is None else (workspace, x2, x1)
        options: dict[str, Any] = {
            "tol": 1e-13,
            "columns": rhs.shape[1],
            "memory": workspace.memory,
        }
        return plan_product(workspace.sites.covariance, x1, x2, **options)(rhs.contiguous())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _KernelProduct.apply(grad, *ctx.transposed), None, None, None


def forecast_tiles(workspace: Workspace, region: Region) -> float:
    if not workspace.is_spatial:
        raise Unsuitable("the kernel has more than 3 dimensions")
    fewest = costs.FEWEST_FOR_TILES if _fades(workspace) else costs.FEWEST_FOR_TILES_WITHOUT_FADING
    if len(workspace.sites) <= fewest and workspace.dense_fits:
        raise Unsuitable("a dense factor of so few points is quicker")
    return workspace.solve_seconds(25)


def build_tiles(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if the first tile needs the dense factor after all."""
    tiled = TiledPredictor(workspace, region, tol)
    return None if tiled.rank >= len(workspace.sites) > MOST_NEAR else tiled


def _fades(workspace: Workspace) -> bool:
    """Whether correlations are known to fade in every direction, which tiles rely on."""
    dim = workspace.metric.shape[1]
    return not any(
        isinstance(term, General)
        or (isinstance(term, Stationary) and term.transform.shape[1] < dim)
        for term in workspace.sites.covariance.terms
    )
