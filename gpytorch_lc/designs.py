"""Where to measure next: greedy conditional selection on the posterior."""

from typing import Any

import torch
from torch import Tensor

from .conditioning.result.conditional import Conditional
from .inputs import as_count, like
from .numerics.runtime.memory import require_memory

# The covariance, and the work of finding it.
_BYTES_PER_ENTRY = 24


@torch.no_grad()
def design(
    post: Conditional, candidates: Any, k: int, *, targets: Any = None, noise: Any = None
) -> Tensor:
    """The k candidates whose measurement most lowers the summed variance of f at the targets.

    They are chosen one at a time, each given the earlier ones, and none twice. That takes one
    joint covariance of the candidates with themselves and with the targets.

    Args:
        post: From `condition`.
        candidates: (m, d) points.
        targets: (t, d) points. The default is the candidates.
        noise: A measurement's noise variance: one number, or one for each candidate. The default
            is the model's.

    Returns:
        (k,) indices into the candidates, in the order of choice.
    """
    if not isinstance(post, Conditional):
        raise TypeError(f"post is a {type(post).__name__}; pass the result of lc.condition(model).")
    post._require_whole("design")
    if post.batch_shape:
        raise ValueError("design takes one posterior; update with one batch member.")
    query, k = _points(post, candidates, "candidates", one_output=True), as_count(k, "k", 0)
    if k > len(query):
        raise ValueError(f"k is {k}, but there are only {len(query)} candidates; pass a smaller k.")
    if noise is None and (post._noise is None or post._frame.is_latent):
        raise ValueError(
            "noise is needed, since the model has no single noise variance; pass that of a "
            "measurement of f as noise=."
        )
    noise = post._observation_noise(True if noise is None else noise, query)
    noise = noise + post._extra.nugget
    rows = own = post._centred(query)
    if targets is not None:
        rows = torch.cat([own, post._centred(_points(post, targets, "targets"))])
    require_memory(
        _BYTES_PER_ENTRY * len(rows) * len(own),
        f"The covariance of {len(own):,} candidates with {len(rows):,} points",
        "Pass fewer candidates and targets, such as a coarser grid.",
        device=own.device,
    )
    joint = post._posterior.joint(rows, own)
    first = 0 if targets is None else len(own)
    return _greedy(joint, first, like(noise, joint), k, post._posterior.tol).to(query.device)


def _points(post: Conditional, x: Any, name: str, one_output: bool = False) -> Tensor:
    query = post._query(x)
    if query.ndim != 2 or not len(query):
        raise ValueError(f"{name} has shape {tuple(query.shape)}; pass points as (m, d).")
    if one_output and post._frame.is_for_all(x):
        raise ValueError(f"Add a last column to {name}, with the output that each would measure.")
    return query


def _greedy(joint: Tensor, first: int, noise: Tensor, count: int, tol: float) -> Tensor:
    """The rows of `joint` start with the candidates, and are the targets from `first` on."""
    joint, chosen = joint.clone(memory_format=torch.contiguous_format), list[int]()
    # What is left of a variance below its own error says nothing.
    least = (tol * joint.diagonal()).clamp_min(1e-300)
    for _ in range(count):
        variances = (joint.diagonal() + noise).maximum(least)
        gains = torch.linalg.vecdot(joint[first:], joint[first:], dim=0) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        root = joint[:, best] / variances[best].sqrt()
        joint.addr_(root, root[: joint.shape[1]], alpha=-1)
    return torch.tensor(chosen, dtype=torch.long, device=joint.device)
