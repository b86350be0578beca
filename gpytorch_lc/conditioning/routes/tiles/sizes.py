"""How large tiles are, and whether they or a dense factor would be quicker."""

import math

import numpy as np

from ....numerics.priors.compiled_kernel import is_compilable
from ...shared import costs
from ...shared.workspace import Workspace

# Queries are answered in compact runs of this many, which bounds the room for their checks.
RUN = 2**17
# Bytes for each squared site of a selection: its factors, and three candidates for each site.
_SELECTION_BYTES = 40


def tile_share(dim: int) -> float:
    """A tile's half-diagonal over its reach. Wider tiles share work, but need more sites."""
    return min(0.5, 0.8 / dim)


def most_sites(workspace: Workspace, pooled: bool = False) -> int:
    """The most numbers that a tile may condition on, before all of the data would be cheaper."""
    count = len(workspace.sites)
    most = min(costs.LARGEST_TILE, math.sqrt(workspace.budget / 2 / _SELECTION_BYTES))
    if workspace.dense_fits:
        # Unless many queries share a tile, its k³ must compare with a query's n².
        unshared = count / 2 if pooled else 2 * count ** (2 / 3)
        most = min(most, count / 3 if workspace.metric.shape[1] <= 2 else unshared)
    return max(int(most), 64)


def dense_is_quicker(workspace: Workspace, needs: np.ndarray, pooled: np.ndarray) -> bool:
    """Whether there is a number of queries for which tiles would take longer than a dense factor.

    The worst case for tiles is one query in each. The queries are not known yet, and an answer
    must not depend on them, so that case decides.
    """
    count, dim = len(workspace.sites), workspace.metric.shape[1]
    sites = needs / (1 - tile_share(dim)) ** dim
    units = np.where(pooled, np.minimum(sites, costs.POOLED_UNITS), sites)
    tile = float(costs.tile_seconds(sites, units).mean())
    tile *= 1 if is_compilable(workspace.sites.covariance) else costs.UNCOMPILED_SLOWNESS
    in_each = float(np.median(sites)) * tile_share(dim) ** dim / dim if dim <= 3 else 0.0
    spare = costs.SPARE_SHARE * costs.dense_seconds(count) - workspace.solve_seconds(
        costs.TILE_COLUMNS
    )
    return tile > costs.dense_query_seconds(count) + spare * in_each / count
