"""What tiles would cost, from trials at a few sites and from probes of the gaps between them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ....numerics.kriging.search_loops import in_gaps, locate
from ....numerics.priors.compiled_kernel import is_compilable
from ....numerics.priors.metric import is_tensor_product
from ....numerics.runtime.randomness import Random
from ....regions import Region, bounding_box
from ...shared import costs
from ...shared.neighbours import nearest_rows
from ...shared.route import Forecast, Job, Unsuitable
from ...shared.witnesses import Effort, witness_effort
from ...shared.workspace import Workspace
from .screening import NOISY, Screening, root_box, tile_share

# A map's number of tiles where no two queries share one, as in many dimensions.
_ENDLESS = 1e15
_PROBES = 48


def forecast_of(workspace: Workspace, region: Region, screening: Screening, tol: float) -> Forecast:
    sites, need = workspace.sites, screening.need
    most = workspace.costs.most_tile_units(len(sites), workspace.dim)
    setup = workspace.solve_seconds(costs.TILE_COLUMNS, tol)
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
    return Forecast(setup, costs.selection_seconds(min(most, 2 * need)) * selects, hard_jobs())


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


def _scattered(workspace: Workspace, region: Region) -> Tensor:
    x = workspace.sites.x
    return region._sample(costs.MAP_QUERIES, Random(18, x.device)).clamp(*bounding_box(x))


@torch.no_grad()
def _share_in_gaps(workspace: Workspace, region: Region, tol: float) -> float:
    """Of the region, not counting gaps so wide that the data tell nothing there."""
    probes, kernel = _scattered(workspace, region)[-_PROBES:], workspace.sites.covariance
    places = workspace.places(probes)
    near = workspace.sites.x[nearest_rows(workspace, places)]
    cross = kernel(probes[:, None], near[:, None])[:, 0, 0]
    informed = cross.square() > tol * kernel.diagonal(probes) * kernel.diagonal(near)
    apart = in_gaps(workspace.tree, places)
    return float(np.mean(apart & informed.cpu().numpy()))


def _map_of_gaps(workspace: Workspace, region: Region, most: int, tol: float) -> Job:
    """Seen from a gap, the nearest sites lie in a bunch and tell much the same. A query there
    needs selected sites from all sides, which trials at the sites cannot show."""
    tree, dim, share = workspace.tree, workspace.dim, _share_in_gaps(workspace, region, tol)
    places = workspace.places(_scattered(workspace, region))
    root, need = (
        root_box(workspace, region),
        costs.SELECTING_SITES if workspace.is_spatial else most,
    )
    tiles = len(locate(tree, root, places, need, tile_share(dim), 0.0)[2])
    each = costs.SELECTED_TILE_SECONDS if dim == 2 else costs.selection_seconds(most)
    seconds = share * tiles * each
    return Job(len(places), seconds, "the data leave wide gaps")


def effort_of(workspace: Workspace, screening: Screening, tol: float) -> Effort:
    """More witnesses where they cost less than the larger tiles that fewer would need."""
    sites = workspace.sites
    # Weights spread along a gap's rim only where the sites tell much.
    telling = np.median(screening.variances) < sites.prior_variance / costs.TELLING
    known = is_compilable(sites.covariance) and workspace.dim > 1 and telling
    share = _share_in_gaps(workspace, workspace.problem.extent, tol) if known else 0.0
    precise = np.median(screening.worths) <= costs.PRECISE
    gaps = not precise and share * screening.need > costs.MANY_IN_GAPS
    selects = gaps or (is_tensor_product(sites.covariance) and screening.need > costs.MANY_NEAR)
    many, rims = screening.need > costs.MANY_NEAR, bool(precise) and share > costs.WIDE_GAPS
    return witness_effort(len(sites), workspace.dim, many, selects, rims)
