"""`summary`: a model's likelihood, its AIC, and its parameters with their intervals."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..columns import model_columns
from ..errors import ToleranceError
from ..models.latent import LatentModel
from ..models.prior import Prior
from ..models.snapshot import private_copy, require_fittable
from ..models.trend import trend_basis
from ..numerics.dense.cholesky import cholesky, solve_factored
from ..numerics.likelihoods.vecchia import EXACT_SIZE
from ..numerics.runtime.progress import progress
from .batch_layers import BatchLayers
from .concerns import concerns, path_of
from .estimates import Estimate, Summary
from .intervals import Z_95, UserUnits, covariance_from, intervals, observed_information
from .latent import approximation_of
from .live_model import Problem, require_exact
from .model_state import evaluating, leave_inference_mode, promoted
from .search import Search
from .several import is_several
from .stages import Approximation, Final, final_likelihoods

# Steps for the differences: forward ones, which serve up to so many points, central ones, and
# those for a latent f, whose sites are found only roughly.
_FORWARD_STEP, _FORWARD_POINTS, _CENTRAL_STEP, _LATENT_STEP = 1e-5, 10_000, 3e-4, 3e-2
# How many times more accurately than in a fit those sites are found.
_CARE = 50.0
# Past so many parameters, as in a network, none gets an interval.
_MOST_PARAMETERS = 200
# In log likelihood: a gain that shows the model not to be fitted, and the tolerance and the most
# steps from the restricted likelihood's optimum to the full one's.
_UNFITTED, _TOLERANCE, _STEPS = 2.0, 0.01, 30


def summary(model: Any) -> Summary:
    """The log likelihood, the AIC, and each trainable parameter with a 95% interval.

    The intervals come from the observed Fisher information, with that of any priors, and are
    symmetric in the logarithm of a positive value. A trend's are those at the fitted kernel and
    noise. The likelihood is that of `fit`: exact where that is, and otherwise sparse, with a note.
    The result prints as a table.

    Args:
        model: A fitted `ExactGP` with one likelihood, a `LatentGP` or a `LaplaceGP`. It is not
            changed.
    """
    if is_several(model):
        raise ValueError("model holds several models or outputs; summarise one model at a time.")
    approximate, names = None, model_columns(model)
    with torch.inference_mode(False), torch.enable_grad():
        if not (is_latent := isinstance(model, LatentModel)):
            require_exact(model)
        leave_inference_mode(model := private_copy(model))
        if is_latent:
            approximate, model = approximation_of(model, _CARE), model.as_regression()
        require_fittable(model)
        layers = BatchLayers(model)
        with evaluating(model), layers.held(), promoted(model), progress("Summary") as bar:
            problem = Problem(model, layers)
            problem.require_finite_prior()
            return _summary_of(
                Search(problem, _STEPS, bar.update, floored=False), approximate, names
            )


def _summary_of(search: Search, approximate: Approximation | None, names: Any) -> Summary:
    problem, coordinates = search.problem, search.coordinates
    final, units = (
        final_likelihoods(search, approximate),
        UserUnits(problem.model, coordinates, problem.raw_noises),
    )
    notes, parameters, labels, remaining = list(_on_methods(final)), {}, {}, math.inf
    value = final.whole(*search.terms())
    if 0 < search.size <= _MOST_PARAMETERS:
        point = coordinates.read()
        gradient = coordinates.gradient(point, -value - problem.log_prior())
        central = approximate is not None or len(problem.x) > _FORWARD_POINTS
        step = _LATENT_STEP if approximate else _CENTRAL_STEP if central else _FORWARD_STEP
        gradient_at = partial(_gradient_at, search, final)
        information = observed_information(gradient_at, point, coordinates, step, central)
        search.restore()
        covariance = covariance_from(information)[0]
        if (remaining := gradient @ covariance @ gradient / 2) > _UNFITTED:
            notes.append("The model is not at an optimum, as the intervals assume. Call lc.fit.")
        for item, values, unknown in intervals(coordinates, point, information):
            name, own = path_of(problem.model, item), units.converted(item, values)
            parameters[name] = _estimate(values if own is None else own)
            if names and len(columns := coordinates.columns(item)) == values.shape[1]:
                labels[name] = tuple(names[column] for column in columns)
            if own is None:
                notes.append(f"{name} is in the units of the model's transforms.")
            if bool(unknown.any()):
                every = np.array(labels.get(name, range(len(unknown))), dtype=str)
                where = f" for {', '.join(every[unknown.numpy()])}" * (len(unknown) > 1)
                notes.append(
                    f"The data do not determine {name}{where}: it is on a bound, or the "
                    "likelihood is flat there."
                )
        notes += concerns(search, np.linalg.pinv(covariance))
    elif search.size:
        notes.append(f"There are no intervals for so many parameters ({search.size:,}).")
    own_value, full, count = value.item(), value.item(), search.size
    if problem.trend is not None:
        parameters["trend"], count = _coefficients(search, final), count + problem.trend.shape[1]
        full = _full_likelihood(search, final, refit=remaining <= _UNFITTED)
        if names and trend_basis(problem.model).centre is not None:  # type: ignore[union-attr]
            labels["trend"] = ("constant", *names)
    shift = len(problem.x) * math.log(abs(units.scale))
    aic = 2 * count - 2 * (full - shift)
    return Summary(
        own_value - shift, problem.trend is not None, aic, parameters, tuple(notes), labels
    )


def _on_methods(final: Final) -> list[str]:
    notes = [final.whole.note] if hasattr(final.whole, "note") else []
    if final.neighbors:
        notes.append(
            f"The likelihood is a sparse approximation, with {final.neighbors} neighbours, so "
            "small differences between models mean little."
        )
    return notes


def _gradient_at(search: Search, final: Final, point: np.ndarray) -> np.ndarray:
    search.coordinates.write(point)
    search.tick()
    try:
        loss = -final.cheap(*search.terms()) - search.problem.log_prior()
    except (ToleranceError, ValueError):  # Past the edge of a prior's support, or of float64.
        return np.full_like(point, np.nan)
    return search.coordinates.gradient(point, loss)


def _estimate(values: Tensor) -> Estimate:
    return Estimate(*(values[:, 0].tolist() if values.shape[1] == 1 else values))


@dataclass(frozen=True, eq=False)
class _Profiled:
    """The full likelihood at a trend's best coefficients, from the restricted one."""

    restricted: Any

    @torch.no_grad()
    def regression(self, prior: Prior, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of the orthonormal columns, and the factor of their precision."""
        own = self.restricted
        products = own.gram(prior, noise, torch.column_stack([own.trend, own.y]))
        factor = cholesky(products[:-1, :-1])
        return solve_factored(factor, products[:-1, -1:])[:, 0], factor

    def __call__(self, prior: Prior, noise: Tensor) -> Tensor:
        own = self.restricted
        y = own.y - own.trend @ self.regression(prior, noise)[0]
        return replace(own, y=y, trend=None)(prior, noise)


@torch.no_grad()
def _coefficients(search: Search, final: Final) -> Estimate:
    problem, basis = search.problem, trend_basis(search.problem.model)
    assert basis is not None and problem.trend is not None and problem.targets is not None
    shift, factor = _Profiled(final.whole).regression(*search.terms())
    triangle = (problem.trend.T @ basis(problem.x)).triu()
    to_raw = torch.linalg.solve_triangular(triangle, basis.to_raw(shift), upper=True, left=False)
    mean = to_raw @ (problem.trend.T @ problem.targets + shift)
    reach = Z_95 * (to_raw * solve_factored(factor, to_raw.T).T).sum(1).sqrt()
    return _estimate(torch.stack([mean, mean - reach, mean + reach]))


def _full_likelihood(search: Search, final: Final, refit: bool) -> float:
    """For few points its optimum may be some way from the restricted one's."""
    profiled = _Profiled(final.whole)
    if refit and len(search.problem.x) <= EXACT_SIZE:
        search.try_descent(profiled, _TOLERANCE)
    with torch.no_grad():
        return profiled(*search.terms()).item()
