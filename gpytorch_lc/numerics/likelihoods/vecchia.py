"""The log likelihood as a sum over blocks of log p(targets | neighbours), and its gradient.

Neighbouring points share one Cholesky factorisation, so each is conditioned on several times more
points than in a point-by-point Vecchia likelihood of the same cost.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..dense.cholesky import cholesky, solve_lower, solve_upper
from ..priors.covariance import Covariance, Mapped, unmapped
from ..priors.distances import squared_distances
from ..runtime.memory import require_memory, row_blocks
from ..runtime.speeds import SECONDS_PER_FLOP, SECONDS_PER_KERNEL_ENTRY
from .block_pattern import Level, Pattern, block_targets
from .compiled_blocks import compiled_log_likelihood, has_closed_gradient, runs_compiled
from .linearised import linearised, with_gradients

# Up to this many points, one dense factorisation is quick enough to repeat.
EXACT_SIZE = 2048
# Padding is a point observed with so much noise that it tells nothing.
_PADDING_NOISE = 1e60


def batches(level: Level, x: Tensor, noise: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Blocks that are factorised together: (b, s) indices, (b, s, d) points and (b, s) noise."""
    real = torch.where(level.index < 0, level.index[:, -level.targets, None], level.index)
    noise = torch.where(level.index < 0, _PADDING_NOISE, noise.expand(len(x))[real])
    step = max(1, 2**17 // level.index.shape[1] ** 2)
    return zip(level.index.split(step), x[real].split(step), noise.split(step), strict=True)


def evaluation_seconds(covariance: Covariance, x: Tensor, neighbors: int | None) -> float:
    """A rough cost of one value and gradient in torch. `neighbors=None` is the dense likelihood.

    It also serves as the measure of work where the loop is compiled, so that a model is fitted to
    the same likelihood on every device.
    """
    targets = len(x) if neighbors is None else block_targets(neighbors, x.shape[1])
    size = targets + (neighbors or 0)
    terms = covariance.inner.terms if isinstance(covariance, Mapped) else covariance.terms
    compiled = neighbors is not None or has_closed_gradient(covariance)
    passes = sum(10 * len(term.factors) * compiled or 30 for term in terms)
    per_entry = passes * SECONDS_PER_KERNEL_ENTRY + 2 * size * SECONDS_PER_FLOP
    return len(x) / targets * size**2 * per_entry


def dense_bytes(covariance: Covariance, x: Tensor) -> int:
    """The peak memory for the value and gradient of one block of these points."""
    closed = has_closed_gradient(covariance) and not x.requires_grad
    terms = len(covariance.terms)
    return 8 * len(x) ** 2 * (4 + terms if closed else terms * (16 + x.shape[1]))


def block_log_likelihood(
    pattern: Pattern, covariance: Covariance, x: Tensor, residual: Tensor, noise: Tensor
) -> Tensor:
    """log N(residual; 0, K + noise) under the pattern, differentiable in every argument.

    Memory is that of a few blocks, also in the backward pass. Further columns of `residual` add
    their quadratic forms.
    """
    covariance, x = unmapped(covariance, x)
    closed = has_closed_gradient(covariance) and not x.requires_grad
    size = max(level.index.shape[1] for level in pattern)
    what = f"The likelihood of {size} points at once"
    require_memory(
        dense_bytes(covariance, x[:1].expand(size, -1)),
        what,
        "Use fewer neighbors.",
        device=x.device,
    )
    if runs_compiled(pattern, covariance, x):
        return compiled_log_likelihood(pattern, covariance, x, residual, noise)[0]
    if residual.ndim == 2:
        each = [
            block_log_likelihood(pattern, covariance, x, c, noise)
            for c in (*residual.T, 0 * residual[:, 0])
        ]
        return torch.stack(each[:-1]).sum() - (residual.shape[1] - 1) * each[-1]
    blocks = _radial_blocks if closed and torch.is_grad_enabled() else _any_blocks
    total = x.new_zeros(())
    for level in pattern:
        parts = list(batches(level, x, noise))
        gathered = (residual[level.index] * (level.index >= 0)).split(len(parts[0][0]))
        values = [
            blocks(covariance, level.targets, points, rows, variances)
            for (_, points, variances), rows in zip(parts, gathered, strict=True)
        ]
        padding = int((level.index[:, -level.targets :] < 0).sum())
        count = len(level.index) * level.targets - padding
        constant = padding * math.log(_PADDING_NOISE) - count * math.log(2 * math.pi)
        total = total + level.weight * (torch.stack(values).sum() + constant / 2)
    return total


@torch.no_grad()
def block_gram(
    pattern: Pattern, covariance: Covariance, x: Tensor, columns: Tensor, noise: Tensor
) -> Tensor:
    """columnsᵀ Σ⁻¹ columns under the pattern."""
    covariance, x = unmapped(covariance, x)
    if runs_compiled(pattern, covariance, x):
        return torch.from_numpy(
            compiled_log_likelihood(pattern, covariance, x, columns, noise).gram
        )
    total = columns.new_zeros(columns.shape[1], columns.shape[1])
    for level in pattern:
        for index, points, variances in batches(level, x, noise):
            own = columns[index] * (index >= 0)[..., None]
            whitened = solve_lower(block_factor(covariance, points, variances), own)
            total += level.weight * (rows := whitened[:, -level.targets :].flatten(0, 1)).T @ rows
    return total


@torch.no_grad()
def block_factor(covariance: Covariance, points: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factors of a batch."""
    if len(points) == 1:
        matrix = covariance.matrix(points[0], points[0])[None]
    else:
        matrix = covariance(points, points)
    return _factor_in_place(matrix, noise)


def _factor_in_place(matrix: Tensor, noise: Tensor) -> Tensor:
    matrix.diagonal(dim1=-2, dim2=-1).add_(noise)
    return cholesky(matrix.mT)  # LAPACK's layout, which spares a transposing copy.


def inverse_columns(factor: Tensor, targets: int) -> Tensor:
    """The last columns of L⁻ᵀ: the targets' columns in the sparse factor of Σ⁻¹."""
    unit = factor.new_zeros(len(factor), targets, factor.shape[-1]).mT
    unit[:, -targets:].diagonal(dim1=-2, dim2=-1).fill_(1)
    return solve_upper(factor, unit)


def _value(factor: Tensor, residual: Tensor, targets: int) -> tuple[Tensor, Tensor]:
    """The log density without its constant, and L⁻¹ residual."""
    whitened = solve_lower(factor, residual.unsqueeze(-1))
    pivots = factor.diagonal(dim1=-2, dim2=-1)[:, -targets:]
    return -pivots.log().sum() - whitened[:, -targets:].square().sum() / 2, whitened


def _gradients(factor: Tensor, whitened: Tensor, targets: int) -> tuple[Tensor, Tensor]:
    """The log density's derivatives in the (symmetric) matrix and in the residual.

    With U the inverse columns, α the block's solution and β that of its neighbours alone, they
    are (ααᵀ − ββᵀ − UUᵀ)/2 and β − α.
    """
    if targets == factor.shape[-1]:
        change = solve_upper(factor, whitened)
        weights = torch.cholesky_inverse(factor).mT.baddbmm_(
            change, change.mT, beta=-0.5, alpha=0.5
        )
        return weights, -change.squeeze(-1)
    columns = inverse_columns(factor, targets)
    change = columns @ whitened[:, -targets:]
    middle = solve_upper(factor, whitened) - change / 2
    left = torch.cat([columns.mT, change.mT, middle.mT], dim=1)
    right = torch.cat([-columns.mT, middle.mT, change.mT], dim=1).mul_(0.5)
    return left.mT @ right, -change.squeeze(-1)


def _any_blocks(
    covariance: Covariance, targets: int, points: Tensor, residual: Tensor, noise: Tensor
) -> Tensor:
    """The log density of a batch, without its constant.

    Its gradient is taken now, so that the graph of the kernel can be freed.
    """

    def log_density(points: Tensor, residual: Tensor, noise: Tensor, *tensors: Tensor) -> Tensor:
        matrix = covariance.with_tensors(tensors)(points, points)
        with torch.no_grad():
            factor = _factor_in_place(matrix.clone(), noise)
            value, whitened = _value(factor, residual, targets)
            if not (matrix.requires_grad or residual.requires_grad or noise.requires_grad):
                return value
            weights, slope = _gradients(factor, whitened, targets)
        gradients = weights, slope, weights.diagonal(dim1=-2, dim2=-1)
        return with_gradients(value, (matrix, residual, noise), gradients)

    if not torch.is_grad_enabled():
        return _value(block_factor(covariance, points, noise), residual, targets)[0]
    return linearised(log_density, points, residual, noise, *covariance.tensors())


def _radial_blocks(
    covariance: Covariance, targets: int, points: Tensor, residual: Tensor, noise: Tensor
) -> Tensor:
    """`_any_blocks` with the gradient from the families' slopes: twice as quick as autograd."""
    points = points - points[:, -1:]
    pieces = list(row_blocks(points.shape[1], len(points) * points.shape[1]))
    terms: Any = covariance.terms

    @lru_cache(len(terms) if len(pieces) == 1 else 0)  # Large blocks are evaluated twice.
    def profile(term: int, piece: int) -> tuple[Tensor, Tensor, Tensor]:
        scaled = points @ (family := terms[term].radial).transform
        return scaled, *family.with_slope(squared_distances(scaled[:, pieces[piece]], scaled))

    with torch.no_grad():
        matrix = points.new_zeros(*points.shape[:2], points.shape[1])
        for index, term in enumerate(terms):
            for piece, rows in enumerate(pieces):
                matrix[:, rows].addcmul_(profile(index, piece)[1], term.variance)
        factor = _factor_in_place(matrix, noise)
        del matrix
        value, whitened = _value(factor, residual, targets)
        weights, slope = _gradients(factor, whitened, targets)
        gradients = [slope, weights.diagonal(dim1=-2, dim2=-1).clone()]
        for index, term in enumerate(terms):
            by_transform, by_variance = (torch.zeros_like(t) for t in term.tensors())
            for piece, rows in enumerate(pieces):
                scaled, values, slopes = profile(index, piece)
                by_variance += values.flatten() @ weights[:, rows].flatten()
                slopes.mul_(weights[:, rows])
                pull = slopes.sum(-1, keepdim=True) * scaled[:, rows] - slopes @ scaled
                by_transform += points[:, rows].flatten(0, 1).T @ pull.flatten(0, 1)
            gradients += [4 * term.variance * by_transform, by_variance]
    return with_gradients(value, (residual, noise, *covariance.tensors()), gradients)


@torch.no_grad()
def conditional_variances(
    pattern: Pattern, covariance: Covariance, x: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Typical targets' variances given all that they are conditioned on, and their noise."""
    level = max(pattern, key=lambda level: len(level.index) * level.targets).sample(256)
    variances, noises = [], []
    for index, points, block_noise in batches(level, x, noise):
        pivots = block_factor(covariance, points, block_noise).diagonal(dim1=-2, dim2=-1)
        real = index[:, -level.targets :] >= 0
        variances.append(pivots[:, -level.targets :][real].square())
        noises.append(block_noise[:, -level.targets :][real])
    return torch.cat(variances), torch.cat(noises)
