"""How well near sites screen off far ones, measured before any solve with all of the data.

A few sites are left out in turn, and predicted from ever more of their nearest neighbours. The
number at which the variance stops falling is what a query will need. The number of columns is a
poor guide to that: tracks in four columns need tens, and dense, noisy data in two need thousands.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ....numerics.dense.block_loops import (
    factorize,
    from_block,
    to_block,
)
from ....numerics.geometry.kdtree_loops import Tree
from ....numerics.kriging.growth_loops import REDUNDANT
from ....numerics.kriging.search_loops import nearest_sites
from ....numerics.priors.kernel_blocks import kernel_block
from ....numerics.runtime.lanes import WIDE
from ....numerics.runtime.memo import remembered
from ....numerics.runtime.randomness import Random
from ....regions import Region, projected_bounds
from ...shared import costs
from ...shared.accuracy import SD_FLOOR
from ...shared.workspace import Workspace

_TRIALS, _FIRST_SIZE = 12, 96
# The power steepens with the number of sites: on UCI protein it is past this where it matters.
_LEAST_ORDER = 2.0
# A query's check passes at about this share of `tol` in the sd, given its confidence limit.
_AIM = 1 / 8
# Sites say little alone where a variance is this many times smaller than the noise.
NOISY = 6.0
# There, the sites needed for each such time at tol = 0.001, by dimension, for Matérn 3/2.
_SITES_PER_WORTH = {1: 6, 2: 22, 3: 60}


class Screening(NamedTuple):
    """For each trial.

    Attributes:
        needs: The sites needed. It is a guess where that is more than were tried.
        worths: The noise over the variance, which is about how many sites are averaged.
        variances: Given all of the sites, the trial's own included.
        left_out: Given the others.
        least: The least of the variances, and of any site's noise.
    """

    needs: np.ndarray
    worths: np.ndarray
    variances: np.ndarray
    left_out: np.ndarray
    least: float

    @property
    def need(self) -> float:
        return float(np.median(self.needs))


def tile_share(dim: int) -> float:
    """A tile's half-diagonal over its reach. Wider tiles share work, but need more sites."""
    return 0.17 if dim == 3 else min(0.5, 0.8 / dim)


def root_box(workspace: Workspace, region: Region) -> np.ndarray:
    """(k, 2): the box in the tree's coordinates that is cut into tiles."""
    ends = torch.stack(projected_bounds(region, workspace.metric), 1)
    return (ends - (workspace.sites.x[0] @ workspace.metric)[:, None]).cpu().contiguous().numpy()


def _sites_for(worth: float, dim: int, tol: float) -> float:
    """The sites that a query needs among dense, noisy data."""
    return worth * _SITES_PER_WORTH[dim] * (math.log(tol / 10) / math.log(1e-4)) ** dim


@remembered
@torch.no_grad()
def measure_screening(workspace: Workspace, tol: float) -> Screening:
    tree, count = workspace.tree, len(workspace.sites)
    most = min(workspace.costs.most_tile_units(count, workspace.dim), costs.TRIAL_SITES)
    positions = (np.arange(_TRIALS) + Random(12).uniform(_TRIALS).numpy()) * count / _TRIALS
    trials = [_trial(workspace, tree, int(p), tol, min(most, count - 1)) for p in positions]
    needs, worths, variances, left_out = map(np.array, zip(*trials, strict=True))
    least = min(float(variances.min()), float(workspace.sites.noise.min()))
    return Screening(needs, worths, variances, left_out, least)


def _trial(
    workspace: Workspace, tree: Tree, position: int, tol: float, most: int
) -> tuple[float, float, float, float]:
    count, dim, size = len(workspace.sites), len(tree.coordinates), min(_FIRST_SIZE, most)
    noise = float(workspace.sites.noise[int(tree.rows[position])])
    while True:
        variances = _variances(workspace, tree, position, size)
        worth, counts = noise / variances[-1], np.arange(4, 2 * size // 3)
        # What half as many again explain stands for all the rest.
        settled = variances[counts] < (1 + _AIM * tol) * variances[3 * counts // 2]
        enough = counts[np.logical_and.accumulate(settled[::-1])[::-1]]
        if len(enough):
            need = float(enough[0])
        elif worth > NOISY and dim in _SITES_PER_WORTH:
            stride = 1
            while size * stride < min(_SITES_PER_WORTH[dim] * worth / 2, count / 4):
                stride *= 2
                worth = noise / _variances(workspace, tree, position, size, stride)[-1]
            need = max(size, _sites_for(worth, dim, tol))
        elif size < most:
            size = min(2 * size, most)
            continue
        else:
            need = _extrapolated(variances, tol)
        return min(need, count), worth, noise / (1 + worth), float(variances[-1])


def _variances(
    workspace: Workspace, tree: Tree, position: int, size: int, stride: int = 1
) -> np.ndarray:
    """A site's variance given 0 to `size` of its neighbours, of which each stands for `stride`."""
    sites, own = workspace.sites, int(tree.rows[position])
    near = nearest_sites(tree, tree.coordinates[:, [position] * 2].copy(), size * stride + 1)
    rows = torch.from_numpy(np.append(near[near != own][::stride][:size], own)).to(sites.x.device)
    matrix = kernel_block(sites.covariance, sites.x[rows], sites.x[rows]).cpu().numpy()
    prior, last = matrix[-1, -1], len(rows) - 1
    matrix[np.diag_indices(len(rows))] += sites.noise[rows].cpu().numpy() / stride
    block = to_block(matrix)
    factorize(block, block.shape[1], REDUNDANT)
    explained = np.append(0, from_block(block[last // WIDE :], last, WIDE)[:, last % WIDE] ** 2)
    variances = np.maximum(prior - explained.cumsum(), SD_FLOOR**2 * prior + 1e-300)
    return np.pad(variances, (0, size - last), "edge")


def _extrapolated(variances: np.ndarray, tol: float) -> float:
    """The sites needed, if the excess goes on falling as a power of their number."""
    size = len(variances) - 1
    early, late = (math.log(variances[k // 2] / variances[k]) + 1e-300 for k in (size // 2, size))
    order = min(max(math.log2(early / late), _LEAST_ORDER), 10)
    return size * max(1.0, late / (2**order - 1) / (2 * _AIM * tol)) ** (1 / order)
