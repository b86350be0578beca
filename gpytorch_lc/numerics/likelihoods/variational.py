"""The Gaussian that is nearest to a posterior, in the sense of the variational bound.

It is a regression on pseudo-observations, or sites (Opper and Archambeau, 2009). With m and v a
point's marginal moments and E its expected log density, its site has the precision −2 ∂E/∂v, and
the value m + noise · ∂E/∂m. For fixed v, that makes m the mode under the log density E. So the
search alternates Newton's method for m with new variances, which Anderson's method extrapolates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance
from ..runtime.progress import progress
from .laplace import LEAST_CURVATURE, Mode, find_mode

# A site whose precision would be negative gets this times its squared slope. It then pulls on the
# mean as it should and tells next to nothing else, yet its value is only 100 of its own sds away.
_LEAST_PRECISION = 1e-4
# The first variances, where f is a logarithm or a probit.
_FIRST_VARIANCE = 0.3
# The relative change in the variances by which their effect is measured, and the distance in the
# sds after which it is measured again.
_PROBE, _MEASURED_AGAIN = 1e-4, 0.05
# The most that the sites are taken to lag, as a multiple of the last change in the sds. Under a
# log-concave likelihood that change overshoots, and so the multiple is one.
_MOST_LAG = 3.0
# The share of the accuracy for errors in the variances, and how many times those a change must be
# for its effect to be seen.
_MISSED_SHARE, _CLEAR = 0.7, 2.0
# The logarithm of the most leverage that a step in the variances may give a site at once.
_WALL = 5.0
# Of the accuracy, for products with K. Their errors reach the mean times its ratio to the sd.
_PRODUCT_SHARE = 1e-6
# How far the sds of a fit are taken to be from the fixed point.
_GUESSED = 0.03
# In sds. A larger error is not measured well.
_FAR = 3.0
_LOOSEST, _MOST_ROUNDS = 0.1, 200
# Of Anderson's method: the steps that it recalls, and the longest, in the log variances.
_MEMORY, _LONGEST_STEP = 6, 2.0

# Gives the variances at the data for a noise and a tolerance on the sds, and the error reached.
# If it gets a guess at them too, it may only estimate that.
Variances = Callable[[Tensor, float, Tensor | None], tuple[Tensor, float]]


class Expectations(Protocol):
    """The observations' side of the bound.

    Attributes:
        is_log_concave: If so, no site has a negative precision.
        drift: How far m moves for a unit of v, if the expected slope is to stay.
    """

    is_log_concave: bool
    drift: float

    def expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        """(n,) expected log densities, with first derivatives."""

    def start(self) -> Tensor:
        """A first guess at f."""


@dataclass(eq=False)
class Averaged:
    """The expected log densities as functions of m."""

    observations: Expectations
    variance: Tensor
    _last: tuple[Tensor, ...] = field(default=(), init=False)

    def terms(self, latent: Tensor) -> tuple[Tensor, ...]:
        """E, and its derivatives in m and in v."""
        if not self._last or self._last[0] is not latent:
            with torch.inference_mode(False), torch.enable_grad():
                moments = [part.clone().requires_grad_() for part in (latent, self.variance)]
                values = self.observations.expected(*moments)
                slopes = torch.autograd.grad(values.sum(), moments)
            self._last = latent, values.detach(), *slopes
        return self._last[1:]

    def log_density(self, latent: Tensor) -> Tensor:
        return self.terms(latent)[0]

    def pseudo(self, latent: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        _, slope, bend = self.terms(latent)
        least = LEAST_CURVATURE / prior.clamp_min(1e-200)
        if not self.observations.is_log_concave:
            least = least.maximum(_LEAST_PRECISION * slope.square())
        noise = (-2 * bend).maximum(least).reciprocal()
        return latent + slope * noise, noise


class Marginals(NamedTuple):
    mean: Tensor
    variance: Tensor


class Fixed(NamedTuple):
    """The sites, and an estimate of how far their posterior is from the fixed point's, in sds."""

    targets: Tensor
    noise: Tensor
    marginals: Marginals
    expected: Tensor
    error: float


@torch.no_grad()
def find_sites(
    observations: Expectations,
    covariance: Covariance,
    x: Tensor,
    mean: Tensor,
    variances: Variances,
    accuracy: float,
    guess: Marginals | None = None,
    share: float = 0.0,
) -> Fixed:
    """Sites within `accuracy` sds of their fixed point.

    Args:
        guess: The marginals under a similar prior.
        share: Of the error after the first round, at which to stop even so. With one, no round's
            variances need be checked.
    """
    prior, distance = covariance.diagonal(x).clamp_min(1e-200), 0.0 if share else _GUESSED
    if guess is None:
        # Wide variances smooth a density with several modes, which are then approached slowly.
        first = prior.clamp_max(_FIRST_VARIANCE if observations.is_log_concave else math.inf)
        guess, distance = Marginals(observations.start(), first), math.inf
    product_tol = max(_PRODUCT_SHARE * accuracy, 1e-13)

    def moved(old: Marginals, new: Tensor, earlier: Mode | None) -> tuple[Averaged, Mode]:
        averaged = Averaged(observations, new := new.minimum(prior))
        start = old.mean + observations.drift * (new - old.variance)
        step = torch.full_like(new, accuracy / 4)
        if observations.is_log_concave:  # A step leaves about half of its square, in f's units.
            step = (step / new.sqrt()).sqrt().clamp(step, 100 * step)
        given = averaged, covariance, x, mean, start, step * new.sqrt()
        return averaged, find_mode(*given, product_tol=product_tol, earlier=earlier)

    (averaged, mode), mixer = moved(guess, guess.variance, None), _Anderson()
    gauge = _Gauge(distance, 1.0 if observations.is_log_concave else _MOST_LAG)
    is_rough = share > 0
    with progress("Finding the sites") as bar:
        for _ in range(_MOST_ROUNDS):
            gauge.probe(averaged, mode, prior)
            noise = averaged.pseudo(mode.latent, prior)[1]
            tol, may_be_last = gauge.tolerance(accuracy)
            is_checked = may_be_last and not is_rough
            found, missed = variances(noise, tol, None if is_checked else averaged.variance)
            error = gauge.error_after(averaged.variance, found, missed)
            accuracy, share = max(accuracy, share * min(error, _FAR)), 0.0
            old = Marginals(mode.latent, averaged.variance)
            # Under a log link a site's precision grows as exp(v / 2), until m has followed.
            room = (_WALL - (old.variance / noise).log().clamp_max(0)) / abs(observations.drift)
            longest = (room / old.variance).log1p().clamp_max(_LONGEST_STEP)
            step = mixer.step((found / old.variance).log(), gauge.gain, longest)
            averaged, mode = moved(old, old.variance * step.exp(), mode)
            if error <= accuracy and (is_checked or is_rough) and bool((step < longest).all()):
                marginals = Marginals(mode.latent, averaged.variance)
                sites = averaged.pseudo(mode.latent, prior)
                return Fixed(*sites, marginals, averaged.log_density(mode.latent), error)
            bar.update()
    raise ToleranceError(
        f"The variational posterior is still {error:.2g} sd from its fixed point after "
        f"{_MOST_ROUNDS} rounds. Pass a larger tol, or lower the kernel's variance."
    )


class _Gauge:
    """How far a search is from the fixed point. Changes in sds are shares of themselves.

    Attributes:
        distance: The last change in the sds.
        pull: How far the mean moves, in sds, for a change in the sds that the sites are made for.
        gain: Likewise, how far the posterior's own sds change.
    """

    def __init__(self, distance: float, most_lag: float) -> None:
        self._most_lag = most_lag
        self.distance, self.pull, self.gain = distance, math.inf, math.inf
        self._last: tuple[Tensor, Tensor, float] | None = None
        self._gains: list[float] = []

    def probe(self, averaged: Averaged, mode: Mode, prior: Tensor) -> None:
        if self._last is not None and self.distance < _MEASURED_AGAIN:
            return
        variance, slope = averaged.variance, averaged.terms(mode.latent)[1]
        precision = averaged.pseudo(mode.latent, prior)[1].reciprocal()
        wider = Averaged(averaged.observations, variance * (1 + 2 * _PROBE))
        move = mode.step(wider.terms(mode.latent)[1] - slope)[1]
        change = wider.pseudo(mode.latent + move, prior)[1].reciprocal() - precision
        # A site with little leverage may change by a large share without effect.
        leverage = precision * variance
        self.gain = float((change.abs() * variance / (leverage + leverage.mean())).max()) / _PROBE
        self.pull = float((move.abs() / variance.sqrt()).max()) / _PROBE

    @property
    def _lag(self) -> float:
        return min(self.gain / max(1 - self.gain, 1e-9), self._most_lag)

    def tolerance(self, accuracy: float) -> tuple[float, bool]:
        """For the next variances, and whether that is tight enough for the last ones."""
        needed = _MISSED_SHARE * accuracy / (max(self.pull, self.gain, 1e-9) * (1 + self._lag))
        enough = min(self.gain, 0.3) * self.distance / 10
        return min(_LOOSEST, max(needed, enough)), not min(_LOOSEST, enough) > needed

    def error_after(self, given: Tensor, found: Tensor, missed: float) -> float:
        """That of the next sites, if those for the `given` variances have led to the `found`."""
        if self._last is not None:  # The probe's gain is nearly a bound, and the rounds show more.
            cause, effect = _apart(given, self._last[0]), _apart(found, self._last[1])
            if cause > _CLEAR * (missed + self._last[2]):
                self._gains.append(effect / cause)
        self.gain = min(self.gain, max(self._gains[-_MEMORY:], default=math.inf))
        self._last, self.distance = (given, found, missed), _apart(given, found)
        return max(self.pull, self.gain) * (self._lag * self.distance + missed)


def _apart(variance: Tensor, other: Tensor) -> float:
    return float((variance / other).log().abs().max()) / 2


class _Anderson:
    """Steps towards a fixed point, from the residuals after its earlier steps."""

    def __init__(self) -> None:
        self.residuals: list[Tensor] = []
        self.steps: list[Tensor] = []

    def step(self, residual: Tensor, gain: float, longest: Tensor) -> Tensor:
        share = 1 / (1 + gain / 2) if gain > 0.5 else 1.0
        if self.steps and float(self.steps[-1].abs().max()) > _LONGEST_STEP / 2:
            self.residuals, self.steps = [], []  # That was too far for a linear model.
        self.residuals, step = [*self.residuals[-_MEMORY:], residual], share * residual
        if steps := self.steps[-_MEMORY:]:
            changes = torch.stack(self.residuals).diff(dim=0)
            gram = changes @ changes.T
            gram += torch.diag(1e-8 * gram.diagonal() + 1e-300)
            weights = torch.linalg.solve(gram, changes @ residual)
            step = step - weights @ (torch.stack(steps) + share * changes)
        # Where the variances hardly matter, any fall is safe.
        step = step.clamp_min(-_LONGEST_STEP if gain > 0.5 or steps else -math.inf).minimum(longest)
        self.steps = [*steps, step]
        return step
