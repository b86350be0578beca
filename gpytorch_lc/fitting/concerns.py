"""What a user should know about where a fit has ended."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import kernels

from .coordinates import Hyperparameter
from .optimize import Minimum
from .search import Search
from .starts import is_lengthscale, own_variance, prior_variance
from .summands import is_amplitude, summands

# A value within this share of a bound is on it.
_ON_BOUND = 1e-3
# A noise or a term below this share of the variance of y stands for none, which is an estimate.
NEGLIGIBLE = 1e-3
# In extents of the data: lengthscales that are on a ridge, and that are if the sd of their
# logarithm is over the third number. Smooth data give a Matérn kernel a proper optimum with sd 1.
_ENDLESS, _LONG, _VAGUE = 30.0, 2.0, 2.0
# Beyond it, a rational quadratic kernel is an RBF kernel to any data.
_LARGEST_ALPHA = 1e3
# Copied rows bias the noise from this share of the rows, and so many times what chance would give.
_MANY_COPIES, _BEYOND_CHANCE = 0.02, 3.0
# The share of the variance of y below which copies may have pulled the noise to zero.
_COLLAPSED, _NAMED_ROWS = 1e-6, 5


def path_of(model: Any, item: Hyperparameter) -> str:
    """As in "covar_module.base_kernel.lengthscale"."""
    name = next(name for name, raw in model.named_parameters() if raw is item.raw)
    owner, dot, own = name.rpartition(".")
    return owner.replace("latent_likelihood", "likelihood") + dot + own.removeprefix("raw_")


def unconverged(minimum: Minimum | None) -> list[str]:
    if minimum is None or minimum.converged:
        return []
    return [
        f"fit has not converged: the log likelihood may rise by {minimum.remaining:.2g} "
        "or more. The model holds the best values found. Call fit again, raise max_iterations, "
        "or, if the noise is fixed near zero, raise it."
    ]


@torch.no_grad()
def concerns(search: Search, hessian: np.ndarray | None) -> list[str]:
    """A sentence on each value that is on a bound or a ridge, and on rows that are copies."""
    variance = float(search.problem.y.var(correction=0))
    if not variance > 0:
        return []
    idle = _idle(search, variance)
    live = [item for item in search.coordinates.items if item not in idle]
    found = [*_on_bounds(search, live, variance), *_on_ridges(search, live, hessian)]
    return [*found, *_copies(search, variance)]


def _idle(search: Search, variance: float) -> list[Hyperparameter]:
    """Those of the terms that have no variance to speak of."""
    problem, idle = search.problem, []
    least = NEGLIGIBLE * min(variance, float(problem.noise().median()))
    if prior_variance(problem) < least:
        return [
            item for item in search.coordinates.items if isinstance(item.module, kernels.Kernel)
        ]
    for term in summands(problem.model, search.coordinates):
        if (item := term.amplitude) is not None:
            idle += term.items * (
                0 < own_variance(problem, item) < least or item.value.max() < 1e-90
            )
    return idle


def _on_bounds(search: Search, items: list[Hyperparameter], variance: float) -> Iterator[str]:
    for item in items:
        value, is_noise = item.value, any(item.raw is raw for raw in search.problem.raw_noises)
        for side, bound in (("lower", item.lower), ("upper", item.upper)):
            on = ((value - bound).abs() <= _ON_BOUND * bound.abs()) & bound.isfinite()
            if side == "lower":
                is_variance = (
                    is_noise or is_amplitude(item) or item.name in ("raw_var", "raw_noise")
                )
                on &= item.name != "raw_deg_free"  # Gross outliers take it there, as they should.
                on &= bound.abs() > (NEGLIGIBLE * variance if is_variance else 1e-90)
            if not bool(on.any()):
                continue
            remedy = "Widen its constraint or its prior, unless the bound is meant."
            if is_noise:
                remedy = "Rescale y, or give the likelihood another noise_constraint."
            elif item.limit is not None and side == "upper" and bool((bound == item.limit).all()):
                remedy = "The labels are separable, or counts zero in places. A LatentGP copes."
            elif item.name == "raw_nu" and side == "upper":
                remedy = "The data are as smooth as an RBF kernel, which is quicker."
            yield (
                f"{path_of(search.problem.model, item)} has ended on its {side} bound of "
                f"{float(bound[on][0]):.3g}, so the data do not determine it. {remedy}"
            )


def _on_ridges(
    search: Search, items: list[Hyperparameter], hessian: np.ndarray | None
) -> Iterator[str]:
    """One long lengthscale among several only leaves its column out, and is no concern."""
    coordinates, model, is_mapped = search.coordinates, search.problem.model, search.is_mapped
    errors = np.zeros(search.size) if hessian is None else np.linalg.pinv(hessian).diagonal()
    ends = np.cumsum([item.raw.numel() for item in coordinates.items])
    for item, own in zip(coordinates.items, np.split(errors, ends[:-1]), strict=True):
        if item not in items or item.module.__dict__.get("_priors"):
            continue
        value = item.value.flatten()
        if item.name == "raw_alpha" and value.max() > _LARGEST_ALPHA:
            yield (
                f"{path_of(model, item)} has run along a ridge to {float(value.max()):.3g}, so "
                "the data do not determine it. An RBF kernel is the same, and quicker."
            )
        extent = math.sqrt(12) * coordinates.spread[coordinates.columns(item)]
        if not is_lengthscale(item) or len(value) not in (1, len(extent)) or is_mapped:
            continue
        value = value if item.name == "raw_lengthscale" else (-value).exp()
        ratios = (value / extent)[extent.isfinite()]
        least = float(ratios.min()) if len(ratios) else 0.0
        if least > _ENDLESS or (least > _LONG and own.min() > _VAGUE**2):
            yield (
                f"{path_of(model, item)} has run along a ridge to {float(value.min()):.3g}, which "
                f"is {least:.3g} times the data's extent. The data determine neither it nor the "
                "kernel's variance, though predictions among them hardly depend on that. Give it "
                "a prior or a bound, or add a trend."
            )


def _copies(search: Search, variance: float) -> Iterator[str]:
    """Rounded values also repeat by chance, about as often as they fall within a step."""
    problem = search.problem
    if search.noise is None or problem.targets is None:
        return
    rows = torch.column_stack([problem.x, problem.targets]).cpu().numpy()
    keys = rows[:, :-1] @ np.sqrt(np.arange(2.0, rows.shape[1] + 1))
    _, site, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    if not len(repeated := np.flatnonzero(sizes[site] > 1)):
        return
    _, first, kind = np.unique(rows[repeated], axis=0, return_index=True, return_inverse=True)
    originals = repeated[first[kind.ravel()]]
    copies, originals = repeated[originals != repeated], originals[originals != repeated]
    values, counts = np.unique(rows[:, -1], return_counts=True)
    noise, step = float(problem.noise().median()), np.diff(values).min(initial=math.inf)
    chance = float((counts * (counts - 1.0)).sum()) / len(rows) ** 2
    collapsed = noise < _COLLAPSED * variance
    chance = chance if collapsed else max(chance, step / math.sqrt(4 * math.pi * noise))
    expected = chance * float((sizes * (sizes - 1.0)).sum()) / 2
    if len(copies) > _BEYOND_CHANCE * expected and (
        collapsed or len(copies) >= _MANY_COPIES * len(rows)
    ):
        named = (", ".join(map(str, part[:_NAMED_ROWS])) for part in (copies, originals))
        more = ", ..." * (len(copies) > _NAMED_ROWS)
        yield (
            f"{len(copies)} rows are exact copies of earlier ones, in both x and y: rows "
            f"{next(named)}{more} repeat rows {next(named)}{more}. They count as readings that "
            f"agree perfectly, which has pulled the noise variance down to {noise:.2g}. Drop the "
            "duplicates, or pass a known noise."
        )
