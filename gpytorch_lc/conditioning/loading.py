"""`load`: from a file to a posterior."""

import os
from typing import Any

import torch

from ..models.noise import ExtraNoise
from ..models.stored_prior import prior_from_state
from .result.conditional import Conditional
from .result.posterior import Posterior
from .shared.problem import Observations, Problem
from .shared.user_code import guarded_kernel
from .shared.workspace import Workspace
from .storage.files import State, read_file
from .storage.states import predictor_from, region_from


def load(
    path: str | os.PathLike[str],
    *,
    kernel: Any = None,
    mean: Any = None,
    device: torch.device | str = "cpu",
) -> Conditional:
    """Open a file written by `Conditional.save`. Nothing in the file is executed.

    Args:
        kernel: Needed if the model's kernel was not a sum of scaled RBF and Matérn kernels:
            an instance built like it, or its class if that takes no arguments. The saved
            parameters are loaded into a copy. If the model's `forward` did more than call a
            kernel, pass a model built like it.
        mean: Likewise, if the mean was not zero, constant or linear.
        device: Where to put the tensors.

    Raises:
        ValueError: If the file is damaged, foreign or from a newer release, if a kernel or
            mean is missing or differs from the saved one, or if the device is not available.
    """
    state = read_file(path, device)
    try:
        with torch.no_grad():
            return _conditional_from(state, kernel, mean)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}. Save it again.") from error


def _conditional_from(state: State, kernel: Any, mean: Any) -> Conditional:
    mean_function, covariance = prior_from_state(state["prior"], kernel, mean)
    covariance = guarded_kernel(covariance, state["prior"]["checks"])
    region, stored, tol = region_from(state["region"]), state["predictor"], state["tol"]
    if stored["type"] == "data":
        workspace = Workspace(Problem(covariance, stored["x"], stored["y"], stored["noise"]))
        posterior = Posterior.build(workspace, region, tol, state["base_tol"])
    else:
        base = predictor_from(stored, covariance, region)
        posterior = Posterior(base, region, tol, state["base_tol"], None)
    posterior = posterior.restored(state["pending"] and Observations(*state["pending"]))
    return Conditional(
        posterior,
        mean_function,
        state["origin"],
        state["noise"],
        state["seconds"],
        state["fixed_rank"],
        ExtraNoise(*state["extra_noise"]),
    )
