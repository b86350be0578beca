"""The exact log marginal likelihood of an RBF model, from the grid statistics alone."""

import math

import torch
from torch import Tensor

from ..dense.cholesky import cholesky, solve_lower
from ..interpolation import chebyshev
from ..priors.covariance import Covariance
from .separable import SeparableBasis, grid_sizes
from .statistics import GridStatistics

# The log likelihood's error is about this, times the number of features near the cutoff.
_TRUNCATION = 1e-8


def likelihood_basis(
    statistics: GridStatistics, covariance: Covariance, noise_scale: Tensor
) -> SeparableBasis:
    """The features that `log_likelihood` uses. Its cost is cubic in their number."""
    box = statistics.frame, statistics.lower, statistics.upper
    needed = grid_sizes(covariance, *box)
    if needed is None or any(a > b for a, b in zip(needed, statistics.sizes, strict=True)):
        raise ValueError(
            f"The statistics' grid {statistics.sizes} does not resolve these lengthscales; "
            "collect them again with grid_sizes(...)."
        )
    with torch.no_grad():
        variance = sum(term.tensors()[1] for term in covariance.terms)
        signal = float(variance * statistics.precision.sum() / noise_scale)
    return SeparableBasis.build(covariance, *box, cutoff=_TRUNCATION / max(signal, 1.0))


def log_likelihood(
    statistics: GridStatistics,
    covariance: Covariance,
    noise_scale: Tensor,
    constant: Tensor | float = 0.0,
    slopes: Tensor | None = None,
) -> Tensor:
    """log N(y; constant + (x @ frame) · slopes, K + noise_scale · noise), differentiable.

    `noise` is what the statistics were collected with. The cost does not depend on n.
    The frame must separate the kernel, so a rotation cannot be fitted this way.
    """
    basis = likelihood_basis(statistics, covariance, noise_scale)
    mean = torch.zeros_like(statistics.precision) + constant
    if slopes is not None:
        nodes = chebyshev.grid(statistics.lower, statistics.upper, statistics.sizes)
        mean = mean + (nodes @ slopes).reshape(statistics.sizes)
    weighted = statistics.weighted - statistics.precision * mean
    squares = statistics.squares - ((statistics.weighted + weighted) * mean).sum()
    gram = basis.gram(statistics.precision) / noise_scale
    factor = cholesky(gram + torch.eye(len(gram), dtype=gram.dtype, device=gram.device))
    explained = solve_lower(factor, basis.integrate(weighted)[:, None] / noise_scale)
    log_noise = statistics.log_noise + statistics.count * (2 * math.pi * noise_scale).log()
    quadratic = squares / noise_scale - explained.square().sum()
    return -0.5 * (quadratic + log_noise) - factor.diagonal().log().sum()
