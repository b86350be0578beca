"""`load`: from a file to a posterior."""

import copy
import os
from dataclasses import replace
from typing import Any

import torch

from ..models.noise import ExtraNoise
from ..models.outcomes import BY_NAME, outcomes_of
from ..models.stored_prior import prior_from_state, task_values_from, trend_from
from ..numerics.priors.covariance import Mapped, unmapped
from .result.conditional import Conditional
from .result.frame import Frame
from .result.posterior import Posterior
from .result.update_policy import restored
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
    trend: Any = None,
    likelihood: Any = None,
    device: torch.device | str = "cpu",
) -> Conditional:
    """Open a file written by `Conditional.save`. Nothing in the file is executed.

    Args:
        kernel: Needed if the model's kernel holds code that is not recognised, or a function:
            an instance built like it, or its class if that takes no arguments. The saved
            parameters are loaded into a copy. If the model's `forward` did more than call a
            kernel, pass a model built like it.
        mean: Likewise, if the mean was not zero, constant or linear.
        trend: The trend, if that was a function.
        likelihood: For `post.response`, the model's likelihood, if that was none of those that
            `LatentGP` has a name for, or if the file is older than `response`.
        device: Where to put the tensors.

    Raises:
        ValueError: If the file is damaged, foreign or from a newer release, if a kernel or
            mean is missing or differs from the saved one, or if the device is not available.
    """
    state = read_file(path, device)
    try:
        with torch.no_grad():
            return _conditional_from(state, kernel, mean, trend, likelihood)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}. Save it again.") from error


def _conditional_from(
    state: State, kernel: Any, mean: Any, trend: Any, likelihood: Any
) -> Conditional:
    prior = prior_from_state(state["prior"], kernel, mean)
    checks = state["prior"]["checks"]
    later = state["frame"]
    mapped = isinstance(prior.covariance, Mapped)
    covariance = guarded_kernel(*unmapped(prior.covariance, checks))
    own_region = region_from(later["own_region"]) if "own_region" in later else None
    outer = prior.covariance if mapped else covariance
    frame = Frame(
        prior.mean, outer, state["origin"], checks.shape[1], own_region, later.get("outputs", 0)
    )
    frame = replace(
        frame,
        trend=trend_from(later["trend"], trend, checks) if "trend" in later else None,
        is_latent=later.get("is_latent", False),
        link=later.get("link") or (likelihood and _link_of(likelihood, state["origin"])),
        site_error=later.get("site_error", [None])[0],
        summands=tuple(later.get("summands", ())),
        data_means=later.get("data_means", [None])[0],
        columns=tuple(later.get("columns", ())) or None,
    )
    region, stored, tol = region_from(state["region"]), state["predictor"], state["tol"]
    if stored["type"] == "data":
        data = stored["x"], stored["y"], stored["noise"]
        workspace = Workspace(Problem(covariance, *data, frame.centred_trend()))
        posterior = Posterior.build(workspace, region, tol, state["base_tol"])
    else:
        base = predictor_from(stored, covariance, region)
        posterior = Posterior(base, region, tol, state["base_tol"], None)
    posterior = restored(posterior, state["pending"] and Observations(*state["pending"]))
    noise = task_values_from(later["task_noise"]) if "task_noise" in later else state["noise"]
    extra = ExtraNoise(*state["extra_noise"])
    return Conditional(posterior, frame, noise, state["seconds"], state["fixed_rank"], extra)


def _link_of(likelihood: Any, like: torch.Tensor) -> Any:
    if isinstance(likelihood, str) and likelihood not in BY_NAME:
        raise ValueError(f"likelihood is {likelihood!r}; pass the one that the model was given.")
    own = BY_NAME[likelihood](like) if isinstance(likelihood, str) else copy.deepcopy(likelihood)
    return outcomes_of(own.to(like), like, like).link
