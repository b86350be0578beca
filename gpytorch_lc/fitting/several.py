"""Fit a list of models, or the outputs of one model, which may share some parameters."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import nn

from ..errors import ToleranceError
from ..models.outputs import batched_outputs, keep_output, require_same_prior
from ..models.snapshot import private_copy
from .coordinates import Coordinates
from .live_model import Problem
from .mll import FastMarginalLogLikelihood
from .model_state import evaluating, leave_inference_mode, promoted
from .optimize import Evaluation, Minimum, minimize

_TOLERANCE = 0.01  # In units of log likelihood.


def is_several(model: Any) -> bool:
    return isinstance(getattr(model, "models", None), nn.ModuleList) or batched_outputs(model) > 1


def fit_several(
    model: Any, fit_one: Callable[[Any], Any], neighbors: int | None, max_iterations: int
) -> Minimum | None:
    """Each is fitted alone. If some share parameters, all then climb the sum of the likelihoods."""
    leave_inference_mode(model)
    given = [(parameter, parameter.detach().clone()) for parameter in model.parameters()]
    try:
        with torch.inference_mode(False):
            if batched_outputs(model) > 1:
                return _fit_outputs(model, fit_one, neighbors, max_iterations)
            for member in model.models:
                fit_one(member)
            return _fit_shared(list(model.models), neighbors, max_iterations)
    except BaseException:
        for parameter, value in given:
            parameter.data.copy_(value)
        raise


def _fit_outputs(
    model: Any, fit_one: Callable[[Any], Any], neighbors: int | None, max_iterations: int
) -> Minimum | None:
    if len(model.batch_shape):
        raise ValueError(
            f"model has batch shape {tuple(model.batch_shape)}; build and fit one model for each "
            "member of the batch."
        )
    whole, count = private_copy(model), batched_outputs(model)
    members = [copy.deepcopy(whole) for _ in range(count)]
    for index, member in enumerate(members):
        keep_output(member, index, count)
        require_same_prior(whole, member, index)
        for name, parameter in whole.named_parameters():
            if member.get_parameter(name).shape == parameter.shape:  # The outputs share it.
                owner, _, own_name = name.rpartition(".")
                member.get_submodule(owner)._parameters[own_name] = parameter
    for member in members:
        fit_one(member.train())
    minimum = _fit_shared(members, neighbors, max_iterations)
    with torch.no_grad(), evaluating(model):
        for name, parameter in model.named_parameters():
            values = [member.get_parameter(name) for member in members]
            parameter.copy_(
                values[0] if values[0].shape == parameter.shape else torch.stack(values)
            )
    return minimum


def _fit_shared(members: list[Any], neighbors: int | None, max_iterations: int) -> Minimum | None:
    owners = Counter(id(p) for member in members for p in member.parameters() if p.requires_grad)
    if max(owners.values(), default=0) < 2:
        return None
    together = gpytorch.Module()
    together.members = nn.ModuleList(members)
    with torch.enable_grad(), ExitStack() as stack:
        for member in members:
            stack.enter_context(evaluating(member))
        samples = [Problem(member).sample for member in members]
        stack.enter_context(promoted(together))
        coordinates = Coordinates(together, samples[0][0], torch.cat([y for _, y in samples]))
        terms = [
            FastMarginalLogLikelihood(member.likelihood, member.train(), neighbors=neighbors)
            for member in members
        ]

        def total(term: FastMarginalLogLikelihood) -> torch.Tensor:
            y = term.model.train_targets.double()  # Only the distribution's shape is read.
            return len(y) * term(MultivariateNormal(y, DiagLinearOperator(y)), y)

        def evaluate(point: np.ndarray) -> Evaluation:
            coordinates.write(point)
            try:
                loss = -torch.stack([total(term) for term in terms]).sum()
            except (ToleranceError, ValueError):
                return Evaluation(math.inf, np.zeros_like(point))
            return Evaluation(float(loss.detach()), coordinates.gradient(point, loss))

        limits = {"tolerance": _TOLERANCE, "max_iterations": max_iterations}
        start, bounds = coordinates.read(), coordinates.bounds()
        minimum = minimize(evaluate, start, bounds, limits=coordinates.limits(), **limits)  # type: ignore[arg-type]
        if minimum is None:
            raise ToleranceError(
                "The outputs share parameters, and no one value suits them all. Give each output "
                "a kernel and a likelihood of its own."
            )
        coordinates.write(minimum.point)
    return minimum
