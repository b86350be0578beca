"""The best few of a large discrete library, without most of the candidates' variances."""

import copy
import math
from contextlib import suppress
from typing import Any

import torch
from botorch.acquisition import ExpectedImprovement, LogExpectedImprovement, UpperConfidenceBound
from torch import Tensor

from ..columns import model_columns
from ..conditioning.result.update_policy import with_updates_joined
from ..errors import ToleranceError
from ..inputs import as_count, as_tensor, like, shape_points
from ..numerics.runtime.progress import progress
from .model import CompressedModel

# These rise with the sd, so an upper bound on that gives one on them.
_RISING = UpperConfidenceBound, LogExpectedImprovement, ExpectedImprovement
# The candidates of one call, and the leaders that are scored after each bound, beyond k.
_BATCH, _LEADERS = 1024, 96
# BoTorch's floor on a variance.
_LEAST_VARIANCE = 1e-12


@torch.no_grad()
def top_k(acquisition: Any, choices: Any, k: int) -> tuple[Tensor, Tensor]:
    """The indices and values of the k choices (m, d) with the highest acquisition, best first.

    The result is that of scoring each choice by itself. For UCB, EI and LogEI, variances given
    part of the data are upper bounds, which rule out most choices cheaply. Any other acquisition
    scores them all.
    """
    model = getattr(acquisition, "model", None)
    x = shape_points(
        as_tensor(choices, "choices", columns=model_columns(model)), "choices", None, batched=False
    )
    if (k := as_count(k, "k")) > len(x):
        raise ValueError(f"k is {k}, but there are only {len(x)} choices; pass a smaller k.")
    values, is_open = x.new_full((len(x),), -math.inf), torch.ones_like(x[:, 0], dtype=torch.bool)

    def score(rows: Tensor) -> None:
        with progress("Scoring", len(rows)) as bar:
            for part in rows.split(_BATCH) if len(rows) else ():
                if (found := acquisition(x[part, None])).shape != part.shape or found.isnan().any():
                    raise ValueError(
                        "The acquisition must give one number for each choice; use a model with "
                        "no batch shape, which is defined at all of the choices."
                    )
                values[part], is_open[part] = like(found, values), False
                bar.update(len(part))

    for ceiling_at in _ceilings(acquisition, x) if len(x) > k + _BATCH else ():
        if not len(rows := is_open.nonzero()[:, 0]):
            break
        ceilings = like(ceiling_at(rows), values)
        score(rows[ceilings.topk(min(k + _LEADERS, len(rows))).indices])
        is_open[rows[ceilings < values.topk(k).values[-1]]] = False
    score(is_open.nonzero()[:, 0])
    best = values.sort(descending=True, stable=True)
    return best.indices[:k], best.values[:k]


def _ceilings(acquisition: Any, x: Tensor) -> list[Any]:
    """Functions of rows of x, which give ever tighter upper bounds on the acquisition there."""
    if type(acquisition) not in _RISING or acquisition.posterior_transform is not None:
        return []
    model = acquisition.model
    if not isinstance(model, CompressedModel):
        with suppress(TypeError, ValueError, ToleranceError):
            model = CompressedModel(model, torch.stack(x.aminmax(dim=0)))
    if not isinstance(model, CompressedModel) or model.batch_shape or model._state.link():
        return []
    conditional = model._state.conditionals[0]
    posterior, query = conditional._posterior, model._state.source.warped(model._points(x))
    if conditional.report.enforced and posterior.workspace is not None:
        posterior = with_updates_joined(posterior)
    if posterior.pending is not None or not (bounds := posterior.base.variance_bounds()):
        return []
    points, own = conditional._centred(query), copy.copy(acquisition)
    mean = conditional._mean_at(query)

    def ceiling(bound: Any) -> Any:
        def at(rows: Tensor) -> Tensor:
            variance = bound(points[rows]) + conditional._extra.nugget
            sd = (1 + 2 * posterior.tol) * variance.clamp_min(_LEAST_VARIANCE).sqrt()
            shifted = mean[rows] + (2 if own.maximize else -2) * posterior.tol * sd
            own._mean_and_sigma = lambda _: (shifted[:, None], sd[:, None])
            return own(points[rows, None])

        return at

    return [ceiling(bound) for bound in bounds]
