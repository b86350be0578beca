"""The exact log likelihood of thousands of points, with slopes and curvature from one factor.

The gradient is tr((ααᵀ − Σ⁻¹) dΣ)/2. Forming Σ⁻¹ would treble the cost, so seeded draws from
N(0, Σ⁻¹) stand for it. With s of them the gradient's error has the covariance of the information
over s, which moves the optimum of p parameters by p/2s units of log likelihood. The curvature is
the average information (dΣ α)ᵀ Σ⁻¹ (dΣ α)/2 of Gilmour, Thompson and Cullis (1995).
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..dense.cholesky import kernel_cholesky, solve_lower, solve_upper
from ..priors.covariance import Covariance
from ..priors.distances import squared_distances
from ..runtime.memory import require_memory, row_blocks
from ..runtime.randomness import Random
from ..runtime.speeds import SECONDS_PER_FLOP, SECONDS_PER_KERNEL_ENTRY
from .compiled_blocks import Directions
from .linearised import with_gradients

DRAWS = 256
# Rows and columns of the pieces in which the matrix is differentiated, which stay in the cache.
_PIECE = 512


def large_dense_seconds(covariance: Covariance, count: int) -> float:
    entry = 2 * len(covariance.terms) * SECONDS_PER_KERNEL_ENTRY + 2 * DRAWS * SECONDS_PER_FLOP
    return count**2 * (entry + count / 3 * SECONDS_PER_FLOP)


def large_dense_bytes(count: int) -> int:
    return 8 * count * (count + 2048)


def large_dense_log_likelihood(
    covariance: Covariance, x: Tensor, residual: Tensor, noise: Tensor, directions: Directions
) -> tuple[Tensor, np.ndarray]:
    """As `compiled_log_likelihood`, for one block of radial terms. `noise` is (n,)."""
    count, sources = len(x), (residual, noise, *covariance.tensors())
    what = f"The likelihood of {count} points at once"
    require_memory(large_dense_bytes(count), what, "Use fewer neighbors.", device=x.device)
    with torch.no_grad():
        factor = kernel_cholesky(covariance, x, noise)
        whitened = solve_lower(factor, residual[:, None])
        value = -whitened.square().sum() / 2 - factor.diagonal().log().sum()
        signs = Random(19, x.device).normal(count, DRAWS).sign_() / math.sqrt(DRAWS)
        solved = solve_upper(factor, torch.cat([whitened, signs], dim=1))
        alpha, centred = solved[:, 0], x - x.mean(0)
        # The derivative in the matrix is left solvedᵀ.
        left = torch.cat([solved[:, :1], -solved[:, 1:]], dim=1) / 2
        gradients = [-alpha, (left * solved).sum(1)]
        changes: list[Tensor] = []
        for term in covariance.terms:
            slopes, change = _term_slopes(term, centred, left, solved, directions.pairs)
            gradients, changes = gradients + slopes, [*changes, change]
        changes.append(alpha[:, None] * alpha.new_tensor(directions.noise_slopes)[:, None])
        means = [torch.ones_like(alpha)[:, None], *([x - x[0]] if directions.linear else [])]
        scores = [solve_lower(factor, torch.cat(part, dim=1)) for part in (changes, means)]
        information = torch.block_diag(scores[0].T @ scores[0] / 2, scores[1].T @ scores[1])
    value = value - count * math.log(2 * math.pi) / 2
    return with_gradients(value, sources, gradients), information.cpu().numpy()


def _term_slopes(
    term: Covariance, x: Tensor, left: Tensor, solved: Tensor, pairs: np.ndarray
) -> tuple[list[Tensor], Tensor]:
    """The gradient in the term's tensors, and dΣ α for its log variance and for each pair."""
    assert term.radial is not None
    (transform, variance), alpha, dim = term.tensors(), solved[:, :1], x.shape[1]
    a, b = torch.from_numpy(pairs).to(x.device).T
    scaled, affine = x @ transform, torch.cat([torch.ones_like(alpha), x], dim=1)
    powers = alpha * torch.cat([affine, x[:, a] * x[:, b]], dim=1)
    pulls, moments, image = map(torch.zeros_like, (affine, powers, alpha))
    by_variance, pieces = torch.zeros_like(variance), list(row_blocks(len(x), 1, _PIECE))
    for index, rows in enumerate(pieces):
        for columns in pieces[: index + 1]:
            values, slopes = term.radial.with_slope(
                squared_distances(scaled[rows], scaled[columns])
            )
            if rows == columns:
                slopes.diagonal().zero_()  # These would only cancel, with rounding.
            weights = left[rows] @ solved[columns].T
            by_variance += (1 + (rows != columns)) * (values.flatten() @ weights.flatten())
            weights.mul_(slopes)
            for total, matrix, other in (
                (image, values, alpha),
                (moments, slopes, powers),
                (pulls, weights, affine),
            ):
                total[rows].addmm_(matrix, other[columns])
                if rows != columns:
                    total[columns].addmm_(matrix.T, other[rows])
    by_metric = 2 * x.T @ (pulls[:, :1] * x - pulls[:, 1:])
    changes = x[:, a] * (x[:, b] * moments[:, :1] - moments[:, 1 + b]) - x[:, b] * moments[:, 1 + a]
    changes = torch.cat([image, changes + moments[:, 1 + dim :]], dim=1)
    return [2 * variance * by_metric @ transform, by_variance], variance * changes
