"""The diagonal of Σ⁻¹ from near sites, for a kernel that only torch can evaluate."""

import torch
from torch import Tensor

from ....numerics.dense.cholesky import cholesky, solve_factored
from ....numerics.geometry.spacing import nearest, search_tree
from ....numerics.runtime.progress import progress
from ....numerics.sparse.entries import KernelEntries
from ...shared import costs
from ...shared.dead_ends import tile_advice
from ...shared.witnesses import Witnesses
from ...shared.workspace import Workspace

_FEWEST_NEAR = 64


def near_precisions(
    workspace: Workspace, witnesses: Witnesses, alpha: Tensor, tol: float
) -> Tensor:
    """Each entry from ever more near sites, or NaN if it never passes its check."""
    sites = workspace.sites
    places = sites.x @ workspace.metric
    entries = KernelEntries(sites.covariance, sites.x, sites.noise)
    tree, found, size = search_tree(places), torch.full_like(alpha, torch.nan), _FEWEST_NEAR
    while size <= costs.LARGEST_TILE // 4 and len(pending := found.isnan().nonzero()[:, 0]):
        with progress("Leaving out", len(pending), tile_advice(tol, len(pending))) as bar:
            for rows in pending.split(max(1, 2**20 // size**2)):
                near = nearest(tree, places[rows], size)[1]
                own = (near == rows[:, None]).to(alpha)
                weights = solve_factored(cholesky(entries.blocks(near)), own[..., None])
                precision = (weights[..., 0] * own).sum(1)
                excess = witnesses.excess(
                    witnesses.weights[rows] - (weights.mT @ witnesses.data[near])[:, 0]
                )
                error = excess / precision * (alpha[rows].abs() * precision.rsqrt()).clamp_min(0.5)
                found[rows] = precision.where(error <= tol, torch.nan)
                bar.update(len(rows))
        size *= 2
    return found
