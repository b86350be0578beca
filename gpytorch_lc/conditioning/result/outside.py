"""Predictors for points outside the region, on boxes that double in width at each level."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...numerics.smooth import separable_frame
from ...regions import Box, Region, hull
from ..routes.chooser import build_predictor
from ..routes.direct import build_direct
from ..routes.smooth.beyond import BeyondPredictor, rbf_reach
from ..routes.smooth.building import build_separable
from ..routes.trend import BASE_SHARE, trend_of
from ..shared import costs
from ..shared.predictor import Predictor
from ..shared.workspace import Workspace

# At this level a box would hold so little besides empty space that it is quicker to solve.
_LAST_LEVEL = 13
# The direct route, for any query that fails its own check.
EXACT_LEVEL = _LAST_LEVEL + 1


def levels_around(workspace: Workspace, region: Region, x: Tensor) -> Tensor:
    """The first level, from 1, whose box holds each point."""
    box = hull(workspace.problem.extent, region)
    reach = ((2 * x - box.lower - box.upper).abs() / (box.upper - box.lower)).amax(-1)
    return (1 + reach.clamp_min(1).log2().ceil()).clamp_max(_LAST_LEVEL).long()


@torch.no_grad()
def predictor_at_level(
    workspace: Workspace, region: Region, level: int, tol: float, route: str
) -> Predictor:
    """`route` is the one that the region itself took."""
    if (trend := trend_of(workspace)) is not None:
        base = predictor_at_level(trend.rest, region, level, BASE_SHARE * tol, route)
        return workspace.once(("trend", id(base)), lambda: trend.predictor(base, region, tol))
    problem, smooth = workspace.problem, route == "smooth"
    inner = hull(problem.extent, region)
    spill = (2 ** (level - 1) - 1) / 2 * (inner.upper - inner.lower)

    def built(build: Callable[..., Predictor | None], margin: Tensor) -> Any:
        box = Box(inner.lower - margin, inner.upper + margin)
        key = (build, tol, *box.lower.tolist(), *box.upper.tolist())
        return workspace.once(key, lambda: build(workspace, box, tol))

    if smooth and level == 1:
        return built(build_predictor, spill)
    scalable = workspace.is_spatial or route == "tiles"
    if level == EXACT_LEVEL or len(problem) <= costs.ALWAYS_DENSE or not scalable:
        return built(build_direct, 0 * spill)
    if smooth and separable_frame(problem.covariance) is not None:
        reach = rbf_reach(problem.covariance)
        margin = reach if level == _LAST_LEVEL else spill.minimum(reach)
        if (near := built(build_separable, margin)) is not None:
            return BeyondPredictor(near)
    return built(build_direct, 0 * spill) if level == _LAST_LEVEL else built(build_predictor, spill)
