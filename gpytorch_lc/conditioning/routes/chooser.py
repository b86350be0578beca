"""The one place that chooses a route: the first in `ROUTES` that applies and meets `tol`."""

from functools import partial
from typing import NamedTuple

from ...regions import Region
from ..shared.predictor import Predictor
from ..shared.route import Route, Unsuitable
from ..shared.workspace import Workspace
from .direct import build_direct, forecast_direct
from .region.separated import build_separated, forecast_separated
from .region.skeleton import build_skeleton, forecast_skeleton
from .region.solved import build_solved, forecast_solved
from .series import build_series, forecast_series
from .smooth.building import build_nystrom, build_separable, forecast_nystrom, forecast_separable
from .stations import build_stations, forecast_stations
from .tiles.tiling import build_tiles, forecast_tiles
from .trend import BASE_SHARE, trend_of

# From the cheapest queries to the dearest. The last route serves every problem.
ROUTES = (
    Route("state-space", forecast_series, build_series),
    Route("stations", forecast_stations, build_stations),
    Route("smooth (separable features)", forecast_separable, build_separable),
    Route("smooth (Nyström features)", forecast_nystrom, build_nystrom),
    Route("region (tables)", forecast_separated, build_separated),
    Route("region (skeleton)", forecast_skeleton, build_skeleton),
    Route("region (iterative skeleton)", forecast_solved, build_solved),
    Route("tiles", forecast_tiles, build_tiles),
    Route("direct", forecast_direct, build_direct),
)


class Choice(NamedTuple):
    """The predictor, and a line on each route up to the one that made it."""

    predictor: Predictor
    reasons: tuple[str, ...]


def _itself(predictor: Predictor) -> Predictor:
    return predictor


def choose_route(workspace: Workspace, region: Region, tol: float) -> Choice:
    if (trend := trend_of(workspace)) is not None:
        base, why = (
            choose_route(trend.rest, region, BASE_SHARE * tol) if trend.has_process else (None, ())
        )
        return Choice(trend.predictor(base, region, tol), why)
    reasons: list[str] = []
    for name, forecast, build in ROUTES:
        try:
            seconds = forecast(workspace, region)
            predictor = build(workspace, region, tol)
        except Unsuitable as cause:
            reasons.append(f"{name}: passed over, as {cause}")
            continue
        outcome = "tried, but missed tol within its limits" if predictor is None else "taken"
        reasons.append(f"{name}: {outcome} (set-up forecast: {seconds:.2g} s)")
        if predictor is not None:
            if region is workspace.problem.extent:
                workspace.once(("covering",), partial(_itself, predictor))  # For leave-one-out.
            return Choice(predictor, tuple(reasons))
    raise AssertionError("The direct route answers or raises.")


def build_predictor(workspace: Workspace, region: Region, tol: float) -> Predictor:
    return choose_route(workspace, region, tol).predictor
