"""Repeated observations of one site, merged exactly into their weighted average."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance
from ..priors.metric import distance_columns, unshifting_columns


class Sites:
    """The distinct rows of x, in the columns that the kernel reads.

    Left apart, repeats would fill each other's neighbourhoods and hide the sites around them.
    """

    def __init__(self, x: Tensor, covariance: Covariance) -> None:
        read = distance_columns(covariance, x) | unshifting_columns(covariance, x)
        columns = x[:, read].T.cpu().numpy()
        order = np.lexsort(columns)
        starts = np.r_[True, np.diff(columns[:, order]).any(axis=0)]
        site = np.cumsum(starts) - 1
        sizes = np.bincount(site)
        repeated = sizes[site] > 1
        shared, group = np.unique(site[repeated], return_inverse=True)
        self.x = x
        # The rows that repeat; a row for each of their sites; and each one's place among those.
        self.rows, self.leaders, self.group = (
            torch.from_numpy(index).to(x.device)
            for index in (order[repeated], order[starts][shared], group)
        )
        # The row that stands for each site.
        first = order[starts] if len(shared) else np.arange(len(x))
        self.first = torch.from_numpy(first).to(x.device)
        self.distinct = x[self.first] if len(shared) else x

    def __len__(self) -> int:
        return len(self.first)

    def among(self, used: np.ndarray) -> tuple["Sites", np.ndarray, np.ndarray]:
        """The sites of these rows and all repeats, their rows, and each old row's new number.

        The numbers end with −1, which so stays what it is.
        """
        kept = np.zeros(len(self.x) + 1, bool)
        kept[used] = kept[self.rows.cpu().numpy()] = True
        kept[-1] = False
        numbers, first = np.where(kept, kept.cumsum() - 1, -1), self.first.cpu().numpy()
        part, rows = copy.copy(self), np.flatnonzero(kept)
        x = self.x.cpu().numpy()
        part.x, part.distinct, part.first, part.rows, part.leaders = (
            torch.from_numpy(array).to(self.x.device)
            for array in (
                x[rows],
                x[first[kept[first]]],
                numbers[first[kept[first]]],
                numbers[self.rows.cpu().numpy()],
                numbers[self.leaders.cpu().numpy()],
            )
        )
        return part, rows, numbers

    def merge(self, residual: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both with each site's average and its noise in the row that stands for it, and the log
        density of the scatter about the averages. Further columns add their quadratic forms."""
        if not len(self.rows):
            return residual, noise, residual.new_zeros(())
        noise = noise.expand(len(residual))
        averages, totals, scatter = self.scatter(residual.reshape(len(noise), -1), noise)
        constant = (len(self.rows) - len(self.leaders)) * math.log(2 * math.pi)
        logs = noise[self.rows].log().sum() + totals.log().sum()
        return (
            residual.index_copy(0, self.leaders, averages.reshape(-1, *residual.shape[1:])),
            noise.index_copy(0, self.leaders, totals.reciprocal()),
            -(scatter.square().sum() + logs + constant) / 2,
        )

    def scatter(self, columns: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each repeated site's averages and their precision, and the rows' whitened deviations."""
        if not bool((noise[self.rows] > 0).all()):
            raise ToleranceError(
                "Points repeat with zero noise, so the kernel matrix is singular. Raise the noise "
                "variance, or merge repeated points."
            )
        values, weights = columns[self.rows], noise[self.rows, None].reciprocal()
        zeros = columns.new_zeros(len(self.leaders), columns.shape[1])
        totals = zeros[:, :1].index_add(0, self.group, weights)
        averages = zeros.index_add(0, self.group, weights * values) / totals
        return averages, totals[:, 0], weights.sqrt() * (values - averages[self.group])

    def noise_slopes(self, noise: Tensor) -> tuple[np.ndarray, float]:
        """For a shift of all the noise: how far each row of `merge` moves, and the Fisher
        information of the scatter, as if each site's repeats were equally noisy."""
        rows, leaders, group = (t.cpu().numpy() for t in (self.rows, self.leaders, self.group))
        weights = 1 / noise.detach().expand(len(self.x)).cpu().numpy()[rows]
        totals, squares = np.bincount(group, weights), np.bincount(group, weights**2)
        slopes = np.ones(len(self.x))
        slopes[leaders] = squares / totals**2
        return slopes, float((squares * (1 - 1 / np.bincount(group))).sum() / 2)
