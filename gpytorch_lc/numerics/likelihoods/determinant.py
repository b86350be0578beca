"""log det(K + noise): exact for few points, else a sparse factor's value plus a correction."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance
from ..priors.metric import metric_coordinates
from ..runtime.memory import require_memory
from ..runtime.progress import progress
from ..runtime.randomness import Random
from ..solvers.pcg import Recurrence
from .block_pattern import Pattern, block_pattern, dense_pattern
from .vecchia import EXACT_SIZE, batches, block_factor, block_log_likelihood, inverse_columns

_NEIGHBORS, _PROBES = 192, 16
# The quadrature's error is of the order of this residual squared.
_RESIDUAL, _MAX_ITERATIONS = 1e-3, 500


def log_determinant(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    matmul: Callable[[Tensor], Tensor],
    memory: float | None = None,
) -> Tensor:
    """log det Σ, differentiable. `matmul` is a differentiable product with Σ = K + noise.

    For a sparse factor U, log det Σ = −log det UUᵀ + log det M, where M = UᵀΣU is near the
    identity. The last term is an unbiased, seeded estimate by Lanczos quadrature.
    """
    count = len(x)
    if count <= EXACT_SIZE:
        pattern = dense_pattern(count, x.device)
    else:
        remedy = "Pass a larger memory, or use FastMarginalLogLikelihood."
        require_memory(12 * count * _NEIGHBORS, "The log determinant", remedy, memory, x.device)
        pattern = block_pattern(metric_coordinates(covariance, x), _NEIGHBORS)
    at_zero = block_log_likelihood(pattern, covariance, x, x.new_zeros(count), noise)
    sparse = -2 * at_zero - count * math.log(2 * math.pi)
    if count <= EXACT_SIZE:
        return sparse
    with torch.no_grad():
        factor = _BlockFactor(pattern, covariance, x, noise)
        probes = Random(device=x.device).normal(count, _PROBES).sign()
        solution, correction = _quadrature(lambda v: factor.whiten(matmul(factor(v))), probes)
        left, right = factor(solution - probes) / _PROBES, factor(probes)
    if not sparse.requires_grad:
        return sparse + correction
    # The sparse value's gradient is tr(Uᵀ dΣ U), which leaves tr((M⁻¹ − I) Uᵀ dΣ U).
    remainder = (left * matmul(right)).sum()
    return sparse + correction + (remainder - remainder.detach())


class _BlockFactor:
    """U with Σ⁻¹ ≈ UUᵀ. A padded index is -1, and so reaches one spare row."""

    def __init__(self, pattern: Pattern, covariance: Covariance, x: Tensor, noise: Tensor) -> None:
        self.blocks = [
            (index, inverse_columns(block_factor(covariance, points, variances), level.targets))
            for level in pattern
            for index, points, variances in batches(level, x, noise)
        ]

    def __call__(self, columns: Tensor) -> Tensor:
        """U columns."""
        columns = torch.nn.functional.pad(columns, (0, 0, 0, 1))
        result = torch.zeros_like(columns)
        for index, block in self.blocks:
            spread = block @ columns[index[:, -block.shape[-1] :]]
            result.index_add_(0, index.flatten() % len(result), spread.flatten(0, 1))
        return result[:-1]

    def whiten(self, columns: Tensor) -> Tensor:
        """Uᵀ columns."""
        columns = torch.nn.functional.pad(columns, (0, 0, 0, 1))
        result = torch.zeros_like(columns)
        for index, block in self.blocks:
            result[index[:, -block.shape[-1] :]] = block.mT @ columns[index]
        return result[:-1]


def _quadrature(matmul: Callable[[Tensor], Tensor], probes: Tensor) -> tuple[Tensor, Tensor]:
    """M⁻¹ probes, and an estimate of log det M for a matrix M with a unit diagonal."""
    count = len(probes)
    solution, state = torch.zeros_like(probes), Recurrence(matmul, torch.clone, probes, probes)
    with progress("Log determinant") as bar:
        while not (reached := float((state.rho.max() / count).abs()) ** 0.5) <= _RESIDUAL:
            stalled = len(state.alphas) == _MAX_ITERATIONS or math.isnan(reached)
            if stalled or bool(state.broken.any()):
                raise ToleranceError(
                    f"The log determinant's solves stalled at a residual of {reached:.1e}. "
                    "Lower tol, so that the products are finer, or raise the noise variance."
                )
            state.step(solution)
            bar.update()
    # The coefficients of conjugate gradients give the Cholesky factor of the Lanczos matrix.
    step, ratio = state.alphas.T, state.betas.T
    root = step.rsqrt().diag_embed() + (ratio / step)[:, :-1].sqrt().diag_embed(offset=-1)
    values, vectors = torch.linalg.eigh(root @ root.mT)
    # Subtracting M − I, whose trace is zero, removes most of the variance.
    return solution, count * (vectors[:, 0].square() * (values.log() - values + 1)).sum(1).mean()
