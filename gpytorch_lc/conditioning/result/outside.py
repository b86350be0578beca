"""Predictors for points outside the region, on boxes that double in width at each level."""

import torch
from torch import Tensor

from ...numerics.runtime.memo import remembered
from ...numerics.smooth import separable_frame
from ...regions import Box, Region, hull
from ..routes.chooser import DIRECT, choose_route
from ..routes.smooth.beyond import BeyondPredictor, rbf_reach
from ..routes.smooth.building import build_separable
from ..routes.trend import BASE_SHARE, trend_of
from ..routes.units import UnitsPredictor, units_of
from ..shared.predictor import Predictor, corners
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
    workspace: Workspace, region: Region, level: int, tol: float, own: Predictor
) -> Predictor:
    """`own` is the region's predictor, which shows what kind of route a wider box can take."""
    if (units := units_of(workspace)) is not None:
        return UnitsPredictor(units, predictor_at_level(units.scaled, region, level, tol, own))
    if trend_of(workspace) is not None:
        return _with_trend(workspace, region, level, tol, own.is_low_rank, own.is_local)
    return _without_trend(workspace, region, level, tol, own.is_low_rank, own.is_local)


@remembered
def _with_trend(
    workspace: Workspace, region: Region, level: int, tol: float, is_low_rank: bool, is_local: bool
) -> Predictor:
    trend = trend_of(workspace)
    assert trend is not None
    base = _without_trend(trend.rest, region, level, BASE_SHARE * tol, is_low_rank, is_local)
    return trend.predictor(base, region, tol)


def _without_trend(
    workspace: Workspace, region: Region, level: int, tol: float, is_low_rank: bool, is_local: bool
) -> Predictor:
    problem = workspace.problem
    inner = corners(hull(problem.extent, region))
    outwards = inner.new_tensor([[-1], [1]])
    spill = (2 ** (level - 1) - 1) / 2 * (inner[1] - inner[0])
    if is_low_rank and level == 1:
        return _chosen(workspace, inner, tol)
    scalable = workspace.is_spatial or is_local
    if level == EXACT_LEVEL or workspace.costs.is_small(len(problem)) or not scalable:
        return _direct(workspace, inner, tol)
    if is_low_rank and separable_frame(problem.covariance) is not None:
        reach = rbf_reach(problem.covariance)
        margin = reach if level == _LAST_LEVEL else spill.minimum(reach)
        if (beyond := _beyond(workspace, inner + outwards * margin, tol)) is not None:
            return beyond
    if level == _LAST_LEVEL:
        return _direct(workspace, inner, tol)
    return _chosen(workspace, inner + outwards * spill, tol)


@remembered
def _chosen(workspace: Workspace, ends: Tensor, tol: float) -> Predictor:
    return choose_route(workspace, Box(*ends), tol).predictor


@remembered
def _direct(workspace: Workspace, ends: Tensor, tol: float) -> Predictor:
    return choose_route(workspace, Box(*ends), tol, (DIRECT,)).predictor


@remembered
def _beyond(workspace: Workspace, ends: Tensor, tol: float) -> Predictor | None:
    near = build_separable(workspace, Box(*ends), tol)
    return near and BeyondPredictor(near)
