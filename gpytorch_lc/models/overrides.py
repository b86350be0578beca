"""Refuse a model that predicts by other means than conditioning the prior of its `forward`."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import InducingPointKernel
from gpytorch.models import ExactGP
from torch import Tensor

from .tracing import Trace

_LIBRARIES = ("gpytorch", "gpytorch_lc", "botorch")
_PREDICTION_METHODS = ("_get_train_prior_distribution", "_get_test_prior_mean_and_covariances")


def is_user_written(code: Any) -> bool:
    """Whether a class or a function comes from outside the libraries."""
    return (getattr(code, "__module__", None) or "").partition(".")[0] not in _LIBRARIES


def require_plain_prediction(model: Any) -> None:
    if any(isinstance(module, InducingPointKernel) for module in model.modules()):
        raise TypeError(
            "model uses an InducingPointKernel, which has a posterior and a training bound of its "
            "own, not those of an exact GP. Use its base_kernel in its place, which needs no "
            "inducing points here, or use lc.ClusteredGP."
        )
    for name in _PREDICTION_METHODS:
        if hasattr(model, name) and is_user_written(getattr(model, name)):
            raise TypeError(
                f"model overrides {name}, so its posterior is not that of its forward. "
                "Define the prior in forward alone."
            )


def require_plain_call(model: Any, sample: Tensor, fitting: bool) -> None:
    """Refuse a `__call__` that alters what goes to GPyTorch's own, or what comes back.

    A fit sees neither the queries nor what is done only to predictions.
    """
    classes = type(model).__mro__[: type(model).__mro__.index(torch.nn.Module)]
    if not any(is_user_written(vars(c)["__call__"]) for c in classes if "__call__" in vars(c)):
        return
    name = type(model).__name__
    try:
        given, inputs_kept, output_kept = _watch_call(model, sample)
        if fitting and not output_kept and given is not None:
            output_kept = _watch_call(model, sample, training_on=given)[2]
    except (RuntimeError, TypeError, AttributeError, IndexError) as error:
        raise TypeError(
            f"{name}.__call__ does more than call GPyTorch's, and failed on a few of the data "
            f"without their targets ({error}). Remove the override, and define the prior in "
            "forward alone."
        ) from error
    if not (inputs_kept or fitting):
        raise TypeError(
            f"{name}.__call__ alters the inputs before GPyTorch sees them, so queries and "
            "train_inputs are in different units. Move that step into forward and keep "
            "train_inputs raw, or remove it and transform the queries yourself."
        )
    if not output_kept:
        raise TypeError(
            f"{name}.__call__ alters the distribution that GPyTorch returns. Remove that step and "
            "transform the answers yourself, or use BoTorch's Standardize."
        )


class _StrategyStandIn:
    def __init__(self, strategy: Any, call: Callable[..., Any]) -> None:
        self._strategy, self._call = strategy, call

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._call(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._strategy, name)


def _watch_call(
    model: Any, sample: Tensor, training_on: Tensor | None = None
) -> tuple[Tensor | None, bool, bool]:
    """What reached GPyTorch's part of the call, and whether it and the answer were untouched."""
    points, twin = sample.clone(), copy.copy(model)
    mean = torch.linspace(-1, 2, len(sample), dtype=sample.dtype, device=sample.device)
    covariance = (2 + mean).diag() + 1
    answer = MultivariateNormal(mean.clone(), covariance.clone())
    inward, outward = Trace(points), Trace(answer.mean)
    seen: list[tuple[Tensor, bool]] = []

    def stand_in(x: Tensor, *others: Any, prior: bool = False, **options: Any) -> Any:
        seen.append((x, inward.untouched(x, sample) and not others and not options))
        return answer

    if isinstance(model, ExactGP):  # Without targets, GPyTorch returns what `forward` does.
        twin.forward, twin.train_targets = stand_in, None
        if training_on is not None:
            twin.training, twin.train_inputs = True, (training_on,)
    else:
        vars(twin)["variational_strategy"] = _StrategyStandIn(model.variational_strategy, stand_in)
    with inward, outward:
        result = twin(points)
    output_kept = (
        isinstance(result, MultivariateNormal)
        and outward.untouched(result.mean, mean, despite_branches=True)
        and torch.allclose(result.covariance_matrix.to(covariance), covariance)
    )
    return seen[0][0] if seen else None, all(kept for _, kept in seen), output_kept
