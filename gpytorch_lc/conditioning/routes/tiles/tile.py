"""One tile: the mean from the global weights, and the variance from what lies around it."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower, solve_upper
from ....numerics.geometry.box_tree import Cell
from ....numerics.interpolation import chebyshev
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.runtime.randomness import Random
from ....regions import Box
from ...shared.accuracy import Errors, floored_sd, unreachable, worst
from ...shared.combinations import Combinations, Probes, find_combinations
from ...shared.neighbours import Neighbours
from ...shared.predictor import pointwise
from ...shared.workspace import Workspace
from ..direct import build_direct
from .near import grow_near
from .pooled import MOST_DIRECT, Guess, pool

MOST_NEAR = 4000


class Layout:
    """Where a tile's nodes and probes lie, in the metric's coordinates and in x."""

    def __init__(self, workspace: Workspace, tol: float) -> None:
        self.neighbours = Neighbours.of(workspace)
        metric, dim = workspace.metric, workspace.metric.shape[1]
        lengths = metric.norm(dim=1, keepdim=True).clamp_min(1e-300)
        self.inverse = torch.linalg.pinv(metric / lengths) * (lengths > 1e-300).T / lengths.T
        # Far sites are at least a half-width away, which gains a factor 3 for each degree.
        degree = math.ceil(math.log(1e4 / tol) / math.log(3.3))
        self.sizes = [(2 * degree, degree, min(degree - 5, 12))[dim - 1]] * dim
        one = metric.new_ones(dim)
        self.unit_nodes = chebyshev.grid(-one, one, self.sizes)
        ticks = np.linspace(-1, 1, (2, 9, 4)[dim - 1])
        lattice = metric.new_tensor(list(itertools.product(ticks, repeat=dim)))
        boundary = lattice[lattice.abs().amax(1) == 1]
        # Scattered points too, since on a raster a lattice could sit on data and see no error.
        scattered = (1.2 * (torch.pi * Random(10, metric.device).uniform(40, dim)).cos()).clamp(
            -1, 1
        )
        self.unit_probes = torch.cat([boundary, scattered])

    def to_metric(self, x: Tensor) -> Tensor:
        return (x - self.neighbours.origin) @ self.neighbours.metric

    def place(self, cell: Cell, unit: Tensor) -> Tensor:
        z = unit.new_tensor(cell.center) + unit * unit.new_tensor(cell.half_widths)
        return self.neighbours.origin + z @ self.inverse


def direct_radius(cell: Cell) -> float:
    """Sites within this distance of the centre are too close to interpolate."""
    return float(np.linalg.norm(cell.half_widths) + 1.1 * cell.half_widths.max())


@dataclass(frozen=True, eq=False)
class Field:
    """k(x, sites) weights on a tile: some sites summed directly, and the rest from a table."""

    sites: Tensor  # sorted, unless there is a table
    weights: Tensor
    far: chebyshev.Table | None = None

    def __call__(self, workspace: Workspace, layout: Layout, x: Tensor) -> Tensor:
        problem = workspace.sites
        points = problem.x[self.sites]
        values = pointwise(
            lambda part: kernel_block(problem.covariance, part, points) @ self.weights,
            x,
            len(points),
        )
        return values if self.far is None else values + self.far(layout.to_metric(x))


def _split_field(
    workspace: Workspace, layout: Layout, cell: Cell, whole: Field, totals: Tensor, allowed: Tensor
) -> tuple[Field, float]:
    """Tabulate as much of a field as can be, given its values at the nodes and then the probes.

    Returns:
        The field, and its worst error at the probes as a share of the `allowed` one.
    """
    sites, radius, count = workspace.sites, direct_radius(cell), len(layout.unit_nodes)
    points = layout.place(cell, torch.cat([layout.unit_nodes, layout.unit_probes]))
    box = points.new_tensor(cell.lower), points.new_tensor(cell.upper)
    while True:
        found = layout.neighbours.tree.query_ball_point(cell.center, radius, return_sorted=False)
        close = torch.from_numpy(np.array(found, dtype=np.int64)).to(points.device)
        # With every site in the field, they are in their own order.
        rows = (
            close
            if len(whole.sites) == len(sites)
            else torch.isin(whole.sites, close).nonzero()[:, 0]
        )
        if len(rows) == len(whole.sites):
            return whole, 0.0
        near, weights = whole.sites[rows], whole.weights[rows]
        far = totals - Field(near, weights)(workspace, layout, points)
        table = chebyshev.Table.from_values(*box, layout.sizes, far[:count])
        share = worst((table(layout.to_metric(points[count:])) - far[count:]).norm(dim=1) / allowed)
        if share <= 1:
            return Field(near, weights, table), share
        radius *= 1.5


@dataclass(frozen=True, eq=False)
class Tile:
    """Everything but the near sites' Cholesky factor, which is large and quick to make again."""

    near: Tensor
    mean: Field
    combinations: Field | None  # Q on its whole support
    roots: Field | None  # the same Q, ready for quick queries
    errors: Errors

    @property
    def rank(self) -> int:
        return len(self.near) + (self.roots.weights.shape[1] if self.roots else 0)

    @property
    def constant_time(self) -> bool:
        fields = (field for field in (self.mean, self.roots) if field)
        return len(self.near) <= MOST_NEAR and all(len(f.sites) <= MOST_DIRECT for f in fields)

    @property
    def support(self) -> Tensor:
        return self.combinations.sites if self.combinations else self.near

    @property
    def nbytes(self) -> int:
        fields = {field for field in (self.mean, self.combinations, self.roots) if field}
        return 4096 + 8 * len(self.near) + sum(f.sites.nbytes + f.weights.nbytes for f in fields)

    def root(self, workspace: Workspace, layout: Layout, factor: Tensor, x: Tensor) -> Tensor:
        """ψ(x), (m, rank), such that the covariance within the tile is k − ψ·ψ."""
        sites = workspace.sites
        near = solve_lower(factor, kernel_block(sites.covariance, x, sites.x[self.near]).T).T
        return torch.cat([near, self.roots(workspace, layout, x)], dim=1) if self.roots else near

    def kriging_weights(self, factor: Tensor, root: Tensor) -> Tensor:
        """(m, support): the weights of the data in this tile's predictor."""
        count = len(self.near)
        weights = solve_upper(factor, root[:, :count].T).T
        if self.combinations is None:
            return weights
        dense = root[:, count:] @ self.combinations.weights.T
        return dense.index_add(1, torch.searchsorted(self.combinations.sites, self.near), weights)


def build_tile(
    workspace: Workspace,
    layout: Layout,
    cell: Cell,
    means: Tensor,
    witnessed: Tensor,
    guess: Guess | None,
    tol: float,
) -> tuple[Tile, Tensor]:
    """The tile and its factor.

    Args:
        means: The exact mean at the tile's nodes and probes.
        witnessed: The witnesses' exact means at its probes.
        guess: Where to start, if pooled averages should be tried before near points.
    """
    sites, neighbours, weights = workspace.sites, layout.neighbours, workspace.weights(tol)
    places = layout.place(cell, layout.unit_probes)
    start = Probes.start(workspace, places, workspace.witnesses(tol), witnessed)
    # Along a track or in a cluster, the sd dips far below that at any evenly spread probe.
    own = torch.from_numpy(neighbours.around(cell, 0.0)[0]).to(places.device)
    start = start.with_sites(workspace, own[:: 1 + len(own) // 10])
    crowd = neighbours.tree.query_ball_point(cell.center, direct_radius(cell), return_length=True)
    everything = workspace.once("all sites", lambda: torch.arange(len(sites), device=places.device))
    near, factor = everything[:0], places.new_empty(0, 0)
    combinations = roots = None
    found = pool(workspace, cell, start, guess, 0.9 * tol) if guess else None
    if found is None:
        limit = min(MOST_NEAR, max(1500, len(sites) // 4, crowd))
        near, factor, probes = grow_near(sites, neighbours, cell, start, 0.9 * tol, limit)
        sd, sd_error = probes.sd, worst(probes.errors)
        if sd_error > 0.9 * tol:
            found = _combinations(workspace, layout, cell, probes, near, factor, 0.8 * tol)
    if found is not None:
        sd, sd_error = found.sd, found.error
        if found.error <= 0.9 * tol:
            support, order = found.support.sort()
            combinations = Field(support, found.weights[order])
            roots, share = _quick_roots(workspace, layout, cell, combinations, sd, tol)
            sd_error += 0.02 * tol * share
        elif workspace.dense_fits:
            dense = build_direct(workspace, Box(places.amin(0), places.amax(0)), tol)
            near, factor, sd_error = everything, workspace.dense_solver().factor, dense.errors.sd
        else:
            raise unreachable(tol, found.error, "more combinations of the data stopped helping")
    # On a data point between the probes the sd can be as small as the noise.
    used = combinations.sites if combinations else near
    least = sites.noise[used].min().clamp_max(sd.min().square())
    allowed = 0.2 * tol * floored_sd(0.5 * least, start.prior[: len(places)])
    whole = Field(everything, weights.alpha[:, None])
    mean, share = _split_field(workspace, layout, cell, whole, means, allowed)
    errors = Errors(weights.error + 0.2 * tol * share, sd_error)
    return Tile(near, mean, combinations, roots, errors), factor


def _combinations(
    workspace: Workspace,
    layout: Layout,
    cell: Cell,
    probes: Probes,
    near: Tensor,
    factor: Tensor,
    tol: float,
) -> Combinations:
    def neighbourhood(count: int) -> Tensor:
        nearest = layout.neighbours.nearest(cell.center, 3 * count // 4)
        thinned = layout.neighbours.thinned(cell.center, cell.half_widths.max(), count // 4)
        return torch.from_numpy(np.union1d(nearest, thinned)).to(near.device)

    # Chebyshev nodes stop short of the edges, which need the far data most.
    nodes = layout.place(cell, layout.unit_nodes / layout.unit_nodes.max())
    return find_combinations(
        workspace,
        nodes,
        probes,
        neighbourhood,
        tol,
        near=near,
        factor=factor,
        first_support=3 * len(near),
        columns=400,
    )


def _quick_roots(
    workspace: Workspace, layout: Layout, cell: Cell, combinations: Field, sd: Tensor, tol: float
) -> tuple[Field, float]:
    """The combinations with their far part tabulated, if they reach too many sites to sum."""
    if len(combinations.sites) <= MOST_DIRECT:
        return combinations, 0.0
    points = layout.place(cell, torch.cat([layout.unit_nodes, layout.unit_probes]))
    totals = workspace.field(points, combinations.weights, tol, combinations.sites)
    size = totals[len(layout.unit_nodes) :].norm(dim=1).clamp_min(1e-300)
    allowed = 0.02 * tol * sd[: len(size)] ** 2 / size
    return _split_field(workspace, layout, cell, combinations, totals, allowed)
