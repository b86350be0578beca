"""A posterior of a given rank in any dimension, from Nyström features at some of the data.

What the features φ miss of an observation counts as further noise (FITC; Snelson and Ghahramani,
2006). What they miss at the queries keeps its prior covariance, k − φ·φ. The result is a smooth,
positive semi-definite posterior, whose set-up is linear in n. It is not held to a tolerance.

The exact posterior would not take linear time. So at each probe, the report's errors are against
the sharper of two others: one with further inducing points there, and the exact one given the
nearest points.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...numerics.dense.cholesky import add_gram, cholesky, solve_factored, solve_lower, solve_upper
from ...numerics.dense.pivoted import pivoted_cholesky, pivoted_root
from ...numerics.priors.covariance import Covariance
from ...numerics.priors.kernel_blocks import kernel_block
from ...numerics.priors.random_features import FEATURES, PriorPaths, in_blocks, require_spectrum
from ...numerics.runtime.memory import require_memory, row_blocks
from ...numerics.runtime.progress import progress
from ...numerics.runtime.randomness import Random
from ...regions import Region
from ..shared.accuracy import Errors, floored_sd, worst
from ..shared.paths import Draws, Paths
from ..shared.predictor import Predictor, fields_of
from ..shared.problem import Observations, Problem
from ..shared.updating import UpdatedPredictor
from ..shared.user_code import usable_points
from ..shared.workspace import Workspace
from .region.skeleton import SkeletonPredictor

# The data that inducing points are drawn from, for each one.
_CANDIDATES = 4
# A point that the others explain to this share of its variance would only add rounding.
_REDUNDANT = 1e-11
# Rows of data in a block of features.
_BLOCK = 4096
# The points at which errors are measured, and the data near each that join the features there.
_PROBES, _NEAR_EACH = 32, 8
# The data near each probe of an exact posterior, the better guide where the rank is far too low.
_LOCAL = 512
# Square matrices of the rank that are held at once while the posterior is assembled.
_SQUARES = 8


@dataclass(frozen=True, eq=False)
class InducingPredictor(Predictor):
    """The features are φ(x) = factor⁻¹ k(points, x), and their weights have the prior N(0, I).

    Attributes:
        precision: The weights' posterior precision. Only its lower triangle is kept.
        shift: That times their posterior mean.
        noises: For each block of observations, their noise plus what the features miss.
        data: What the errors are measured on, or the errors themselves.
    """

    covariance: Covariance
    points: Tensor
    factor: Tensor
    precision: Tensor
    shift: Tensor
    region: Region
    data: Workspace | Errors
    noises: tuple[Tensor, ...] = ()

    route, everywhere, enforces_tol = "inducing", True, False
    cheap_variance, absorbs_after = True, Predictor.most_pending

    @property
    def rank(self) -> int:  # type: ignore[override]
        return len(self.points)

    @cached_property
    @torch.inference_mode(False)
    def precision_factor(self) -> Tensor:
        return cholesky(self.precision)

    @cached_property
    @torch.inference_mode(False)
    def expansion(self) -> SkeletonPredictor:
        """The mean and ψ as plain sums of k(x, points), which is one matrix product for a query."""
        learned = torch.cholesky_inverse(self.precision_factor).neg_()
        learned.diagonal().add_(1)
        roots = solve_upper(self.factor, pivoted_root(learned, 1e-15)[0]).contiguous()
        weights = solve_upper(self.factor, solve_factored(self.precision_factor, self.shift))
        return SkeletonPredictor(self.covariance, self.points, weights[:, 0], roots, Errors(0, 0))

    def mean(self, x: Tensor) -> Tensor:
        return self.expansion.mean(x)

    def embed(self, x: Tensor) -> Tensor:
        return self.expansion.embed(x)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.expansion.moments(x)

    @torch.no_grad()
    def absorbing(
        self, more: Observations, joined: Workspace | None, tol: float
    ) -> "InducingPredictor":
        precision, shift, noises = self.precision.clone(), self.shift.clone(), list(self.noises)
        with progress("Inducing features", len(more.x)) as bar:
            for rows in row_blocks(len(more.x), 1, _BLOCK):
                x, prior = more.x[rows], self.covariance.diagonal(more.x[rows])
                features = solve_lower(self.factor, kernel_block(self.covariance, x, self.points).T)
                missed = (prior - torch.linalg.vector_norm(features, dim=0).square()).clamp_min(0)
                noises.append(floored_sd(more.noise[rows] + missed, prior).square())
                add_gram(precision, features.mul_(noises[-1].rsqrt()))
                shift.addmm_(features, (more.y[rows] * noises[-1].rsqrt())[:, None])
                bar.update(len(x))
        data = joined or self.data
        return replace(self, precision=precision, shift=shift, data=data, noises=tuple(noises))

    def moved_to(self, region: Region) -> "InducingPredictor":
        """The same posterior, whose errors are measured in another region."""
        moved = replace(self, region=region)
        vars(moved).update(expansion=self.expansion, precision_factor=self.precision_factor)
        return moved

    @cached_property
    def errors(self) -> Errors:  # type: ignore[override]
        with torch.no_grad():
            return _measure(self, self.data) if isinstance(self.data, Workspace) else self.data

    def state(self) -> dict[str, Any]:
        rest = fields_of(self, "points factor precision shift")
        return {"type": "inducing", "errors": self.errors, "rest": rest}

    def paths(self, draws: Draws) -> Paths:
        require_spectrum(self.covariance)
        return _InducingPaths(self, draws)


class _InducingPaths:
    """Draws of the features' weights, plus what the features miss of prior draws.

    Pending updates enter by Matheron's rule, as they keep their full covariance.
    """

    def __init__(self, base: InducingPredictor, draws: Draws) -> None:
        draws.require_room(6 * base.rank + FEATURES * len(base.covariance.terms))
        count, random, pending = draws.size, draws.random, draws.pending
        self.base, self.count = base, count
        self.updated: UpdatedPredictor | None = None
        least = 1 / float(base.precision.diagonal().max())
        self.prior = PriorPaths(base.covariance, base.points, count, least, random)
        whitened = solve_lower(base.precision_factor, base.shift) + random.normal(base.rank, count)
        of_prior = solve_lower(base.factor, in_blocks(self.prior, base.points, FEATURES, count))
        weights = solve_upper(base.precision_factor, whitened) - of_prior
        self.weights = solve_upper(base.factor, weights)
        if pending is not None:
            noise = pending.noise.sqrt()[:, None] * random.normal(len(pending.y), count)
            misfit = pending.y[:, None] - self(pending.x) - noise
            self.updated = UpdatedPredictor(base, pending)
            self.misfit = solve_lower(self.updated.factor, misfit)

    def __call__(self, x: Tensor) -> Tensor:
        def values(part: Tensor) -> Tensor:
            cross = kernel_block(self.base.covariance, part, self.base.points)
            found = self.prior(part) + cross @ self.weights
            if self.updated is None:
                return found
            return found + self.updated.news(part, self.base.embed(part)) @ self.misfit

        return in_blocks(values, x, FEATURES + self.base.rank, self.count)


def build_inducing(workspace: Workspace, region: Region, rank: int) -> InducingPredictor:
    """With `rank` features, or fewer if those span the kernel on the data to rounding."""
    problem = workspace.problem
    covariance, x, rank = problem.covariance, problem.x, min(rank, len(problem))
    size = 8.0 * rank * (_SQUARES * rank + 2 * _BLOCK)
    require_memory(
        size, f"A posterior of rank {rank}", "Pass a lower rank.", workspace.memory, x.device
    )
    candidates = x[Random(20, x.device).permutation(len(x))[: _CANDIDATES * rank]]
    least = _REDUNDANT * problem.prior_variance
    pivoted = pivoted_cholesky(covariance, candidates, tol=least, max_rank=rank, sampled=True)
    points, factor = candidates[pivoted.pivots], pivoted.factor[pivoted.pivots]
    del pivoted
    unit, zero = torch.ones_like(factor[0]).diag(), factor.new_zeros(len(factor), 1)
    prior = InducingPredictor(covariance, points, factor, unit, zero, region, Errors(0, 0))
    predictor = prior.absorbing(Observations(x, problem.y, problem.noise), workspace, math.inf)
    predictor.mean(x[:1])  # So that the set-up is paid here, and not by the first query.
    return predictor


def _measure(predictor: InducingPredictor, workspace: Workspace) -> Errors:
    """Against the sharper of two posteriors, since the exact one would not take linear time.

    One has further inducing points at the probes and at the data nearest to them, and so misses
    nothing at a probe itself. The other is exact, given only the data near that probe.
    """
    problem, covariance, (size, _) = workspace.problem, predictor.covariance, predictor.factor.shape
    inside = problem.some_points[predictor.region.contains(problem.some_points)][: _PROBES // 2]
    samples = predictor.region._sample(8 * _PROBES, Random(21, inside.device))[-_PROBES:]
    usable = usable_points(covariance, samples, problem.some_points[:8])
    probes = torch.cat([inside, usable, problem.some_points])[:_PROBES]
    near = _nearest_rows(problem, probes)
    extra = torch.cat([probes, problem.x[near[:, :_NEAR_EACH].flatten()]])
    known = solve_lower(predictor.factor, covariance.matrix(predictor.points, extra))
    missed = covariance.matrix(extra, extra) - known.T @ known
    root, kept = pivoted_root(missed, _REDUNDANT * problem.prior_variance)
    kriging = solve_upper(predictor.factor, known[:, kept])
    sums = _further_sums(predictor, problem, extra[kept], kriging, root[kept])
    coupling = solve_lower(predictor.precision_factor, solve_lower(predictor.factor, sums[:size]))
    whitened = solve_lower(predictor.precision_factor, predictor.shift)
    left = sums[size:, :-1] - coupling[:, :-1].T @ coupling[:, :-1]
    left.diagonal().add_(1)
    corner = cholesky(left)
    told = solve_lower(corner, sums[size:, -1:] - coupling[:, :-1].T @ whitened)
    old = solve_lower(predictor.precision_factor, known[:, : len(probes)])
    new = solve_lower(corner, root[: len(probes)].T - coupling[:, :-1].T @ old)
    prior, variance = covariance.diagonal(probes), old.square().sum(0) + new.square().sum(0)
    local_mean, local_variance = _local_moments(problem, probes, near)
    gaps = (told.T @ new)[0].where(variance <= local_variance, local_mean - predictor.mean(probes))
    sd = floored_sd(variance.minimum(local_variance), prior)
    ours = floored_sd(predictor.variance(probes), prior)
    return Errors(worst(gaps.abs() / sd), worst((ours / sd - 1).abs()))


def _nearest_rows(problem: Problem, probes: Tensor) -> Tensor:
    """For each probe, the rows that covary with it most, in falling order."""
    values, rows = [], []
    for block in row_blocks(len(problem), _PROBES, 2**22):
        cross = kernel_block(problem.covariance, probes, problem.x[block])
        best = cross.topk(min(_LOCAL, cross.shape[1]))
        values.append(best.values)
        rows.append(block.start + best.indices)
    order = torch.cat(values, dim=1).topk(min(_LOCAL, len(problem))).indices
    return torch.cat(rows, dim=1).take_along_dim(order, dim=1)


def _local_moments(problem: Problem, probes: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """The variance is infinite where there is too little noise to factorise."""
    covariance, moments = problem.covariance, []
    for probe, rows in zip(probes[:, None], near, strict=True):
        x = problem.x[rows]
        matrix = kernel_block(covariance, x, x) + problem.noise[rows].diag()
        factor, failed = torch.linalg.cholesky_ex(matrix)
        both = torch.column_stack([covariance.matrix(x, probe), problem.y[rows]])
        root, whitened = solve_lower(factor, both).T
        found = torch.stack([root @ whitened, covariance.diagonal(probe)[0] - root @ root])
        moments.append(found.where(failed == 0, torch.inf))
    mean, variance = torch.stack(moments).T
    return mean, variance


def _further_sums(
    predictor: InducingPredictor, problem: Problem, extra: Tensor, kriging: Tensor, root: Tensor
) -> Tensor:
    """[k(points, X); e] D⁻¹ [eᵀ, y], for the further features e and the noise D of the fit."""
    covariance, noise = predictor.covariance, torch.cat(predictor.noises)
    total = extra.new_zeros(predictor.rank + len(extra), len(extra) + 1)
    for rows in row_blocks(len(problem), 1, _BLOCK):
        cross = kernel_block(covariance, problem.x[rows], predictor.points)
        further = covariance.matrix(problem.x[rows], extra).addmm_(cross, kriging, alpha=-1)
        further = solve_lower(root, further.T)
        weighted = torch.cat([further.T, problem.y[rows, None]], dim=1) / noise[rows, None]
        total[: predictor.rank].addmm_(cross.T, weighted)
        total[predictor.rank :].addmm_(further, weighted)
    return total
