"""Which likelihoods a search climbs, from a cheap sample up to the most accurate in reach."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from ..errors import ToleranceError
from ..numerics.likelihoods.large_dense import DRAWS, large_dense_bytes, large_dense_seconds
from ..numerics.likelihoods.repeats import Sites
from ..numerics.likelihoods.vecchia import (
    EXACT_SIZE,
    dense_bytes,
    evaluation_seconds,
    has_closed_gradient,
)
from ..numerics.priors.covariance import Mapped
from ..numerics.runtime.memory import memory_budget
from ..numerics.runtime.randomness import Random
from .likelihoods import BlockLikelihood, Likelihood, SmoothLikelihood
from .live_model import Problem
from .optimize import Minimum
from .search import Search
from .series import SeriesLikelihood
from .starts import prior_variance
from .streamed import StreamProblem

_FIRST_NEIGHBORS, _GROWTH = 48, 3
_SAMPLE_POINTS, _SMOOTH_START_POINTS = 512, 30_000
# Up to so many points, every evaluation is dense.
_FEW_POINTS = 400
# Likewise for a latent f, whose sites take several factors.
DENSE_LATENT = 1000
# The first sample of a series, and how much larger each next one is.
_SERIES_POINTS, _SERIES_GROWTH = 4096, 20
# More neighbours are tried while one evaluation is estimated to take less than this many seconds.
_BUDGET, _BUDGET_IF_SCREENED = 8.0, 1.0
# In many dimensions no number of neighbours is sure to do, so the dense likelihood gets more.
_DENSE_BUDGET = 11.0
# Its tolerance, over the p/s at which its drawn gradient's error is twice the expected one.
_DRAWN = 2.0
# In units of log likelihood: for a start, and for the gain that calls for more neighbours.
_ROUGH, _SETTLED = 0.05, 0.05
# A large dense likelihood is approached with an eighth of the points as neighbours, which costs a
# few times less and has nearly the same optimum.
_LEAST_APPROACH, _APPROACH_SHARE = 1000, 8
# Times a sample's weight. Its own optimum is off by about half of that weight for each parameter.
_SAMPLE_TOLERANCE = 0.25
# Neighbours are chosen again once the ratio between two lengthscales has changed by this factor.
_DISTORTION = 2.0
# In many columns of equal weight the search for neighbours is quadratic, and more points are hardly
# nearer. So the start is chosen on a few, which also shows what columns matter.
_FEW_COLUMNS, _WIDE_START_POINTS = 6, 4096
# In log likelihood for each point, on a sample: the most that warm values leave to gain, and the
# least by which they beat white noise, where the likelihood is flat however poor the kernel is.
_WARM_GAIN, _WARM_SIGNAL = 0.1, 0.05
# On all of the data, for each parameter: values that leave less need not beat the grid of starts.
_AT_THE_OPTIMUM = 0.25
# In log likelihood, how far a rival may be behind: on a sparse likelihood, and on a sample for each
# unit of its weight, which is about five standard errors of a difference.
_SPARSE_MARGIN, _SAMPLE_MARGIN = 10.0, 20.0
# The points of each level on which the information of a large data set is measured.
_INFORMATION_POINTS = 2048

# Makes the likelihood of a latent f, given the blocks for its pseudo-observations.
Approximation = Callable[[BlockLikelihood], Any]


def climb(search: Search, neighbors: int | None) -> Minimum:
    if isinstance(search.problem, StreamProblem):
        return search.finish(_fit_stream(search, search.problem))
    minimum = None if neighbors else _fit_series(search) or _fit_smooth(search)
    return search.finish(minimum or _fit_blocks(search, neighbors))


def climb_latent(
    search: Search,
    approximate: Approximation,
    neighbors: int | None,
    guesses: Sequence[Callable[[], object]],
) -> tuple[Minimum, Any]:
    """From the best of the model's values and of those that the `guesses` set in turn.

    Also gives the last likelihood.
    """
    blocks, starts = _Blocks(search.problem), [search.coordinates.read()]
    count = neighbors or (None if len(blocks.sites) <= DENSE_LATENT else _GROWTH * _FIRST_NEIGHBORS)
    for guess in guesses:
        guess()
        starts.append(search.coordinates.read())
    likelihood = approximate(blocks.at_present(count))
    search.choose(likelihood, starts)
    with torch.no_grad():
        search.coordinates.widen_means(2 * math.sqrt(prior_variance(search.problem)))
    while True:
        minimum = search.descend(likelihood, likelihood.sparse_tolerance if count else 1e-3)
        if (built := blocks.at_present(count)) is likelihood.blocks:
            return minimum, likelihood
        likelihood = replace(likelihood, blocks=built)


class _Blocks:
    """The block likelihoods of all the data, or of some random rows, built as they are needed."""

    def __init__(self, problem: Problem, most_rows: int | None = None) -> None:
        x, self.y, self.rows = problem.x, problem.y, None
        if most_rows is not None and most_rows < len(x):
            self.rows = Random(device=x.device).permutation(len(x))[:most_rows].clone()
            x, self.y = x[self.rows], self.y[self.rows]
        self.problem, self.sites = problem, Sites(x, problem.prior().covariance)
        self._last: tuple[int | None, BlockLikelihood] | None = None

    def at_present(self, neighbors: int | None) -> BlockLikelihood:
        """With neighbours that suit the model's present lengthscales."""
        covariance, last = self.problem.prior().covariance, self._last
        if last is None or last[0] != neighbors or last[1].distortion(covariance) > _DISTORTION:
            built = BlockLikelihood.build(self.sites, self.y, covariance, neighbors)
            self._last = last = neighbors, replace(built, rows=self.rows, trend=self.problem.trend)
        return last[1]


def _starting_blocks(search: Search, blocks: _Blocks, neighbors: int | None) -> _Blocks:
    wide = blocks.sites.x.shape[1] > _FEW_COLUMNS and len(blocks.y) > _WIDE_START_POINTS
    return _Blocks(search.problem, _WIDE_START_POINTS) if neighbors and wide else blocks


def _if_warm(
    search: Search, blocks: _Blocks, neighbors: int | None, last: Callable[[], Likelihood | None]
) -> Likelihood | None:
    """The `last` likelihood, if the model's own values are near enough to climb it at once."""
    scatter = float(blocks.y.var(correction=0))
    if not search.has_few_parameters or not scatter > 0:
        return None
    try:
        sample = blocks.at_present(neighbors).sample(_SAMPLE_POINTS)
    except ValueError:  # Neighbours cannot be chosen at these values.
        return None
    rough, count, search.hessian = search.outlook(sample), len(blocks.y), None
    if rough is None or rough.remaining > _WARM_GAIN * count:
        return None
    loss = rough.value + float(search.problem.log_prior().detach())
    if loss > count * (math.log(2 * math.pi * math.e * scatter) / 2 - _WARM_SIGNAL):
        return None
    try:
        likelihood = last()
    except ToleranceError:
        return None
    search.hessian = (
        None if rough.hessian is None else rough.hessian * len(search.problem.y) / count
    )
    close = None if likelihood is None else search.outlook(likelihood)
    if close is None:
        return None
    if close.remaining < _AT_THE_OPTIMUM * search.size:
        return likelihood
    if not search.is_sum and search.start(lambda _: sample, count):
        search.drop_rivals()
        return likelihood
    search.restore()
    return None


def _approach(search: Search, first: _Blocks, blocks: _Blocks, neighbors: int | None) -> None:
    """Come near the optimum, and learn the curvature there, on a weighted sample of the blocks."""
    search.hessian = None
    search.start(lambda _: first.at_present(neighbors).sample(_SAMPLE_POINTS), len(first.y))
    if not search.has_few_parameters:  # A network would learn the sample by heart.
        return
    sample = first.at_present(neighbors).sample(_SAMPLE_POINTS)
    search.explore_sum(sample, _SAMPLE_TOLERANCE * sample.weight)
    _descend_sample(search, sample)
    sample = blocks.at_present(neighbors).sample(_SAMPLE_POINTS)
    prior, noise = search.terms()
    search.rescale_noise(sample.unexplained(prior.covariance, noise)[0])
    _descend_sample(search, sample)


def _descend_sample(search: Search, sample: BlockLikelihood) -> None:
    search.descend(sample, _SAMPLE_TOLERANCE * sample.weight)
    search.drop_rivals(_margin(sample.weight))


def _margin(weight: float) -> float:
    return _SPARSE_MARGIN + _SAMPLE_MARGIN * (weight - 1)


def _fit_series(search: Search) -> Minimum | None:
    """None if the kernel has no state-space form, or the data are few enough for a dense factor."""
    problem = search.problem
    if len(problem.x) <= _FEW_POINTS or not search.has_few_parameters:
        return None
    whole = SeriesLikelihood.build(problem.x, problem.y, problem.prior(), problem.trend)
    if whole is None:
        return None
    points = _SERIES_POINTS
    sample = whole.sample(points)
    search.start(lambda _: sample)
    search.explore_sum(sample, _SAMPLE_TOLERANCE * sample.weight)
    while sample is not whole:
        search.try_descent(sample, _SAMPLE_TOLERANCE * sample.weight)
        search.drop_rivals(_margin(sample.weight))
        points *= _SERIES_GROWTH
        sample = whole.sample(points)
    minimum = search.try_descent(whole, min(max(1e-7 * len(problem.x), 1e-4), _ROUGH))
    return minimum if minimum is not None and minimum.converged else None


def _fit_smooth(search: Search) -> Minimum | None:
    """None if the kernel is not smooth enough, or the data are few enough for a dense factor."""
    problem, parameters = search.problem, search.coordinates.parameters
    x, y = problem.x, problem.y
    if problem.trend is not None:
        return None
    if len(x) <= EXACT_SIZE or SmoothLikelihood.frame_for(*search.terms(), parameters) is None:
        return None

    def build() -> Likelihood | None:
        return SmoothLikelihood.build(x, y, *search.terms(), parameters)

    blocks = _Blocks(problem, _SMOOTH_START_POINTS)
    if (likelihood := _if_warm(search, blocks, _FIRST_NEIGHBORS, build)) is None:
        _approach(search, blocks, blocks, _FIRST_NEIGHBORS)
        likelihood, search.hessian = build(), None
    minimum = None if likelihood is None else search.try_descent(likelihood, 1e-3)
    return minimum if minimum is not None and minimum.converged else None


def _fit_stream(search: Search, problem: StreamProblem) -> Minimum:
    blocks = _Blocks(problem)
    _approach(search, blocks, blocks, _FIRST_NEIGHBORS)
    search.drop_rivals()  # They might need the data to be read again.
    search.hessian = search.failure = None
    # The value is a sum over the points, and rounds in proportion to their number.
    minimum = search.descend(problem.log_likelihood, max(1e-3, 1e-10 * problem.count))
    if not minimum.converged and search.failure is not None:
        raise search.failure
    return minimum


def _fit_blocks(search: Search, neighbors: int | None) -> Minimum:
    blocks = _Blocks(search.problem)
    first = neighbors or (_FIRST_NEIGHBORS if len(blocks.sites) > _FEW_POINTS else None)
    starting, ladder = _starting_blocks(search, blocks, first), [first]

    def last_rung() -> Likelihood:
        if not neighbors and first:
            rungs = _ladder(search, blocks, starting.at_present(first))
            # In a few dimensions, a fit from afar mostly settles on the second rung.
            spatial = starting.at_present(first).metric.shape[1] < 4 and len(rungs) > 1
            ladder[:] = rungs[1:] if spatial else rungs[-1:]
        return blocks.at_present(ladder[0])

    if _if_warm(search, starting, first, last_rung) is not None:
        return _up_the_ladder(search, blocks, ladder, warm=True)
    _approach(search, starting, blocks, first)
    likelihood = blocks.at_present(first)
    ladder = [first] if neighbors or first is None else _ladder(search, blocks, likelihood)
    points = 10 * _SAMPLE_POINTS
    while search.has_few_parameters and points < len(blocks.sites) / 8:
        _descend_sample(search, likelihood.sample(points))
        points *= 10
    return _up_the_ladder(search, blocks, ladder, warm=False)


def _up_the_ladder(
    search: Search, blocks: _Blocks, ladder: list[int | None], warm: bool
) -> Minimum:
    minimum, size = None, len(blocks.sites)
    for rung, count in enumerate(ladder):
        seconds = _seconds(search, blocks, count)
        # From afar, the first rung's gain is over a sample, and says nothing about the neighbours.
        if (warm or rung > 1) and minimum and minimum.gained < _SETTLED * max(1.0, seconds):
            break
        tolerance = min(max(0.02 * seconds, 1e-5), _ROUGH)
        if count is None and size > _LEAST_APPROACH and _is_scored(search):
            if size > EXACT_SIZE:
                tolerance = max(_ROUGH, _DRAWN * search.size / DRAWS)
            elif not warm:
                search.descend(blocks.at_present(size // _APPROACH_SHARE), _ROUGH)
        minimum = search.descend(blocks.at_present(count), max(tolerance, warm * _ROUGH))
        search.drop_rivals(_SPARSE_MARGIN)
    assert minimum is not None
    return minimum


def final_likelihoods(search: Search, approximate: Approximation | None) -> "Final":
    """The most accurate one that a fit is sure to have climbed, at the model's present values."""
    problem, parameters = search.problem, search.coordinates.parameters
    x, y, whole = problem.x, problem.y, None
    if approximate is None and len(x) > _FEW_POINTS:
        whole = SeriesLikelihood.build(x, y, problem.prior(), problem.trend)
    if whole is None and approximate is None and len(x) > EXACT_SIZE and problem.trend is None:
        whole = SmoothLikelihood.build(x, y, *search.terms(), parameters)  # type: ignore[assignment]
    if whole is not None:
        return Final(whole, whole, None)
    blocks, count = _Blocks(problem), None
    if approximate is not None:
        count = None if len(blocks.sites) <= EXACT_SIZE else _GROWTH * _FIRST_NEIGHBORS
        return Final(latent := approximate(blocks.at_present(count)), latent, count)
    if len(blocks.sites) <= EXACT_SIZE:
        return Final(blocks.at_present(None), blocks.at_present(None), None)
    sparse = blocks.at_present(_FIRST_NEIGHBORS)
    rungs = _ladder(search, blocks, sparse)
    count = rungs[:2][-1] if rungs[-1] is not None else None
    if count is None and rungs[0] != _FIRST_NEIGHBORS:
        sparse = blocks.at_present(rungs[0])
    last = blocks.at_present(count)
    return Final(last, (last if count else sparse).sample(_INFORMATION_POINTS), count)


class Final(NamedTuple):
    """A likelihood, a cheaper one with about the same curvature, and its neighbours if sparse."""

    whole: Likelihood
    cheap: Likelihood
    neighbors: int | None


def _is_scored(search: Search) -> bool:
    """Whether a dense likelihood comes with its information."""
    mean, covariance = search.problem.prior()
    return search.has_few_parameters and has_closed_gradient(covariance) and mean.function is None


def _seconds(search: Search, blocks: _Blocks, neighbors: int | None) -> float:
    """A forecast for one evaluation, which is infinite if that does not fit in memory."""
    covariance, x = search.problem.prior().covariance, blocks.sites.distinct
    if neighbors is not None or len(x) <= EXACT_SIZE:
        return evaluation_seconds(covariance, x, neighbors)
    if search.problem.trend is not None:  # Its further columns have only the compiled loop.
        return math.inf
    if _is_scored(search):
        seconds, size = large_dense_seconds(covariance, len(x)), large_dense_bytes(len(x))
    else:
        seconds, size = evaluation_seconds(covariance, x, None), dense_bytes(covariance, x)
    return seconds if size < memory_budget(device=x.device) else math.inf


def _ladder(search: Search, blocks: _Blocks, likelihood: BlockLikelihood) -> list[int | None]:
    """The numbers of neighbours to fit with, in turn. None stands for all of them."""
    (_, covariance), noise = search.terms()
    if len(blocks.sites) <= EXACT_SIZE:
        return [_FIRST_NEIGHBORS, None] if search.has_few_parameters else [None]
    # Near points screen off far ones unless they are noisy, or the dimensions are many.
    spatial = likelihood.metric.shape[1] < 4
    screened = spatial and likelihood.unexplained(covariance, noise)[1] < 0.5
    neighbors = _FIRST_NEIGHBORS * (1 if screened else _GROWTH)
    ladder: list[int | None] = [neighbors]
    if isinstance(covariance, Mapped) and not search.has_few_parameters:
        return 2 * ladder  # The second time, with the neighbours of the features that were learned.
    dense = _seconds(search, blocks, None)
    while search.has_few_parameters:
        neighbors *= _GROWTH
        seconds = _seconds(search, blocks, neighbors)
        budget = _BUDGET_IF_SCREENED if screened and len(ladder) == 1 else _BUDGET
        if dense < min(budget if spatial else _DENSE_BUDGET, _GROWTH * seconds):
            return [*ladder, None]
        if seconds > budget or neighbors > len(blocks.sites) / 2:
            break
        ladder.append(neighbors)
    return ladder
