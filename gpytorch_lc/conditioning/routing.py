"""Pick the cheapest route that meets the tolerance."""

from ..numerics.covariance import General, Stationary
from .predictor import Predictor
from .regions import Region
from .routes.direct import DensePredictor, build_direct
from .routes.separated import build_separated
from .routes.skeleton import build_skeleton
from .routes.smooth_building import build_nystrom, build_separable
from .routes.tiles import TiledPredictor
from .routes.tiles.tile import MOST_NEAR
from .workspace import ALWAYS_DENSE, Workspace

# Up to this many sites, one tile holds them all.
_ONE_TILE = 3000


def build_predictor(workspace: Workspace, region: Region, tol: float) -> Predictor:
    """Routes are tried from the cheapest up. Each estimates its cost first, and may decline."""
    if not workspace.is_spatial:
        return _in_many_dimensions(workspace, region, tol)
    for build in (build_separable, build_nystrom, build_separated):
        if (predictor := build(workspace, region, tol)) is not None:
            return predictor
    sites = workspace.sites
    if not _fades(workspace) and len(sites) <= 4 * _ONE_TILE and workspace.dense_fits:
        return build_direct(workspace, region, tol)
    if len(sites) <= _ONE_TILE and workspace.dense_fits:
        predictor = build_direct(workspace, region, tol)
        predictor.route, predictor.constant_time = "tiles", True
        return predictor
    tiled = TiledPredictor(workspace, region, tol)
    if tiled.rank >= len(sites) > MOST_NEAR:  # Its first tile needed the dense factor after all.
        return build_direct(workspace, region, tol)
    return tiled


def _fades(workspace: Workspace) -> bool:
    """Whether correlations are known to fade in every direction, which tiles rely on."""
    dim = workspace.metric.shape[1]
    return not any(
        isinstance(term, General)
        or (isinstance(term, Stationary) and term.transform.shape[1] < dim)
        for term in workspace.sites.covariance.terms
    )


def _in_many_dimensions(workspace: Workspace, region: Region, tol: float) -> Predictor:
    large = len(workspace.problem) > ALWAYS_DENSE
    if large and (smooth := build_nystrom(workspace, region, tol)) is not None:
        return smooth
    direct = build_direct(workspace, region, tol)
    if isinstance(direct, DensePredictor):
        return build_skeleton(workspace, direct, region, tol) or direct
    return direct
