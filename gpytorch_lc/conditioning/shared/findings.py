"""The posterior covariances of functionals, as they are found, and those between their groups.

Each functional has a linear predictor λ·y. The covariance of those predictors' errors exceeds the
exact one by no more than the geometric mean of the two variances' excesses.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csc_array
from scipy.spatial import KDTree
from scipy.special import chdtri
from torch import Tensor

from ...numerics.priors.covariance import sum_of
from ...numerics.products.functionals import Functionals, product_of
from ...numerics.runtime.memory import require_memory, row_blocks
from ...numerics.runtime.progress import progress
from ...numerics.runtime.randomness import Random
from .accuracy import floored_sd, sd_errors
from .witnesses import QUERY_RISK
from .workspace import Workspace

# The share of `tol` for a variance's excess. The rest is for rounding and for shared columns.
_SHARE = 0.75
# The share of that rest for their products.
_PRODUCT_SHARE = 0.02
# Groups that are among each other's so many nearest do not share a column, at first.
_APART = 120
# The random columns that check the shared ones, and the columns of one product.
_CHECKS, _COLUMNS = 16, 32


class _Weights(NamedTuple):
    rows: Tensor
    support: Tensor | None  # None stands for all of the sites.
    values: Tensor  # (rows, support)


class Findings:
    """One call's functionals, and what has been found for each group.

    Attributes:
        accuracy: Of fast products, or zero for direct sums.
        blocks: (groups, width, width), the prior's until they are recorded.
        is_open: Whether each group is yet to be recorded.
        keeps: Whether the predictors' weights are wanted, for `joint`.
    """

    def __init__(
        self, asked: Functionals, workspace: Workspace, tol: float, accuracy: float, keeps: bool
    ) -> None:
        self.asked, self.workspace, self.accuracy, self.keeps = asked, workspace, accuracy, keeps
        self.tol, self._joint_tol = _SHARE * tol, 2 * (1 - _SHARE) * tol
        self.kernel = asked.kernel_in(workspace.sites.covariance)
        self.prior, self.scales = asked.prior(self.kernel, accuracy), asked.scales(self.kernel)
        self.blocks, self.is_open = self.prior.clone(), self.scales.new_ones(len(asked)).bool()
        self._weights: list[_Weights] = []
        self._bytes = 0

    @property
    def pending(self) -> Tensor:
        return self.is_open.nonzero()[:, 0]

    @property
    def variances(self) -> Tensor:
        return self.blocks.detach().diagonal(dim1=1, dim2=2)

    @cached_property
    def boxes(self) -> np.ndarray:
        """(groups, k, 2): round each group's points, in the tree's coordinates."""
        places, starts = self.workspace.places(self.asked.x), self.asked.starts.cpu().numpy()
        return np.stack([end.reduceat(places, starts) for end in (np.minimum, np.maximum)], axis=-1)

    def errors(self, rows: Tensor, blocks: Tensor, excess: Tensor) -> Tensor:
        """Each group's worst error in sds, if its variances are too large by at most `excess`."""
        least = blocks.detach().diagonal(dim1=1, dim2=2) - excess
        return sd_errors(excess, least, self.scales[rows]).amax(1).nan_to_num(nan=math.inf)

    def record(self, rows: Tensor, blocks: Tensor) -> None:
        self.blocks[rows], self.is_open[rows] = blocks, False

    def keep(self, rows: Tensor, support: Tensor | None, weights: Tensor) -> None:
        self._bytes += 2 * weights.nbytes
        if self.keeps and self._bytes <= self.workspace.costs.budget:
            self._weights.append(_Weights(rows, support, weights))

    @torch.no_grad()
    def joint(self) -> Tensor:
        """(groups, groups), if each is one functional."""
        count, device = len(self.asked), self.asked.x.device
        if count == 1:
            return self.blocks[0]
        what, remedy = f"The covariance of {count:,} averages", "Read their variances alone."
        require_memory(self._bytes, what, remedy, self.workspace.memory, device)
        sd = floored_sd(self.variances, self.scales)
        least = float((sd.square() / self.scales).nan_to_num(nan=1.0).min())
        accuracy = self.accuracy and max(self.accuracy, _PRODUCT_SHARE * self._joint_tol * least)
        times = self._error_covariance(accuracy)
        found = _by_probing(
            lambda mix: times(mix / sd) / sd, self.boxes.mean(2), self._joint_tol, sd
        )
        ratios = (self.variances[:, 0].clamp_min(0) / found.diagonal()).sqrt()
        ratios = ratios.where(found.diagonal() > 0.5, sd[:, 0])  # Else both are mostly rounding.
        return found * ratios * ratios[:, None]

    def _error_covariance(self, accuracy: float) -> Callable[[Tensor], Tensor]:
        """Its product with (groups, k) columns."""
        asked, sites = self.asked, self.workspace.sites
        predictors = _Kriging(self._weights, len(asked), sites.x)
        near, terms = sites.x[used := predictors.used], sites.covariance.terms
        points, weights = torch.cat([asked.x, near]), asked.coefficients[:, 0]
        sizes = accuracy, min(len(asked), _COLUMNS), min(4, 1 + len(asked) // _COLUMNS)
        product = product_of(self.kernel, points, points, *sizes)
        others = [term for term in terms if term not in self.kernel.terms]
        rest = product_of(sum_of(others), near, near, *sizes) if others else torch.zeros_like

        def times(mix: Tensor) -> Tensor:
            kriging = predictors.spread(mix)
            own, at_sites = product(torch.cat([weights * mix[asked.groups], -kriging])).split(
                [len(asked.x), len(near)]
            )
            left = sites.noise[used, None] * kriging + rest(kriging) - at_sites
            return asked.summed(weights * own) + predictors.gather(left)

        return times


class _Kriging:
    """The (groups, used) weights of all of the predictors, on the sites that are `used`."""

    def __init__(self, parts: list[_Weights], groups: int, sites: Tensor) -> None:
        self.dense: list[_Weights] = []
        rows, columns, values = ([np.empty(0, int)] for _ in range(3))
        for part in parts:
            if part.support is None:
                self.dense.append(part)
                continue
            rows.append(part.rows.cpu().numpy().repeat(len(part.support)))
            columns.append(np.tile(part.support.cpu().numpy(), len(part.rows)))
            values.append(part.values.cpu().numpy().ravel())
        row, column, value = map(np.concatenate, (rows, columns, values))
        used = np.flatnonzero(np.bincount(column, minlength=len(sites)) + len(self.dense))
        # By sites, so that a product reads their long columns in order.
        self.sparse = csc_array((value, (row, column)), (groups, len(sites)))[:, used]
        self.used = torch.from_numpy(used).to(sites.device)

    def spread(self, mix: Tensor) -> Tensor:
        """(used, k), from (groups, k)."""
        found = mix.new_tensor(self.sparse.T @ mix.cpu().numpy())
        return sum((part.values.T @ mix[part.rows] for part in self.dense), found)

    def gather(self, columns: Tensor) -> Tensor:
        """The transpose."""
        found = columns.new_tensor(self.sparse @ columns.cpu().numpy())
        for part in self.dense:
            found[part.rows] += part.values @ columns
        return found


def _by_probing(
    times: Callable[[Tensor], Tensor], centres: np.ndarray, tol: float, like: Tensor
) -> Tensor:
    """A correlation matrix to `tol`, from its products with columns.

    Posterior correlations mostly fade within a few blocks, so far groups can share a column. Random
    columns show which rows that leaves wrong, and those get columns of their own.
    """
    count, random = len(centres), Random(31, like.device)

    def applied(mix: Tensor) -> Tensor:
        parts = []
        with progress("This covariance", mix.shape[1], lambda _: "`variance` is quick.") as bar:
            for columns in row_blocks(mix.shape[1], 1, _COLUMNS):
                parts.append(times(mix[:, columns].contiguous()))
                bar.update(parts[-1].shape[1])
        return torch.cat(parts, dim=1)

    found, wrong, apart = (
        like.new_zeros(count, count),
        torch.arange(count, device=like.device),
        _APART,
    )
    every, probes, exact = wrong, random.normal(count, _CHECKS), None
    while len(wrong) > apart:
        colours, nearest = (torch.from_numpy(a).to(like.device) for a in _coloured(centres, apart))
        signs = random.normal(count).sign_()
        mix = like.new_zeros(count, nearest.shape[1]).index_put_((every, colours), signs)
        sums = applied(mix if exact is not None else torch.cat([mix, probes], dim=1))
        exact = sums[:, -_CHECKS:] if exact is None else exact
        found.zero_().scatter_(1, nearest, sums[:, : mix.shape[1]] * signs[nearest])
        found = torch.where(found.abs() < found.T.abs(), found, found.T).triu_()
        found += found.triu(1).T
        squares = (found @ probes - exact).square().sum(1) / chdtri(_CHECKS, 1 - QUERY_RISK)
        wrong, apart = every[~(squares <= tol**2)], 4 * apart
        if len(wrong) <= apart // 4:
            break
    for rows in wrong, every[~torch.isin(every, wrong)]:
        if len(rows):
            columns = applied((every[:, None] == rows).to(like))
            columns[rows] = (columns[rows] + columns[rows].T) / 2
            found[:, rows], found[rows] = columns, columns.T
        # Zeros in place of slight correlations can leave a nearly singular matrix indefinite.
        if len(wrong) == count or not torch.linalg.cholesky_ex(found).info:
            break
    return found


def _coloured(centres: np.ndarray, apart: int) -> tuple[np.ndarray, np.ndarray]:
    """Colours that no near groups share, and for each group the nearest of every colour."""
    neighbours, colours = KDTree(centres).query(centres, apart)[1], np.full(len(centres), -1)
    barred = np.zeros((len(centres), min(len(centres), 4 * apart) + 1), bool)
    for group, near in enumerate(neighbours):
        barred[group, colours[near]] = True
        colours[group] = barred[group, :-1].argmin()
        barred[near, colours[group]] = True
    members = (np.flatnonzero(colours == colour) for colour in range(colours.max() + 1))
    return colours, np.column_stack(
        [own[KDTree(centres[own]).query(centres)[1]] for own in members]
    )
