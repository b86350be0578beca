"""The posterior in one dimension, from Kalman filters: exact, and as quick anywhere on the line."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ...numerics.priors.covariance import Covariance
from ...numerics.priors.random_features import in_blocks, require_spectrum
from ...numerics.runtime.memo import remembered
from ...numerics.runtime.memory import memory_budget
from ...numerics.runtime.progress import progress
from ...numerics.statespace.model import StateSpace, state_space_of
from ...regions import Region
from ..shared import costs
from ..shared.accuracy import Errors, floored_sd, relative_errors, worst
from ..shared.column_means import ColumnMeans, scaled_errors
from ..shared.inquiries import Answer, Inquiry
from ..shared.paths import Draws, Paths
from ..shared.predictor import Predictor, pointwise
from ..shared.problem import Observations, Problem
from ..shared.route import Forecast, Unsuitable
from ..shared.workspace import Workspace

if TYPE_CHECKING:
    from ...numerics.statespace.smoother import Smoother

# The series of a periodic factor leaves this much room for more data, if the state can hold it.
_ROOM, _LEAST_ROOM = 100.0, 2.0
# A smaller share of the variance is lost in the rounding of the kernel itself.
_LEAST_LEFT_OUT = 1e-15
# The sites around each hard place on which rounding is measured, and how much worse the worst is.
_STRETCH, _TAIL = 128, 8
# The latest sites, which an update filters again. Queries among them need no pass over the rest.
_RECENT = 1024


@dataclass(frozen=True, eq=False)
class SeriesPredictor(Predictor):
    """After updates, `recent` serves from its first time on, and earlier queries filter all again.

    Attributes:
        rounding: The errors but for those of a periodic factor's series.
        signal_to_noise: As for `Problem`.
        misfit: yᵀΣ⁻¹y, which is about `count` for data that suit the model.
    """

    covariance: Covariance
    recent: "Smoother"
    workspace: Workspace
    rounding: Errors
    signal_to_noise: float
    misfit: float
    count: int
    is_whole: bool = True

    route, checked, everywhere, chunk = "state-space", "estimated", True, 2**20
    cheap_variance, absorbs_after = True, 32

    @property
    def rank(self) -> int:  # type: ignore[override]
        return 2 * self.recent.model.size

    @property
    def errors(self) -> Errors:  # type: ignore[override]
        """A variance that is left out moves the sd by about that over the noise's.

        It moves the mean by √misfit times as much, if the residuals lie along what is left out.
        What is as small as rounding has no such direction.
        """
        model = self.recent.model
        if not model.left_out:
            return self.rounding
        omitted = model.left_out * self.signal_to_noise
        series = sum(harmonics > 0 for part in model.parts for _, harmonics in part.factors)
        is_rounding = model.left_out < 1.01 * series * _LEAST_LEFT_OUT
        pull = math.sqrt(max(self.misfit / (self.count if is_rounding else 1), 1.0))
        return self.rounding.plus(Errors(pull * omitted, omitted))

    def _smoother(self, *points: Tensor) -> "Smoother":
        model, start = self.recent.model, self.recent.series.times[0]
        if self.is_whole or all(bool((x[..., model.column] >= start).all()) for x in points):
            return self.recent
        return _whole_smoother(self.workspace, model)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, variance = self._smoother(x).moments(x.reshape(-1, x.shape[-1]))
        return means.reshape(x.shape[:-1]), variance.reshape(x.shape[:-1])

    def mean(self, x: Tensor) -> Tensor:
        return self._smoother(x).moments(x.reshape(-1, x.shape[-1]))[0].reshape(x.shape[:-1])

    def variance(self, x: Tensor) -> Tensor:
        return self.moments(x)[1]

    def embed(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        if x1.numel() == 0 or x2.numel() == 0:
            return self.covariance(x1, x2)
        return self._smoother(x1, x2).joint(x1, x2)

    def functionals(self, inquiry: Inquiry) -> Answer:
        from ...numerics.statespace.functionals import functional_moments

        smoother = self._smoother(inquiry.asked.x)
        if inquiry.has_companions:
            smoother = _smoother_of_columns(inquiry.data(), self.recent.model)
        return Answer(*functional_moments(smoother, inquiry.asked))

    def column_means(self, workspace: Workspace, region: Region, tol: float) -> ColumnMeans:
        columns = workspace.companions
        assert columns is not None
        smoother = _smoother_of_columns(workspace, self.recent.model)
        errors = scaled_errors(workspace.sites, columns, self.errors.mean)
        return ColumnMeans(
            partial(_leading_means, smoother), columns.new_tensor(smoother.gram[:-1]), errors
        )

    def paths(self, draws: Draws) -> Paths:
        require_spectrum(self.covariance)
        return _MarkovPaths(self.recent.model, distinct(draws.data()), draws)

    def precisions(self, workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
        from ...numerics.statespace.likelihood import filtered, slopes
        from ...numerics.statespace.smoother import as_series

        model, data = self.recent.model, workspace.sites
        order = data.x[:, model.column].argsort()
        series = as_series(model, data.x[order], data.y[order, None], data.noise[order])
        with progress("Leaving out", None, lambda _: "No tol changes that.") as bar:
            bar.expect(costs.FILTERS_TO_LEAVE_OUT * costs.filter_seconds(len(data), model.size))
            found = slopes(model, series, filtered(model, series))
        both = data.y.new_tensor(np.stack([found.precisions, found.solved[:, 0]]))
        return torch.empty_like(both).index_copy_(1, order, both).unbind()  # type: ignore[return-value]

    @torch.no_grad()
    def absorbing(
        self, more: Observations, joined: Workspace | None, tol: float
    ) -> "SeriesPredictor | None":
        """None unless the new times lie near or past the end."""
        from ...numerics.statespace.smoother import Smoother, as_series

        old, model = self.recent.series, self.recent.model
        first = max(len(old.times) - _RECENT, 0)
        new = as_series(model, more.x, more.y[:, None], more.noise)
        if joined is None or new.times.min() < old.times[first] or not (new.noise > 0).all():
            return None
        # The state has taken the first site, so it stays only as a time, with endless noise.
        counts = len(old.times), len(new.times)
        parts = [
            np.concatenate(
                [
                    np.broadcast_to(a, (counts[0], *a.shape[1:]))[first:],
                    np.broadcast_to(b, (counts[1], *b.shape[1:])),
                ]
            )
            for a, b in zip(old, new, strict=True)
        ]
        parts[3][0], order = math.inf, parts[0].argsort(kind="stable")
        initial = self.recent.states(np.array([first + 1]), False)[0]
        recent = Smoother.run(model, type(old)(*(part[order] for part in parts)), initial)
        signal = self.signal_to_noise + float((self.covariance.diagonal(more.x) / more.noise).sum())
        rounding = self.rounding.maximum(_rounding(self.covariance, model, more))
        misfit = self.misfit
        if model.left_out:  # Only then is it read.
            before = Smoother.run(
                model, type(old)(*(part[: -counts[1]] for part in parts)), initial
            )
            misfit += recent.gram.item() - before.gram.item()
        sizes = signal, misfit, self.count + counts[1]
        grown = SeriesPredictor(self.covariance, recent, joined, rounding, *sizes, False)
        return grown if grown.errors.worst <= tol else None


class _MarkovPaths:
    """Matheron's rule, with exact prior paths and Kalman filters for the solves."""

    def __init__(self, model: StateSpace, data: Problem, draws: Draws) -> None:
        from ...numerics.statespace.paths import MarkovPaths

        draws.require_room(len(data) * (4 + model.size))
        count, random = draws.size, draws.random
        self.prior, self.room = MarkovPaths(model, count, random), count * model.size
        misfit = data.y[:, None] - in_blocks(self.prior, data.x, self.room, count)
        misfit -= data.noise.sqrt()[:, None] * random.normal(len(data), count)
        self.smoother = smoothed(model, data, misfit)

    def __call__(self, x: Tensor) -> Tensor:
        return pointwise(self.prior, x, self.room) + self.smoother.moments(x)[0]


def distinct(workspace: Workspace) -> Problem:
    """Repeats need merging only if they have no noise."""
    problem = workspace.problem
    return problem if math.isfinite(problem.signal_to_noise) else workspace.sites


def smoothed(
    model: StateSpace, data: Problem | Observations, y: Tensor | None = None
) -> "Smoother":
    """Of the data's own targets, or of (n, c) others."""
    from ...numerics.statespace.smoother import Smoother, as_series, time_order

    x, y, noise = data.x, data.y[:, None] if y is None else y, data.noise
    if (order := time_order(x[:, model.column])) is not None:
        x, y, noise = x[order], y[order], noise if noise.stride(0) == 0 else noise[order]
    return Smoother.run(model, as_series(model, x, y, noise))


@remembered
def _model(workspace: Workspace, left_out: float) -> StateSpace | None:
    return state_space_of(workspace.problem.covariance, distinct(workspace).x[0], left_out)


@remembered
def _whole_smoother(workspace: Workspace, model: StateSpace) -> "Smoother":
    return smoothed(model, distinct(workspace))


@remembered
def _smoother_of_columns(workspace: Workspace, model: StateSpace) -> "Smoother":
    data = workspace.sites
    return smoothed(model, data, torch.column_stack([workspace.companions, data.y]))  # type: ignore[list-item]


def _leading_means(smoother: "Smoother", x: Tensor) -> Tensor:
    return smoother.moments(x)[0][:, :-1]


def forecast_series(workspace: Workspace, region: Region, tol: float) -> Forecast:
    problem = workspace.problem
    if (model := state_space_of(problem.covariance, problem.x[0], 1e-6)) is None:
        raise Unsuitable("the kernel is not made of Matérn 1/2, 3/2 or 5/2 kernels on one column")
    return Forecast(costs.filter_seconds(len(problem), model.size), linear=True)


def build_series(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
    """None if rounding, or the length of a periodic factor's series, rules out `tol`."""
    found = _for_misfit(workspace, tol, len(distinct(workspace)))
    if found is None:
        return None
    has_outliers = found.misfit > _LEAST_ROOM * found.count
    if has_outliers and found.recent.model.left_out and found.errors.worst > tol / 10:
        found = _for_misfit(workspace, tol, found.misfit) or found
    return found if found.errors.worst <= tol else None


def _for_misfit(workspace: Workspace, tol: float, misfit: float) -> SeriesPredictor | None:
    """With periodic series that are long enough if yᵀΣ⁻¹y is about `misfit`."""
    data = distinct(workspace)
    for room in (_ROOM, _LEAST_ROOM):
        left_out = max(tol / (room * data.signal_to_noise * math.sqrt(misfit)), _LEAST_LEFT_OUT)
        model = _model(workspace, left_out)
        if model is not None and not model.left_out:  # It is exact, so every tol shares it.
            model = _model(workspace, _LEAST_LEFT_OUT)
        if model is not None and 16 * len(data) * model.size <= memory_budget(workspace.memory):
            break
    else:
        return None
    try:
        smoother = _whole_smoother(workspace, model)
        rounding = _rounding(data.covariance, model, _hard_stretches(smoother, data))
    except ToleranceError:
        return None
    sizes = data.signal_to_noise, smoother.gram.item(), len(data)
    return SeriesPredictor(data.covariance, smoother, workspace, rounding, *sizes)


def _hard_stretches(smoother: "Smoother", data: Problem) -> Observations:
    """The sites at both ends, around the least noise, and around the largest target."""
    times, _, y, noise = smoother.series
    own = data.x[:, smoother.model.column].cpu().numpy()
    wanted = np.zeros(len(own), bool)
    for centre in {0, len(times) - 1, int(noise.argmin()), int(np.abs(y).argmax())}:
        lower, upper = times[np.clip([centre - _STRETCH, centre + _STRETCH], 0, len(times) - 1)]
        wanted[np.flatnonzero((own >= lower) & (own <= upper))[: 4 * _STRETCH]] = True
    rows = torch.from_numpy(np.flatnonzero(wanted)).to(data.x.device)
    return Observations(data.x[rows], data.y[rows], data.noise[rows])


def _rounding(covariance: Covariance, model: StateSpace, data: Observations) -> Errors:
    """How far the posterior moves if the targets are scaled and time runs at another speed."""
    x, column = data.x, model.column
    probes = x[:: 1 + len(x) // _STRETCH].repeat(2, 1)
    times = probes[: len(probes) // 2, column].sort().values
    probes[: len(times), column] = (times + times.roll(1)) / 2
    parts = [p._replace(scale=3 * p.scale, rate=p.rate * (1 + 2**-51)) for p in model.parts]
    scaled = replace(model, parts=tuple(parts)), Observations(x, 3 * data.y, 9 * data.noise)
    (mean, variance) = smoothed(model, data).moments(probes)
    other = smoothed(*scaled).moments(probes)
    prior = covariance.diagonal(probes)
    found = relative_errors((mean - other[0] / 3)[:, 0], variance - other[1] / 9, variance, prior)
    least = worst(2e-16 * mean[:, 0].abs() / floored_sd(variance, prior))
    return Errors(_TAIL * found.mean + least, _TAIL * found.sd)
