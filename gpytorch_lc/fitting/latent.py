"""`fit` for a `LatentGP` or a `LaplaceGP`."""

from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..conditioning.latent import variances_at_data
from ..errors import ToleranceError
from ..models.latent import LatentModel
from ..models.links import expected_y
from ..models.snapshot import require_fittable
from ..numerics.priors.covariance import unmapped
from ..numerics.runtime.progress import progress
from ..numerics.runtime.randomness import Random
from .bound import BoundLikelihood
from .concerns import concerns, unconverged
from .laplace import LaplaceLikelihood
from .live_model import Problem
from .model_state import evaluating, leave_inference_mode, promoted
from .search import Search
from .stages import DENSE_LATENT, Approximation, climb, climb_latent
from .starts import own_variance
from .summands import is_amplitude

# For the Gaussian fit from which the search starts.
_ROUGH_NEIGHBORS = 48
# For a further start: a fit to so many rows, in at most so many steps.
_SAMPLE_ROWS, _SAMPLE_STEPS = 600, 25
# The signs of a failed Laplace fit, from `benchmarks.latent`: an expected total that is so many
# times off, or a prior variance of a probit or a logarithm above this.
_TOTAL_OFF, _LARGEST_VARIANCE = 1.08, 9.0
# For that total: the tolerance of the variances, and the rows at which they are found.
_VARIANCE_TOL, _CHECKED_ROWS = 0.1, 512
# Of a probit or a logarithm, for each term. Beyond it predictions hardly change, and solves slow.
_MOST_VARIANCE = 1e4


def approximation_of(model: Any, care: float = 1.0) -> Approximation:
    if model.is_variational:
        return partial(BoundLikelihood, outcomes=model.outcomes(), care=care)
    observed = model.observations()
    return partial(LaplaceLikelihood, observed=observed, latent=observed.start)


def fit_latent(model: LatentModel, neighbors: int | None, max_iterations: int) -> list[str]:
    """Returns the warnings."""
    leave_inference_mode(model)
    with torch.inference_mode(False), torch.enable_grad():
        regression = model.as_regression()
        require_fittable(regression)
        if not any(parameter.requires_grad for parameter in regression.parameters()):
            return []
        with evaluating(regression), promoted(regression), progress("Fitting") as bar:
            search = _search_on(model, regression, max_iterations, bar.update)
            guesses = [partial(_fit_rough_targets, model, search)]
            if (
                model.is_variational
                and _is_probit_or_log(model)
                and len(search.problem.x) > 2 * DENSE_LATENT
            ):
                guesses.append(partial(_fit_sample, model, search))
            minimum, last = climb_latent(search, approximation_of(model), neighbors, guesses)
            found = unconverged(minimum) + concerns(search, minimum.hessian)
            if not model.is_variational:
                return _doubts(model, search, last) + found
            model._marginals = last.sites.marginals
            return found


def _is_probit_or_log(model: LatentModel) -> bool:
    return model.outcomes().link in ("probit", "log")


def _search_on(model: LatentModel, regression: Any, *settings: Any) -> Search:
    search = Search(Problem(regression), *settings)
    if _is_probit_or_log(model):
        _limit_variances(search)
    return search


def _fit_rough_targets(model: LatentModel, search: Search) -> None:
    if search.problem.y.min() < search.problem.y.max():
        with evaluating(other := model.as_regression(noise=None)):
            climb(Search(Problem(other), search.max_iterations, search.tick), _ROUGH_NEIGHBORS)
        model.outcomes().adopt_noise(other.likelihood.noise.detach())


def _fit_sample(model: LatentModel, search: Search) -> None:
    """The way to a large variance takes many steps, which are cheap on a few rows."""
    x = search.problem.x
    part = model.with_rows(Random(device=x.device).permutation(len(x))[:_SAMPLE_ROWS])
    with evaluating(regression := part.as_regression()), suppress(ToleranceError):
        own = _search_on(part, regression, _SAMPLE_STEPS, search.tick)
        climb_latent(own, approximation_of(part), None, [search.restore])


@torch.no_grad()
def _limit_variances(search: Search) -> None:
    """For separable labels the objective rises with the variance, until the mode is lost."""
    for item in filter(is_amplitude, search.coordinates.items):
        if (own := own_variance(search.problem, item)) > 0:
            item.limit = (item.value * max(1.0, _MOST_VARIANCE / own)).maximum(item.lower)
            item.upper = item.upper.minimum(item.limit)


@torch.no_grad()
def _doubts(model: LatentModel, search: Search, last: LaplaceLikelihood) -> list[str]:
    """Where f is uncertain its posterior is skewed, and its mode is far from its mean."""
    outcomes, problem = model.outcomes(), search.problem
    covariance, x = unmapped(problem.prior().covariance.frozen(), problem.x)
    noise = last.observed.pseudo(last.latent, prior := covariance.diagonal(x))[1]
    rows, shares = _rows_by_weight(last.latent, noise.reciprocal())
    variance = variances_at_data(covariance, x, noise, _VARIANCE_TOL, rows=rows)[0]
    at_mode = outcomes.exposure * expected_y(outcomes.link, last.latent, 0 * prior)
    gains = outcomes.exposure[rows] * expected_y(outcomes.link, last.latent[rows], variance)
    expected = float(at_mode.sum() + ((gains - at_mode[rows]) / shares).sum())
    seen, what = float(outcomes.y.sum()), "a total"
    if outcomes.link == "probit" and seen > len(x) / 2:
        expected, seen, what = len(x) - expected, len(x) - seen, "a number of zeros"
    signs = []
    if not (seen + 1) / _TOTAL_OFF < expected + 1 < (seen + 1) * _TOTAL_OFF:
        signs.append(f"expects {what} of {expected:.3g} where the data have {seen:.3g}")
    if outcomes.link != "softplus" and (typical := float(prior.median())) > _LARGEST_VARIANCE:
        signs.append(f"has a prior variance of {typical:.3g}")
    return [
        f"The fitted LaplaceGP {' and '.join(signs)}. The Laplace approximation fails on rare "
        "labels, low counts and labels that a curve separates; use lc.LatentGP with the same "
        "arguments."
    ] * bool(signs)


def _rows_by_weight(latent: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A systematic sample along f, half even and half by weight, and each row's expected count."""
    if len(latent) <= 2 * _CHECKED_ROWS:
        return torch.arange(len(latent), device=latent.device), torch.ones_like(latent)
    counts, order = (
        _CHECKED_ROWS / 2 * (weights / weights.sum() + 1 / len(latent)),
        latent.argsort(),
    )
    rows = order[
        torch.searchsorted(counts[order].cumsum(0), torch.arange(_CHECKED_ROWS).to(counts) + 0.5)
    ]
    return rows, counts[rows]
