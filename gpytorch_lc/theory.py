"""The objects and error bounds of Arora and Geoga's analysis of conditioning on Qᵀy.

Σ is K + noise at the model's n observations, C̃ is k(X, nodes), and Λ̃ = Σ⁻¹C̃ holds the nodes'
kriging weights. `sketch` and `conditional` scale to large n. The bounds need Σ's extreme
eigenvalues, so they take O(n³) time and O(n²) memory. They hold in exact arithmetic: a bound
below about 1e-16 · κ(Σ) says only that what is left is rounding.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from .columns import model_columns
from .conditioning.routes.fixed_rank import choose_nodes, whitened_combinations
from .inputs import as_count, as_points, as_positive, as_tensor, as_tolerance, require_finite
from .models.snapshot import take_snapshot
from .numerics.dense.cholesky import cholesky, solve_factored, solve_lower
from .numerics.interpolation import chebyshev
from .numerics.priors.metric import metric_transform
from .numerics.products import plan_product
from .numerics.runtime.memory import require_memory
from .numerics.solvers.kriging_svd import kriging_factors
from .numerics.solvers.solver import build_solver
from .operators.distribution import PosteriorNormal
from .operators.sketch import SketchOperator
from .regions import Box, Region, check_region, in_column_order

__all__ = [
    "Bounds",
    "SketchOperator",
    "chebyshev_nodes",
    "conditional",
    "kl_divergence",
    "sketch",
    "theorem2_bounds",
    "theorem3_bounds",
    "theorem4_bounds",
]


class Bounds(NamedTuple):
    """Upper bounds on how far f | Qᵀy is from f | y at m points, in the units of y.

    Attributes:
        mean: On the means' difference: its largest entry in Theorem 2, else its 2-norm.
        covariance: On the spectral norm of the covariances' difference.
        kl: On KL(f | y ‖ f | Qᵀy). Infinite if the exact covariance is singular in float64.
    """

    mean: float
    covariance: float
    kl: float


def chebyshev_nodes(region: Box, order: int) -> Tensor:
    """The (orderᵈ, d) tensor grid of Chebyshev roots in a box."""
    if not isinstance(region, Box):
        raise TypeError(f"region is a {type(region).__name__}; Chebyshev nodes need an lc.Box.")
    if bool((region.lower == region.upper).any()):
        raise ValueError("region is flat along an axis; pass a box with lower below upper.")
    order = as_count(order, "order")
    require_memory(
        16 * region.dim * order**region.dim,
        "The grid",
        "Lower the order.",
        device=region.lower.device,
    )
    return chebyshev.grid(region.lower, region.upper, [order] * region.dim)


@torch.no_grad()
def sketch(
    model: Any,
    nodes: Any,
    *,
    rank: int | None = None,
    tol: float = 1e-9,
    method: str = "auto",
    memory: float | None = None,
) -> SketchOperator:
    """Σ⁻¹C̃ ≈ QR, with Q the leading left singular vectors, as an (n, m) operator.

    Costs a few solves with Σ for each column of Q: by Cholesky, by Woodbury's formula where K has
    low rank, or by preconditioned conjugate gradients, whichever is cheapest.

    Args:
        model: Any model that `lc.condition` takes.
        nodes: Points (m, d), or a region, on which they are chosen as `lc.condition` does.
        rank: The number of columns of Q, at most n. By default `tol` decides.
        tol: Drop the singular values below this share of the largest.
        method: "cross" for adaptive cross approximation of C̃, "randomized" for an adaptive
            randomized sketch of Σ⁻¹C̃, or "auto", which takes the first where C̃ has low rank.
        memory: The budget in bytes.
    """
    rank, tol = None if rank is None else as_count(rank, "rank"), as_tolerance(tol)
    memory = None if memory is None else as_positive(memory, "memory")
    _, covariance, x, _, noise = take_snapshot(model)
    if rank is not None and rank > len(x):
        raise ValueError(f"rank is {rank}, but the model has {len(x)} observations; pass no more.")
    if isinstance(nodes, Region):
        nodes = in_column_order(nodes, model_columns(model), "nodes")
        region = check_region(nodes, x.shape[1])._moved(torch.zeros_like(x[0]))
        nodes = choose_nodes(covariance, region, metric_transform(covariance, x), rank or 0)
    nodes = as_points(nodes, "nodes", dim=x.shape[1], device=x.device, columns=model_columns(model))
    solver = build_solver(
        covariance,
        x,
        noise,
        product_tol=min(1e-12, tol / 1e4),
        columns=4 * (rank or 50),
        memory=memory,
    )
    left, values, right = kriging_factors(
        covariance, x, nodes, solver, rank=rank, tol=tol, method=method, memory=memory
    )
    return SketchOperator(left, (right * values).T)


@torch.no_grad()
def conditional(model: Any, combinations: Any, x: Any) -> MultivariateNormal:
    """The joint distribution of f at x (m, d) given Qᵀy, for any Q. It needs no solve with Σ.

    Args:
        combinations: Q (n, r), with independent columns, or a `sketch`.
    """
    mean, covariance, data, y, noise = take_snapshot(model)
    x = as_points(x, dim=data.shape[1], device=data.device, columns=model_columns(model))
    if isinstance(combinations, SketchOperator):
        combinations = combinations.Q
    basis = as_points(combinations, "combinations", device=data.device)
    if len(basis) != len(data) or basis.shape[1] > len(data):
        raise ValueError(
            f"combinations has shape {tuple(basis.shape)}; pass one row for each of the model's "
            f"{len(data)} observations, and no more columns than that."
        )
    require_memory(
        24 * len(x) ** 2,
        f"A covariance of order {len(x)}",
        "Pass fewer points in x.",
        device=x.device,
    )
    lengths = basis.norm(dim=0)
    basis, triangle = torch.linalg.qr(basis)
    if not bool((triangle.diagonal().abs() > 1e-14 * lengths).all()):
        raise ValueError("combinations has dependent columns; leave those out.")

    def times(points: Tensor, columns: Tensor) -> Tensor:
        return plan_product(covariance, points, data, tol=1e-13, columns=columns.shape[1])(columns)

    weights = whitened_combinations(basis, times(data, basis) + noise.reshape(-1, 1) * basis)
    root = times(x, weights)
    joint = to_linear_operator(covariance.matrix(x, x) - root @ root.T)
    return PosteriorNormal(mean(x) + root @ (weights.T @ (y - mean(data))), joint)


def kl_divergence(p: Any, q: Any) -> Tensor:
    """KL(p ‖ q) between Gaussians, each a `MultivariateNormal` or a (mean, covariance) pair.

    It is computed from the covariances' difference, without jitter, so that a divergence of 1e-20
    is not lost among terms of order m. Batches broadcast. Costs O(m³).
    """
    (mean_p, covariance_p), (mean_q, covariance_q) = _moments(p, "p"), _moments(q, "q")
    if mean_p.shape[-1] != mean_q.shape[-1]:
        raise ValueError(
            f"p is over {mean_p.shape[-1]} points and q over {mean_q.shape[-1]}; "
            "pass distributions at the same points."
        )
    factor, failed = torch.linalg.cholesky_ex(covariance_q)
    singular = "{} has a singular covariance in float64; pass fewer points, further apart."
    if bool(failed.any()):
        raise ValueError(singular.format("q"))
    change = solve_lower(factor, solve_lower(factor, covariance_p - covariance_q).mT)
    shifts = torch.linalg.eigvalsh(change)
    if bool((shifts <= -1).any()):
        raise ValueError(singular.format("p"))
    series = shifts.square() * (1 / 2 - shifts / 3 + shifts.square() / 4)
    spread = torch.where(shifts.abs() < 1e-4, series, shifts - shifts.log1p())
    offset = solve_lower(factor, (mean_p - mean_q).unsqueeze(-1))
    return (spread.sum(-1) + offset.square().sum((-2, -1))) / 2


def _moments(distribution: Any, name: str) -> tuple[Tensor, Tensor]:
    if isinstance(distribution, torch.distributions.MultivariateNormal):
        distribution = distribution.loc, distribution.covariance_matrix
    if not isinstance(distribution, tuple | list) or len(distribution) != 2:
        raise TypeError(
            f"{name} is a {type(distribution).__name__}; pass a MultivariateNormal or a "
            "(mean, covariance) pair."
        )
    mean, covariance = (
        as_tensor(part.to_dense() if isinstance(part, LinearOperator) else part, name).double()
        for part in distribution
    )
    if mean.ndim == 0 or covariance.shape[-2:] != 2 * mean.shape[-1:]:
        raise ValueError(
            f"{name} has a mean of shape {tuple(mean.shape)} and a covariance of shape "
            f"{tuple(covariance.shape)}; pass (..., m) and (..., m, m)."
        )
    for part in (mean, covariance):
        require_finite(part, name)
    return mean, covariance


class _Dense:
    """A model's Σ, factored, and the constants that the bounds share."""

    def __init__(self, model: Any) -> None:
        mean, self.covariance, self.x, y, noise = take_snapshot(model)
        self.columns = model_columns(model)
        remedy = "Pass a model with fewer observations; the bounds need Σ's eigenvalues."
        require_memory(
            32 * len(y) ** 2, f"A dense matrix of order {len(y)}", remedy, device=y.device
        )
        matrix = self.covariance.matrix(self.x, self.x)
        matrix.diagonal().add_(noise)
        self.factor, spectrum = cholesky(matrix), torch.linalg.eigvalsh(matrix)
        self.norm, smallest = float(spectrum[-1]), max(float(spectrum[0]), float(noise.min()))
        self.inverse_norm = 1 / smallest if smallest > 0 else math.inf
        self.energy = float(solve_lower(self.factor, (y - mean(self.x))[:, None]).square().sum())

    def points(self, value: Any, name: str) -> Tensor:
        points = as_points(
            value, name, dim=self.x.shape[1], device=self.x.device, columns=self.columns
        )
        needed = 40 * len(points) * (len(self.x) + len(points))
        require_memory(
            needed,
            f"A bound with {len(points)} points in {name}",
            "Pass fewer.",
            device=points.device,
        )
        return points

    def grid(self, region: Box, order: int) -> Tensor:
        check_region(region, self.x.shape[1])
        return self.points(chebyshev_nodes(region, order), "the grid")

    def cross(self, points: Tensor) -> Tensor:
        return self.covariance.matrix(self.x, points)

    def weights(self, points: Tensor) -> Tensor:
        return solve_factored(self.factor, self.cross(points))

    def bounds(self, x: Tensor, distance: float, largest_entry: bool = False) -> Bounds:
        """The bounds at x, if no point's kriging weights are over `distance` from Q's span."""
        excess = self.norm * distance**2
        root, prior = solve_lower(self.factor, self.cross(x)), self.covariance.matrix(x, x)
        smallest = float(torch.linalg.eigvalsh(prior - root.T @ root)[0])
        resolved = smallest > 1e-14 * float(prior.trace())
        return Bounds(
            math.sqrt((1 if largest_entry else len(x)) * excess * self.energy),
            len(x) * excess,
            len(x) * excess * (1 + self.energy) / (2 * smallest) if resolved else math.inf,
        )


class _Weights:
    """Λ̃ for a set of nodes."""

    def __init__(self, dense: _Dense, nodes: Tensor) -> None:
        self.dense, self.nodes, self.matrix = dense, nodes, dense.weights(nodes)

    @cached_property
    def svd(self) -> Any:
        return torch.linalg.svd(self.matrix, full_matrices=False)

    def next_value(self, rank: int) -> float:
        """σ_{r+1}."""
        return float(self.svd.S[as_count(rank, "rank") :][:1].sum())

    def bounds(self, left_out: float, x: Any) -> Bounds:
        """The bounds at x, or at the nodes if x is None, given ‖(I − QQᵀ) Λ̃‖ ≤ `left_out`.

        Away from the nodes, λ(x) = Λ̃u + e is within left_out · |u| + |e| of Q's span for any u,
        and ridge regression finds a u that nearly minimises that.
        """
        if x is None:
            return self.dense.bounds(self.nodes, left_out)
        x, (left, values, _) = self.dense.points(x, "x"), self.svd
        targets = self.dense.weights(x)
        gains = values / (values.square() + left_out**2).clamp_min(1e-300)
        shares = gains[:, None] * (left.T @ targets)
        distances = left_out * shares.norm(dim=0) + (targets - left * values @ shares).norm(dim=0)
        return self.dense.bounds(x, float(distances.max()))


def _interpolation(region: Box, order: int, points: Tensor, name: str) -> Tensor:
    """U (m, orderᵈ), which takes values at the Chebyshev nodes to values at the points."""
    box = region._moved(torch.zeros_like(points[0]))
    if not bool(box.contains(points).all()):
        raise ValueError(f"{name} has points outside the region; pass a box that holds them.")
    analysis = chebyshev.analysis_matrix(order, points)
    axes = chebyshev.to_unit(points, box.lower, box.upper).clamp(-1, 1).unbind(1)
    return chebyshev.outer_rows([analysis.T @ chebyshev.polynomials(t, order) for t in axes]).T


@torch.no_grad()
def theorem2_bounds(model: Any, region: Box, x: Any, *, order: int) -> Bounds:
    """Theorem 2, at points x (m, d) of a box, for a Q that spans all of Λ̃ at `chebyshev_nodes`.

    For ε_R it takes the largest error in interpolating k(X, x) from the nodes, which is what the
    proof needs. The paper's tail of coefficients can be as little as half of that.
    """
    dense, region = _Dense(model), in_column_order(region, model_columns(model))
    nodes, x = dense.grid(region, order), dense.points(x, "x")
    interpolated = dense.cross(nodes) @ _interpolation(region, order, x, "x").T
    epsilon = float((dense.cross(x) - interpolated).abs().max())
    distance = dense.inverse_norm * math.sqrt(len(dense.x)) * epsilon
    return dense.bounds(x, distance, largest_entry=True)


@torch.no_grad()
def theorem3_bounds(model: Any, nodes: Any, x: Any = None, *, rank: int) -> Bounds:
    """Theorem 3, for Q the `rank` leading left singular vectors of Λ̃ at any nodes (R, d).

    The theorem speaks of predicting at the nodes themselves, which is the default. For other
    points x (m, d), σ_{r+1} is replaced by a bound that adds what the nodes miss of them.
    """
    dense = _Dense(model)
    weights = _Weights(dense, dense.points(nodes, "nodes"))
    return weights.bounds(weights.next_value(rank), x)


@torch.no_grad()
def theorem4_bounds(
    model: Any, region: Box, nodes: Any, x: Any = None, *, order: int, rank: int
) -> Bounds:
    """Theorem 4, for Q the `rank` leading left singular vectors of Λ̃ at oversampled nodes (L, d).

    The theorem speaks of predicting at `chebyshev_nodes(region, order)`, which is the default;
    other points x are treated as in `theorem3_bounds`. Its proof takes interpolation from those
    nodes to be exact. Here its error E is kept, which adds 2‖Σ⁻¹E‖ / σ_min(U) to κ σ_{r+1}.
    """
    dense, region = _Dense(model), in_column_order(region, model_columns(model))
    proper, nodes = _Weights(dense, dense.grid(region, order)), dense.points(nodes, "nodes")
    interpolation = _interpolation(region, order, nodes, "nodes")
    values = torch.linalg.svdvals(interpolation)
    largest, smallest = float(values[0]), float(values[-1])
    if len(nodes) < len(proper.nodes) or smallest <= 1e-14 * largest:
        raise ValueError(
            f"nodes do not determine a polynomial of order {order} on the region; "
            "pass more of them, spread over all of it, or lower the order."
        )
    missed = dense.weights(nodes) - proper.matrix @ interpolation.T
    error = float(torch.linalg.matrix_norm(missed, 2))
    return proper.bounds((largest * proper.next_value(rank) + 2 * error) / smallest, x)
