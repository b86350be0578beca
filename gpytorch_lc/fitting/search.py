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
from .laplace import LaplaceLikelihood
from .likelihoods import BlockLikelihood, Likelihood
from .live_model import Problem
from .optimize import NEWTON_SIZE, Evaluation, Minimum, allowed_point, minimize
from .starts import starting_points

# A fitted noise is at least this share of the prior variance. Data without noise would otherwise
# drive it to where the kernel matrix cannot be factorised in float64.
NOISE_FLOOR = 1e-9
# A loss this much higher for each point is about five standard errors in the smallest sample.
_CLEARLY_WORSE = 0.1
_SAME = 1e-11  # What writing a point to the model and reading it back may change.
_SHIFT = 1e-5  # For differences of gradients, in coordinates of order one.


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
        self.noise = self.coordinates.find(next(iter(problem.raw_noises), None))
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
        self._sample: tuple[Likelihood, int] | None = None
        self._last: tuple[Likelihood, float] | None = None
        self._known: tuple[Likelihood, np.ndarray, Evaluation] | None = None

    @property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.coordinates.parameters)

    @property
    def has_few_parameters(self) -> bool:
        return self.size <= NEWTON_SIZE

    def terms(self) -> tuple[Prior, Tensor]:
        prior = self.problem.prior()
        return prior, self.problem.noise() + self._floor(prior)

    def _floor(self, prior: Prior) -> Tensor | float:
        if self.noise is None or self._noise_is_capped:
            return 0.0
        return NOISE_FLOOR * prior.covariance.diagonal(self.problem.sample[0][:256]).mean()

    def _evaluate(self, likelihood: Likelihood, point: np.ndarray) -> Evaluation:
        self.coordinates.write(point)
        known = self._known
        if known and known[0] is likelihood and np.allclose(known[1], point, 0, _SAME):
            return known[2]
        self.tick()
        try:
            value, information = self._log_likelihood(likelihood, point)
            loss = -value - self.problem.log_prior()
            gradient = self.coordinates.gradient(point, loss)
            if loss.isfinite() and np.isfinite(gradient).all():
                if information is not None:
                    information += np.diag(self._prior_curvature(point))
                usable = information is not None and np.isfinite(information).all()
                return Evaluation(float(loss.detach()), gradient, information if usable else None)
        # A singular matrix, an overflowing lengthscale function, a value outside a prior's support.
        except (ToleranceError, ValueError) as error:
            self.failure = error.with_traceback(None)
        return Evaluation(math.inf, np.zeros_like(point))

    def _log_likelihood(
        self, likelihood: Likelihood, point: np.ndarray
    ) -> tuple[Tensor, np.ndarray | None]:
        """With the information in the coordinates, if the likelihood has it and steps need it."""
        prior, noise = self.terms()
        one_noise = self.noise is None or self.noise.raw.numel() == 1
        wanted = torch.is_grad_enabled() and len(point) <= NEWTON_SIZE and one_noise
        if (
            wanted
            and isinstance(likelihood, BlockLikelihood | LaplaceLikelihood)
            and likelihood.has_information(prior)
        ):
            parameters = self.coordinates.parameters
            value, quantities, information = likelihood.with_information(prior, noise, parameters)
            jacobian = self.coordinates.jacobian(point, quantities)
            return value, jacobian.T @ information @ jacobian
        return likelihood(prior, noise), None

    def _prior_curvature(self, point: np.ndarray) -> np.ndarray:
        """Exact for priors on one parameter each, which one shift of them all then shows."""
        if next(self.problem.model.named_priors(), None) is None:
            return np.zeros_like(point)
        bounds, slopes = self.coordinates.bounds(), []
        shift = np.where(bounds.ub - point > point - bounds.lb, _SHIFT, -_SHIFT)
        for at in (point + shift, point):
            self.coordinates.write(at)
            try:
                slopes.append(self.coordinates.gradient(at, self.problem.log_prior()))
            except ValueError:  # Past the edge of a support, within which it is mostly flat.
                return np.zeros_like(point)
        return np.nan_to_num((slopes[1] - slopes[0]) / shift).clip(0)

    @torch.no_grad()
    def start(self, likelihood_at: Callable[[Prior], Likelihood], count: int | None = None) -> bool:
        """Move to the best of the user's values and a grid at the data's scales.

        Args:
            count: The number of observations that the likelihood stands for, if not all.

        Returns:
            Whether the user's values are the best.
        """
        points = list(starting_points(self.problem, self.coordinates))
        bounds, limits = self.coordinates.bounds(), self.coordinates.limits()
        points = [allowed_point(point, bounds, limits) for point in points]
        self.coordinates.write(points[len(points) // 2])
        likelihood = likelihood_at(self.problem.prior())
        self._sample = likelihood, count or len(self.problem.y)
        distinct = {point.tobytes(): point for point in points}.values()
        return np.array_equal(self.choose(likelihood, list(distinct)), points[-1])

    @torch.no_grad()
    def choose(self, likelihood: Likelihood, points: list[np.ndarray]) -> np.ndarray:
        """Move to the best of the points, and return it."""
        best = min(points, key=lambda point: self._evaluate(likelihood, point)[0])
        self.coordinates.write(best)
        return best

    def outlook(self, likelihood: Likelihood) -> Minimum | None:
        """The loss where the model is, and what is `remaining`. A descent reuses the evaluation."""
        bounds, limits = self.coordinates.bounds(), self.coordinates.limits()
        point = allowed_point(self.coordinates.read(), bounds, limits)
        self._known = likelihood, point, self._evaluate(likelihood, point)
        return self._minimize(likelihood, 0.0, 0)

    def try_descent(self, likelihood: Likelihood, tolerance: float) -> Minimum | None:
        """Move to the likelihood's maximum. None if it cannot be evaluated where the model is."""
        self._last = likelihood, tolerance
        minimum, self._known = self._minimize(likelihood, tolerance, self.max_iterations), None
        return minimum

    def _minimize(self, likelihood: Likelihood, tolerance: float, steps: int) -> Minimum | None:
        start = self.coordinates.read()
        minimum = minimize(
            partial(self._evaluate, likelihood),
            start,
            self.coordinates.bounds(),
            tolerance=tolerance,
            max_iterations=steps,
            hessian=self.hessian,
            limits=self.coordinates.limits(),
            plateaus=self.coordinates.plateaus(),
        )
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

    @torch.no_grad()
    def restore(self) -> None:
        """Move back to the values that the model came with."""
        for parameter, value in zip(self.coordinates.parameters, self._given, strict=True):
            parameter.copy_(value)

    def rescale_noise(self, unexplained: float) -> None:
        """Make the noise's coordinate linear where it is small beside this variance.

        A logarithm would creep towards zero noise, and could not see its way back from there.
        """
        if self.noise is not None and self.noise.positive:
            self.noise.offset, self.hessian, self._known = 0.1 * unexplained, None, None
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
        if self._sample is None:  # There was no search for a start.
            return False
        self.restore()
        given = self.coordinates.read()
        sample, count = self._sample
        losses = [self._evaluate(sample, point)[0] for point in (given, minimum.point)]
        hopeless = losses[0] - losses[1] > _CLEARLY_WORSE * count
        better = not hopeless and self._evaluate(likelihood, given)[0] < minimum.value
        self.coordinates.write(given if better else minimum.point)
        return better
