"""One model's search for its hyperparameters, over whichever likelihoods it is handed.

Steps take their curvature from Fisher scoring where the compiled loop gives the information. Up to
40 other parameters take differences of gradients on a sample, and then BFGS. More, as in a neural
lengthscale, take L-BFGS-B on all of the data.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import minimum_filter
from torch import Tensor

from ..errors import ToleranceError
from ..models.prior import Prior
from ..numerics.priors.covariance import General
from ..numerics.priors.factor import Dot
from ..numerics.priors.factors import task_numbers
from ..numerics.priors.metric import task_factor
from .coordinates import Coordinates
from .likelihoods import Informed, Likelihood
from .live_model import Problem
from .optimize import NEWTON_SIZE, Evaluation, Minimum, allowed_point, minimize
from .starts import Starts
from .summands import summands

# A fitted noise is at least this share of the prior variance. Data without noise would otherwise
# drive it to where the kernel matrix cannot be factorised in float64.
NOISE_FLOOR = 1e-9
# A linear or constant term counts for this share of its variance there: it can dwarf the data's.
_FINITE_RANK_SHARE = 1e-5
# The most optima that a search follows beside its best.
_MOST_RIVALS = 3
# A loss this much higher for each point is about five standard errors in the smallest sample.
_CLEARLY_WORSE = 0.1
_SAME = 1e-11  # What writing a point to the model and reading it back may change.
_SHIFT = 1e-5  # For differences of gradients, in coordinates of order one.


class _Rival(NamedTuple):
    """Raw parameters that may lead to a better optimum, and how far they were behind."""

    values: list[Tensor]
    hessian: np.ndarray | None = None
    behind: float = 0.0


class Search:
    """Holds the model at the best point so far, and the curvature there for the next likelihood.

    Each descent also starts from the rivals, and ends at the best of them all.

    Args:
        problem: A model with float64 parameters.
        max_iterations: The most steps on any one likelihood.
        tick: Called after each evaluation.
        floored: Whether `NOISE_FLOOR` is added to the noise.
    """

    def __init__(
        self,
        problem: Problem,
        max_iterations: int,
        tick: Callable[[], object],
        floored: bool = True,
    ) -> None:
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
            capped = bool(self.noise.upper.isfinite().any()) or any(
                support.depends_on([self.noise.raw]) and support.upper.isfinite().any()
                for support in self.coordinates.supports
            )
        self._is_floored = floored and self.noise is not None and not capped
        self._given, self._rivals = self.coordinates.values(), list[_Rival]()
        self._starts: Starts | None = None
        self._sample: tuple[Likelihood, int] | None = None
        self._last: tuple[Likelihood, float] | None = None
        self._known: tuple[Likelihood, np.ndarray, Evaluation] | None = None

    @property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.coordinates.parameters)

    @property
    def has_few_parameters(self) -> bool:
        return self.size <= NEWTON_SIZE

    @property
    def is_mapped(self) -> bool:
        """Whether the kernel's lengthscales may be in other units than x."""
        return any(isinstance(term, General) for term in self.problem.prior().covariance.terms)

    @property
    def is_sum(self) -> bool:
        return bool(summands(self.problem.model, self.coordinates))

    def terms(self) -> tuple[Prior, Tensor]:
        prior = self.problem.prior()
        noise = self.problem.noise()
        if not self._is_floored:
            return prior, noise
        floor, tasks = NOISE_FLOOR * self._variances(prior), task_factor(prior.covariance)
        if tasks is not None and floor.ndim:
            floor = floor[task_numbers(self.problem.x, tasks.column, len(floor))]
        return prior, noise + floor

    def _variances(self, prior: Prior) -> Tensor:
        """The typical prior variance, for each task if each has a noise of its own."""
        x, tasks = self.problem.sample[0][:256], task_factor(prior.covariance)
        if tasks and self.noise and self.noise.raw.numel() == len(tasks.root) > 1:
            x = x.repeat(len(tasks.root), 1, 1)
            x[..., tasks.column] = torch.arange(len(x)).to(x)[:, None]
        total = x.new_zeros(())
        for term in prior.covariance.terms:
            is_finite = term.factors and all(isinstance(factor, Dot) for factor in term.factors)
            total = total + (_FINITE_RANK_SHARE if is_finite else 1) * term.diagonal(x).mean(-1)
        return total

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
                held = getattr(likelihood, "held", None)
                nearby = held and partial(self._evaluate, held())
                information = information if usable else None
                return Evaluation(float(loss.detach()), gradient, information, nearby)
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
        if wanted and isinstance(likelihood, Informed) and likelihood.has_information(prior):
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
        self._starts = starts = Starts(self.problem, self.coordinates)
        grids = starts.grids()
        self.coordinates.write(self._allowed(grids[0][len(grids[0]) // 2, 1]))
        likelihood = likelihood_at(self.problem.prior())
        self._sample = likelihood, count or len(self.problem.y)
        optima = self._local_optima(likelihood, grids)
        given = self._allowed(starts.given)
        optima.append((self._evaluate(likelihood, given)[0], given))
        is_best = optima[-1][0] < optima[0][0]
        optima = [optima.pop(), *optima] if is_best else optima[:-1]
        self._rivals = []
        for _, point in optima[1 : 1 + _MOST_RIVALS * self.has_few_parameters]:
            self.coordinates.write(point)
            self._keep()
        self.coordinates.write(optima[0][1])
        return is_best

    def _allowed(self, point: np.ndarray) -> np.ndarray:
        return allowed_point(point, self.coordinates.bounds(), self.coordinates.limits())

    def _losses(self, likelihood: Likelihood, points: list[np.ndarray]) -> list[float]:
        distinct = {point.tobytes(): point for point in points}
        found = {key: self._evaluate(likelihood, point)[0] for key, point in distinct.items()}
        return [found[point.tobytes()] for point in points]

    @torch.no_grad()
    def _local_optima(
        self, likelihood: Likelihood, grids: list[np.ndarray]
    ) -> list[tuple[float, np.ndarray]]:
        """The grids' points that beat their neighbours, with their losses, from the best."""
        found: dict[float, np.ndarray] = {}
        for grid in grids:
            points = [self._allowed(point) for point in grid.reshape(-1, grid.shape[-1])]
            losses = np.reshape(self._losses(likelihood, points), grid.shape[:2])
            # The first row is no neighbour of the second, and counts only if it is the best.
            lowest = np.vstack(
                [np.full_like(losses[:1], losses.min()), minimum_filter(losses[1:], 3)]
            )
            found |= {losses.flat[at]: points[at] for at in np.flatnonzero(losses <= lowest)}
        return sorted(found.items(), key=lambda pair: pair[0])

    @torch.no_grad()
    def choose(self, likelihood: Likelihood, points: list[np.ndarray]) -> None:
        """Move to the best of the points."""
        points = [self._allowed(point) for point in points]
        self.coordinates.write(points[int(np.argmin(self._losses(likelihood, points)))])

    def _keep(self, hessian: np.ndarray | None = None) -> None:
        self._rivals.append(_Rival(self.coordinates.values(), hessian))

    def explore_sum(self, likelihood: Likelihood, tolerance: float) -> None:
        """Add rivals: each term's own optimum, that with the others added, and the other order."""
        starts, leader = self._starts, self.coordinates.values()
        if starts is None or not starts.terms or not self.has_few_parameters:
            return
        for term in starts.terms:
            self._move_to_best(likelihood, partial(starts.grids, [term]))
            self.hessian = None
            self._minimize(likelihood, tolerance, self.max_iterations)
            self._keep(self.hessian)
            for other in (other for other in starts.terms if other is not term):
                with torch.no_grad():
                    self.choose(likelihood, starts.adding(other))
            self._keep()
        self._move_to_best(likelihood, partial(starts.grids, starts.terms[::-1]))
        self._keep()
        self.coordinates.restore(leader)
        self.hessian = None

    @torch.no_grad()
    def _move_to_best(self, likelihood: Likelihood, grids: Callable[[], list[np.ndarray]]) -> None:
        self.coordinates.write(self._local_optima(likelihood, grids())[0][1])

    def drop_rivals(self, margin: float = -math.inf) -> None:
        """Keep those that ended the last descent within this margin of the best."""
        self._rivals = [rival for rival in self._rivals if rival.behind <= margin]

    def outlook(self, likelihood: Likelihood) -> Minimum | None:
        """The loss where the model is, and what is `remaining`. A descent reuses the evaluation."""
        bounds, limits = self.coordinates.bounds(), self.coordinates.limits()
        point = allowed_point(self.coordinates.read(), bounds, limits)
        self._known = likelihood, point, self._evaluate(likelihood, point)
        return self._minimize(likelihood, 0.0, 0)

    def try_descent(self, likelihood: Likelihood, tolerance: float) -> Minimum | None:
        """Move to the likelihood's maximum. None if it cannot be evaluated where the model is."""
        self._last, ends = (likelihood, tolerance), []
        for start in [_Rival(self.coordinates.values(), self.hessian), *self._rivals]:
            self.coordinates.restore(start.values)
            self.hessian = start.hessian
            minimum, self._known = self._minimize(likelihood, tolerance, self.max_iterations), None
            ends.append((minimum, self.coordinates.values()))
        reached = sorted(((m, v) for m, v in ends if m is not None), key=lambda end: end[0].value)
        (best, values), self._rivals = (reached or ends)[0], []
        for (earlier, _), (minimum, own) in pairwise(reached):
            # Equal values mean the same optimum.
            if minimum.value > earlier.value + tolerance and len(self._rivals) < _MOST_RIVALS:
                behind = minimum.value - reached[0][0].value
                self._rivals.append(_Rival(own, minimum.hessian, behind))
        self.coordinates.restore(values)
        self.hessian = None if best is None else best.hessian
        return best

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

    def restore(self) -> None:
        """Move back to the values that the model came with."""
        self.coordinates.restore(self._given)

    def rescale_noise(self, unexplained: float) -> None:
        """Make the noise's coordinate linear where it is small beside this variance.

        A logarithm would creep towards zero noise, and could not see its way back from there.
        """
        if self.noise is not None and self.noise.positive:
            with torch.no_grad():
                sizes = self._variances(self.problem.prior()).clamp_min(1e-300)
            own = unexplained * sizes / sizes.max()
            self.noise.offset, self.hessian, self._known = 0.1 * own, None, None
            self._rivals = [rival._replace(hessian=None) for rival in self._rivals]
            lowest = self.noise.lower.clamp_min(1e-9 * own)
            self.noise.lower = lowest.minimum(self.noise.upper)

    def finish(self, minimum: Minimum) -> Minimum:
        """End at this minimum of the last likelihood, unless the model came with better values."""
        assert self._last is not None
        (likelihood, tolerance), self._rivals = self._last, []
        if self._move_to_given_if_better(likelihood, minimum):
            self.hessian = None
            minimum = self.descend(likelihood, tolerance)
        if self.noise is not None and self._is_floored:
            with torch.no_grad():
                floor = NOISE_FLOOR * self._variances(self.problem.prior())
                self.noise.assign(self.noise.value + floor)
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
