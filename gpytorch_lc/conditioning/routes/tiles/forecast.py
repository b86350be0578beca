"""What tiles would cost, from trials at a few sites and from probes of the gaps between them."""

from collections.abc import Iterator

import numpy as np
import torch

from ....numerics.kriging.search_loops import locate, nearest_sites
from ....numerics.priors.compiled_kernel import is_compilable
from ....numerics.priors.metric import is_tensor_product, smoothness
from ....numerics.runtime.randomness import Random
from ....regions import Region, bounding_box
from ...shared import costs
from ...shared.neighbours import nearest_rows
from ...shared.route import Forecast, Job, Unsuitable
from ...shared.workspace import Workspace
from .screening import NOISY, Screening, root_box, tile_share

# A map's number of tiles where no two queries share one, as in many dimensions.
_ENDLESS = 1e15
_PROBES = 48
# A point is in a gap if its nearest site has so many others nearer to it than the point is.
_BUNCH = 24
# The selected sites that a query in a 2-D gap needs: for ν = 1/2 on the satellite's cloud mask, and
# for smoother kernels between straight tracks. In more dimensions it needs all that a tile allows.
_ROUGH_NEED, _SMOOTH_NEED = 300, 900
# How many times longer a map of gaps takes than its selections: it first fails on other rungs.
_GAP_SLOWNESS = 2.3


def forecast_of(workspace: Workspace, region: Region, screening: Screening, tol: float) -> Forecast:
    sites, need = workspace.sites, screening.need
    most = workspace.costs.most_tile_units(len(sites), workspace.dim)
    setup = workspace.solve_seconds(costs.TILE_COLUMNS)
    # A query that needs more sites than a tile holds pays for the largest selection.
    selects = need > most / 2 and not workspace.is_spatial
    if is_tensor_product(sites.covariance):
        setup, selects = costs.TENSOR_PRODUCT_SLOWNESS * setup, selects or need > most

    def hard_jobs() -> Iterator[Job]:
        yield _one_query_in_each_tile(workspace, screening)
        # A user's kernel may be undefined in the gaps.
        known = is_compilable(sites.covariance)
        if known and workspace.dim > 1 and len(sites) <= costs.DENSE_FOR_GAPS:
            yield _map_of_gaps(workspace, region, most, tol)

    if not workspace.is_spatial and need > costs.SELECTION_GAIN * most:
        so = ", so a dense factor is quicker" * workspace.dense_fits
        raise Unsuitable(f"near points do not screen: a query needs {need:.0f} or more{so}")
    return Forecast(setup, costs.selection_seconds(most) * selects, hard_jobs())


def _one_query_in_each_tile(workspace: Workspace, screening: Screening) -> Job:
    """The worst case for tiles. It decides, since an answer must not depend on the queries."""
    dim, share = workspace.dim, tile_share(workspace.dim)
    sites, pooled = screening.needs / (1 - share) ** dim, screening.worths > NOISY
    units = np.where(pooled & workspace.is_spatial, np.minimum(sites, costs.POOLED_UNITS), sites)
    each = float(costs.tile_seconds(sites, units).mean())
    each *= 1 if is_compilable(workspace.sites.covariance) else costs.UNCOMPILED_SLOWNESS
    in_each = float(np.median(sites)) * share**dim / dim
    tiles = len(workspace.sites) / in_each if workspace.is_spatial else _ENDLESS
    seconds = workspace.solve_seconds(costs.TILE_COLUMNS) + tiles * each
    return Job(tiles, seconds, f"a query needs about {screening.need:.0f} near points")


@torch.no_grad()
def _map_of_gaps(workspace: Workspace, region: Region, most: int, tol: float) -> Job:
    """Seen from a gap, the nearest sites lie in a bunch and tell much the same. A query there
    needs selected sites from all sides, which trials at the sites cannot show."""
    sites, tree, dim = workspace.sites, workspace.tree, workspace.dim
    points = region._sample(costs.MAP_QUERIES, Random(18, sites.x.device))
    points = points.clamp(*bounding_box(sites.x))
    places, probes = workspace.places(points), points[-_PROBES:]
    near = sites.x[nearest_rows(workspace, places[-_PROBES:])]
    apart = []
    for place, own in zip(places[-_PROBES:], workspace.places(near), strict=True):
        bunch = workspace.places(sites.x[nearest_sites(tree, np.stack([own, own], 1), _BUNCH)])
        apart.append(np.linalg.norm(place - own) > np.linalg.norm(bunch - own, axis=1).max())
    kernel = sites.covariance
    cross = kernel(probes[:, None], near[:, None])[:, 0, 0]
    informed = cross.square() > tol * kernel.diagonal(probes) * kernel.diagonal(near)
    share = float(np.mean(np.array(apart) & informed.cpu().numpy()))
    need = min(most, _ROUGH_NEED if smoothness(kernel) < 1 else _SMOOTH_NEED) if dim == 2 else most
    tiles = len(locate(tree, root_box(workspace, region), places, need, tile_share(dim), 0.0)[2])
    seconds = _GAP_SLOWNESS * share * tiles * costs.selection_seconds(need)
    return Job(len(points), seconds, "the data leave wide gaps")
