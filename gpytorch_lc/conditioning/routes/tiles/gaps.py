"""What tiles would cost between tracks or clusters, which trials at the sites cannot show.

Seen from a gap, the nearest sites lie in a bunch and tell much the same. A query there needs
selected sites from all sides, which cost far more than near ones.
"""

import numpy as np
import torch

from ....numerics.kriging.search_loops import locate, nearest_sites
from ....numerics.priors.metric import smoothness
from ....numerics.runtime.randomness import Random
from ....regions import Region, bounding_box
from ...shared import costs
from ...shared.workspace import Workspace
from .screening import places_of, root_box, tree_of
from .sizes import most_sites, tile_share

_PROBES = 48
# A point is in a gap if its nearest site has so many others nearer to it than the point is.
_BUNCH = 24
# The selected sites that a query in a 2-D gap needs: for ν = 1/2 on the satellite's cloud mask, and
# for smoother kernels between straight tracks. In more dimensions it needs all that a tile allows.
_ROUGH_NEED, _SMOOTH_NEED = 300, 900


@torch.no_grad()
def gaps_are_costly(workspace: Workspace, region: Region, tol: float) -> bool:
    """Whether a map of the region among the data would take longer than with a dense factor."""
    sites, tree, dim = workspace.sites, tree_of(workspace), workspace.metric.shape[1]
    if dim == 1 or len(sites) > costs.DENSE_FOR_GAPS:
        return False
    points = region._sample(costs.MAP_QUERIES, Random(18, sites.x.device))
    points = points.clamp(*bounding_box(sites.x))
    places, probes = places_of(workspace, points), points[-_PROBES:]

    def distances(place: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        rows = nearest_sites(tree, np.stack([place, place], axis=1), count)
        return rows, np.linalg.norm(places_of(workspace, sites.x[rows]) - place, axis=1)

    nearest, apart = [], []
    for place in places[-_PROBES:]:
        rows, gap = distances(place, 1)
        nearest.append(int(rows[0]))
        apart.append(gap[0] > distances(places_of(workspace, sites.x[rows])[0], _BUNCH)[1].max())
    kernel, near = sites.covariance, sites.x[nearest]
    cross = kernel(probes[:, None], near[:, None])[:, 0, 0]
    informed = cross.square() > tol * kernel.diagonal(probes) * kernel.diagonal(near)
    share = float(np.mean(np.array(apart) & informed.cpu().numpy()))
    need = most_sites(workspace)
    if dim == 2:
        need = min(need, _ROUGH_NEED if smoothness(kernel) < 1 else _SMOOTH_NEED)
    tiles = len(locate(tree, root_box(workspace, region), places, need, tile_share(dim), 0.0)[2])
    dense = costs.dense_seconds(len(sites)) + len(points) * costs.dense_query_seconds(len(sites))
    return share * tiles * costs.SELECTION_SECONDS * need**3 > dense / 2
