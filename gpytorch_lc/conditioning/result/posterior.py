"""The zero-mean posterior anywhere: it sends each query to the predictor that serves it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from ...errors import ToleranceError
from ...numerics.priors.covariance import Covariance
from ...numerics.priors.slopes import TwiceOnlyIfSmooth, require_twice_by_autograd, rough_part
from ...numerics.runtime.memo import Memo, remembered
from ...numerics.runtime.transforms import is_transformed, untransformed
from ...regions import Region
from ..routes.chooser import choose_route
from ..shared.accuracy import SMALLEST_TOL, VARIANCE_ROUNDING
from ..shared.predictor import Predictor
from ..shared.problem import Observations, Problem
from ..shared.updating import UpdatedPredictor
from ..shared.user_code import has_user_code, require_semidefinite
from ..shared.workspace import Workspace
from .checking import QueryChecks
from .outside import EXACT_LEVEL, levels_around, predictor_at_level

_COVERING_REGION = "Call lc.condition on the model again, with a region that covers your points."
_FAILED_CHECK = "The stored features miss tol at some of these points, and answering there"
_EXACT_IS_SLOWER = (
    "The kernel changes too abruptly at some points for the fast route to meet tol, so they "
    "are answered from all of the data, which is slower. A smoother kernel avoids this."
)


def _top(levels: Iterable[Tensor | None]) -> int:
    return max((int(found.max()) for found in levels if found is not None), default=0)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Level 0 is the region, level 1 a box round it and the data, and each next one twice as wide.

    A point's level fixes which predictor answers for it, whatever else is in the call. A point
    that fails that predictor's check of it moves to `EXACT_LEVEL`.

    Attributes:
        base: The predictor for the region, built to `base_tol`, without `pending`.
        workspace: The data behind `base`, if still at hand.
        reasons: Why the route was chosen.
        terms: For a component, the positions of the kernel's terms.
    """

    base: Predictor
    region: Region
    tol: float
    base_tol: float
    workspace: Workspace | None
    pending: Observations | None = None
    reasons: tuple[str, ...] = ()
    memo: Memo = field(default_factory=Memo, init=False)
    terms: tuple[int, ...] | None = field(default=None, kw_only=True)

    @staticmethod
    def build(workspace: Workspace, region: Region, tol: float, base_tol: float) -> "Posterior":
        with torch.no_grad(), torch.inference_mode(False):
            base, reasons = choose_route(workspace, region, base_tol)
        return Posterior(base, region, tol, base_tol, workspace, reasons=reasons)

    @cached_property
    def batch_shape(self) -> torch.Size:
        if self.pending is None:
            return torch.Size()
        x, y, noise = self.pending
        return torch.broadcast_shapes(x.shape[:-2], y.shape[:-1], noise.shape[:-1])

    def data(self, purpose: str, remedy: str = _COVERING_REGION) -> Workspace:
        if self.workspace is None:
            raise ValueError(
                f"{purpose} needs the training data, which this posterior does not hold. {remedy}"
            )
        return self.workspace

    def with_pending_joined(self, purpose: str) -> Workspace:
        """All of the data, the updates' too."""
        workspace = self.data(purpose)
        return workspace if self.pending is None else self._joined()

    @remembered
    def _joined(self) -> Workspace:
        assert self.workspace is not None and self.pending is not None
        return self.workspace.joined(Observations(*(part.detach() for part in self.pending)))

    def levels(self, x: Tensor) -> Tensor | None:
        """Each point's level, or None if all are in the region."""
        if self.base.everywhere or self._is_transformed:
            return None
        inside = self.region.contains(x.detach())
        if bool(inside.all()):
            return None
        workspace = self.data("x lies outside the region, and answering there")
        return levels_around(workspace, self.region, x.detach()).masked_fill(inside, 0)

    @property
    def _is_transformed(self) -> bool:
        """Whether torch.func is at work on the queries alone."""
        return is_transformed() and not any(part.requires_grad for part in self.pending or ())

    @cached_property
    def _has_user_code(self) -> bool:
        return has_user_code(self.base.covariance)

    @property
    def checks(self) -> QueryChecks:
        return QueryChecks(self.predictor, self.tol, self._has_user_code)

    @property
    def needs_data(self) -> bool:
        """Whether a query in the region may need more than `base` and `pending`."""
        if self.workspace is None:
            return False
        outside = self.pending is not None and self.levels(self.pending.x) is not None
        return outside or self.base.checks_queries

    def _base_at(self, level: int, tol: float) -> Predictor:
        if level == 0:
            return self.base
        exact = level == EXACT_LEVEL
        workspace = self.data(_FAILED_CHECK if exact else "A wider region")
        if exact and not workspace.costs.is_small(len(workspace.problem)):
            workspace.warn_once("exact level", _EXACT_IS_SLOWER)
        return predictor_at_level(workspace, self.region, level, tol, self.base)

    def predictor(self, level: int = 0) -> Predictor:
        if self.pending is None:
            return self._base_at(level, self.base_tol)
        return self._with_pending(level)

    @remembered
    @torch.enable_grad()
    def _with_pending(self, level: int) -> Predictor:
        assert self.pending is not None
        level = max(level, _top([self.levels(self.pending.x)]))
        base = self._base_at(level, self.base_tol)
        # The first check keeps a wrong covariance from the factor, and the second allows for gain.
        if self.checks.any_fails(base, self.pending.x):
            return self._with_pending(EXACT_LEVEL)
        updated = UpdatedPredictor(base, self.pending)
        if self.checks.any_fails(updated, self.pending.x):
            return self._with_pending(EXACT_LEVEL)
        # `updated` keeps the region's predictor within tol, but the others are built later.
        if level > 0 and updated.errors.worst > self.tol and updated.base.checked != "estimated":
            wanted = max(self.tol / updated.amplification, 100 * SMALLEST_TOL)
            try:
                tighter = self._base_at(level, 10.0 ** math.floor(math.log10(wanted)))
            except ToleranceError:
                if not self.data("A wider region").dense_fits:
                    raise
                tighter = self._base_at(EXACT_LEVEL, self.tol)
            return UpdatedPredictor(tighter, self.pending)
        return updated

    def evaluate(self, quantity: str, x: Tensor) -> tuple[Tensor, ...]:
        """The predictors' method `quantity` ("mean", "variance" or "moments") at any points."""
        return self.evaluate_at_levels(quantity, x, self.levels(x))

    def evaluate_at_levels(
        self, quantity: str, x: Tensor, levels: Tensor | None
    ) -> tuple[Tensor, ...]:
        if self._is_transformed:
            return untransformed(partial(self.evaluate, quantity), x)
        return self._evaluate(quantity, x, levels)

    def _evaluate(self, quantity: str, x: Tensor, levels: Tensor | None) -> tuple[Tensor, ...]:
        if not self._has_user_code or x.numel() == 0:
            return self._gather(quantity, x, levels)
        if levels is None and self.pending is None and self.base.checks_queries:
            moments: tuple[Tensor, ...] = self.checks.moments(x)
            values = {"mean": moments[:1], "variance": moments[1:]}.get(quantity, moments)
        else:
            values = self._gather(quantity, x, self.checks.levels(x, levels))
        if quantity != "mean":
            self._require_covariance(x, values[-1])
        return values

    def _require_covariance(self, x: Tensor, variance: Tensor) -> None:
        if bool((variance < 0).any()):
            typical = self.workspace.problem.prior_variance if self.workspace else 0.0
            require_semidefinite(variance, self.base.covariance.diagonal(x).clamp_min(typical))

    def _at(self, quantity: str, level: int, x: Tensor) -> tuple[Tensor, ...]:
        values = getattr(self.predictor(level), quantity)(x)
        return values if isinstance(values, tuple) else (values,)

    def _gather(self, quantity: str, x: Tensor, levels: Tensor | None) -> tuple[Tensor, ...]:
        if levels is None:
            return self._at(quantity, 0, x)
        if self.batch_shape:
            return self._at(quantity, self.checks.common_level(int(levels.max()), x), x)
        results: list[Tensor] = []
        for level in levels.unique().tolist():
            mask = levels == level
            parts = self._at(quantity, level, x[mask])
            results = results or [x.new_zeros(mask.shape) for _ in parts]
            results = [a.masked_scatter(mask, b) for a, b in zip(results, parts, strict=True)]
        return tuple(results)

    def variance(self, x: Tensor) -> Tensor:
        return self.evaluate("variance", x.to(self.region.lower))[0].clamp_min(0).to(x)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        points = [x.to(self.region.lower) for x in ((x1,) if x2 is x1 else (x1, x2))]
        if self._is_transformed:
            return untransformed(lambda *x: [self.joint(x[0], x[-1])], *points)[0].to(x1)
        if all(x.requires_grad for x in points) and self._may_be_rough:
            check = partial(self._require_slopes, *(x.detach() for x in points))
            points = [TwiceOnlyIfSmooth.apply(x, check, 0) for x in points]
        return self._joint(points[0], points[-1]).to(x1)

    @cached_property
    def kernel(self) -> Covariance:
        return self.base.covariance.of_terms(self.terms)

    @cached_property
    def _may_be_rough(self) -> bool:
        return bool(rough_part(self.kernel)) or not all(term.factors for term in self.kernel.terms)

    def _require_slopes(self, *points: Tensor) -> None:
        """A covariance's second derivative where two points meet is the variance of a slope."""
        meets = (points[0].unsqueeze(-2) == points[-1].unsqueeze(-3)).all(-1)
        if bool((rows := (meets.triu(1) if len(points) == 1 else meets).any(-1)).any()):
            x = points[0].expand(*rows.shape, -1)[rows]
            require_twice_by_autograd(self.kernel, x, self.region.upper - self.region.lower)

    def _joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        points = (x1,) if x2 is x1 else (x1, x2)
        highest = _top(self.checks.levels(x, self.levels(x)) for x in points)
        level = self.checks.common_level(highest, *points)
        predictor = self.predictor(level)
        joint = predictor.joint(x1, x2)
        if self._has_user_code and x2 is x1:
            self._require_covariance(x1, joint.diagonal(dim1=-2, dim2=-1))
        if x2 is x1 and self.workspace is not None:
            joint = _without_rounding(joint, self.workspace.problem, x1)
        if level == 0 or self.batch_shape:
            return joint

        # Keep each point's own sd, and take the correlations from the widest predictor.
        def rescaling(x: Tensor, variance: Tensor) -> Tensor:
            levels = self.checks.levels(x, self.levels(x))
            other = (variance > 0) if levels is None else (variance > 0) & (levels != level)
            if not bool(other.any()):
                return torch.ones_like(variance)
            ratio = self.variance(x[other]).clamp_min(1e-300) / variance[other]
            return torch.ones_like(variance).masked_scatter(other, ratio.sqrt())

        if x2 is x1:
            first = second = rescaling(x1, joint.diagonal(dim1=-2, dim2=-1))
        else:
            first, second = (rescaling(x, predictor.variance(x)) for x in (x1, x2))
        return joint * first.unsqueeze(-1) * second.unsqueeze(-2)


def _without_rounding(joint: Tensor, problem: Problem, x: Tensor) -> Tensor:
    """Zero among noise-free data, whose computed covariances are rounding of either sign."""
    variance = joint.detach().diagonal(dim1=-2, dim2=-1)
    if not bool((variance <= VARIANCE_ROUNDING * problem.prior_variance).any()):
        return joint
    exact = problem.x[problem.noise == 0]
    if not len(exact):
        return joint
    rows = torch.cat([exact, x.detach().flatten(end_dim=-2)]).unique(dim=0, return_inverse=True)[1]
    known = torch.isin(rows[len(exact) :], rows[: len(exact)]).reshape(x.shape[:-1])
    return joint.masked_fill(known.unsqueeze(-1) & known.unsqueeze(-2), 0.0)
