"""From a normal distribution of f to the expected y."""

from typing import Any

import torch
from torch import Tensor

from ..numerics.likelihoods.quadrature import normal_expectation

# Probits, logistic functions and their logarithms bend over about this width of f, round zero.
BEND = 2.0
# The links whose expected y is in proportion to an exposure.
WITH_EXPOSURE = ("log", "softplus")

# One of the names in `expected_y`, or a likelihood of the user's own.
Link = Any


def softplus(latent: Tensor) -> Tensor:
    """Without torch's switch to a line, which would have no curvature."""
    return torch.logaddexp(latent, torch.zeros_like(latent))


def expected_y(link: Link, mean: Tensor, variance: Tensor) -> Tensor:
    """For an exposure of one."""
    if link == "identity":
        return mean
    if link == "probit":
        return torch.special.ndtr(mean / (1 + variance).sqrt())
    if link == "log":
        return (mean + variance / 2).exp()
    inverse = softplus if link == "softplus" else lambda latent: link.forward(latent).mean
    return averaged(inverse, mean, variance)


def averaged(function: Any, mean: Tensor, variance: Tensor) -> Tensor:
    """The expectation of a function of f that is the same for all rows."""
    moments = mean.flatten(), variance.flatten()
    return normal_expectation(lambda _, f: function(f), *moments, 0.0, BEND).reshape(mean.shape)
