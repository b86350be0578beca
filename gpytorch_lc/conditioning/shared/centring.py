"""The origin of the problem's coordinates, and what rounding them may cost."""

import torch
from torch import Tensor

from ...errors import ToleranceError
from ...numerics.priors.covariance import Covariance
from ...numerics.priors.metric import metric_transform, unshifting_columns
from ...numerics.runtime.memo import remembered
from ...regions import bounding_box
from .accuracy import SD_FLOOR, UNIT_ROUNDING
from .workspace import Workspace

# A column that spans more lengthscales than this loses four digits of its near distances.
_FAR = 1e4
# An origin that must subtract exactly is a multiple of about this share of the extent.
_GRAIN = 2.0**-10
# The points, and the neighbours of each, at which the effect of rounding is measured.
_POINTS, _NEIGHBOURS = 32, 16


def choose_origin(covariance: Covariance, x: Tensor) -> Tensor:
    """Stationary kernels work in centred coordinates, where a large offset costs no digits.

    In a column that spans very many lengthscales, the middle would round the points nearer to zero.
    There the origin is no farther from zero than any point, so that subtracting it is exact.
    """
    lower, upper = bounding_box(x)
    if not all(term.factors for term in covariance.terms):
        return torch.zeros_like(lower)
    lengths = metric_transform(covariance, x).norm(dim=1)
    far = (upper - lower) * lengths > _FAR
    origin = torch.where(far, lower.clamp_min(0) + upper.clamp_max(0), (lower + upper) / 2)
    grain = _GRAIN * (upper - lower).log2().floor().exp2()
    is_series = int(lengths.count_nonzero()) == 1  # It may be updated at far later times.
    origin = origin - torch.where((grain > 0) & (far | is_series), origin.fmod(grain), 0.0)
    return origin.masked_fill(unshifting_columns(covariance, lower), 0.0)


@remembered
def require_resolved(workspace: Workspace, tol: float) -> None:
    """For routes that scale the coordinates before they subtract them, which moves each point by
    a rounding of the data's whole extent. That matters if near points inform each other."""
    problem, covariance = workspace.problem, workspace.problem.covariance
    if not all(term.factors for term in covariance.terms):
        return
    extent, lengths = problem.extent.upper - problem.extent.lower, workspace.metric.norm(dim=1)
    noise = max(float(problem.noise.median()), SD_FLOOR**2 * problem.prior_variance, 1e-300)
    span, gain = float((extent * lengths).max()), (problem.prior_variance / noise) ** 0.5
    if span <= _FAR or UNIT_ROUNDING * span * gain <= tol:
        return
    moves, lost = UNIT_ROUNDING * extent / 2, 0.0
    for point in problem.some_points[:_POINTS]:
        distances = ((problem.x - point) @ workspace.metric).norm(dim=1)
        near = problem.x[distances.topk(min(_NEIGHBOURS, len(distances)), largest=False).indices]
        base = point * unshifting_columns(covariance, point)
        lags = near - (point - base)
        moved = lags + moves * (near != point) * (lengths > 0)
        change = covariance(base[None], moved) - covariance(base[None], lags)
        lost = max(lost, float(change.abs().max()) / max(problem.prior_variance, 1e-300))
    if lost * gain > tol:
        raise ToleranceError(
            f"tol={tol:g} cannot be met: column {int((extent * lengths).argmax())} of x spans "
            f"{span:.1g} lengthscales, so that rounding may leave {lost * gain:.2g} posterior sd. "
            "If a far value stands for a missing one, drop its row. Otherwise give the far points "
            "a model of their own."
        )
