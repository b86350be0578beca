"""The tiles that need no compiled kernel: near sites, and all of the data."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower, solve_upper
from ....numerics.kriging.search_loops import nearest_sites
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.sparse.factor import independent_root
from ...shared.combinations import Probes
from ...shared.predictor import pointwise
from ...shared.problem import Problem
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace
from ..direct import DirectPredictor
from .local import Cross, Factored, Local


@dataclass(frozen=True, eq=False)
class NearTile(Factored):
    """The sites in `support`, and their Cholesky factor."""

    problem: Problem
    support: Tensor
    factor: Tensor

    @property
    def nbytes(self) -> int:
        return self.support.nbytes + self.factor.nbytes

    def root(self, x: Tensor) -> Tensor:
        """ψ(x), (m, support)."""
        points, covariance = self.problem.x[self.support], self.problem.covariance
        return pointwise(
            lambda part: solve_lower(self.factor, kernel_block(covariance, part, points).T).T,
            x,
            len(points),
        )

    def roots(self, cross: Cross, by_proxies: bool) -> Tensor:
        return solve_lower(self.factor, cross(self.problem.x[self.support]))

    def unwhiten(self, root: Tensor) -> Tensor:
        return solve_upper(self.factor, root)

    def whitened_data(self, witnesses: Witnesses) -> Tensor:
        return solve_lower(self.factor, witnesses.data[self.support])

    def given(self, probes: Probes) -> Probes:
        return probes.given(self.root(probes.x).T, self.whitened_data(probes.witnesses))

    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.root(x).square().sum(1)

    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.unwhiten(self.root(x).T).T


def near_tile(workspace: Workspace, box: np.ndarray, count: int) -> NearTile:
    """The sites nearest to a box, without any that the others determine to rounding."""
    sites = workspace.sites
    rows = torch.from_numpy(nearest_sites(workspace.tree, box, count)).to(sites.x.device)
    matrix = kernel_block(sites.covariance, sites.x[rows], sites.x[rows])
    matrix.diagonal().add_(sites.noise[rows])
    factor, kept = independent_root(matrix, 1e-14)
    return NearTile(sites, rows[kept], factor)


class AllSites(Local):
    """The direct route, as the last rung."""

    def __init__(self, predictor: DirectPredictor) -> None:
        self.predictor = predictor
        self.support = torch.arange(predictor.rank, device=predictor.x.device)

    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.predictor.covariance.diagonal(x) - self.predictor.variance(x)

    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        return self.predictor.kriging_weights(x)
