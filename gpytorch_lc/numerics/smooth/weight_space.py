"""Bayesian linear regression on features with a standard normal prior, in square-root form."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dtpqrt
from torch import Tensor

from ..dense.cholesky import solve_lower


class Regression(NamedTuple):
    """The weights' posterior has precision factor factorᵀ and mean factor⁻ᵀ whitened.

    The leading rows and columns are the regression on the leading features alone.
    """

    factor: Tensor  # (M, M), lower triangular
    whitened: Tensor  # (M,)

    @staticmethod
    def prior(count: int, like: Tensor) -> "Regression":
        return Regression(like.new_ones(count).diag(), like.new_zeros(count))

    @staticmethod
    def from_gram(gram: Tensor, projections: Tensor) -> "Regression | None":
        """From Σ g gᵀ/noise, which it overwrites, and Σ g y/noise. None if rounding ruined them."""
        gram.diagonal().add_(1)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed:
            return None
        return Regression(factor, solve_lower(factor, projections[:, None])[:, 0])

    def absorb(self, features: Tensor, y: Tensor, noise: Tensor) -> "Regression":
        """With q more observations, given as (M, q) features, in O(q M²).

        Householder reflections keep twice as many digits as adding to the Gram matrix.
        """
        count = len(self.whitened)
        triangle = np.zeros((count + 1, count + 1), order="F")
        triangle[:count, :count] = self.factor.T.cpu().numpy()
        triangle[:count, count] = self.whitened.cpu().numpy()
        rows = (torch.cat([features, y[None]]) / noise.sqrt()).T.cpu().numpy()
        block = min(count + 1, 8 if len(y) < 16 else 48)
        triangle = dtpqrt(0, block, triangle, rows, overwrite_a=True, overwrite_b=True)[0]
        lower = torch.from_numpy(triangle.T).to(self.factor)
        return Regression(lower[:count, :count].contiguous(), lower[count, :count].clone())
