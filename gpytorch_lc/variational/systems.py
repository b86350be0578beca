"""The posterior given values at z with noise Λ, in float64, from solves with A = K_zz + Λ alone.

No factorisation or iteration is recorded by autograd. Each result is written in a form that is
stationary in the solutions it uses, so that its first derivatives need only products with A.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.prior import Prior
from ..numerics.dense.cholesky import cholesky, solve_factored, solve_lower
from ..numerics.likelihoods.determinant import log_determinant
from ..numerics.priors.covariance import Covariance
from ..numerics.runtime.memory import require_memory
from ..numerics.runtime.randomness import Random
from ..numerics.solvers.solver import CholeskySolver, Solver, build_solver
from ..operators.kernel import KernelOperator
from ..operators.kernel_plan import KernelPlan

_BLOCK_ENTRIES = 2**22
_PRODUCT_TOL = 1e-11
# Relative errors in the A-norm. A variance's error is the square of its solve's.
_MEAN_TOL, _VARIANCE_TOL, _WORST_TOL = 1e-9, 1e-5, 1e-4


def _operator(covariance: Covariance, x1: Tensor, x2: Tensor, noise: Tensor) -> KernelOperator:
    tensors = covariance.tensors()
    template = covariance.with_tensors([tensor.detach() for tensor in tensors])
    plan = KernelPlan(template, x1 is x2, _PRODUCT_TOL, "auto", None)
    return KernelOperator(x1, x2, x1.new_ones(()), noise, *tensors, plan=plan)


def _gradient_of(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`."""
    return value - value.detach()


class _Correction(torch.autograd.Function):
    """A⁻¹ residual, where the residual is zero but its gradient is not. Only `backward` solves."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(grad), None


class System(ABC):
    """z is (..., M, d), and `values` and `noise` are (..., M), all with one batch shape."""

    factor: Tensor | None  # A's Cholesky factor, if that is how it is solved.

    def __init__(self, prior: Prior, z: Tensor, values: Tensor, noise: Tensor) -> None:
        self.prior, self.z, self.noise = prior, z, noise
        self.centred = (values - prior.mean(z)).unsqueeze(-1)
        tensors = (z, noise, self.centred, *prior.covariance.tensors())
        self.trainable = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)

    @abstractmethod
    def solve(self, rhs: Tensor, tol: float = _MEAN_TOL) -> Tensor:
        """A⁻¹ rhs for (..., M, k), without gradients."""

    @abstractmethod
    def apply(self, columns: Tensor) -> Tensor:
        """A columns, with gradients."""

    @abstractmethod
    def _logdet_plus_trace(self) -> Tensor:
        """log det A + tr(A⁻¹Λ)."""

    def expect(self, columns: int) -> None:  # noqa: B027
        """Announce that this many more columns are about to be solved for."""

    @cached_property
    def weights(self) -> Tensor:
        """α = A⁻¹(values − prior mean), (..., M, 1)."""
        # What is kept must serve later calls with gradients, whatever mode this one is in.
        with torch.inference_mode(False), torch.set_grad_enabled(self.trainable):
            solution = self.solve(self.centred.detach())
            if not self.trainable:
                return solution
            return solution + _Correction.apply(self.centred - self.apply(solution), self.solve)

    def mean(self, x: Tensor) -> Tensor:
        covariance = self.prior.covariance
        if self.z.ndim > 2 or x.shape[:-1].numel() * len(self.z) <= _BLOCK_ENTRIES:
            update = covariance(x, self.z) @ self.weights
        else:
            cross = _operator(covariance, x.reshape(-1, x.shape[-1]), self.z, x.new_zeros(()))
            update = cross @ self.weights
        return self.prior.mean(x) + update.reshape(x.shape[:-1])

    def variance(self, x: Tensor) -> Tensor:
        covariance, shape, count = self.prior.covariance, x.shape[:-1], self.z.shape[-2]
        if torch.is_grad_enabled() and (self.trainable or x.requires_grad):
            require_memory(
                8.0 * shape.numel() * count * (12 + x.shape[-1]),
                f"Differentiating the variance at {shape.numel()} points",
                "Use smaller batches, or torch.no_grad().",
                device=x.device,
            )
        self.expect(shape.numel())
        x = x.reshape(-1, x.shape[-1]) if self.z.ndim == 2 else x
        parts = []
        for rows in x.split(max(256, _BLOCK_ENTRIES // count), dim=-2):
            left, right = self._factors(covariance(self.z, rows))
            parts.append(covariance.diagonal(rows) - (left * right).sum(-2))
        return torch.cat(parts, dim=-1).reshape(shape).clamp_min(0)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance (..., n1, n2)."""
        count = max(x1.shape[:-1].numel(), x2.shape[:-1].numel())
        require_memory(
            40.0 * count * (min(x1.shape[-2], x2.shape[-2]) + self.z.shape[-2]),
            f"The joint covariance of {count} points",
            "Ask for .variance, draw with sample_paths, or use lc.condition.",
            device=x1.device,
        )
        self.expect(count)
        left1, right1 = self._factors_at(x1)
        left2, right2 = (left1, right1) if x2 is x1 else self._factors_at(x2)
        explained = left1.mT @ right2
        mirrored = explained.mT if x2 is x1 else right1.mT @ left2
        return self.prior.covariance(x1, x2) - (explained + mirrored) / 2

    def _factors_at(self, x: Tensor) -> tuple[Tensor, ...]:
        if self.z.ndim > 2:
            return self._factors(self.prior.covariance(self.z, x))
        # Solve once for all batches of points, instead of copying the factor for each.
        factors = self._factors(self.prior.covariance(self.z, x.reshape(-1, x.shape[-1])))
        return tuple(f.reshape(len(f), *x.shape[:-1]).movedim(0, -2) for f in factors)

    def total_variance(self, x: Tensor, weights: Tensor) -> Tensor:
        """Σ weight · variance over (m, d) points, or an unbiased estimate of it."""
        return self.variance(x) @ weights

    def _factors(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product leftᵀ right has the symmetric part crossᵀ A⁻¹ cross."""
        if not self.trainable and self.factor is not None:
            whitened = solve_lower(self.factor, cross)
            return whitened, whitened
        solution = self.solve(cross.detach(), _VARIANCE_TOL)
        return solution, 2 * cross - self.apply(solution)

    def kl_divergence(self) -> Tensor:
        """½[log det A − log det Λ − tr(A⁻¹K) + αᵀKα], with K = A − Λ."""
        weights = self.weights[..., 0]
        size = weights * (self.centred[..., 0] - self.noise * weights)
        return (self._logdet_plus_trace() + (size - self.noise.log() - 1).sum(-1)) / 2


class DenseSystem(System):
    factor: Tensor

    def __init__(self, prior: Prior, z: Tensor, values: Tensor, noise: Tensor) -> None:
        super().__init__(prior, z, values, noise)
        require_memory(
            8.0 * noise.numel() * z.shape[-2] * (14 + z.shape[-1] if self.trainable else 4),
            f"A dense system on {z.shape[-2]} inducing points",
            "Use fewer, or lower dense_limit in a model with no batch shape.",
            device=z.device,
        )
        self.matrix = prior.covariance(z, z) + torch.diag_embed(noise)
        self.factor = cholesky(self.matrix.detach())

    def solve(self, rhs: Tensor, tol: float = _MEAN_TOL) -> Tensor:
        return solve_factored(self.factor, rhs)

    def apply(self, columns: Tensor) -> Tensor:
        return self.matrix @ columns

    def _logdet_plus_trace(self) -> Tensor:
        inverse = torch.cholesky_inverse(self.factor)
        value = 2 * self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        value = value + (inverse.diagonal(dim1=-2, dim2=-1) * self.noise).sum(-1)
        if not self.trainable:
            return value
        slope = inverse - (inverse * self.noise.detach().unsqueeze(-2)) @ inverse
        return value + _gradient_of((slope * self.matrix).sum((-2, -1)))


class IterativeSystem(System):
    """Fast products and solves, with Hutchinson's estimator for the traces. Takes no batches.

    Each seed above zero gives independent, unbiased gradients. Seed 0 is for line searches: it
    spends more on the log determinant, so that values and gradients agree.
    """

    def __init__(
        self, prior: Prior, z: Tensor, values: Tensor, noise: Tensor, probes: int, seed: int
    ) -> None:
        super().__init__(prior, z, values, noise)
        self.probes, self.seed, self.random = probes, seed, Random(seed, z.device)
        self.operator = _operator(prior.covariance, z, z, noise)
        self._frozen = prior.covariance.frozen(), z.detach(), noise.detach()
        self._demand, self._planned = 2 + probes * self.trainable, 0
        self._solver: Solver | None = None

    def expect(self, columns: int) -> None:
        self._demand += columns

    @property
    def solver(self) -> Solver:
        # Many columns repay a dearer set-up, so plan again whenever the demand has grown much.
        outgrown = self._demand > 8 * self._planned and not isinstance(self._solver, CholeskySolver)
        if self._solver is None or outgrown:
            self._planned = self._demand
            with torch.inference_mode(False), torch.no_grad():
                self._solver = build_solver(*self._frozen, columns=self._demand)
        return self._solver

    @property
    def factor(self) -> Tensor | None:  # type: ignore[override]
        solver = self.solver
        return solver.factor if isinstance(solver, CholeskySolver) else None

    @torch.no_grad()
    def solve(self, rhs: Tensor, tol: float = _MEAN_TOL) -> Tensor:
        solution, error = self.solver.approximate(rhs, tol)
        size = (solution * rhs).sum(0).abs().sqrt()
        if not bool((error <= _WORST_TOL * size).all()):
            raise ToleranceError(
                f"A solve with K_zz + Λ stopped at a relative error of {(error / size).max():.1e}. "
                "Raise the noise or the resolution."
            )
        return solution

    def apply(self, columns: Tensor) -> Tensor:
        return self.operator @ columns if self.trainable else self.solver.matmul(columns)

    def _signs(self, count: int) -> Tensor:
        return 2 * self.random.integers(2, count * self.probes).view(count, -1).double() - 1

    def total_variance(self, x: Tensor, weights: Tensor) -> Tensor:
        # Probing the posterior covariance itself leaves little noise, as it is nearly diagonal.
        probes, zero = weights.sqrt()[:, None] * self._signs(len(x)), x.new_zeros(())
        left, right = self._factors(_operator(self.prior.covariance, self.z, x, zero) @ probes)
        prior = probes * (_operator(self.prior.covariance, x, x, zero) @ probes)
        return (prior.sum() - (left * right).sum()) / self.probes

    def _logdet_plus_trace(self) -> Tensor:
        # With s = Λ^½ v and w = A⁻¹s: tr(A⁻¹Λ) = E sᵀw, and tr(A⁻¹ dA) = E wᵀ dA Λ^-½ v.
        signs, root = self._signs(len(self.z)), self.noise.sqrt()[:, None]
        solution = self.solve(root.detach() * signs, _VARIANCE_TOL)
        image = self.apply(solution)
        trace = (solution * (2 * root * signs - image)).sum()
        if self.trainable and self.seed == 0:
            arguments = self.prior.covariance, self.z, self.noise, self.apply
            return log_determinant(*arguments) + trace / self.probes
        slope = _gradient_of((image * signs / root.detach()).sum())
        return self._logdet() + (trace + slope) / self.probes

    @torch.no_grad()
    def _logdet(self) -> Tensor:
        if self.factor is not None:
            return 2 * self.factor.diagonal().log().sum()
        return log_determinant(*self._frozen, self.solver.matmul)
