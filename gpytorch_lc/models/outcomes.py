"""Observations that are not Gaussian: one class for each way in which they depend on f."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch import likelihoods
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..numerics.likelihoods.laplace import Observed
from ..numerics.likelihoods.quadrature import normal_expectation
from .likelihoods import LogGammaLikelihood, LogNegativeBinomialLikelihood, LogPoissonLikelihood
from .links import BEND, Link, averaged, expected_y, softplus

# What is added to a count before its logarithm is taken, for a first guess.
_HALF_COUNT = 0.5
# In robust sds from the median: where a first guess cuts off outliers. And a normal sd over its
# median deviation.
_OUTLYING, _SD_PER_DEVIATION = 4.0, 1.4826
# Of a Student-t's squared scale, as shares of the variance of y: its start, and its floor.
_FIRST_NOISE, _LEAST_NOISE = 0.05, 1e-7
# The range of asinh f in which an unknown link is inverted, and the halvings of that.
_SEARCHED, _HALVINGS = 60.0, 70


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The data under any one-dimensional GPyTorch likelihood, whose present parameters it reads.

    It is `Expectations` for `find_sites`. Subclasses know their likelihood's formulas.
    """

    likelihood: Any
    y: Tensor
    exposure: Tensor

    is_log_concave = False
    drift = 0.0

    @property
    def link(self) -> Link:
        return self.likelihood

    def check(self) -> None:
        """Refuse data that the likelihood cannot have given."""
        with torch.no_grad():
            values = self.expected(self.start(), torch.full_like(self.y, 1e-4))
        if values.shape != self.y.shape:
            raise TypeError(
                f"likelihood is a {type(self.likelihood).__name__}, whose expected_log_prob has "
                f"shape {tuple(values.shape)} for {len(self.y)} observations; pass one that is "
                "one-dimensional."
            )
        require(self.y, values.isfinite(), "y", "the likelihood gives it no finite log density")

    def expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        normal = _Independent(mean, DiagLinearOperator(variance))
        return self.likelihood.expected_log_prob(self.y, normal)

    def start(self) -> Tensor:
        """The f at which the mean of y is halfway from the average to each value."""
        return self._inverse((self.y + self.y.mean()) / 2)

    def rough_targets(self) -> Tensor:
        """Numbers on the scale of f, whose Gaussian regression is near enough to start from."""
        return _without_outliers(2 * self.start() - self._inverse(self.y.mean().expand_as(self.y)))

    @torch.no_grad()
    def _inverse(self, means: Tensor) -> Tensor:
        def mean_at(place: Tensor) -> Tensor:
            return self.likelihood.forward(place.sinh()).mean

        try:
            rising = mean_at(torch.ones_like(means)) >= mean_at(-torch.ones_like(means))
        except NotImplementedError:
            return torch.zeros_like(means)
        # Outwards from zero first, since a likelihood may refuse an extreme f.
        place, step = torch.zeros_like(means), torch.ones_like(means)
        turned, last = torch.zeros_like(rising), torch.zeros_like(means)
        for _ in range(_HALVINGS):
            side = ((means - mean_at(place)) * (2 * rising - 1)).nan_to_num().sign()
            turned |= (side * last < 0) | (mean_at(place) == means)
            step = torch.where(turned, step / 2, step)
            place, last = (place + side * step).clamp(-_SEARCHED, _SEARCHED), side
        return place.sinh().where(turned, 0.0)

    def adopt_noise(self, noise: Tensor) -> None:
        """Start the likelihood's own scale from the noise of the rough regression."""

    def variance_of_y(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Of new observations like these, if their f has these moments."""

        def square(latent: Tensor) -> Tensor:
            given = self.likelihood.forward(latent)
            return given.variance + given.mean.square()

        return averaged(square, mean, variance) - expected_y(self.link, mean, variance).square()


class _Independent(MultivariateNormal):
    """Without GPyTorch's floor on the variance, which assumes unit scales."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal()


class _Known(Outcomes):
    is_log_concave = True

    def log_density(self, rows: slice, latent: Tensor) -> Tensor:
        raise NotImplementedError

    def bend(self) -> tuple[Tensor | float, float]:
        """The centre and the width, in f, of the log density's sharpest bend."""
        return 0.0, BEND

    def expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        return normal_expectation(self.log_density, mean, variance, *self.bend())

    def observed(self) -> Observed:
        """For the Laplace approximation."""
        return Observed(partial(self.log_density, slice(None)), self.start())


class Labels(_Known):
    link = "probit"

    def check(self) -> None:
        require(self.y, (self.y == 0) | (self.y == 1), "y", "labels must be 0 or 1")

    def log_density(self, rows: slice, latent: Tensor) -> Tensor:
        return torch.special.log_ndtr((2 * self.y[rows] - 1) * latent)

    def start(self) -> Tensor:
        share = (self.y.sum() + _HALF_COUNT) / (len(self.y) + 1)
        return torch.special.ndtri(share).expand(len(self.y))

    def rough_targets(self) -> Tensor:
        return self.observed().pseudo(self.start(), self.exposure)[0]

    def variance_of_y(self, mean: Tensor, variance: Tensor) -> Tensor:
        return (chance := expected_y(self.link, mean, variance)) * (1 - chance)


class _Rates(_Known):
    """The mean of y is exposure · exp(f)."""

    link, drift = "log", -0.5

    def check(self) -> None:
        whole = (self.y >= 0) & (self.y == self.y.round())
        require(self.y, whole, "y", "counts must be whole numbers from 0")

    def start(self) -> Tensor:
        return ((self.y + _HALF_COUNT) / self.exposure).log()

    def rough_targets(self) -> Tensor:
        """One step of Newton's method, from rates that are shrunk towards the average."""
        average = (self.y.sum() + _HALF_COUNT) / self.exposure.sum()
        rates = (self.y + _HALF_COUNT) / (self.exposure + _HALF_COUNT / average)
        return rates.log() + self.y / (self.exposure * rates) - 1

    def scatter(self) -> tuple[float, Tensor | float]:
        """The variance of y given its mean μ, as coefficients of μ and μ²."""
        return 1.0, 0.0

    def variance_of_y(self, mean: Tensor, variance: Tensor) -> Tensor:
        (linear, square), average = self.scatter(), self.exposure * (mean + variance / 2).exp()
        return linear * average + average.square() * (variance.expm1() + square * variance.exp())


class Counts(_Rates):
    def log_density(self, rows: slice, latent: Tensor) -> Tensor:
        return _poisson(self.y[rows], latent + self.exposure[rows].log())

    def expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.log_density(slice(None), mean + variance / 2) - self.y * variance / 2


class SoftplusCounts(_Rates):
    link, drift = "softplus", 0.0

    def log_density(self, rows: slice, latent: Tensor) -> Tensor:
        rates = softplus(latent).clamp_min(1e-300)
        return _poisson(self.y[rows], rates.log() + self.exposure[rows].log())

    def start(self) -> Tensor:
        rates = super().start().exp()
        return rates + (-(-rates).expm1()).log()

    def rough_targets(self) -> Tensor:
        return self.start()

    def variance_of_y(self, mean: Tensor, variance: Tensor) -> Tensor:
        first = self.exposure * averaged(softplus, mean, variance)
        second = self.exposure**2 * averaged(lambda f: softplus(f).square(), mean, variance)
        return first + second - first.square()


class DispersedCounts(_Rates):
    drift = 0.0

    def bend(self) -> tuple[Tensor | float, float]:
        return (self.likelihood.concentration / self.exposure).log(), BEND

    def log_density(self, rows: slice, latent: Tensor) -> Tensor:
        y, size = self.y[rows], self.likelihood.concentration
        logits = latent + (self.exposure[rows] / size).log()
        ways = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()
        return ways - y * softplus(-logits) - size * softplus(logits)

    def scatter(self) -> tuple[float, Tensor | float]:
        return 1.0, 1 / self.likelihood.concentration


class Amounts(_Rates):
    drift = 0.5

    def check(self) -> None:
        rule = "amounts must be above zero, so model presence apart, as labels"
        require(self.y, self.y > 0, "y", rule)

    def start(self) -> Tensor:
        return (self.y / self.exposure).log()

    def rough_targets(self) -> Tensor:
        return self.start()

    def expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        shape, logs = self.likelihood.concentration, self.start() - mean
        constant = shape * shape.log() - shape.lgamma() - self.y.log()
        return constant + shape * (logs - (logs + variance / 2).exp())

    def scatter(self) -> tuple[float, Tensor | float]:
        return 0.0, 1 / self.likelihood.concentration


class Outlying(_Known):
    """f plus Student-t noise."""

    link, is_log_concave = "identity", False

    def check(self) -> None:
        """Any number will do."""

    def bend(self) -> tuple[Tensor | float, float]:
        return self.y, (self.likelihood.deg_free * self.likelihood.noise).sqrt().item()

    def log_density(self, rows: slice, latent: Tensor) -> Tensor:
        free = self.likelihood.deg_free
        spread = free * self.likelihood.noise
        constant = ((free + 1) / 2).lgamma() - (free / 2).lgamma() - (math.pi * spread).log() / 2
        return constant - (free + 1) / 2 * ((latent - self.y[rows]).square() / spread).log1p()

    def start(self) -> Tensor:
        return _without_outliers(self.y)

    def rough_targets(self) -> Tensor:
        return self.start()

    def adopt_noise(self, noise: Tensor) -> None:
        limits = self.likelihood.raw_noise_constraint
        if self.likelihood.raw_noise.requires_grad and limits.check(noise / 4):
            self.likelihood.noise = noise / 4

    def variance_of_y(self, mean: Tensor, variance: Tensor) -> Tensor:
        free = self.likelihood.deg_free
        return variance + self.likelihood.noise * free / (free - 2).clamp_min(0)


# By their exact classes, since a subclass may have other formulas.
_KINDS: dict[type, type[Outcomes]] = {
    likelihoods.BernoulliLikelihood: Labels,
    LogPoissonLikelihood: Counts,
    likelihoods.PoissonLikelihood: SoftplusCounts,
    LogNegativeBinomialLikelihood: DispersedCounts,
    LogGammaLikelihood: Amounts,
    likelihoods.StudentTLikelihood: Outlying,
}


def outcomes_of(likelihood: Any, y: Tensor, exposure: Tensor) -> Outcomes:
    return _KINDS.get(type(likelihood), Outcomes)(likelihood, y, exposure)


def _student_t(y: Tensor) -> Any:
    variance = float(_without_outliers(y).var(correction=0)) or 1.0
    likelihood = likelihoods.StudentTLikelihood(
        noise_constraint=GreaterThan(_LEAST_NOISE * variance)
    ).to(y)
    likelihood.deg_free, likelihood.noise = y.new_tensor(4.0), y.new_tensor(_FIRST_NOISE * variance)
    return likelihood


# Each makes the likelihood for the data y.
BY_NAME = {
    "bernoulli": lambda _: likelihoods.BernoulliLikelihood(),
    "poisson": lambda _: LogPoissonLikelihood(),
    "negative_binomial": lambda _: LogNegativeBinomialLikelihood(),
    "gamma": lambda _: LogGammaLikelihood(),
    "student_t": _student_t,
}


def _without_outliers(y: Tensor) -> Tensor:
    middle = y.median()
    reach = _OUTLYING * _SD_PER_DEVIATION * (y - middle).abs().median()
    return y.clamp(middle - reach, middle + reach) if reach > 0 else y


def _poisson(counts: Tensor, logs: Tensor) -> Tensor:
    return counts * logs - logs.exp() - (counts + 1).lgamma()


def require(values: Tensor, valid: Tensor, name: str, rule: str) -> None:
    if not bool(valid.all()):
        first = int((~valid).nonzero()[0])
        raise ValueError(
            f"{name} holds {float(values[first]):g} in row {first}, "
            f"one of {int((~valid).sum())} such values; {rule}."
        )
