"""Shrink a large baseline without a joint covariance of all its points."""

import math
from functools import partial
from itertools import starmap
from typing import Any

import torch
from botorch.acquisition.multi_objective.utils import prune_inferior_points_multi_objective
from botorch.acquisition.utils import prune_inferior_points
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor

from ..columns import model_columns
from ..conditioning.result.conditional import Conditional
from ..conditioning.shared.neighbours import given_nearest
from ..inputs import as_numbers, as_tensor, like, shape_points
from ..numerics.runtime.randomness import Random
from .model import CompressedModel

# A point this many sds below another's lower limit is not the best in any likely draw.
_SDS = 4.0
# A heat has twice as many points as draws, so each round at least halves the field.
_HEAT = 1024
_MOST_COSTLY_POINTS, _BLOCK = 4096, 2**16
# The points whose lower limits are found, and the share past which a round has ruled out too few.
_LEADERS, _STALLED = 256, 0.75


@torch.no_grad()
def prune_baseline(model: Model, X: Any, **options: Any) -> Tensor:
    """The points of X (n, d) that may be the best, for `qLogNoisyExpectedImprovement`.

    With a `ref_point`, those that may be on the Pareto front and above it, for
    `qLogNoisyExpectedHypervolumeImprovement`.

    BoTorch's own pruning factorises an n × n covariance. This runs it on heats of about a
    thousand points, and then on the winners. For a `CompressedModel`, marginal limits first rule
    out most points.

    Args:
        model: A `CompressedModel`, a list of them, or any other BoTorch model.
        options: `objective`, `constraints`, and `posterior_transform` or `ref_point`, as the
            acquisition has them.
    """
    reference = options.pop("ref_point", None)
    known = [
        "objective",
        "constraints",
        "posterior_transform" if reference is None else "ref_point",
    ]
    if unknown := options.keys() - {*known}:
        raise TypeError(
            f"prune_baseline has no option {min(unknown)}; pass only {', '.join(known)}."
        )
    X = shape_points(as_tensor(X, "X", columns=model_columns(model)), "X", None, batched=False)
    prune = partial(prune_inferior_points, model, **options)
    if reference is not None:
        reference = like(as_numbers(reference, "ref_point"), X)
        if options.get("objective") is None and reference.shape != (model.num_outputs,):
            raise ValueError(
                f"ref_point has shape {tuple(reference.shape)}; pass one number for each of the "
                f"model's {model.num_outputs} outputs."
            )
        prune = partial(
            prune_inferior_points_multi_objective, model, ref_point=reference, **options
        )
    plain = all(value is None for value in options.values()) and len(X) > _HEAT
    if plain and (outputs := _outputs(model, X)) and (reference is not None or len(outputs) == 1):
        X = X[_contenders(outputs, reference).to(X.device)]
    while (count := len(X)) > _HEAT:
        heats = X[Random(device=X.device).permutation(count)].chunk(math.ceil(count / _HEAT))
        X = torch.cat([prune(heat, num_samples=len(heat) // 2) for heat in heats])
        if len(X) > _STALLED * count:  # A Pareto front may be wider than a heat.
            break
    return prune(X) if len(X) else X


def _outputs(model: Model, X: Tensor) -> list[tuple[Conditional, Tensor]]:
    """Each Gaussian output, with the points as it takes them. Empty unless all are compressed."""
    found = []
    for member in model.models if isinstance(model, ModelListGP) else [model]:
        if not isinstance(member, CompressedModel) or member.batch_shape:
            return []
        state = member._state
        if state.source.link is not None or member.num_outputs != len(state.conditionals):
            return []
        found += [(own, state.source.warped(member._points(X))) for own in state.conditionals]
    return found


def _contenders(outputs: list[tuple[Conditional, Tensor]], reference: Tensor | None) -> Tensor:
    """The indices of the points whose upper limits are not all below another's lower limits."""
    means, upper = (torch.stack(part, 1) for part in zip(*starmap(_limits, outputs), strict=True))
    # Leaders in random directions lie along the front.
    mixes = Random(device=means.device).uniform(len(outputs), _LEADERS // 8)
    scores = means / means.std(0).clamp_min(1e-300) @ mixes
    leaders = scores.topk(8 if len(outputs) > 1 else 32, dim=0).indices.unique()
    sds = [own._posterior.variance(own._centred(x[leaders])).sqrt() for own, x in outputs]
    lower, margins = (
        means[leaders] - _SDS * torch.stack(sds, 1),
        torch.full_like(means[:, 0], math.inf),
    )
    for limits in lower:
        margins = margins.minimum((upper - limits).amax(1))
    if reference is not None:
        margins = margins.minimum((upper - like(reference, upper)).amin(1))
    count = max(1, int((margins >= 0).sum()))
    cheap = reference is not None or outputs[0][0]._posterior.base.cheap_variance
    return margins.topk(count if cheap else min(count, _MOST_COSTLY_POINTS)).indices


def _limits(conditional: Conditional, x: Tensor) -> tuple[Tensor, Tensor]:
    """The means, and upper limits."""
    posterior, points = conditional._posterior, conditional._centred(x)
    mean = torch.cat([conditional._mean_at(block) for block in x.split(_BLOCK)])
    if posterior.base.cheap_variance:
        variance = torch.cat([posterior.variance(block) for block in points.split(_BLOCK)])
    else:
        variance = given_nearest(posterior.data("Pruning"), 1, points)
    return mean, mean + _SDS * variance.sqrt()
