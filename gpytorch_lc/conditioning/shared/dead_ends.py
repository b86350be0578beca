"""Say before slow work starts what it will cost, and what to do instead."""

import math
from collections.abc import Callable

from ...numerics.priors.compiled_kernel import is_compilable
from ...numerics.runtime.progress import SLOW_SECONDS
from . import costs
from .route import Forecast, Unsuitable
from .workspace import Workspace

# Seconds for each query that no user should meet unwarned.
_SLOW_QUERY = 0.3
# The seconds of set-up that the advised rank should take, and the range of that rank.
_PATIENCE, _LOWEST_RANK, _HIGHEST_RANK = 60.0, 500, 4000
_ADVISED_TOLS = (1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1)
# The time of tiles falls as this power of tol, down to so many seconds for each query. On
# `benchmarks.layouts`, the power is 0.4 to 0.7.
_TILE_POWER, _QUICKEST_QUERY = 0.5, 2e-5


def _grows_quadratically(workspace: Workspace) -> bool:
    """Whether products with the kernel may take every pair of points."""
    many = workspace.dim > costs.MOST_GRID_AXES
    return many or not is_compilable(workspace.problem.covariance)


def _looser(tol: float, seconds_at: Callable[[float], float], seconds: float) -> str:
    """The tightest tol that would be quick, or else what the loosest would save."""
    looser, least = tol, seconds
    for looser in (each for each in _ADVISED_TOLS if each > 1.5 * tol):
        if (least := seconds_at(looser)) <= SLOW_SECONDS:
            break
    if least > 0.8 * seconds:
        return "No larger tol would make it much quicker."
    return f"With tol={looser:g} it would take about {max(least, 1):,.0f} s."


def tile_advice(tol: float, queries: int) -> Callable[[float], str]:
    def advice(seconds: float) -> str:
        least = min(seconds, _QUICKEST_QUERY * queries)
        return _looser(tol, lambda t: least + (seconds - least) * (tol / t) ** _TILE_POWER, seconds)

    return advice


def all_data_advice(seconds: float) -> str:
    return "Each point needs all of the data. A larger tol, such as 0.03, may avoid that."


def warn_if_slow(
    workspace: Workspace, tol: float, own: Forecast, forecast_at: Callable[[float], Forecast]
) -> None:
    """Once for these data. Where the set-up is linear in n, a rank would not shorten it."""
    if own.linear or (own.query < _SLOW_QUERY and own.setup <= SLOW_SECONDS):
        return

    def seconds(forecast: Forecast) -> float:
        return forecast.setup + forecast.query * SLOW_SECONDS / _SLOW_QUERY

    def seconds_at(looser: float) -> float:
        try:
            return seconds(forecast_at(looser))
        except Unsuitable:
            return math.inf

    count, slow = len(workspace.problem), own.query >= _SLOW_QUERY
    each = f", and {own.query:.2g} s for each query" if slow else ""
    message = (
        f"Meeting tol on these {count:,} points will take about {own.setup:,.0f} s of set-up{each}."
    )
    if slow or (_grows_quadratically(workspace) and own.setup > _PATIENCE):
        affordable = math.sqrt(_PATIENCE / costs.features_seconds(count, 1))
        rank = _LOWEST_RANK * max(1, int(min(affordable, _HIGHEST_RANK, count / 4) / _LOWEST_RANK))
        message += (
            f" Pass rank={rank} instead for quick queries after about "
            f"{costs.features_seconds(count, rank):,.0f} s; its errors are reported, not enforced."
        )
    advice = _looser(tol, seconds_at, seconds(own))
    if slow and advice.startswith("With"):
        advice = advice[:-1] + f", with {SLOW_SECONDS / _SLOW_QUERY:.0f} queries."
    workspace.warn_once("slow", f"{message} {advice}")
