"""Say before the work starts that the tolerance will be slow to meet, and what to do instead."""

import math

from ...numerics.priors.compiled_kernel import is_compilable
from . import costs
from .workspace import Workspace

# Seconds of set-up, and for each query, that no user should meet unwarned.
SLOW_SETUP, _SLOW_QUERY = 100.0, 1.0
# The seconds of set-up that the advised rank should take, and the range of that rank.
_PATIENCE, _LOWEST_RANK, _HIGHEST_RANK = 60.0, 500, 4000


def grows_quadratically(workspace: Workspace) -> bool:
    """Whether products with the kernel may take every pair of points."""
    return not workspace.is_spatial or not is_compilable(workspace.problem.covariance)


def warn_if_slow(workspace: Workspace, setup: float, query: float = 0.0) -> None:
    """Once for these data. Where the set-up is linear in n, a rank would not shorten it."""
    if query < _SLOW_QUERY and (setup < SLOW_SETUP or not grows_quadratically(workspace)):
        return
    count = len(workspace.problem)
    affordable = math.sqrt(_PATIENCE / costs.features_seconds(count, 1))
    rank = _LOWEST_RANK * max(1, int(min(affordable, _HIGHEST_RANK, count / 4) / _LOWEST_RANK))
    each = f", and {query:.2g} s for each query" if query >= _SLOW_QUERY else ""
    message = (
        f"Meeting tol on these {count:,} points will take about {setup:,.0f} s of set-up{each}. "
        f"Pass rank={rank} instead for quick queries after about "
        f"{costs.features_seconds(count, rank):,.0f} s; its errors are reported, not enforced."
    )
    workspace.warn_once("slow", message)
