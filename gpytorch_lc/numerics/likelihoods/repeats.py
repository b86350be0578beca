"""Repeated observations of one site, merged exactly into their weighted average."""

import math

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance, metric_transform


class Sites:
    """The distinct rows of x, in the columns that the kernel reads.

    Left apart, repeats would fill each other's neighbourhoods and hide the sites around them.
    """

    def __init__(self, x: Tensor, covariance: Covariance) -> None:
        columns = x[:, metric_transform(covariance, x).any(dim=1)].T.cpu().numpy()
        order = np.lexsort(columns)
        starts = np.r_[True, np.diff(columns[:, order]).any(axis=0)]
        site = np.cumsum(starts) - 1
        sizes = np.bincount(site)
        repeated = sizes[site] > 1
        shared, group = np.unique(site[repeated], return_inverse=True)
        self.x = x
        # A row for each site; the rows that repeat; their sites; and each one's place among those.
        self.first, self.rows, self.shared, self.group = (
            torch.from_numpy(index).to(x.device)
            for index in (order[starts], order[repeated], shared, group)
        )
        self.distinct = x[self.first] if len(self.rows) else x

    def __len__(self) -> int:
        return len(self.distinct)

    def merge(self, residual: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each site's average and its noise, and the log density of the scatter about them."""
        if not len(self.rows):
            return residual, noise, residual.new_zeros(())
        noise = noise.expand(len(residual))
        if not bool((noise[self.rows] > 0).all()):
            raise ToleranceError(
                "Points repeat with zero noise, so the kernel matrix is singular. Raise the noise "
                "variance, or merge repeated points."
            )
        values, weights = residual[self.rows], noise[self.rows].reciprocal()
        zeros = residual.new_zeros(len(self.shared))
        totals = zeros.index_add(0, self.group, weights)
        averages = zeros.index_add(0, self.group, weights * values) / totals
        squares = weights @ (values - averages[self.group]).square()
        constant = (len(self.rows) - len(self.shared)) * math.log(2 * math.pi)
        return (
            residual[self.first].index_copy(0, self.shared, averages),
            noise[self.first].index_copy(0, self.shared, totals.reciprocal()),
            -(squares - weights.log().sum() + totals.log().sum() + constant) / 2,
        )
