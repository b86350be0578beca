"""Starting values from the data's own scales, so that the units do not matter."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean, MultitaskMean
from torch import Tensor

from ..kernels import AnisotropicKernel
from ..models.multitask import OutputConstants, targets_by_output
from ..numerics.priors.metric import task_factor
from .coordinates import Coordinates, Hyperparameter
from .live_model import Problem
from .scales import Scales, likely_periods
from .summands import Summand, is_amplitude, summands

_NOISE_SHARES = (1e-3, 0.05, 0.5)
# The ratio between neighbouring lengthscales of the grid, and the most that it has.
_STEP, _MOST_LEVELS = 3.0, 10
# Each further term of a sum starts this much shorter, since equal terms sit on a saddle.
_STAGGER = 4.0
# The share of the variance of a term that is switched off.
_OFF = 1e-9
# The peaks of the periodogram that are tried for a period that has not been set.
_PEAKS = 2
# Their lengthscales are not distances in x.
PERIODIC = (kernels.PeriodicKernel, kernels.CosineKernel)

Points = list[np.ndarray]


class Starts:
    """Points for a search to choose from. Making it, and each method, changes the parameters.

    Attributes:
        given: The user's values.
        terms: Those of the kernel's sum, if it is one.
    """

    def __init__(self, problem: Problem, coordinates: Coordinates) -> None:
        self.problem, self.coordinates = problem, coordinates
        coordinates.write(coordinates.read())
        given, (x, y) = coordinates.values(), problem.sample
        _start_mean(coordinates, x, y)
        self._spreads = _start_tasks(problem, coordinates)
        self._residual = y - problem.prior().mean(x)
        fallback, scatter = float(y.square().mean()) or 1.0, float(self._residual.var(correction=0))
        # Data that the mean explains down to rounding give no scale.
        self._scatter = scatter if scatter > 1e-26 * fallback else fallback
        self._variance = max(float(self._residual.square().mean()), self._scatter)
        self._scales = _scales_of(problem, coordinates)
        span = max((scales.span for scales in self._scales.values()), default=1.0)
        count = min(_MOST_LEVELS, max(2, math.ceil(math.log(2 * span, _STEP))))
        self._levels = np.linspace(0, 1, count).tolist()
        self._periods = self._unset_periods()
        self.terms = summands(problem.model, coordinates)
        _start_slopes(coordinates)
        self._units, self._amplitudes = self._measure_units(), _Amplitudes(problem, coordinates)
        self._signal: float | None = None  # The prior variance, while it is known.
        self._base = coordinates.values()
        coordinates.restore(given)
        self.given = coordinates.read()

    def grids(self, on: Sequence[Summand] | None = None) -> list[np.ndarray]:
        """(lengthscales, noises, coordinates), for each choice of periods. The first row has the
        model's own lengthscales. Only the terms that are `on`, in that order, have a variance."""
        on, grids = self.terms if on is None else on, []
        for choice in range(max(map(len, self._periods.values()), default=1)):
            self.coordinates.restore(self._base)
            for item, periods in self._periods.items():
                item.assign(item.raw.new_tensor(periods[choice % len(periods)]))
            left, rows = self._start_lines(on), []
            for level in [None, *self._levels]:
                if level is not None:
                    self._set_lengthscales(level, on)
                self._signal = None
                rows.append([self._with_noise(share, left, on) for share in _NOISE_SHARES])
            grids.append(np.array(rows))
        return grids

    def adding(self, term: Summand) -> Points:
        """The present point with this term switched on, at each lengthscale and a few variances."""
        present, points = self.coordinates.values(), []
        noise = max(float(self.problem.noise().median()), _OFF * self._variance)
        amounts = 0.3 * np.geomspace(min(noise, self._variance), self._variance, 3)
        own = [item for item in self._periods if item in term.items]
        choices = range(max((len(self._periods[item]) for item in own), default=1))
        for choice, level, amount in itertools.product(choices, self._levels, amounts):
            for item in term.items:
                if item in own:
                    item.assign(item.raw.new_tensor((2 * self._periods[item])[choice]))
                if item in self._scales:
                    self._set_lengthscale(item, level, 1.0)
            self._set_variance(term, amount)
            points.append(self.coordinates.read())
        self.coordinates.restore(present)
        return points

    def _with_noise(self, share: float, left: float, on: Sequence[Summand]) -> np.ndarray:
        """`left` is the share of the data's variance that the lines leave."""
        scatter, spreads = left * self._scatter, self._spreads
        signal = self._variance - self._scatter + (1 - share) * scatter
        rest = [term for term in on if term.line is None]
        for term in (term for term in self.terms if term.line is None or term not in on):
            self._set_variance(term, signal / len(rest) if term in rest else _OFF * scatter)
        if not self.terms:
            self._signal = self._amplitudes.set(signal, self._signal)
        noises = filter(None, map(self.coordinates.find, self.problem.raw_noises))
        for turn, noise in enumerate(noises):
            level = self._residual.new_tensor(scatter)
            if spreads is not None and (turn or noise.raw.numel() == len(spreads)):
                level = (spreads if noise.raw.numel() == len(spreads) else spreads.min()).square()
            noise.assign(share * level / (1 + 9 * turn))
        return self.coordinates.read()

    def _measure_units(self) -> dict[Hyperparameter, tuple[Tensor, float]]:
        """For each term's amplitude: a value, and the prior variance that the term then has."""
        amplitudes = [term.amplitude for term in self.terms if term.amplitude is not None]
        values, units = [item.value for item in amplitudes], {}
        for item, value in zip(amplitudes, values, strict=True):
            item.assign(0 * value)
        if len(amplitudes) < len(self.terms):  # A scale on the whole sum must serve the others.
            _Amplitudes(self.problem, self.coordinates, amplitudes).set(self._variance)
        for item, value in zip(amplitudes, values, strict=True):
            item.assign(0 * value)
            before, least = prior_variance(self.problem), item.value
            for trial in value, value * 1e30:  # The first may be lost beside the other terms.
                item.assign(trial)
                if (gain := prior_variance(self.problem) - before) > 1e-6 * before:
                    units[item] = item.value - least, gain
                    break
            item.assign(0 * value)
        return units

    def _set_variance(self, term: Summand, variance: float) -> None:
        if term.amplitude in self._units:
            value, own = self._units[term.amplitude]
            term.amplitude.assign(value * (variance / own))

    def _start_lines(self, on: Sequence[Summand]) -> float:
        """Size linear terms by the least-squares slopes, and give a constant mean the intercept.

        Returns the share of the variance that they leave.
        """
        x, residual = self.problem.sample[0], self._residual - self._residual.mean()
        means = (item for item in self.coordinates.items if isinstance(item.module, ConstantMean))
        constant = next(means, None)
        for term in (term for term in on if term.line is not None):
            columns = self.coordinates.columns_of(term.line)
            centre, spread = self.coordinates.centre[columns], self.coordinates.spread[columns]
            standard = (x[:, columns] - centre) / spread
            slopes = torch.linalg.pinv(standard, rtol=1e-7) @ residual
            residual, slopes = residual - standard @ slopes, slopes / spread
            variance = float((x[:, columns] * slopes).square().sum(1).mean())
            self._set_variance(term, max(variance, _OFF * self._scatter))
            if constant is not None:
                constant.assign(constant.value - centre @ slopes)
        return min(1.0, max(float(residual.square().mean()) / self._scatter, 1e-12)) if on else 1.0

    def _set_lengthscales(self, level: float, on: Sequence[Summand]) -> None:
        seen: list[list[int]] = []
        ordered = [item for term in on for item in term.items if item in self._scales]
        for item in dict.fromkeys([*ordered, *self._scales]):
            columns = self.coordinates.columns(item)
            self._set_lengthscale(item, level, _STAGGER ** seen.count(columns))
            seen.append(columns)

    def _set_lengthscale(self, item: Hyperparameter, level: float, shorter: float) -> None:
        varying = self.coordinates.spread[self.coordinates.columns(item)].isfinite()
        own = self._scales[item].at(level) / shorter
        lengthscale = own.square().mean().sqrt()
        if item.raw.numel() > 1:
            lengthscale = lengthscale.repeat(len(varying)).masked_scatter(varying, own)
        lengthscale = lengthscale.reshape(item.raw.shape)  # A batch may hold one for each column.
        item.assign(lengthscale if item.name == "raw_lengthscale" else -lengthscale.log())

    def _unset_periods(self) -> dict[Hyperparameter, list[float]]:
        """Starts for each period that is still GPyTorch's default, which knows no units."""
        found: dict[Hyperparameter, list[float]] = {}
        for item in self.coordinates.items:
            columns = self.coordinates.columns(item)
            is_period = item.name == "raw_period_length" and item.raw.numel() == len(columns) == 1
            if is_period and abs(item.raw.item()) < 1e-9:
                times = self.problem.sample[0][:, columns[0]]
                peaks = likely_periods(times, self._residual, len(found) + _PEAKS)[len(found) :]
                half = 0.5 if isinstance(item.module, kernels.CosineKernel) else 1.0
                found[item] = [half * period for period in peaks] + [item.value.item()]
        return found


def _scales_of(problem: Problem, coordinates: Coordinates) -> dict[Hyperparameter, Scales]:
    """For each lengthscale."""
    known: dict[tuple[int, ...], Scales] = {}
    found, spacing = {}, 0.5 * len(problem.x) ** (-1 / problem.x.shape[1])
    for item in filter(is_lengthscale, coordinates.items):
        columns = coordinates.columns(item)
        varying = [column for column in columns if coordinates.spread[column].isfinite()]
        if item.raw.numel() not in (1, len(columns)) or not varying:
            continue
        if (key := tuple(varying)) not in known:
            extent = math.sqrt(12) * coordinates.spread[varying]
            known[key] = Scales.of(problem.sample[0][:, varying], extent, spacing)
        found[item] = known[key]
    return found


def _start_slopes(coordinates: Coordinates) -> None:
    """A linear kernel with a variance for each column starts with equal shares."""
    for item in coordinates.items:
        if isinstance(item.module, kernels.LinearKernel) and item.raw.numel() > 1:
            spread = coordinates.spread[coordinates.columns(item)]
            if len(spread) == item.raw.numel():
                item.assign(spread.where(spread.isfinite(), 1.0).pow(-2))


def _start_mean(coordinates: Coordinates, x: Tensor, y: Tensor) -> None:
    for item in coordinates.items:
        if isinstance(item.module, ConstantMean):
            item.assign(y.mean())
    for weights, bias in coordinates.lines:
        standard = (x - coordinates.centre) / coordinates.spread
        slopes = torch.linalg.pinv(standard, rtol=1e-7) @ (y - y.mean()) / coordinates.spread
        weights.assign(slopes[:, None])
        bias.assign(y.mean() - coordinates.centre @ weights.value)


def _start_tasks(problem: Problem, coordinates: Coordinates) -> Tensor | None:
    """Each task's mean and variance from its own data, and half of that shared. Gives their sds."""
    if (tasks := task_factor(problem.prior().covariance)) is None:
        return None
    y, count, groups = problem.y, len(tasks.root), targets_by_output(tasks, *problem.sample)
    spreads = y.new_tensor([float(group.std(correction=0)) or 1.0 for group in groups])
    for module in problem.model.modules():
        if isinstance(module, MultitaskMean) and len(module.base_means) == count:
            for mean, group, spread in zip(module.base_means, groups, spreads, strict=True):
                if item := coordinates.find(getattr(mean, "raw_constant", None)):
                    item.assign(group.mean())
                    item.scale = spread
        elif isinstance(module, OutputConstants) and (item := coordinates.find(module.constants)):
            item.assign(torch.stack([group.mean() for group in groups]))
            item.scale = spreads
        elif isinstance(module, kernels.IndexKernel) and len(module.raw_var) == count:
            root = coordinates.find(getattr(module, "raw_covar_factor", module.covar_factor))
            if root is not None:
                columns = torch.arange(root.raw.shape[1]).to(y)
                # Equal columns would sit on a saddle.
                angles = 2 * torch.arange(count).to(y).outer(columns)
                pattern = (1.5 + angles.cos()) / (1 + columns)
                root.assign(spreads[:, None] * pattern / pattern.norm(dim=1, keepdim=True) * 0.7)
                root.scale = spreads[:, None]
            if own := coordinates.find(module.raw_var):
                own.assign(spreads.square() / 2)
    return spreads


def is_lengthscale(item: Hyperparameter) -> bool:
    if isinstance(item.module, AnisotropicKernel):
        return item.name == "log_scales"
    is_distance = isinstance(item.module, kernels.Kernel) and not isinstance(item.module, PERIODIC)
    return is_distance and item.name == "raw_lengthscale"


def prior_variance(problem: Problem) -> float:
    return float(problem.prior().covariance.diagonal(problem.sample[0][:256]).mean())


def own_variance(problem: Problem, amplitude: Hyperparameter) -> float:
    """The part of the prior variance that is in proportion to it."""
    raw, whole = amplitude.raw.clone(), prior_variance(problem)
    amplitude.assign(amplitude.value / 2)
    halved = prior_variance(problem)
    amplitude.raw.copy_(raw)
    return 2 * (whole - halved)


class _Amplitudes:
    """The output scales, `but` for some. In a product of kernels, a factor acts several times."""

    def __init__(
        self, problem: Problem, coordinates: Coordinates, but: Sequence[Hyperparameter] = ()
    ) -> None:
        self._problem, self._power = problem, 0
        self._items = [item for item in coordinates.items if is_amplitude(item) and item not in but]

    def set(self, target: float, present: float | None = None) -> float | None:
        """Multiply them by one factor, for this prior variance. Gives that, if it is reached.

        Reading the prior is slow, so pass its `present` variance if that is known.
        """
        if not self._items:
            return None
        if not (present := present or prior_variance(self._problem)) > 0:
            return None
        if not self._power:
            self._multiply(math.e)
            before, present = present, prior_variance(self._problem)
            self._power = max(1, round(math.log(present / before)))
        self._multiply((target / present) ** (1 / self._power))
        is_bounded = any(
            bool((i.value <= i.lower).any() | (i.value >= i.upper).any()) for i in self._items
        )
        return None if is_bounded else target

    def _multiply(self, factor: float) -> None:
        for item in self._items:
            item.assign(item.value * factor)
