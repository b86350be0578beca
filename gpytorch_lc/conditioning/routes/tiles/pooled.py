"""Tiles among dense, noisy data, where a few smooth averages tell as much as all of the points.

Kriging weights are the posterior covariance over the noise, so there they vary smoothly from site
to site. They lie close to the span of k(sites, z) / noise, for far fewer centres z than sites.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower, solve_upper
from ....numerics.geometry.box_tree import Cell
from ....numerics.geometry.ordering import maximin_order
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.products import plan_product
from ....numerics.runtime.memory import memory_budget
from ....numerics.runtime.randomness import Random
from ...shared.accuracy import sd_errors, worst
from ...shared.combinations import Combinations, Probes
from ...shared.neighbours import Neighbours
from ...shared.problem import Problem
from ...shared.workspace import Workspace

# The most sites that a query sums over directly while its cost still counts as constant.
MOST_DIRECT = 2**16
_SMALLEST_CROWD, _LARGEST_CROWD = 2000, 16_000
_SAMPLE = 256
_MOST_FREEDOM = 80  # beyond it, the sample is too small to count degrees of freedom
_MOST_FIRST_RANK = 550
_LEAST_SITES_PER_AVERAGE = 5
_MOST_ENTRIES = 2**25
_EPSILON = torch.finfo(torch.float64).eps


class Guess(NamedTuple):
    """How many averages a tile should need, over the sites within `halo` of it."""

    rank: int
    halo: float


def guess_pooling(
    workspace: Workspace, cell: Cell, radius: float, count: int, tol: float
) -> Guess | None:
    """Judged from the `count` sites within `radius` of the centre. None if it would not pay."""
    if not _SMALLEST_CROWD <= count <= _LARGEST_CROWD:
        return None
    sites, tree, dim = workspace.sites, Neighbours.of(workspace).tree, len(cell.center)
    crowd = tree.query_ball_point(cell.center, radius, return_sorted=True)
    rows = torch.from_numpy(np.array(crowd)).to(sites.x.device)
    precision = sites.noise[rows].reciprocal()
    if not _product_tol(sites, precision, tol) > _EPSILON:
        return None
    # A sample, given the precision of the whole crowd, has about the same degrees of freedom.
    sample = rows[Random(11, rows.device).permutation(len(rows))[:_SAMPLE]]
    weights = (sites.noise[sample] * len(sample) / len(rows)).rsqrt()
    matrix = weights[:, None] * kernel_block(sites.covariance, *[sites.x[sample]] * 2) * weights
    identity = torch.ones_like(weights).diag()
    factor, failed = torch.linalg.cholesky_ex(matrix + identity)
    freedom = len(sample) - float(solve_lower(factor, identity).square().sum())
    if failed or not freedom <= _MOST_FREEDOM or not bool((matrix.diagonal() > 0).all()):
        return None
    # With M averages, the variance's excess falls as M^−(1 + 4ν/d).
    nu = min(getattr(term, "nu", 1.5) for term in sites.covariance.terms)
    rank = math.ceil((freedom + 12) * (1 + max(2.0, (0.5 / tol) ** (dim / (4 * nu + dim)))))
    effective = float(precision.sum() ** 2 / precision.square().sum())
    if rank > min(_MOST_FIRST_RANK, effective / _LEAST_SITES_PER_AVERAGE):
        return None
    # The weights fall by a constant factor across each degree of freedom, but slowly in a void.
    halo = 0.8 * radius * math.log(1 / tol) / max(freedom, 1) ** (1 / dim)
    ticks = np.array(list(itertools.product((-1, 0, 1), repeat=dim)))
    void = tree.query(cell.center + ticks * cell.half_widths)[0].max()
    if void > 0.5 * halo:
        return None
    # Data on one side only have fewer degrees of freedom, and reach farther.
    growth = 1 + 2.4 * float(np.linalg.norm(tree.data[crowd].mean(0) - cell.center)) / radius
    return Guess(math.ceil(rank * growth**0.6), growth * halo + 2 * void)


def _product_tol(sites: Problem, precision: Tensor, tol: float) -> float:
    """An error E in K moves a variance by at most the share |E| / noise."""
    return 0.1 * tol / (sites.prior_variance * float(precision.sum()))


def pool(
    workspace: Workspace, cell: Cell, probes: Probes, guess: Guess, tol: float
) -> Combinations | None:
    """Averages that meet `tol`, or None if they would be too many or too wide."""
    neighbours, (rank, halo) = Neighbours.of(workspace), guess
    most = min(_MOST_ENTRIES, memory_budget(workspace.memory) / (48 * torch.get_num_threads()))
    for _ in range(5):
        support, centres, inside = _surroundings(neighbours, cell, halo, rank)
        if not 3 * rank <= len(support) <= min(MOST_DIRECT, most / rank):
            break
        found, fewer = _averages(workspace, support, centres, inside, probes, tol)
        if found.error <= tol:
            return found
        # If the last averages still helped then more will. If not, it is sites that are missing.
        if found.error < 0.6 * fewer or len(support) == len(workspace.sites):
            rank = math.ceil(rank * min(2.0, 1.2 * (found.error / tol) ** 0.25))
            halo *= 1.1
        else:
            rank, halo = math.ceil(1.2 * rank), 1.5 * halo
    return None


def _surroundings(
    neighbours: Neighbours, cell: Cell, halo: float, rank: int
) -> tuple[Tensor, Tensor, int]:
    """The sites by distance from the cell, those that are centres, and how many lie inside it."""
    found, gaps = neighbours.around(cell, halo)
    points = neighbours.tree.data[found]
    feet = points.clip(cell.lower, cell.upper)
    # Centres are evenly spread after far sites are drawn in, so they thin out with distance.
    scaled = gaps[:, None] / (0.2 * halo) + 1e-9
    drawn_in = feet + (points - feet) * np.log1p(scaled) / scaled
    centres = maximin_order(torch.from_numpy(drawn_in), count=rank)[0]
    support = torch.from_numpy(found)
    device = neighbours.origin.device
    return support.to(device), support[centres].to(device), int((gaps == 0).sum())


def _averages(
    workspace: Workspace, support: Tensor, centres: Tensor, inside: int, probes: Probes, tol: float
) -> tuple[Combinations, float]:
    """The orthonormal averages, and the error that the first 70% of them would leave."""
    sites, witnesses = workspace.sites, probes.witnesses
    covariance, x, noise = sites.covariance, sites.x[support], sites.noise[support, None]
    newton = _leading_factor(kernel_block(covariance, *[sites.x[centres]] * 2))
    values = solve_lower(newton, kernel_block(covariance, x, sites.x[centres[: len(newton)]]).T).T
    basis = values / noise
    image = plan_product(
        covariance,
        x,
        tol=min(1e-8, _product_tol(sites, noise.reciprocal(), tol)),
        columns=len(newton),
        memory=workspace.memory,
    )(basis)
    gram = basis.T @ values.add_(image)
    factor = _leading_factor(gram)
    rank = len(factor)
    weights = solve_lower(factor, basis[:, :rank].T).T
    data = weights.T @ witnesses.data[support]
    root = (kernel_block(covariance, probes.x, x) @ weights).T

    # The product gave ψ at the sites, so each one in the tile is a probe too.
    places = probes.with_sites(workspace, support[:inside])
    psi = torch.cat([root, solve_lower(factor, image[:inside, :rank].T)], dim=1)
    fewer, after = (places.given(psi[:r], data[:r]) for r in (math.ceil(0.7 * rank), rank))
    rounding = 4 * _EPSILON * (gram.diagonal()[:rank] @ solve_upper(factor, root).square())
    count = len(probes.x)
    error = worst(after.errors) + worst(sd_errors(rounding, after.variance[:count], probes.prior))
    least_sd = after.sd.min().expand(count)
    return Combinations(support, weights, error, least_sd), worst(fewer.errors)


def _leading_factor(matrix: Tensor) -> Tensor:
    """The Cholesky factor of the leading block, up to the first row that rounding makes useless."""
    while True:
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            useful = (factor.diagonal().square() > 1e3 * _EPSILON * matrix.diagonal()).cumprod(0)
            return factor[: int(useful.sum()), : int(useful.sum())]
        matrix = matrix[: int(failed) - 1, : int(failed) - 1]
