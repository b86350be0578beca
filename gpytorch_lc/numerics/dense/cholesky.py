"""Dense Cholesky factors, with no jitter."""

import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance
from ..priors.kernel_blocks import kernel_block
from ..runtime.memory import row_blocks
from ..runtime.progress import progress

# Columns in a panel of a factor, and of a Gram matrix.
_PANEL, _GRAM_PANEL = 1024, 512
# Multiplications in one call, during which Ctrl-C is not heard.
_STEP_PRODUCTS = 2**34


def add_gram(total: Tensor, features: Tensor) -> None:
    """features featuresᵀ to the lower triangle, which is all that a factorisation reads."""
    for rows in row_blocks(len(features), 1, _GRAM_PANEL):
        total[rows, : rows.stop].addmm_(features[rows], features[: rows.stop].T)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or an error that names the remedy."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if bool(failed.any()):
        raise ToleranceError(
            "The kernel matrix plus noise is not positive definite in float64, so no accuracy "
            "can be reached. Raise the noise variance, or merge repeated points."
        )
    return factor


@torch.no_grad()
def kernel_cholesky(covariance: Covariance, x: Tensor, noise: Tensor) -> Tensor:
    """The factor of K + noise, made panel by panel so that one n × n array is enough."""
    count = len(x)
    noise = noise.expand(count)
    factor = x.new_zeros(count, count)
    with progress("Cholesky", count) as bar:
        for panel in row_blocks(count, 1, _PANEL):
            start, stop = panel.start, panel.stop
            block = kernel_block(covariance, x[start:], x[panel])
            block.diagonal().add_(noise[panel])
            for rows in row_blocks(count - start, _PANEL * start, _STEP_PRODUCTS):
                block[rows].addmm_(factor[start:][rows, :start], factor[panel, :start].T, alpha=-1)
            top = factor[panel, panel] = cholesky(block[: stop - start])
            factor[stop:, panel] = solve_lower(top, block[stop - start :].T).T
            bar.update(stop - start)
    return factor


def solve_lower(factor: Tensor, rhs: Tensor) -> Tensor:
    """L⁻¹ rhs."""
    return torch.linalg.solve_triangular(factor, rhs, upper=False)


def solve_upper(factor: Tensor, rhs: Tensor) -> Tensor:
    """L⁻ᵀ rhs."""
    return torch.linalg.solve_triangular(factor.mT, rhs, upper=True)


def solve_factored(factor: Tensor, rhs: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ rhs. Unlike torch.cholesky_solve, it does not copy the factor."""
    return solve_upper(factor, solve_lower(factor, rhs))
