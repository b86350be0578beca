"""The one place that chooses a route: the first in `ROUTES` that applies, pays and meets `tol`.

A route only forecasts its cost. It pays unless a dense factor would be quicker at one of the jobs
that the route does worst.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...errors import ToleranceError
from ...numerics.priors.compiled_kernel import is_compilable
from ...numerics.priors.covariance import Covariance, Nonstationary
from ...numerics.priors.families import Radial
from ...regions import Region
from ..shared import costs
from ..shared.centring import require_resolved
from ..shared.dead_ends import warn_if_slow
from ..shared.predictor import Predictor
from ..shared.route import Forecast, Unsuitable
from ..shared.workspace import Workspace
from .direct import build_direct, forecast_direct
from .fixed_rank import build_fixed_rank
from .inducing import build_inducing
from .region.separated import build_separated, forecast_separated
from .region.skeleton import build_skeleton, forecast_skeleton
from .region.solved import build_solved, forecast_solved
from .series import build_series, forecast_series
from .smooth.building import build_nystrom, build_separable, forecast_nystrom, forecast_separable
from .stations import build_stations, forecast_stations
from .tiles.tiling import build_tiles, forecast_tiles
from .trend import BASE_SHARE, trend_of
from .units import UnitsPredictor, units_of


class Route(NamedTuple):
    """One way to build a predictor.

    Attributes:
        name: The report's name for the route, and the method in brackets.
        forecast: Its cost for a region and a tolerance. Raises `Unsuitable` if it does not apply.
        build: A checked predictor, or None if an attempt cannot meet `tol` within its limits.
        too_few: Whether even the forecast would cost a good part of a dense factor.
        scales_points: Whether it scales the coordinates before it subtracts them.
    """

    name: str
    forecast: Callable[[Workspace, Region, float], Forecast]
    build: Callable[[Workspace, Region, float], Predictor | None]
    too_few: Callable[[Workspace], bool] = lambda _: False
    scales_points: bool = True


def _few_rows(workspace: Workspace) -> bool:
    return workspace.costs.is_small(len(workspace.problem))


def _few_in_many_dimensions(workspace: Workspace) -> bool:
    return _few_rows(workspace) and not workspace.is_spatial


def _few_for_tiles(workspace: Workspace) -> bool:
    fewest = costs.FEWEST_FOR_TILES if _fades(workspace) else costs.FEWEST_FOR_TILES_WITHOUT_FADING
    return len(workspace.sites) <= fewest


def _fades(workspace: Workspace) -> bool:
    """Whether correlations are known to fade in every direction, which the trials rely on."""
    dim = workspace.dim

    def fades(term: Covariance) -> bool:
        widths = [f.transform.shape[1] for f in term.factors if isinstance(f, Radial) and f.fades]
        return isinstance(term, Nonstationary) or sum(widths) >= dim

    return all(map(fades, workspace.sites.covariance.terms))


DIRECT = Route("direct", forecast_direct, build_direct)
# From the cheapest queries to the dearest. The last route serves every problem.
ROUTES = (
    Route("state-space", forecast_series, build_series, scales_points=False),
    Route("stations", forecast_stations, build_stations, _few_rows),
    Route("smooth (separable features)", forecast_separable, build_separable),
    Route("smooth (Nyström features)", forecast_nystrom, build_nystrom, _few_in_many_dimensions),
    Route("region (tables)", forecast_separated, build_separated),
    Route("region (skeleton)", forecast_skeleton, build_skeleton),
    Route("region (iterative skeleton)", forecast_solved, build_solved),
    Route("tiles", forecast_tiles, build_tiles, _few_for_tiles),
    DIRECT,
)


class Choice(NamedTuple):
    """The predictor, and a line on each route up to the one that made it."""

    predictor: Predictor
    reasons: tuple[str, ...]


def choose_route(
    workspace: Workspace,
    region: Region,
    tol: float,
    among: tuple[Route, ...] = ROUTES,
    queries: int = 0,
) -> Choice:
    """`queries` is the number that are sure to come."""
    if (units := units_of(workspace)) is not None:
        base, why = choose_route(units.scaled, region, tol, among, queries)
        return Choice(UnitsPredictor(units, base), why)
    if (trend := trend_of(workspace)) is not None:
        if not trend.has_process:
            return Choice(trend.predictor(None, region, tol), ())
        base, why = choose_route(trend.rest, region, BASE_SHARE * tol, among, queries)
        return Choice(trend.predictor(base, region, tol), why)
    reasons: list[str] = []
    for route in among:
        if route.scales_points:
            require_resolved(workspace, tol)
        try:
            forecast = _forecast_if_it_pays(route, workspace, region, tol, queries)
            warn_if_slow(workspace, tol, forecast, partial(route.forecast, workspace, region))
            predictor = route.build(workspace, region, tol)
        except Unsuitable as cause:
            reasons.append(f"{route.name}: passed over, as {cause}")
            continue
        outcome = "tried, but missed tol within its limits" if predictor is None else "taken"
        reasons.append(f"{route.name}: {outcome} (set-up forecast: {forecast.setup:.2g} s)")
        if predictor is not None:
            return Choice(predictor, tuple(reasons))
    raise AssertionError("The direct route answers or raises.")


def route_named(workspace: Workspace, region: Region, name: str, tol: float) -> Predictor | None:
    """By a route whose name starts so, if one applies, pays and meets `tol`."""
    for route in (route for route in ROUTES if route.name.startswith(name)):
        with suppress(Unsuitable, ToleranceError):
            _forecast_if_it_pays(route, workspace, region, tol, 0)
            if (predictor := route.build(workspace, region, tol)) is not None:
                return predictor
    return None


def _forecast_if_it_pays(
    route: Route, workspace: Workspace, region: Region, tol: float, queries: int
) -> Forecast:
    if named := workspace.costs.forced.routes:
        if route is not DIRECT and not any(name in route.name for name in named):
            raise Unsuitable("another route was named")
        return route.forecast(workspace, region, tol)
    if route.too_few(workspace) and workspace.dense_fits and queries < len(workspace.sites):
        raise Unsuitable("a dense factor of so few points is quicker")
    forecast = route.forecast(workspace, region, tol)
    for job in forecast.hard_jobs if forecast.hard_jobs and workspace.dense_fits else ():
        if job.seconds > costs.dense_job_seconds(len(workspace.sites), max(job.queries, queries)):
            raise Unsuitable(f"{job.why}, so a dense factor is quicker")
    return forecast


def choose_for_rank(
    workspace: Workspace, region: Region, rank: int, tol: float, inducing: bool
) -> Predictor:
    """Combinations of the data, or inducing points if asked or if the solves would take minutes."""
    require_resolved(workspace, tol)
    is_linear = workspace.is_spatial and is_compilable(workspace.problem.covariance)
    if inducing or (not is_linear and workspace.solve_seconds(4 * rank) > costs.SLOW_RANK_SECONDS):
        return build_inducing(workspace, region, rank)
    return build_fixed_rank(workspace, region, rank, tol)
