"""The zero-mean posterior anywhere: the region's predictor, wider ones beyond it, and updates."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ...errors import ToleranceError
from ...numerics.runtime.memo import Memo
from ...regions import Region
from ..routes.chooser import choose_route
from ..routes.direct import build_direct
from ..routes.smooth.features import SmoothPredictor
from ..shared.accuracy import SMALLEST_TOL
from ..shared.predictor import Predictor
from ..shared.problem import Observations
from ..shared.workspace import Workspace
from .outside import levels_around, predictor_at_level
from .updating import UpdatedPredictor

# Updates wait beside the predictor until there are this many, then join the data.
_MOST_PENDING = {"tiles": 256}
_MOST_PENDING_OTHERWISE = 1024


@dataclass(frozen=True, eq=False)
class Posterior:
    """Level 0 is the region, level 1 a box round it and the data, and each next one twice as wide.

    A point's level fixes which predictor answers for it, whatever else is in the call.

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

    def levels(self, x: Tensor) -> Tensor | None:
        """Each point's level, or None if all are in the region."""
        inside = self.region.contains(x.detach())
        if bool(inside.all()):
            return None
        workspace = self.data("x lies outside the region, and answering there")
        return levels_around(workspace, self.region, x.detach()).masked_fill(inside, 0)

    def _highest(self, *points: Tensor) -> int:
        levels = [self.levels(x) for x in points]
        return max((int(found.max()) for found in levels if found is not None), default=0)

    def _base_at(self, level: int) -> Predictor:
        if level == 0:
            return self.base
        workspace, smooth = self.data("A wider region"), isinstance(self.base, SmoothPredictor)
        return predictor_at_level(workspace, self.region, level, self.base_tol, smooth)

    def predictor(self, level: int = 0) -> Predictor:
        pending = self.pending
        if pending is None:
            return self._base_at(level)

        def updated() -> Predictor:
            with torch.enable_grad():
                return UpdatedPredictor(
                    self._base_at(max(level, self._highest(pending.x))), pending
                )

        return self._memo.get(level, updated)

    def evaluate(self, quantity: str, x: Tensor) -> tuple[Tensor, ...]:
        """The predictors' method `quantity` ("mean", "variance" or "moments") at any points."""
        return self.evaluate_at_levels(quantity, x, self.levels(x))

    def evaluate_at_levels(
        self, quantity: str, x: Tensor, levels: Tensor | None
    ) -> tuple[Tensor, ...]:
        def at(level: int, points: Tensor) -> tuple[Tensor, ...]:
            values = getattr(self.predictor(level), quantity)(points)
            return values if isinstance(values, tuple) else (values,)

        if levels is None:
            return at(0, x)
        if self.batch_shape:
            return at(int(levels.max()), x)
        results: list[Tensor] = []
        for level in levels.unique().tolist():
            mask = levels == level
            parts = at(level, x[mask])
            results = results or [x.new_zeros(mask.shape) for _ in parts]
            results = [a.masked_scatter(mask, b) for a, b in zip(results, parts, strict=True)]
        return tuple(results)

    def variance(self, x: Tensor) -> Tensor:
        return self.evaluate("variance", x.to(self.region.lower))[0].clamp_min(0).to(x)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        first = x1.to(self.region.lower)
        return self._joint(first, first if x2 is x1 else x2.to(first)).to(x1)

    def _joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        level = self._highest(x1) if x2 is x1 else self._highest(x1, x2)
        predictor = self.predictor(level)
        joint = predictor.joint(x1, x2)
        if level == 0 or self.batch_shape:
            return joint

        # Keep each point's own sd, and take the correlations from the widest predictor.
        def rescaling(x: Tensor, variance: Tensor) -> Tensor:
            levels = self.levels(x)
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
        most = _MOST_PENDING.get(self.base.route, _MOST_PENDING_OTHERWISE)
        if plain and self.workspace is not None and len(pending.y) > most:
            return result._rebuilt()
        while (reached := result.predictor().errors.worst) > self.tol:
            # Leave room for the updates to come.
            wanted = result.base.errors.worst * self.tol / reached / 30
            base_tol = min(
                10.0 ** math.floor(math.log10(max(wanted, 1e-300))), result.base_tol / 10
            )
            costly = base_tol < self.tol * 1e-3 and self.base.route == "tiles"
            tighter = None if plain and costly else result._tightened(base_tol, reached)
            if tighter is None:
                # Without a tighter base, the errors are those of rounding.
                return result._rebuilt() if plain else result
            result = tighter
        return result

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
                        return (
                            build_direct(workspace, region, self.tol)
                            if workspace.dense_fits
                            else None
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
        moved = base.moved_to(region) if isinstance(base, SmoothPredictor) else None
        if moved is not None and self.pending is None:
            return replace(self, base=moved, region=region)
        fresh = Posterior.build(self.data("Another region"), region, self.tol, self.tol)
        return fresh if self.pending is None else fresh.updated(self.pending)
