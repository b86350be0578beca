"""One model's search for its hyperparameters, over whichever likelihoods it is handed."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.prior import Prior
from .coordinates import Coordinates
from .likelihoods import Likelihood
from .live_model import Problem
from .optimize import Minimum, allowed_point, minimize
from .starts import starting_points

# A fitted noise is at least this share of the prior variance. Data without noise would otherwise
# drive it to where the kernel matrix cannot be factorised in float64.
NOISE_FLOOR = 1e-9
# A loss this much higher for each point is about five standard errors in the smallest sample.
_CLEARLY_WORSE = 0.1


class Search:
    """Holds the model at the best point so far, and the curvature there for the next likelihood.

    Args:
        problem: A model with float64 parameters.
        max_iterations: The most steps on any one likelihood.
        tick: Called after each evaluation.
    """

    def __init__(self, problem: Problem, max_iterations: int, tick: Callable[[], object]) -> None:
        self.problem, self.max_iterations, self.tick = problem, max_iterations, tick
        self.coordinates = Coordinates(problem.model, *problem.sample)
        self.hessian: np.ndarray | None = None
        self.failure: Exception | None = None
        self.noise = self.coordinates.find(problem.raw_noise)
        if self.noise is not None:
            # For targets that the mean explains, where the prior variance falls with the noise.
            y = problem.sample[1]
            least = 1e-24 * (float(y.square().mean()) or 1.0)
            self.noise.lower = self.noise.lower.clamp_min(least).minimum(self.noise.upper)
            # A floor added afterwards could carry the noise past its cap.
            self._noise_is_capped = bool(self.noise.upper.isfinite().any()) or any(
                support.depends_on([self.noise.raw]) and support.upper.isfinite().any()
                for support in self.coordinates.supports
            )
        self._given = [parameter.detach().clone() for parameter in self.coordinates.parameters]
        self._sample: Likelihood | None = None
        self._last: tuple[Likelihood, float] | None = None

    def terms(self) -> tuple[Prior, Tensor]:
        prior = self.problem.prior()
        return prior, self.problem.noise() + self._floor(prior)

    def _floor(self, prior: Prior) -> Tensor | float:
        if self.noise is None or self._noise_is_capped:
            return 0.0
        return NOISE_FLOOR * prior.covariance.diagonal(self.problem.sample[0][:256]).mean()

    def _evaluate(self, likelihood: Likelihood, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.coordinates.write(point)
        self.tick()
        try:
            loss = -likelihood(*self.terms()) - self.problem.log_prior()
            gradient = self.coordinates.gradient(point, loss)
            if loss.isfinite() and np.isfinite(gradient).all():
                return float(loss.detach()), gradient
        # A singular matrix, an overflowing lengthscale function, a value outside a prior's support.
        except (ToleranceError, ValueError) as error:
            self.failure = error.with_traceback(None)
        return math.inf, np.zeros_like(point)

    @torch.no_grad()
    def start(self, likelihood_at: Callable[[Prior], Likelihood]) -> None:
        """Move to the best of the user's values and a grid at the data's scales."""
        points = list(starting_points(self.problem, self.coordinates))
        bounds, limits = self.coordinates.bounds(), self.coordinates.limits()
        points = [allowed_point(point, bounds, limits) for point in points]
        self.coordinates.write(points[len(points) // 2])
        self._sample = likelihood = likelihood_at(self.problem.prior())
        distinct = {point.tobytes(): point for point in points}.values()
        self.coordinates.write(min(distinct, key=lambda p: self._evaluate(likelihood, p)[0]))

    def try_descent(self, likelihood: Likelihood, tolerance: float) -> Minimum | None:
        """Move to the likelihood's maximum. None if it cannot be evaluated where the model is."""
        start = self.coordinates.read()
        minimum = minimize(
            partial(self._evaluate, likelihood),
            start,
            self.coordinates.bounds(),
            tolerance=tolerance,
            max_iterations=self.max_iterations,
            hessian=self.hessian,
            limits=self.coordinates.limits(),
        )
        self._last = likelihood, tolerance
        self.coordinates.write(start if minimum is None else minimum.point)
        self.hessian = None if minimum is None else minimum.hessian
        return minimum

    def descend(self, likelihood: Likelihood, tolerance: float) -> Minimum:
        minimum = self.try_descent(likelihood, tolerance)
        if minimum is not None:
            return minimum
        raise self.failure or ToleranceError(
            "The likelihood or its gradient is not finite at any starting point. Check that the "
            "model's priors allow its present hyperparameters, and that its forward is finite."
        )

    def rescale_noise(self, unexplained: float) -> None:
        """Make the noise's coordinate linear where it is small beside this variance.

        A logarithm would creep towards zero noise, and could not see its way back from there.
        """
        if self.noise is not None and self.noise.positive:
            self.noise.offset, self.hessian = 0.1 * unexplained, None
            lowest = self.noise.lower.clamp_min(1e-9 * unexplained)
            self.noise.lower = lowest.minimum(self.noise.upper)

    def finish(self, minimum: Minimum) -> Minimum:
        """End at this minimum of the last likelihood, unless the model came with better values."""
        assert self._last is not None
        likelihood, tolerance = self._last
        if self._move_to_given_if_better(likelihood, minimum):
            self.hessian = None
            minimum = self.descend(likelihood, tolerance)
        if self.noise is not None:
            with torch.no_grad():
                self.noise.assign(self.noise.value + self._floor(self.problem.prior()))
        return minimum

    @torch.no_grad()
    def _move_to_given_if_better(self, likelihood: Likelihood, minimum: Minimum) -> bool:
        """The search ranks its starts on a sample, and climbs other likelihoods on its way."""
        assert self._sample is not None
        for parameter, value in zip(self.coordinates.parameters, self._given, strict=True):
            parameter.copy_(value)
        given = self.coordinates.read()
        losses = [self._evaluate(self._sample, point)[0] for point in (given, minimum.point)]
        hopeless = losses[0] - losses[1] > _CLEARLY_WORSE * len(self.problem.y)
        better = not hopeless and self._evaluate(likelihood, given)[0] < minimum.value
        self.coordinates.write(given if better else minimum.point)
        return better
