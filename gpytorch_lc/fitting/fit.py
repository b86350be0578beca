"""`fit`: which likelihoods to climb, from a cheap sample up to the most accurate in reach."""

import warnings
from dataclasses import replace
from typing import Any, TypeVar

import torch
from gpytorch.models import ApproximateGP
from torch import nn

from ..errors import NumericalWarning
from ..inputs import as_count
from ..models.snapshot import require_fittable
from ..numerics.likelihoods.repeats import Sites
from ..numerics.likelihoods.vecchia import EXACT_SIZE, dense_bytes, evaluation_seconds
from ..numerics.runtime.memory import memory_budget
from ..numerics.runtime.progress import progress
from ..numerics.runtime.randomness import Random
from ..regions import Box
from .batch_layers import BatchLayers
from .likelihoods import BlockLikelihood, SmoothLikelihood
from .live_model import Problem, require_exact
from .model_state import evaluating, in_float64, leave_inference_mode
from .optimize import NEWTON_SIZE, Minimum
from .search import Search
from .streamed import StreamProblem
from .variational import fit_variational

Model = TypeVar("Model", bound=nn.Module)

_FIRST_NEIGHBORS, _GROWTH = 48, 3
_SAMPLE_POINTS, _SMOOTH_START_POINTS = 512, 30_000
# More neighbours are tried while one evaluation is estimated to take less than this many seconds.
_BUDGET, _BUDGET_IF_SCREENED = 8.0, 1.0
# In units of log likelihood: for a warm start, and for the gain that calls for more neighbours.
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


def fit(
    model: Model,
    *,
    neighbors: int | None = None,
    max_iterations: int = 200,
    data: Any = None,
    extent: Box | None = None,
) -> Model:
    """Fit the kernel, noise and mean in place, in time near-linear in n, and return the model.

    Maximises the log marginal likelihood plus the log priors, within the constraints, over the
    parameters that require gradients. It starts from the data's own scales, or from the model's
    values if they are better, so x and y may be in any units. The likelihood is exact for up to
    2,048 distinct points and for RBF kernels in 1 to 3 dimensions, and is otherwise that of a
    sparse Cholesky factor. If the search fails or is interrupted, the model is left as it was.

    Args:
        model: A single-output `ExactGP` with a Gaussian likelihood, such as `GPRegression` or
            BoTorch's `SingleTaskGP`, or a variational model such as `ClusteredGP`.
        neighbors: Use the sparse likelihood with this many neighbours for each block of points.
            By default the number grows until the estimate settles, within a budget of work.
        max_iterations: The most optimiser steps on any one likelihood.
        data: Batches or Dask arrays to fit an RBF model to, instead of its own data, as for
            `condition`. The likelihood is exact, and one pass is usually enough.
        extent: A box round all of `data`. Needed if they can be read only once.

    Warns:
        NumericalWarning: If the optimiser has not converged.
    """
    max_iterations = as_count(max_iterations, "max_iterations")
    neighbors = None if neighbors is None else as_count(neighbors, "neighbors")
    if data is None and extent is not None:
        raise ValueError("extent bounds a stream; pass data= as well, or leave extent out.")
    if data is not None and neighbors is not None:
        raise ValueError("neighbors needs all of the data in the model; leave out one of the two.")
    if isinstance(model, ApproximateGP) and data is None:
        fit_variational(model, max_iterations=max_iterations)
        return model
    require_exact(model)
    leave_inference_mode(model)
    require_fittable(model)
    layers = BatchLayers(model)
    with torch.inference_mode(False), torch.enable_grad(), evaluating(model), layers.held():
        with in_float64(model):
            problem = Problem(model, layers) if data is None else StreamProblem(model, data, extent)
            problem.require_finite_prior()
            if not any(parameter.requires_grad for parameter in model.parameters()):
                return model
            with progress("Fitting") as bar:
                search = Search(problem, max_iterations, bar.update)
                minimum = None if neighbors else _fit_smooth(search)
                minimum = search.finish(minimum or _fit_blocks(search, neighbors))
            _check_noise_bound(search)
        layers.settle(problem.inputs())
    if not minimum.converged:
        warnings.warn(
            f"fit has not converged: the log likelihood may rise by {minimum.remaining:.2g} "
            "or more. The model holds the best values found. Call fit again, raise max_iterations, "
            "or, if the noise is fixed near zero, raise it.",
            NumericalWarning,
            stacklevel=2,
        )
    return model


def _check_noise_bound(search: Search) -> None:
    variance = float(search.problem.y.var(correction=0))
    constraint = getattr(search.noise and search.noise.module, "raw_noise_constraint", None)
    bound = 0.0 if constraint is None else float(constraint.lower_bound)
    if 0 < variance < bound:
        warnings.warn(
            f"The noise variance is constrained to be at least {bound:.2g}, but the variance of "
            f"y is {variance:.2g}. Rescale y, or give the likelihood another noise_constraint.",
            NumericalWarning,
            stacklevel=3,
        )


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
            self._last = last = neighbors, replace(built, rows=self.rows)
        return last[1]


def _warm_start(search: Search, blocks: _Blocks, neighbors: int | None) -> None:
    """Come near the optimum, and learn the curvature there, on a weighted sample of the blocks."""
    first = blocks
    if neighbors and blocks.sites.x.shape[1] > _FEW_COLUMNS and len(blocks.y) > _WIDE_START_POINTS:
        first = _Blocks(search.problem, _WIDE_START_POINTS)
    search.start(lambda _: first.at_present(neighbors).sample(_SAMPLE_POINTS), len(first.y))
    if not _has_few_parameters(search):  # A network would learn the sample by heart.
        return
    _descend_sample(search, first.at_present(neighbors).sample(_SAMPLE_POINTS))
    sample = blocks.at_present(neighbors).sample(_SAMPLE_POINTS)
    prior, noise = search.terms()
    search.rescale_noise(sample.unexplained(prior.covariance, noise)[0])
    _descend_sample(search, sample)


def _descend_sample(search: Search, sample: BlockLikelihood) -> None:
    search.descend(sample, _SAMPLE_TOLERANCE * max(level.weight for level in sample.pattern))


def _has_few_parameters(search: Search) -> bool:
    return sum(parameter.numel() for parameter in search.coordinates.parameters) <= NEWTON_SIZE


def _scores(search: Search, likelihood: BlockLikelihood) -> bool:
    return _has_few_parameters(search) and likelihood.has_information(search.problem.prior())


def _fit_smooth(search: Search) -> Minimum | None:
    """None if the kernel is not smooth enough, or the data are few enough for a dense factor."""
    problem, parameters = search.problem, search.coordinates.parameters
    x, y = problem.x, problem.y
    if isinstance(problem, StreamProblem):
        return _fit_stream(search, problem)
    if len(x) <= EXACT_SIZE or SmoothLikelihood.frame_for(*search.terms(), parameters) is None:
        return None
    _warm_start(search, _Blocks(problem, _SMOOTH_START_POINTS), _FIRST_NEIGHBORS)
    likelihood = SmoothLikelihood.build(x, y, *search.terms(), parameters)
    search.hessian = None
    minimum = None if likelihood is None else search.try_descent(likelihood, 1e-3)
    return minimum if minimum is not None and minimum.converged else None


def _fit_stream(search: Search, problem: StreamProblem) -> Minimum:
    _warm_start(search, _Blocks(problem), _FIRST_NEIGHBORS)
    search.hessian = search.failure = None
    # The value is a sum over the points, and rounds in proportion to their number.
    minimum = search.descend(problem.log_likelihood, max(1e-3, 1e-10 * problem.count))
    if not minimum.converged and search.failure is not None:
        raise search.failure
    return minimum


def _fit_blocks(search: Search, neighbors: int | None) -> Minimum:
    problem = search.problem
    blocks = _Blocks(problem)
    sites = blocks.sites
    first = neighbors or (_FIRST_NEIGHBORS if len(sites) > 400 else None)
    _warm_start(search, blocks, first)
    likelihood = blocks.at_present(first)
    ladder = [first] if neighbors or first is None else _ladder(search, likelihood)
    points = 10 * _SAMPLE_POINTS
    while _has_few_parameters(search) and points < len(sites) / 8:
        _descend_sample(search, likelihood.sample(points))
        points *= 10
    minimum = None
    for rung, count in enumerate(ladder):
        prior = problem.prior()
        seconds = evaluation_seconds(prior.covariance, sites.distinct, count)
        # The first rung's gain is over a sample, and says nothing about the neighbours.
        if rung > 1 and minimum and minimum.gained < _SETTLED * max(1.0, seconds):
            break
        guide = None
        if count is None and len(sites) > _LEAST_APPROACH and _scores(search, likelihood):
            guide = blocks.at_present(len(sites) // _APPROACH_SHARE)
            search.descend(guide, _ROUGH)
        likelihood = replace(blocks.at_present(count), guide=guide)
        minimum = search.descend(likelihood, min(max(0.02 * seconds, 1e-5), _ROUGH))
    assert minimum is not None
    return minimum


def _ladder(search: Search, likelihood: BlockLikelihood) -> list[int | None]:
    """The numbers of neighbours to fit with, in turn. None stands for all of them."""
    (_, covariance), noise = search.terms()
    x = likelihood.sites.distinct
    if len(x) <= EXACT_SIZE:
        return [_FIRST_NEIGHBORS, None] if _has_few_parameters(search) else [None]
    # Near points screen off far ones unless they are noisy, or the dimensions are many.
    screened = likelihood.unexplained(covariance, noise)[1] < 0.5 and likelihood.metric.shape[1] < 4
    neighbors = _FIRST_NEIGHBORS * (1 if screened else _GROWTH)
    ladder: list[int | None] = [neighbors]
    dense = evaluation_seconds(covariance, x, None)
    while _has_few_parameters(search):
        neighbors *= _GROWTH
        seconds = evaluation_seconds(covariance, x, neighbors)
        budget = _BUDGET_IF_SCREENED if screened and len(ladder) == 1 else _BUDGET
        if dense < min(budget, _GROWTH * seconds) and dense_bytes(covariance, x) < memory_budget():
            return [*ladder, None]
        if seconds > budget or neighbors > len(x) / 2:
            break
        ladder.append(neighbors)
    return ladder
