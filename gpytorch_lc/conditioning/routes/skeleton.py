"""Route 2 above three dimensions, where grids explode: interpolate on a kernel skeleton."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...numerics.covariance import Covariance
from ...numerics.dense import solve_factored, solve_lower, solve_upper
from ...numerics.pivoted import pivoted_root, pivoted_steps
from ...numerics.products.direct import DirectProduct
from ...numerics.resources import Random, memory_budget, progress, row_blocks
from ...numerics.solvers import CholeskySolver
from ..accuracy import Errors, floored_sd, relative_errors, sd_errors, worst
from ..predictor import Predictor, pointwise
from ..regions import Region
from ..workspace import Workspace
from .direct import DensePredictor

_LARGEST_SKELETON = 8000
_PROBES = 256
# Few probes cannot find the worst place in many dimensions, so they must pass with room to spare.
_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class SkeletonPredictor(Predictor):
    """mean = k(x, Z) mean_weights and ψ = k(x, Z) root_weights, each on its own prefix of Z."""

    covariance: Covariance
    points: Tensor
    mean_weights: Tensor
    root_weights: Tensor
    errors: Errors

    route = "region"

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self.root_weights.shape[1]

    def _expand(self, x: Tensor, weights: Tensor) -> Tensor:
        points = self.points[: len(weights)]
        return pointwise(lambda part: self.covariance(part, points) @ weights, x, len(points))

    def mean(self, x: Tensor) -> Tensor:
        return self._expand(x, self.mean_weights)

    def embed(self, x: Tensor) -> Tensor:
        return self._expand(x, self.root_weights)


class _Trial:
    """The errors at the probes for every prefix of a growing skeleton, with no new solve."""

    def __init__(self, dense: DensePredictor, solver: CholeskySolver, probes: Tensor) -> None:
        self.dense, self.probes = dense, probes
        cross, self.prior = (
            dense.covariance.matrix(dense.x, probes),
            dense.covariance.diagonal(probes),
        )
        kriging = solve_factored(solver.factor, cross)
        self.mean, self.explained = dense.alpha @ cross, (cross * kriging).sum(0)
        self.weights = torch.cat([dense.alpha[:, None], kriging], dim=1)
        self.fields = probes.new_empty(0, self.weights.shape[1])

    def errors(self, points: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The worst errors of the mean and of the sd, (R,) each, to first order."""
        covariance, variance = self.dense.covariance, self.prior - self.explained
        more = DirectProduct(covariance, points[len(self.fields) :], self.dense.x)(self.weights)
        self.fields = torch.cat([self.fields, more])
        features = solve_lower(factor, covariance.matrix(points, self.probes))
        fields = solve_lower(factor, self.fields)
        mean = (features * fields[:, :1]).cumsum(0) - self.mean
        explained = (features * fields[:, 1:]).cumsum(0) - self.explained
        return (
            (mean.abs() / floored_sd(variance, self.prior)).amax(1),
            sd_errors(2 * explained, variance, self.prior).amax(1),
        )


def build_skeleton(
    workspace: Workspace, dense: DensePredictor, region: Region, tol: float
) -> Predictor | None:
    """None if no skeleton that is worth its cost meets `tol`."""
    covariance, random = dense.covariance, Random(9, dense.x.device)
    by_memory = int(math.sqrt(memory_budget(workspace.memory) / 80))
    limit = min(_LARGEST_SKELETON, by_memory, max(1000, dense.rank))
    candidates = region._sample(3 * limit, random)
    trial = _Trial(dense, workspace.dense_solver(), region._sample(_PROBES, random))
    goal, smallest = tol / (2 * _MARGIN), 4e-15 * workspace.problem.prior_variance
    next_check, history = 100, []
    with progress("Skeleton", limit) as bar:
        for step in pivoted_steps(covariance, candidates, tol=smallest, max_rank=limit):
            size = len(step.pivots)
            bar.update(size - bar.n)
            if size < min(next_check, limit) and float(step.residual.max()) > smallest:
                continue
            points, factor = candidates[step.pivots], step.factor[step.pivots]
            mean_errors, root_errors = trial.errors(points, factor)
            history.append((size, max(worst(mean_errors[-1:]), worst(root_errors[-1:]), 1e-300)))
            if history[-1][1] <= goal:
                # The sd converges sooner than the mean, and its skeleton is the costly one.
                later_worst = root_errors.flip(0).cummax(0).values
                needed = min(size, size + 1 - int((later_worst <= goal / 2).sum()))
                predictor = _assemble(dense, points, factor, trial.fields[:, :1], needed)
                hardest = _hardest(covariance, points, factor, region, random)
                at_probes = Errors(float(mean_errors[-1]), float(root_errors[needed - 1]))
                errors = _measure(predictor, dense, hardest).maximum(at_probes)
                if errors.worst <= tol / _MARGIN:
                    return replace(predictor, errors=errors)
                goal *= min(0.5, tol / (2 * _MARGIN * errors.worst))
            if _is_hopeless(history, goal, limit):
                return None
            next_check = math.ceil(1.4 * size)
    return None


def _is_hopeless(history: list[tuple[int, float]], goal: float, limit: int) -> bool:
    """Whether the error would miss the goal even if it fell much faster than it has."""
    if len(history) < 3:
        return False
    (first_size, first_error), (size, error) = history[-3], history[-1]
    order = max(0.0, math.log(first_error / error) / math.log(size / first_size))
    return error * (size / limit) ** (1.5 * order + 2) > goal


def _assemble(
    dense: DensePredictor, points: Tensor, factor: Tensor, means: Tensor, root_size: int
) -> SkeletonPredictor:
    """Q spans the leading directions of Σ⁻¹k(X, Z); only their Gram matrix is ever needed."""
    mean_weights = solve_upper(factor, solve_lower(factor, means))[:, 0]
    leading = factor[:root_size, :root_size].contiguous()
    whitened = dense.x.new_empty(root_size, dense.rank)
    for rows in row_blocks(root_size, 1, 1024):
        whitened[rows] = dense.embed(points[rows])
    gram = whitened.new_zeros(root_size, root_size)
    for columns in row_blocks(dense.rank, 1, 2048):
        part = solve_lower(leading, whitened[:, columns])
        gram.addmm_(part, part.T)
    root_weights = solve_upper(leading, pivoted_root(gram, 1e-15)[0]).contiguous()
    return SkeletonPredictor(dense.covariance, points, mean_weights, root_weights, dense.errors)


def _hardest(
    covariance: Covariance, points: Tensor, factor: Tensor, region: Region, random: Random
) -> Tensor:
    """Of many fresh points, those that the skeleton represents worst, and some others."""
    fresh = region._sample(8 * _PROBES, random)
    features = solve_lower(factor, covariance.matrix(points, fresh))
    left = covariance.diagonal(fresh) - features.square().sum(0)
    return torch.cat([fresh[left.topk(_PROBES // 2).indices], fresh[-_PROBES // 4 :]])


def _measure(predictor: Predictor, dense: DensePredictor, probes: Tensor) -> Errors:
    (mean, variance), (exact_mean, exact) = predictor.moments(probes), dense.moments(probes)
    prior = dense.covariance.diagonal(probes)
    return relative_errors(mean - exact_mean, variance - exact, exact, prior).plus(dense.errors)
