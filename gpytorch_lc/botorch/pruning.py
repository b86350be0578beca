"""Shrink a large baseline without a joint covariance of all its points."""

import math
from typing import Any

import torch
from botorch.acquisition.utils import prune_inferior_points
from botorch.models.model import Model
from scipy.spatial import KDTree
from torch import Tensor

from ..columns import model_columns
from ..conditioning.result.conditional import Conditional
from ..inputs import as_tensor, shape_points
from ..numerics.runtime.memory import row_blocks
from ..numerics.runtime.randomness import Random
from .model import CompressedModel

# A point this many sds below another's lower limit is not the best in any likely draw.
_SDS = 4.0
# A heat has twice as many points as draws, so each round at least halves the field.
_HEAT = 1024
_MOST_COSTLY_POINTS = 4096


@torch.no_grad()
def prune_baseline(model: Model, X: Any, **options: Any) -> Tensor:
    """The points of X (n, d) that may be the best, for `qLogNoisyExpectedImprovement`.

    BoTorch's own pruning factorises an n × n covariance. This runs it on heats of about a
    thousand points, and then on the winners. For one output of a `CompressedModel`, marginal
    limits first rule out most points.

    Args:
        model: A `CompressedModel`, a list of them, or any other BoTorch model.
        options: `objective`, `posterior_transform` and `constraints`, as the acquisition has them.
    """
    if unknown := options.keys() - {"objective", "posterior_transform", "constraints"}:
        raise TypeError(
            f"prune_baseline has no option {min(unknown)}; pass only objective, "
            "posterior_transform or constraints."
        )
    X = shape_points(as_tensor(X, "X", columns=model_columns(model)), "X", None, batched=False)
    plain = all(value is None for value in options.values()) and len(X) > _HEAT
    if plain and isinstance(model, CompressedModel) and model.num_outputs == 1:
        state = model._state
        if state.source.link is None and not model.batch_shape:
            X = X[_contenders(state.conditionals[0], state.source.warped(model._points(X))).cpu()]
    while len(X) > _HEAT:
        heats = X[Random(device=X.device).permutation(len(X))].chunk(math.ceil(len(X) / _HEAT))
        X = torch.cat(
            [prune_inferior_points(model, h, num_samples=len(h) // 2, **options) for h in heats]
        )
    return prune_inferior_points(model, X, **options)


def _contenders(conditional: Conditional, x: Tensor) -> Tensor:
    """The indices of the points whose upper limit reaches the highest lower limit."""
    posterior, points = conditional._posterior, conditional._centred(x)
    blocks = [points[rows] for rows in row_blocks(len(x), 1, 2**16)]
    mean = torch.cat([posterior.evaluate("mean", b)[0] for b in blocks]) + conditional._prior_mean(
        x
    )
    cheap = posterior.base.cheap_variance
    variances = [posterior.variance(b) for b in blocks] if cheap else [_bound(conditional, points)]
    upper = mean + _SDS * torch.cat(variances).sqrt()
    leaders = mean.topk(32).indices
    lower = (mean[leaders] - _SDS * posterior.variance(points[leaders]).sqrt()).max()
    count = max(1, int((upper >= lower).sum()))
    return upper.topk(count if cheap else min(count, _MOST_COSTLY_POINTS)).indices


def _bound(conditional: Conditional, points: Tensor) -> Tensor:
    """The variance given the nearest observation alone, which is at least the exact one."""
    workspace = conditional._posterior.data("Pruning")
    sites, metric = workspace.sites, workspace.metric
    tree = KDTree((sites.x @ metric).cpu().numpy())
    nearest = torch.from_numpy(tree.query((points @ metric).cpu().numpy())[1]).to(points.device)
    kernel, near = sites.covariance, sites.x[nearest]
    cross = kernel(points[:, None], near[:, None])[:, 0, 0]
    explained = cross.square() / (kernel.diagonal(near) + sites.noise[nearest])
    return (kernel.diagonal(points) - explained).clamp_min(0)
