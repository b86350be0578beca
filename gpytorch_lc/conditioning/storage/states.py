"""Regions as tensors and plain values, and predictors from their own `state`."""

from contextlib import suppress
from functools import partial

import numpy as np
from torch import Tensor

from ...numerics.geometry.box_tree import Cell
from ...numerics.interpolation.chebyshev import Table
from ...numerics.interpolation.piecewise import PiecewiseTable
from ...numerics.priors.covariance import Covariance, Mapped
from ...numerics.priors.mean import MeanFunction
from ...numerics.runtime.randomness import Random
from ...numerics.smooth import SeparableBasis
from ...numerics.smooth.nystrom_basis import NystromBasis
from ...numerics.smooth.weight_space import Regression
from ...regions import Ball, Box, PointSet, Region
from ..routes.inducing import InducingPredictor
from ..routes.region.separated import TabulatedPredictor
from ..routes.region.skeleton import SkeletonPredictor
from ..routes.smooth.features import SmoothPredictor
from ..routes.smooth.nystrom import CheckedNystromPredictor, NystromPredictor
from ..shared.accuracy import Errors
from ..shared.predictor import Predictor
from ..shared.user_code import Undefined, guarded_call, has_user_code, where_defined
from .files import State

_CHECKS = 32


def region_state(region: Region) -> State:
    if isinstance(region, Ball):
        return {"type": "ball", "center": region.center, "radius": region.radius}
    if isinstance(region, PointSet):
        return {"type": "points", "points": region.points}
    return {"type": "box", "lower": region.lower, "upper": region.upper}


def region_from(state: State) -> Region:
    cls = {"ball": Ball, "points": PointSet, "box": Box}[state["type"]]
    return cls(**{key: value for key, value in state.items() if key != "type"})


def predictor_from(state: State, covariance: Covariance, region: Region) -> Predictor:
    kind, rest = state["type"], state["rest"]
    if kind == "inducing":
        return InducingPredictor(covariance, region=region, data=Errors(*state["errors"]), **rest)
    if kind == "skeleton":
        return SkeletonPredictor(covariance, errors=Errors(*state["errors"]), **rest)
    if kind == "tables":
        tables: State = {name: _table_from(table) for name, table in state["tables"].items()}
        return TabulatedPredictor(covariance, errors=Errors(*state["errors"]), **tables, **rest)
    stored = state["basis"]
    regression = Regression(**state["regression"])
    if kind == "separable":
        return SmoothPredictor(covariance, SeparableBasis(**stored), regression, region, **rest)
    cls = CheckedNystromPredictor if has_user_code(covariance) else NystromPredictor
    return cls(covariance, NystromBasis(covariance, **stored), regression, region, **rest)


def prior_checks(
    mean: MeanFunction,
    covariance: Covariance,
    predictor: Predictor,
    origin: Tensor,
    region: Region,
    data: Tensor | None,
) -> Tensor:
    """Points where the prior is defined, by whose values `load` recognises the user's code.

    For mapped points, `region` is the user's own.
    """
    random = Random(device=origin.device)
    if isinstance(covariance, Mapped):
        mapped = partial(guarded_call, covariance.mapping)
        return where_defined(lambda x: (mean(x), mapped(x)), region._sample(_CHECKS, random))
    points = region._sample(_CHECKS, random) + origin
    data = predictor.observed_points() if data is None else data

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        return mean(x), covariance(x, x)

    with suppress(Undefined):
        evaluate(points)
        return points
    return where_defined(evaluate, points if data is None else data[:_CHECKS] + origin)


def _table_from(state: State) -> PiecewiseTable:
    root = Cell(np.array(state["lower"]), np.array(state["upper"])).apply_cuts(iter(state["cuts"]))
    return PiecewiseTable(
        root, {int(path): Table(**leaf) for path, leaf in state["leaves"].items()}
    )
