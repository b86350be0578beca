"""On a region apart from the data, ψ(x) = Qᵀk(X, x) is smooth and can be tabulated.

A rough kernel has a kink only where x meets a data point. Away from all of them, the mean and ψ are
analytic, so Chebyshev series converge geometrically, at a rate set by the gap to the nearest one.
The region is cut into boxes that are each small beside their gap. The posterior covariance is
k(x, x') − ψ(x) · ψ(x').
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....errors import ToleranceError
from ....numerics.geometry.box_tree import Cell
from ....numerics.interpolation import chebyshev
from ....numerics.interpolation.piecewise import PiecewiseTable
from ....numerics.priors.covariance import Covariance
from ....numerics.priors.metric import unshifting_columns
from ....numerics.runtime.memory import memory_budget
from ....numerics.runtime.randomness import Random
from ....regions import Box, Region, projected_bounds
from ...shared.accuracy import Errors, floored_sd, relative_errors
from ...shared.combinations import Combinations, Probes, find_combinations
from ...shared.neighbours import nearest_rows, surroundings
from ...shared.predictor import Predictor, fields_of, pointwise
from ...shared.route import Forecast, Unsuitable, stepping_aside
from ...shared.self_checking import SelfChecking
from ...shared.solves import Solves
from ...shared.user_code import has_user_code, require_semidefinite, usable_points
from ...shared.witnesses import witness_effort
from ...shared.workspace import Workspace
from .sentinels import Sentinels, implied_errors

# A cell is cut until the data are this many of its half-widths away.
_CLEARANCE = 0.4
_MOST_CELLS = 600
_MOST_NODES = 2**20
# A user's kernel may never converge, and each node costs a sum over the data. So all of its
# refinements together get this many nodes for each site, or at least the second number.
_OWN_NODES_PER_SITE, _LEAST_OWN_NODES = 200, 2**16
# Columns to solve for, for each digit of the tolerance.
_COLUMNS_PER_DIGIT = 20


@dataclass(frozen=True, eq=False)
class TabulatedPredictor(Predictor):
    """Tables of the mean and of ψ, on the columns of x that the kernel reads."""

    covariance: Covariance
    columns: list[int]
    means: PiecewiseTable
    roots: PiecewiseTable
    rank: int
    errors: Errors
    solves: Solves | None = field(default=None, kw_only=True)

    route = "region"

    def mean(self, x: Tensor) -> Tensor:
        return pointwise(lambda part: self.means(part[:, self.columns])[:, 0], x)

    def embed(self, x: Tensor) -> Tensor:
        return pointwise(lambda part: self.roots(part[:, self.columns]), x)

    def state(self) -> dict[str, Any]:
        tables = {"means": _table_state(self.means), "roots": _table_state(self.roots)}
        rest = fields_of(self, "columns rank")
        return {"type": "tables", "errors": self.errors, "tables": tables, "rest": rest}


def _table_state(table: PiecewiseTable) -> dict[str, Any]:
    return {
        "lower": table.root.lower.tolist(),
        "upper": table.root.upper.tolist(),
        "cuts": table.root.cuts(),
        "leaves": {
            str(path): fields_of(leaf, "lower upper coefficients")
            for path, leaf in table.tables.items()
        },
    }


@dataclass(frozen=True, eq=False)
class CheckedTabulatedPredictor(TabulatedPredictor, SelfChecking):
    """For a user's kernel."""

    sentinels: Sentinels
    sentinel_table: PiecewiseTable

    def checked_moments(self, x: Tensor) -> Tensor:
        mean, variance = self.moments(x)
        with torch.no_grad():
            tabulated = self.sentinel_table(x[:, self.columns])
            error = implied_errors(tabulated, self.sentinels(x), variance)
        return torch.stack([mean, variance, error], dim=-1)


@dataclass(frozen=True, eq=False)
class Cover:
    """Boxes that hold the region and keep clear of the data, in the kernel's active columns."""

    region: Region
    columns: list[int]
    root: Cell
    leaves: list[tuple[Cell, np.ndarray]]  # each with its clearance, in half-widths along each axis

    def lift(self, points: Tensor) -> Tensor:
        lifted = self.region.lower.repeat(len(points), 1)
        lifted[:, self.columns] = points
        return lifted


def cover_region(workspace: Workspace, region: Region) -> Cover | None:
    """None if the region holds data, or comes too close to it."""
    problem, scales = workspace.problem, workspace.metric.norm(dim=1)
    columns = scales.nonzero()[:, 0].tolist()
    if len(columns) > 3 or bool(region.contains(problem.x).any()):
        return None
    if bool(unshifting_columns(problem.covariance, problem.x)[scales == 0].any()):
        return None  # Tables would have to span the tasks or covariates too.
    frame = torch.ones_like(scales).diag()[:, columns]
    start, stop = projected_bounds(region, frame)
    root = Cell(start.cpu().numpy(), stop.cpu().numpy())
    scale = scales[columns].cpu().numpy()
    lower, upper = region.lower.clone(), region.upper.clone()
    pending, leaves = [(root, problem.x[:, columns].cpu().numpy())], []
    while pending:
        cell, points = pending.pop()
        lower[columns], upper[columns] = lower.new_tensor(cell.lower), upper.new_tensor(cell.upper)
        if not region._meets(lower, upper):
            continue
        gaps = np.linalg.norm((points - points.clip(cell.lower, cell.upper)) * scale, axis=1)
        widths = cell.half_widths * scale
        gap = gaps.min(initial=2 * widths.max())
        if gap >= _CLEARANCE * widths.max():
            leaves.append((cell, gap / widths))
        else:
            close = points[gaps < 2 * widths.max()]
            pending += [(half, close) for half in cell.split(int(widths.argmax()))]
        if len(leaves) + len(pending) > _MOST_CELLS or widths.max() < 1e-6 * gaps.max(initial=0):
            return None
    return Cover(region, columns, root, leaves)


def oversampled_nodes(cover: Cover) -> tuple[Tensor, Tensor]:
    """Targets to build from and other points to check at, denser where the data come close."""
    random, dim = Random(7, cover.region.lower.device), len(cover.columns)
    sets = []
    for count in ((150, 700, 3000)[dim - 1], (64, 256, 512)[dim - 1]):
        each = max(4 * 2**dim, count // len(cover.leaves))
        boxes = (
            Box(cell.lower, cell.upper)._moved(0 * random.uniform(dim)) for cell, _ in cover.leaves
        )
        in_cells = cover.lift(torch.cat([box._sample(each, random) for box in boxes]))
        in_cells = in_cells[cover.region.contains(in_cells)]
        chosen = random.permutation(len(in_cells))[: 3 * count]
        sets.append(torch.cat([cover.region._sample(count // 2, random), in_cells[chosen]]))
    return sets[0], sets[1]


def tabulate(
    cover: Cover,
    covariance: Covariance,
    evaluate: Callable[[Tensor], Tensor],
    tol: float,
    memory: float | None,
    sentinels: Sentinels | None = None,
    effort: float = math.inf,
) -> TabulatedPredictor | None:
    """Tables of `evaluate`, whose columns are the mean and ψ, refined until they meet `tol`.

    None if that takes more than `effort` nodes in all.
    """
    like, random = cover.region.lower, Random(8, cover.region.lower.device)
    means, roots, watched, errors = {}, {}, {}, Errors(0.0, 0.0)
    pending, digits, stored, width = cover.leaves, math.log(30 / tol), 0, 32
    while pending:
        boxes = [Box(like.new_tensor(c.lower), like.new_tensor(c.upper)) for c, _ in pending]
        # The Bernstein ellipse that reaches the nearest point of the data sets the rate.
        sizes = [[math.ceil(digits / math.asinh(c)) + 2 for c in clear] for _, clear in pending]
        sizes = [[min(size, math.ceil(1.3 * digits)) for size in cell] for cell in sizes]
        needed = sum(map(math.prod, sizes))
        fits = 24 * (stored + needed) * width <= memory_budget(memory, like.device)
        if needed > min(_MOST_NODES, effort) or not fits:
            return None
        effort -= needed
        grids = [chebyshev.grid(b.lower, b.upper, s) for b, s in zip(boxes, sizes, strict=True)]
        checks = [box._sample(16 * 2**box.dim, random) for box in boxes]
        values = evaluate(cover.lift(torch.cat(grids + checks))).split([*map(len, grids + checks)])
        failed, width = [], values[0].shape[1]
        for index, (leaf, box) in enumerate(zip(pending, boxes, strict=True)):
            exact = values[len(grids) + index]
            # The sd may dip between the checks, as it does in line with data along a track.
            priors = covariance.diagonal(cover.lift(torch.cat([grids[index], checks[index]])))
            variances = priors - torch.cat([values[index], exact])[:, 1:].square().sum(1)
            require_semidefinite(variances, float(priors.abs().max()))
            prior, variance = priors[-len(exact) :], variances.min().expand(len(exact))
            sd = float(floored_sd(variance, prior).min())
            negligible = 1e-3 * tol * sd * like.new_tensor([1, sd / math.sqrt(float(prior.max()))])
            mean, root = (
                chebyshev.Table.from_values(box.lower, box.upper, sizes[index], part).trimmed(least)
                for part, least in zip(values[index].tensor_split([1], 1), negligible, strict=True)
            )
            found = relative_errors(
                mean(checks[index])[:, 0] - exact[:, 0],
                2 * (root(checks[index]) - exact[:, 1:]).norm(dim=1) * prior.sqrt(),
                variance,
                prior,
            )
            if found.worst > tol:
                failed.append(leaf)
                continue
            if sentinels is not None:
                at_nodes = sentinels(cover.lift(grids[index]))
                table = chebyshev.Table.from_values(box.lower, box.upper, sizes[index], at_nodes)
                watched[leaf[0].path] = table.trimmed(negligible[1])
            means[leaf[0].path], roots[leaf[0].path] = mean, root
            errors, stored = errors.maximum(found), stored + root.coefficients.numel() // width
        if digits > 100 and failed:
            return None
        pending, digits = failed, 1.4 * digits
    tables = PiecewiseTable(cover.root, means), PiecewiseTable(cover.root, roots)
    parts = (covariance, cover.columns, *tables, width - 1, errors)
    if sentinels is None:
        return TabulatedPredictor(*parts)
    return CheckedTabulatedPredictor(*parts, sentinels, PiecewiseTable(cover.root, watched))


def _columns(tol: float) -> int:
    return round(_COLUMNS_PER_DIGIT * math.log10(1 / tol))


def forecast_separated(workspace: Workspace, region: Region, tol: float) -> Forecast:
    if not workspace.is_spatial:
        raise Unsuitable("the kernel has more than 3 dimensions")
    if bool(region.contains(workspace.problem.x).any()):
        raise Unsuitable("the region holds data")
    return Forecast(workspace.solve_seconds(max(1, _columns(tol))))


@stepping_aside
def build_separated(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    cover = cover_region(workspace, region)
    if cover is None:
        return None
    sites, (targets, checks) = workspace.sites, oversampled_nodes(cover)
    sentinels, effort = None, math.inf
    if has_user_code(sites.covariance):
        effort = max(_LEAST_OWN_NODES, _OWN_NODES_PER_SITE * len(sites))
        nodes = torch.cat([targets, checks])
        if len(usable_points(sites.covariance, nodes, sites.some_points[:8])) < len(nodes):
            raise Unsuitable("the kernel is not a covariance on all of the region")
        nearest = nearest_rows(workspace, workspace.places(targets))
        sentinels = Sentinels.around(workspace, torch.from_numpy(nearest).to(targets.device))
    solves = workspace.solves(tol, _columns(tol))
    dense = solves.is_exact
    try:
        solves = solves.checked()
    except ToleranceError:
        if dense:  # The bound on the weights is for any point, and the direct route's is sharper.
            return None
        raise
    weights, witnesses = (
        solves.solved(),
        solves.witnesses(witness_effort(len(sites), workspace.dim)),
    )
    exact = solves.sums(checks, witnesses.weights)
    # Where solves are cheap, spare accuracy lets `update` go far without a rebuild.
    aim = max(tol / 100, min(tol, 1e-7)) if dense else tol
    probes = Probes.start(workspace, checks, witnesses, exact)
    found = find_combinations(solves, targets, probes, aim / 2, surroundings(workspace, targets))
    if found.error > tol / 2:
        return None
    found = _fewest(solves, found, torch.cat([targets, checks]), aim / 8)

    def evaluate(points: Tensor) -> Tensor:
        mean = solves.sums(points, weights.alpha[:, None])
        return torch.cat([mean, solves.sums(points, found.weights, found.support)], dim=1)

    limits = workspace.memory, sentinels, effort
    predictor = tabulate(cover, sites.covariance, evaluate, aim / 8, *limits)
    if predictor is None and aim < tol:
        predictor = tabulate(cover, sites.covariance, evaluate, tol / 8, *limits)
    if predictor is None:
        return None
    errors = predictor.errors.plus(Errors(weights.error, found.error))
    return replace(predictor, errors=errors, solves=solves)


def _fewest(solves: Solves, found: Combinations, points: Tensor, loss: float) -> Combinations:
    """The leading rotations of Q that give up at most `loss` in the sd at the points."""
    roots = solves.sums(points, found.weights, found.support)
    prior = solves.sites.covariance.diagonal(points)
    scaled = roots / floored_sd(prior - roots.square().sum(1), prior)[:, None]
    rotation = torch.linalg.svd(scaled, full_matrices=False).Vh.T
    losses = (scaled @ rotation).square().flip(1).cumsum(1).amax(0) / 2
    dropped = min(int((losses <= loss).sum()), len(losses) - 1)
    if dropped <= 0:
        return found
    weights = found.weights @ rotation[:, :-dropped]
    return replace(found, weights=weights, error=found.error + float(losses[dropped - 1]))
