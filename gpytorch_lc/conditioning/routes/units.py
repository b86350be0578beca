"""Outputs whose units differ widely, served by any route at a common scale.

Routes judge rounding and their products' errors against the largest prior variance, which would
swamp a small output. Each output is divided by a power of two, so that nothing is rounded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...numerics.priors.composed import Composed
from ...numerics.priors.covariance import Covariance, sum_of
from ...numerics.priors.factors import Tasks, TaskValues
from ...numerics.runtime.memo import remembered
from ...regions import Region
from ..shared.accuracy import Errors
from ..shared.inquiries import Answer, Inquiry
from ..shared.paths import Draws, Paths
from ..shared.predictor import Predictor, fields_of
from ..shared.problem import Observations, Problem
from ..shared.workspace import Workspace

# The ratio of the outputs' prior sds from which they are rescaled.
_UNEQUAL = 8.0


@dataclass(frozen=True, eq=False)
class Units:
    """The user's kernel, each output's unit, and the data in those."""

    covariance: Covariance
    sizes: TaskValues
    scaled: Workspace


@remembered
def units_of(workspace: Workspace) -> Units | None:
    problem, terms = workspace.problem, workspace.problem.covariance.terms
    tasks = [factor for term in terms for factor in term.factors if isinstance(factor, Tasks)]
    kinds = {(factor.column, len(factor.root)) for factor in tasks}
    if len(kinds) != 1 or workspace.companions is not None or not all(t.factors for t in terms):
        return None
    (column, count), points = kinds.pop(), problem.some_points
    numbers = torch.arange(count, dtype=points.dtype, device=points.device)
    points = points.repeat(count, 1, 1)
    points[..., column] = numbers[:, None]
    sds = problem.covariance.diagonal(points).mean(1).sqrt()
    if not bool(sds.min() > 0) or sds.max() < _UNEQUAL * sds.min():
        return None
    sizes = TaskValues(column, sds.log2().round().exp2())
    scaled = Problem(
        sum_of([_divided(term, sizes) for term in terms]),
        *_in_units(problem, sizes),
        problem.trend and partial(_columns_in_units, problem.trend, sizes),
    )
    inner = Workspace(scaled, workspace.memory, forced=workspace.costs.forced)
    return Units(problem.covariance, sizes, inner)


def _divided(term: Covariance, sizes: TaskValues) -> Covariance:
    factors, units = list(term.factors), sizes.values[:, None]
    own = next((factor for factor in factors if isinstance(factor, Tasks)), None)
    if own is None:
        return Composed((*factors, Tasks(sizes.column, 1 / units)), term.variance)
    factors[factors.index(own)] = replace(own, root=own.root / units)
    return Composed(tuple(factors), term.variance)


def _in_units(data: Problem | Observations, sizes: TaskValues) -> Observations:
    own = sizes(data.x)
    return Observations(data.x, data.y / own, data.noise / own.square())


def _columns_in_units(trend: Callable[[Tensor], Tensor], sizes: TaskValues, x: Tensor) -> Tensor:
    return trend(x) / sizes(x)[..., None]


@dataclass(frozen=True, eq=False)
class UnitsPredictor(Predictor):
    units: Units
    base: Predictor

    def __post_init__(self) -> None:
        shared = "route checked chunk everywhere cheap_variance is_low_rank is_local tightest"
        vars(self).update(fields_of(self.base, f"{shared} absorbs_after most_pending"))
        vars(self).update(covariance=self.units.covariance)

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.base.rank

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        return self.base.errors

    @property
    def constant_time(self) -> bool:  # type: ignore[override]
        return self.base.constant_time

    @property
    def tiles_built(self) -> int:
        return self.base.tiles_built

    def mean(self, x: Tensor) -> Tensor:
        return self.base.mean(x) * self.units.sizes(x)

    def variance(self, x: Tensor) -> Tensor:
        return self.base.variance(x) * self.units.sizes(x).square()

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), sizes = self.base.moments(x), self.units.sizes(x)
        return mean * sizes, variance * sizes.square()

    def embed(self, x: Tensor) -> Tensor:
        return self.base.embed(x)

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        sizes = self.units.sizes(x1)[..., None] * self.units.sizes(x2)[..., None, :]
        return self.base.cross(x1, embedded1, x2, embedded2) * sizes

    def absorbing(
        self, more: Observations, joined: Workspace | None, tol: float
    ) -> Predictor | None:
        more = _in_units(more, self.units.sizes)
        units = replace(self.units, scaled=self.units.scaled.joined(more))
        base = self.base.absorbing(more, units.scaled, tol)
        return base and UnitsPredictor(units, base)

    def moved_to(self, region: Region) -> Predictor | None:
        base = self.base.moved_to(region)
        return base and UnitsPredictor(self.units, base)

    def precisions(self, workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
        precisions, alpha = self.base.precisions(self.units.scaled, tol)
        sizes = self.units.sizes(self.units.scaled.sites.x)
        return precisions / sizes.square(), alpha / sizes

    def functionals(self, inquiry: Inquiry) -> Answer:
        asked = inquiry.asked.times(self.units.sizes(inquiry.asked.x))
        return self.base.functionals(inquiry._replace(asked=asked, data=lambda: self.units.scaled))

    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self.base.coefficients()

    def covariance_with_coefficients(self, x: Tensor) -> Tensor:
        return self.base.covariance_with_coefficients(x) * self.units.sizes(x)[..., None]

    def paths(self, draws: Draws) -> Paths | None:
        if draws.pending:
            return None
        paths = self.base.paths(draws._replace(data=lambda: self.units.scaled))
        return paths and partial(self._path_values, paths)

    def _path_values(self, paths: Paths, x: Tensor) -> Tensor:
        return paths(x) * self.units.sizes(x)[:, None]

    def tasks(self, x: Tensor, count: int) -> list[Tensor]:
        return self.base.tasks(x, count)
