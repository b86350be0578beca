"""When a posterior keeps new data beside its predictor, absorbs them, or is built again."""

import math
from contextlib import suppress
from dataclasses import replace

import torch

from ...errors import ToleranceError
from ...numerics.runtime.memo import remembered
from ...regions import Region
from ..routes.chooser import choose_route
from ..shared.accuracy import SMALLEST_TOL
from ..shared.predictor import Predictor
from ..shared.problem import Observations
from ..shared.workspace import Workspace
from .outside import EXACT_LEVEL, predictor_at_level
from .posterior import Posterior

# How much more exact than it must be a predictor is built, to leave room for the updates to come:
# when they wait beside it, and when it absorbs them.
_ROOM_BESIDE, _ROOM_TO_ABSORB = 30, 100


def updated(posterior: Posterior, more: Observations) -> Posterior:
    """With more data. The cost does not depend on n for as long as `tol` can still be met."""
    pending = more if posterior.pending is None else posterior.pending.joined(more)
    result, base, count = replace(posterior, pending=pending), posterior.base, pending.y.shape[-1]
    # Batches and gradients cannot join the data, so they always wait beside the predictor.
    plain = not result.batch_shape and not any(part.requires_grad for part in pending)
    if plain and count > base.absorbs_after and (grown := _absorbed(result)):
        return grown
    if plain and count > base.most_pending and (result.workspace or not base.most_pending):
        return _built_again(result)
    if not base.enforces_tol:
        result.predictor()  # Raises now if rounding has ruined the update.
        return result
    early = plain and count <= base.absorbs_after and _error(result) > result.tol
    return (_absorbed(result) if early else None) or _meeting_tol(result, plain)


def restored(posterior: Posterior, pending: Observations | None) -> Posterior:
    """With the updates of a saved posterior. A base that was built again is checked again."""
    if pending is None or posterior.workspace is None:
        return replace(posterior, pending=pending)
    return updated(posterior, pending)


def moved_to(posterior: Posterior, region: Region) -> Posterior:
    moved, tol = posterior.base.moved_to(region), posterior.tol
    if moved is not None and (moved.everywhere or posterior.pending is None):
        return replace(posterior, base=moved, region=region)
    fresh = Posterior.build(posterior.data("Another region"), region, tol, tol)
    return fresh if posterior.pending is None else updated(fresh, posterior.pending)


def rebuilt(posterior: Posterior, joined: Workspace) -> Posterior:
    """The posterior of the `joined` data, which include its pending updates."""
    region, tol = posterior.region, posterior.tol
    if posterior.base.relaxed(tol) is not None:
        with suppress(ToleranceError):  # A few more features put off the next rebuild for long.
            roomy = Posterior.build(joined, region, tol, tol / _ROOM_TO_ABSORB)
            if (base := roomy.base.relaxed(tol)) is not None:
                return replace(roomy, base=base, base_tol=tol)
    return Posterior.build(joined, region, tol, tol)


def with_updates_joined(posterior: Posterior) -> Posterior:
    """The same, with no updates pending."""
    return posterior if posterior.pending is None else _rebuilt_once(posterior)


@remembered
def _rebuilt_once(posterior: Posterior) -> Posterior:
    return rebuilt(posterior, posterior.with_pending_joined("After an update, this"))


def _built_again(posterior: Posterior) -> Posterior:
    assert posterior.pending is not None
    return rebuilt(posterior, _data_for_tol(posterior).joined(posterior.pending))


def _absorbed(posterior: Posterior) -> Posterior | None:
    assert posterior.pending is not None
    joined = posterior.workspace and posterior.workspace.joined(posterior.pending)
    base = posterior.base.absorbing(posterior.pending, joined, posterior.tol)
    return None if base is None else replace(posterior, base=base, workspace=joined, pending=None)


def _error(posterior: Posterior) -> float:
    try:
        return posterior.predictor().errors.worst
    except ToleranceError:  # The base's errors exceed the new noise.
        return math.inf


def _meeting_tol(posterior: Posterior, plain: bool) -> Posterior:
    """The same posterior, on ever more exact predictors until the pending updates meet `tol`."""
    tol, tightest = posterior.tol, posterior.base.tightest
    while (reached := _error(posterior)) > tol:
        wanted = posterior.base.errors.worst * tol / reached / _ROOM_BESIDE
        base_tol = min(10.0 ** math.floor(math.log10(max(wanted, 1e-300))), posterior.base_tol / 10)
        costly = plain and base_tol < tightest * tol
        tighter = None if costly else _tightened(posterior, base_tol, reached)
        if tighter is None:  # Without a tighter base, the errors are those of rounding.
            if plain:
                return _built_again(posterior)
            posterior.predictor()  # Raises now if rounding has ruined the update.
            break
        posterior = tighter
    return posterior


def _tightened(posterior: Posterior, base_tol: float, reached: float) -> Posterior | None:
    workspace, region = _data_for_tol(posterior, reached), posterior.region
    if posterior.base_tol <= SMALLEST_TOL or posterior.base.checked == "estimated":
        return None
    base = None
    if base_tol >= 100 * SMALLEST_TOL:
        base = _tighter_predictor(workspace, region, base_tol)
    elif workspace.dense_fits:
        with suppress(ToleranceError):
            base = predictor_at_level(workspace, region, EXACT_LEVEL, posterior.tol, posterior.base)
    if base is None:
        return None
    base_tol = posterior.base_tol if base.checked == "estimated" else base_tol
    return replace(posterior, base=base, base_tol=base_tol)


@remembered
@torch.no_grad()
def _tighter_predictor(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """It is built once for all who need it, as the fantasies of an acquisition do."""
    with suppress(ToleranceError):
        return choose_route(workspace, region, tol).predictor
    return None


def _data_for_tol(posterior: Posterior, reached: float | None = None) -> Workspace:
    if posterior.workspace is None:
        found = "" if reached is None else f" (the error may reach {reached:.2g} sd)"
        raise ToleranceError(
            f"After this update tol={posterior.tol:g} cannot be met{found} without the training "
            "data. Call lc.condition on all of the data, with a smaller tol to leave room."
        )
    return posterior.workspace
