"""The rungs that need no compiled kernel: near sites, dense combinations, and all of the data."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower, solve_upper
from ....numerics.kriging.search_loops import nearest_sites
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.products.field import Field
from ....numerics.runtime.randomness import Random
from ....numerics.sparse.factor import independent_root
from ....regions import Box
from ...shared.combinations import Probes, find_combinations
from ...shared.neighbours import thinned
from ...shared.predictor import pointwise
from ...shared.problem import Problem
from ...shared.solves import Solves
from ...shared.user_code import usable_points
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from ..direct import DirectPredictor
from .local import Local

# Points of a tile whose kriging weights its combinations span, and others that check them.
_TARGETS, _PROBES = (64, 300, 1000), 96
# The solves that the tiles of a hole take in all.
_COLUMNS = 400


@dataclass(frozen=True, eq=False)
class WideTile(Local):
    """The leading sites of `support` as they are, and combinations Q of all of it.

    Attributes:
        factor: Of the leading sites.
        combinations: (support, r), orthonormal in Σ and uncorrelated with those sites.
    """

    problem: Problem
    support: Tensor
    factor: Tensor
    combinations: Tensor

    @property
    def rank(self) -> int:
        return len(self.factor) + self.combinations.shape[1]

    @property
    def nbytes(self) -> int:
        return self.support.nbytes + self.factor.nbytes + self.combinations.nbytes

    def _whitened(self, columns: Tensor) -> Tensor:
        near = solve_lower(self.factor, columns[: len(self.factor)])
        return torch.cat([near, self.combinations.T @ columns])

    def root(self, x: Tensor) -> Tensor:
        """ψ(x), (m, rank)."""
        points, covariance = self.problem.x[self.support], self.problem.covariance
        return pointwise(
            lambda part: self._whitened(kernel_block(covariance, part, points).T).T, x, len(points)
        )

    def given(self, probes: Probes) -> Probes:
        return probes.given(
            self.root(probes.x).T, self._whitened(probes.witnesses.data[self.support])
        )

    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.root(x).square().sum(1)

    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        near, dense = self.root(x).tensor_split([len(self.factor)], dim=1)
        padding = 0, len(self.support) - len(self.factor)
        near = torch.nn.functional.pad(solve_upper(self.factor, near.T).T, padding)
        return near + dense @ self.combinations.T


def near_tile(workspace: Workspace, box: np.ndarray, count: int) -> WideTile:
    """The sites nearest to a box, without any that the others determine to rounding."""
    sites = workspace.sites
    rows = torch.from_numpy(nearest_sites(workspace.tree, box, count)).to(sites.x.device)
    matrix = kernel_block(sites.covariance, sites.x[rows], sites.x[rows])
    matrix.diagonal().add_(sites.noise[rows])
    factor, kept = independent_root(matrix, 1e-14)
    return WideTile(sites, rows[kept], factor, factor.new_empty(len(kept), 0))


def combining_tile(
    workspace: Workspace,
    solves: Solves,
    field: Field,
    witnesses: Witnesses,
    box: np.ndarray,
    count: int,
    tol: float,
) -> WideTile:
    """Near sites and dense combinations, for a hole whose rim holds too many sites to select."""
    sites, near = workspace.sites, near_tile(workspace, box, count)
    cell, random = Box(*box.T)._moved(workspace.metric[0] * 0), Random(10, sites.x.device)

    def sample(size: int) -> Tensor:
        points = sites.x[0] + cell._sample(size, random) @ workspace.metric_inverse
        return usable_points(sites.covariance, points, sites.some_points[:8])

    targets, places = sample(_TARGETS[len(box) - 1]), sample(_PROBES)
    if not len(targets) or not len(places):
        return near
    center = box.mean(1)

    def neighbourhood(size: int) -> Tensor:
        nearest = nearest_sites(workspace.tree, np.stack([center, center], 1), 3 * size // 4)
        others = thinned(workspace, center, np.ptp(box, axis=1).max() / 2, size // 4)
        return torch.from_numpy(np.union1d(nearest, others)).to(sites.x.device)

    found = find_combinations(
        workspace,
        solves.for_columns(_COLUMNS),
        targets,
        near.given(Probes.start(workspace, places, witnesses, field(places)[:, 1:])),
        neighbourhood,
        tol / 2,  # The queries will lie between the probes.
        near=near.support,
        factor=near.factor,
        first_support=3 * count,
    )
    return WideTile(sites, found.support, near.factor, found.weights)


class AllSites(Local):
    """The direct route, as the last rung."""

    def __init__(self, predictor: DirectPredictor) -> None:
        self.predictor = predictor
        self.support = torch.arange(predictor.rank, device=predictor.x.device)

    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.predictor.covariance.diagonal(x) - self.predictor.variance(x)

    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.predictor.kriging_weights(x)
