"""The zero-mean posterior anywhere: the region's predictor, wider ones beyond it, and updates."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ...errors import PerformanceWarning, ToleranceError
from ...numerics.runtime.memo import Memo
from ...regions import Region
from ..routes.chooser import choose_route
from ..routes.inducing import InducingPredictor
from ..routes.series import SeriesPredictor
from ..routes.smooth.features import SmoothPredictor
from ..routes.trend import BASE_SHARE, TrendPredictor
from ..shared import costs
from ..shared.accuracy import SMALLEST_TOL, VARIANCE_ROUNDING
from ..shared.predictor import Predictor
from ..shared.problem import Observations, Problem
from ..shared.self_checking import SelfChecking
from ..shared.user_code import has_user_code, require_semidefinite
from ..shared.workspace import Workspace
from .outside import EXACT_LEVEL, levels_around, predictor_at_level
from .updating import UpdatedPredictor

# Updates wait beside the predictor until there are this many, then join the data.
_MOST_PENDING = {"tiles": 256}
_MOST_PENDING_OTHERWISE = 1024
# Those at the end of a series join it sooner, since that is cheap.
_BEFORE_FILTERING = 32
_FAILED_CHECK = "The stored features miss tol at some of these points, and answering there"


def _top(levels: Iterable[Tensor | None]) -> int:
    return max((int(found.max()) for found in levels if found is not None), default=0)


def _warn_of_exact_level() -> None:
    warnings.warn(
        "The kernel changes too abruptly at some points for the fast route to meet tol, so they "
        "are answered from all of the data, which is slower. A smoother kernel avoids this.",
        PerformanceWarning,
        stacklevel=2,
    )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Level 0 is the region, level 1 a box round it and the data, and each next one twice as wide.

    A point's level fixes which predictor answers for it, whatever else is in the call. A point
    that fails that predictor's check of it moves to `EXACT_LEVEL`.

    Attributes:
        base: The predictor for the region, built to `base_tol`, without `pending`.
        workspace: The data behind `base`, if still at hand.
        reasons: Why the route was chosen.
    """

    base: Predictor
    region: Region
    tol: float
    base_tol: float
    workspace: Workspace | None
    pending: Observations | None = None
    reasons: tuple[str, ...] = ()
    _memo: Memo = field(default_factory=Memo, init=False)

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

    def data(self, purpose: str) -> Workspace:
        if self.workspace is None:
            raise ValueError(
                f"{purpose} needs the training data, which this posterior does not hold. "
                "Call lc.condition on the model again, with a region that covers your points."
            )
        return self.workspace

    def with_pending_joined(self, purpose: str) -> Workspace:
        """All of the data, the updates' too."""
        workspace, pending = self.data(purpose), self.pending
        if pending is None:
            return workspace
        fixed = Observations(*(part.detach() for part in pending))
        return self._memo.get("workspace", lambda: workspace.joined(fixed))

    def levels(self, x: Tensor) -> Tensor | None:
        """Each point's level, or None if all are in the region."""
        if self.base.everywhere:
            return None
        inside = self.region.contains(x.detach())
        if bool(inside.all()):
            return None
        workspace = self.data("x lies outside the region, and answering there")
        return levels_around(workspace, self.region, x.detach()).masked_fill(inside, 0)

    def _checked_levels(self, x: Tensor, levels: Tensor | None) -> Tensor | None:
        """`levels`, with the points that fail their own check moved to the exact level."""
        if not self._has_user_code or x.numel() == 0:
            return levels
        found = x.new_zeros(x.shape[:-1], dtype=torch.long) if levels is None else levels.clone()
        for level in found.unique().tolist():
            mask = found == level
            failed = self._fails(self.predictor(level), x.detach()[mask])
            found[mask] = torch.where(failed, EXACT_LEVEL, level)
        return found if bool(found.any()) else None

    @torch.no_grad()
    def _fails(self, predictor: Predictor, x: Tensor) -> Tensor:
        growth = 1.0
        if isinstance(predictor, UpdatedPredictor):
            growth, predictor = predictor.amplification, predictor.base
        if isinstance(predictor, TrendPredictor):
            growth, predictor = growth / BASE_SHARE, predictor.base
        if not isinstance(predictor, SelfChecking):
            return x.new_zeros(x.shape[:-1], dtype=torch.bool)
        return ~(growth * predictor.judged(x)[2] <= self.tol)

    @cached_property
    def _has_user_code(self) -> bool:
        return has_user_code(self.base.covariance)

    def _highest(self, *points: Tensor) -> int:
        return _top(self._checked_levels(x, self.levels(x)) for x in points)

    def _base_at(self, level: int, tol: float) -> Predictor:
        if level == 0:
            return self.base
        exact = level == EXACT_LEVEL
        workspace = self.data(_FAILED_CHECK if exact else "A wider region")
        if exact and len(workspace.problem) > costs.ALWAYS_DENSE:
            workspace.once(("warned of the exact level",), _warn_of_exact_level)
        return predictor_at_level(workspace, self.region, level, tol, self.base.route)

    def predictor(self, level: int = 0) -> Predictor:
        if self.pending is None:
            return self._base_at(level, self.base_tol)
        return self._memo.get(level, lambda: self._with_pending(level))

    @torch.enable_grad()
    def _with_pending(self, level: int) -> Predictor:
        assert self.pending is not None
        level = max(level, _top([self.levels(self.pending.x)]))
        base = self._base_at(level, self.base_tol)
        # The first check keeps a wrong covariance from the factor, and the second allows for gain.
        if bool(self._fails(base, self.pending.x).any()):
            return self._with_pending(EXACT_LEVEL)
        updated = UpdatedPredictor(base, self.pending)
        if bool(self._fails(updated, self.pending.x).any()):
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
        if not self._has_user_code or x.numel() == 0:
            return self._gather(quantity, x, levels)
        if levels is None and self.pending is None and isinstance(self.base, SelfChecking):
            values = self._checking_as_it_goes(self.base, quantity, x)
        else:
            values = self._gather(quantity, x, self._checked_levels(x, levels))
        if quantity != "mean":
            self._require_covariance(x, values[-1])
        return values

    def _checking_as_it_goes(
        self, base: SelfChecking, quantity: str, x: Tensor
    ) -> tuple[Tensor, ...]:
        """The usual case, in which the check shares its work with the answer."""
        mean, variance, error = base.judged(x)
        values = {"mean": (mean,), "variance": (variance,), "moments": (mean, variance)}[quantity]
        failed = ~(error <= self.tol)
        if not bool(failed.any()):
            return values
        exact = self._at(quantity, EXACT_LEVEL, x[failed])
        return tuple(a.masked_scatter(failed, b) for a, b in zip(values, exact, strict=True))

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
            return self._at(quantity, self._common_level(int(levels.max()), x), x)
        results: list[Tensor] = []
        for level in levels.unique().tolist():
            mask = levels == level
            parts = self._at(quantity, level, x[mask])
            results = results or [x.new_zeros(mask.shape) for _ in parts]
            results = [a.masked_scatter(mask, b) for a, b in zip(results, parts, strict=True)]
        return tuple(results)

    def _common_level(self, highest: int, *points: Tensor) -> int:
        """One level for all of the points, which must also pass the check of its predictor."""
        if highest == 0 or not self._has_user_code:
            return highest
        failed = (bool(self._fails(self.predictor(highest), x).any()) for x in points)
        return EXACT_LEVEL if any(failed) else highest

    def variance(self, x: Tensor) -> Tensor:
        return self.evaluate("variance", x.to(self.region.lower))[0].clamp_min(0).to(x)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        first = x1.to(self.region.lower)
        return self._joint(first, first if x2 is x1 else x2.to(first)).to(x1)

    def _joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        points = (x1,) if x2 is x1 else (x1, x2)
        level = self._common_level(self._highest(*points), *points)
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
            levels = self._checked_levels(x, self.levels(x))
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

    def updated(self, more: Observations) -> "Posterior":
        """With more data. The cost does not depend on n for as long as `tol` can still be met."""
        pending = more if self.pending is None else self.pending.joined(more)
        result = replace(self, pending=pending)
        plain = not result.batch_shape and not any(part.requires_grad for part in pending)
        if plain and isinstance(self.base, SmoothPredictor):
            if (absorbed := self.base.absorbing(pending)) is not None:
                workspace = self.workspace and self.workspace.joined(pending)
                return replace(self, base=absorbed, workspace=workspace, pending=None)
            return result._rebuilt()
        if plain and isinstance(self.base, SeriesPredictor):
            due = len(pending.y) > _BEFORE_FILTERING or result._error_with_pending() > self.tol
            if due and (grown := self.base.absorbing(pending, self.tol)) is not None:
                return replace(self, base=grown, workspace=grown.workspace, pending=None)
        most = _MOST_PENDING.get(self.base.route, _MOST_PENDING_OTHERWISE)
        if isinstance(self.base, InducingPredictor):
            if not plain or len(pending.y) <= most:
                result.predictor()  # Raises now if rounding has ruined the update.
                return result
            workspace = self.workspace and self.workspace.joined(pending)
            return replace(
                self, base=self.base.absorbing(pending), workspace=workspace, pending=None
            )
        if plain and self.workspace is not None and len(pending.y) > most:
            return result._rebuilt()
        while (reached := result._error_with_pending()) > self.tol:
            # Leave room for the updates to come.
            wanted = result.base.errors.worst * self.tol / reached / 30
            base_tol = min(
                10.0 ** math.floor(math.log10(max(wanted, 1e-300))), result.base_tol / 10
            )
            costly = base_tol < self.tol * 1e-3 and self.base.route == "tiles"
            tighter = None if plain and costly else result._tightened(base_tol, reached)
            if tighter is None:
                # Without a tighter base, the errors are those of rounding.
                if plain:
                    return result._rebuilt()
                result.predictor()  # Raises now if rounding has ruined the update.
                break
            result = tighter
        return result

    def _error_with_pending(self) -> float:
        try:
            return self.predictor().errors.worst
        except ToleranceError:  # The base's errors exceed the new noise.
            return math.inf

    @property
    def needs_data(self) -> bool:
        """Whether a query in the region may need more than `base` and `pending`."""
        if self.workspace is None:
            return False
        outside = self.pending is not None and self.levels(self.pending.x) is not None
        return outside or isinstance(self.base, SelfChecking)

    def restored(self, pending: Observations | None) -> "Posterior":
        """With the updates of a saved posterior. A base that was built again is checked again."""
        if pending is None or self.workspace is None:
            return replace(self, pending=pending)
        return self.updated(pending)

    def _require_data_for_tol(self, reached: float | None = None) -> Workspace:
        if self.workspace is None:
            found = "" if reached is None else f" (the error may reach {reached:.2g} sd)"
            raise ToleranceError(
                f"After this update tol={self.tol:g} cannot be met{found} without the training "
                "data. Call lc.condition on all of the data, with a smaller tol to leave room."
            )
        return self.workspace

    def _tightened(self, base_tol: float, reached: float) -> "Posterior | None":
        """The same data from a more exact base, which is built once for all who need it."""
        workspace, region = self._require_data_for_tol(reached), self.region
        if self.base_tol <= SMALLEST_TOL or self.base.checked == "estimated":
            return None

        def build() -> Predictor | None:
            try:
                with torch.no_grad():
                    if base_tol < 100 * SMALLEST_TOL:
                        if not workspace.dense_fits:
                            return None
                        return predictor_at_level(
                            workspace, region, EXACT_LEVEL, self.tol, "direct"
                        )
                    return choose_route(workspace, region, base_tol).predictor
            except ToleranceError:
                return None

        base = workspace.once(("tightened", region, base_tol), build)
        if base is None:
            return None
        return replace(
            self, base=base, base_tol=base_tol if base.checked != "estimated" else self.base_tol
        )

    def _rebuilt(self) -> "Posterior":
        assert self.pending is not None
        workspace = self._require_data_for_tol().joined(self.pending)
        if self.base.route == "smooth":
            try:  # A few more features now put off the next rebuild for a long time.
                roomy = Posterior.build(workspace, self.region, self.tol, self.tol / 100)
                if isinstance(roomy.base, SmoothPredictor):
                    return replace(roomy, base=replace(roomy.base, tol=self.tol), base_tol=self.tol)
            except ToleranceError:
                pass
        return Posterior.build(workspace, self.region, self.tol, self.tol)

    def moved_to(self, region: Region) -> "Posterior":
        base = self.base
        if isinstance(base, SeriesPredictor):
            return replace(self, region=region)
        if isinstance(base, InducingPredictor):
            return replace(self, base=base.moved_to(region), region=region)
        moved = base.moved_to(region) if isinstance(base, SmoothPredictor) else None
        if moved is not None and self.pending is None:
            return replace(self, base=moved, region=region)
        fresh = Posterior.build(self.data("Another region"), region, self.tol, self.tol)
        return fresh if self.pending is None else fresh.updated(self.pending)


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
