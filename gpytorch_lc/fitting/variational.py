"""Maximise a variational model's evidence lower bound, with no step size or minibatch to tune."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import VariationalELBO
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..errors import NumericalWarning, ToleranceError
from ..inputs import as_observations
from ..models.prior import Prior, read_noise, read_prior
from ..numerics.geometry.spacing import nearest, search_tree
from ..numerics.runtime.memory import require_memory
from ..numerics.runtime.progress import progress
from ..numerics.runtime.randomness import Random
from ..variational.strategy import ClusteredDataStrategy
from .coordinates import Coordinates
from .live_model import Problem
from .model_state import evaluating, leave_inference_mode, promoted
from .optimize import NEWTON_SIZE, Evaluation, Minimum, minimize
from .search import Search
from .starts import Starts

_PATCHES, _PATCH_SIZE = 4, 200
# Each sum over the data takes at least this many rows, and more while they are cheap.
_RESIDUAL_ROWS, _VARIANCE_ROWS, _CHEAP_ENTRIES = 20_000, 2048, 2**20


def fit_variational(model: Any, *, max_iterations: int = 200) -> Any:
    """Fit an `ApproximateGP` in place and return it. The same model always gives the same result.

    The data come from `ClusteredDataStrategy.from_data`, or else from the model's `train_inputs`,
    `train_targets` and `likelihood`. With clusters, the bound's sums over many data are estimated
    from one fixed random sample. Any other model is trained on all its data at once.

    Warns:
        NumericalWarning: If the optimiser has not converged.
    """
    leave_inference_mode(model)
    strategy = model.variational_strategy
    clustered = isinstance(strategy, ClusteredDataStrategy) and strategy.clusters is not None
    likelihood = getattr(strategy if clustered else model, "likelihood", None)
    x, y = (strategy.clusters.x, strategy.clusters.y) if clustered else _held_data(model)
    if likelihood is None:
        raise ValueError("model has no likelihood; set model.likelihood before calling fit.")
    elbo = VariationalELBO(likelihood, model, len(y))
    if not any(parameter.requires_grad for parameter in elbo.parameters()):
        return model
    with torch.inference_mode(False), torch.enable_grad(), evaluating(elbo), promoted(elbo):
        problem = _Problem(elbo, x, y)
        with progress("Fitting") as bar:
            fit = _fit_clustered if clustered else _fit_general
            minimum = fit(problem, max_iterations, bar.update)
    if not minimum.converged:
        warnings.warn(
            f"fit has not converged: the bound may rise by another {minimum.remaining:.2g} or "
            "more. The model holds the best values found. Call fit again.",
            NumericalWarning,
            stacklevel=3,
        )
    return model


def _held_data(model: Any) -> tuple[Any, Any]:
    inputs, targets = getattr(model, "train_inputs", None), getattr(model, "train_targets", None)
    if inputs is None or targets is None:
        raise ValueError(
            "model holds no training data. Use lc.ClusteredGP or ClusteredDataStrategy.from_data, "
            "or set model.train_inputs = (x,) and model.train_targets = y."
        )
    return inputs[0] if isinstance(inputs, tuple | list) else inputs, targets


class _Problem(Problem):
    """`model` is the objective module, which holds the likelihood's parameters and the GP's."""

    def __init__(self, elbo: Any, x: Any, y: Any) -> None:
        self.model, self.transform, self.layers = elbo, None, None
        self.x, self.y = (tensor.detach() for tensor in as_observations(x, y)[:2])
        self.shuffled = Random(device=self.x.device).permutation(len(self.y))
        rows = self.shuffled[:_RESIDUAL_ROWS]
        self.sample = self.x[rows], self.y[rows]
        noise_model = getattr(elbo.likelihood, "noise_covar", None)
        noise_model = getattr(elbo.likelihood, "second_noise_covar", noise_model)
        self.raw_noises = [getattr(noise_model, "raw_noise", None)]

    def prior(self) -> Prior:
        return read_prior(self.model.model, self.sample[0])

    def noise(self) -> Tensor:
        return read_noise(self.model.likelihood, len(self.x)).to(self.x)


class _Bound:
    """The evidence lower bound of some clusters and their data, as if there were no others."""

    def __init__(self, problem: _Problem, members: Tensor, residual_rows: int) -> None:
        self.problem, self.members = problem, members
        self.strategy = problem.model.model.variational_strategy
        inside = torch.isin(self.strategy.clusters.assignment[problem.shuffled], members)
        rows, cheap = problem.shuffled[inside], _CHEAP_ENTRIES // len(members)
        self.count = len(rows)
        self.rows = rows[: max(residual_rows, cheap)]
        self.few = self.rows[: max(_VARIANCE_ROWS, cheap)]

    def __call__(self, prior: Prior, noise: Tensor) -> Tensor:
        x, y, rows, few = self.problem.x, self.problem.y, self.rows, self.few
        observations = self.strategy.inducing_points, *self.strategy.clusters.forward(noise)
        system = self.strategy._system_for(prior, *(part[self.members] for part in observations))
        system.expect(self.strategy.probes)
        noise = noise.expand(len(y))
        misfit = (y[rows] - system.mean(x[rows])).square() / noise[rows]
        spread = system.total_variance(x[few], 1 / noise[few]) / len(few)
        average = (misfit + (2 * math.pi * noise[rows]).log()).mean() + spread
        return -self.count * average / 2 - system.kl_divergence()


def _fit_clustered(problem: _Problem, max_iterations: int, tick: Callable[[], object]) -> Minimum:
    strategy = problem.model.model.variational_strategy
    z = strategy.inducing_points
    problem.prior()  # These two refuse a bad model, before a search can hide the reason.
    strategy.clusters.forward(problem.noise())
    search: Any = Search(problem, max_iterations, tick)
    whole = _Bound(problem, torch.arange(len(z), device=z.device), max(_RESIDUAL_ROWS, 10 * len(z)))
    if len(z) <= 2 * _PATCH_SIZE:
        search.start(lambda _: whole)
    else:
        # A few small patches give a start, and the curvature there, at a cost independent of M.
        centres = z[Random(device=z.device).permutation(len(z))[:_PATCHES]]
        patches = [_Bound(problem, m, 0) for m in nearest(search_tree(z), centres, _PATCH_SIZE)[1]]
        weight = len(z) / (_PATCHES * _PATCH_SIZE)

        def sample(prior: Prior, noise: Tensor) -> Any:
            return weight * sum(patch(prior, noise) for patch in patches)

        search.start(lambda _: sample)
        if len(search.coordinates.read()) <= NEWTON_SIZE:
            search.descend(sample, max(0.5, weight))
        search.drop_rivals()
    # Random probes leave the bound uncertain by more than this.
    minimum = search.descend(whole, 0.01 if len(z) <= strategy.dense_limit else 2e-4 * len(z))
    return search.finish(minimum)


def _fit_general(problem: _Problem, max_iterations: int, tick: Callable[[], object]) -> Minimum:
    elbo, x, y = problem.model, problem.x, problem.y
    strategy = elbo.model.variational_strategy
    size = getattr(strategy, "inducing_points", x[:1]).shape[-2]
    remedy = "Train it on minibatches with VariationalELBO, or use lc.ClusteredGP."
    require_memory(
        100.0 * len(y) * size, "Fitting this model on all its data at once", remedy, device=x.device
    )
    if not getattr(strategy, "variational_params_initialized", True):
        _start_general(problem)
    elbo.train()
    loss = partial(_seeded, x.device, lambda: -len(y) * elbo(elbo.model(x), y).sum())
    with torch.no_grad():
        loss()  # Starts q at the prior, and lets a model that cannot be evaluated say why.
    coordinates = Coordinates(elbo, *problem.sample)
    for item in coordinates.items:
        if item.name == "inducing_points":
            item.scale = coordinates.spread.nan_to_num(posinf=1.0)
        elif isinstance(strategy, ClusteredDataStrategy) and item.name == "variational_mean":
            item.scale = float(problem.prior().covariance.diagonal(x[:256]).detach().mean().sqrt())
        elif isinstance(strategy, ClusteredDataStrategy) and item.name == "_variational_stddev":
            item.raw.data.abs_()
            item.positive, item.lower = True, item.lower.clamp_min(1e-100)

    def objective(point: np.ndarray) -> Evaluation:
        coordinates.write(point)
        tick()
        if isinstance(strategy, ClusteredDataStrategy):
            strategy._steps = -1  # The next seed is then 0, whose probes suit a line search.
        try:
            value = loss()
            gradient = coordinates.gradient(point, value)
        except (ToleranceError, NotPSDError, NanError, ValueError):
            return Evaluation(math.inf, np.zeros_like(point))
        finite = np.isfinite(gradient).all() and bool(value.isfinite())
        return Evaluation(float(value.detach()) if finite else math.inf, gradient)

    options: Any = {"tolerance": 0.01, "max_iterations": 5 * max_iterations}
    options["limits"] = coordinates.limits()
    minimum = minimize(objective, coordinates.read(), coordinates.bounds(), **options)
    if minimum is None:
        raise ToleranceError("The bound is not finite at the start; check the model and targets.")
    coordinates.write(minimum.point)
    return minimum


@torch.no_grad()
def _start_general(problem: _Problem) -> None:
    """Take the data's scales. Only with Gaussian noise are the targets in the units of f."""
    coordinates = Coordinates(problem.model, *problem.sample)
    if not isinstance(problem.model.likelihood, GaussianLikelihood):
        coordinates.items = [item for item in coordinates.items if "lengthscale" in item.name]
        coordinates.parameters, coordinates.lines = [item.raw for item in coordinates.items], []
    if coordinates.items:
        # The longest lengthscales, with a moderate noise.
        coordinates.write(Starts(problem, coordinates).grids()[0][1, 1])


def _seeded(device: torch.device, function: Callable[[], Tensor]) -> Tensor:
    """GPyTorch's own starting values and sampled likelihoods use the global generators."""
    on_gpu = device.type != "cpu"
    with torch.random.fork_rng([device] if on_gpu else [], device_type=device.type):
        torch.default_generator.manual_seed(0)
        if on_gpu:  # torch.manual_seed would reach the other GPUs, which are not restored.
            runtime = torch.get_device_module(device)
            with runtime.device(device):
                runtime.manual_seed(0)
        return function()
