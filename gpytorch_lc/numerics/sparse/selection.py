"""Greedy selection of the observations that say most about some targets (Huan and Schäfer).

Each step takes the candidate that most lowers the log determinant of the targets' conditional
covariance. That is the one with the largest gain ‖c‖²/v, where v is its conditional variance and c
its conditional covariance with the whitened targets. For one target this is their eq. 2.5; for
many, 1 − gain is the ratio of eq. 2.9, found here without the cancellation.
"""

import math

import torch
from torch import Tensor

from ..dense.cholesky import solve_lower, solve_upper
from ..priors.covariance import Covariance
from ..products.direct_sums import DirectProduct
from ..runtime.memory import require_memory
from ..runtime.progress import progress
from .factor import independent_root


class _CholeskyUpdate:
    """Keeps the partial Cholesky factor: O(nk) memory (Algorithms 2.6, 2.9 and 2.10)."""

    redundant = 1e-12  # The share of a variance below which what is left may be rounding.

    def __init__(self, covariance: Covariance, x: Tensor, k: int) -> None:
        self.rows, self.steps = x.new_empty(k, len(x)), 0

    def explained(self, pivot: int, column: Tensor) -> Tensor:
        """The part of a column of Σ that the points chosen so far account for."""
        return self.rows[: self.steps, pivot] @ self.rows[: self.steps]

    def append(self, pivot: int, update: Tensor) -> None:
        self.rows[self.steps] = update
        self.steps += 1


class _PrecisionUpdate:
    """Keeps the chosen points' precision matrix: O(k²) memory (Algorithms 2.5 and 2.8)."""

    redundant = 1e-12

    def __init__(self, covariance: Covariance, x: Tensor, k: int) -> None:
        self.covariance, self.x, self.precision = covariance, x, x.new_zeros(0, 0)
        self.weights = x.new_zeros(0)
        self.chosen: list[int] = []

    def explained(self, pivot: int, column: Tensor) -> Tensor:
        self.weights = self.precision @ column[self.chosen]
        product = DirectProduct(self.covariance, self.x, self.x[self.chosen])
        return product(self.weights[:, None])[:, 0]

    def append(self, pivot: int, update: Tensor) -> None:
        border = torch.cat([self.weights, -update.new_ones(1)]) / update[pivot]
        self.precision = torch.nn.functional.pad(self.precision, (0, 1, 0, 1)).addr_(border, border)
        self.chosen.append(pivot)
        # Unlike a factor's, the rounding in an explicit inverse grows with the condition number.
        condition = self.precision.diagonal() @ self.covariance.diagonal(self.x[self.chosen])
        self.redundant = max(self.redundant, 1e-15 * len(self.chosen) * float(condition))


UPDATES: dict[str, type[_CholeskyUpdate | _PrecisionUpdate]] = {
    "cholesky": _CholeskyUpdate,
    "precision": _PrecisionUpdate,
}


def _whitened(covariance: Covariance, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of K + noise on the rows that are not redundant, and those rows."""
    matrix = covariance.matrix(x, x)
    matrix.diagonal().add_(noise)
    return independent_root(matrix, 1e-13)


@torch.no_grad()
def greedy_selection(
    covariance: Covariance, x: Tensor, noise: Tensor, targets: Tensor, k: int, update: str
) -> Tensor:
    """(k,) rows of x, the most informative first. Costs O(n (k + m)²) for m targets."""
    count, kept_rows = len(x), k if update == "cholesky" else 0
    require_memory(
        8 * (count * (kept_rows + 2 * len(targets)) + 3 * len(targets) ** 2 + 2 * k**2),
        f"Selecting {k} of {count} points for {len(targets)} targets",
        'Pass fewer targets or candidates, or update="precision".',
        device=x.device,
    )
    state, noise = UPDATES[update](covariance, x, k), noise.expand(count)
    root, kept = _whitened(covariance, targets, x.new_zeros(()))
    cross = solve_lower(root, covariance.matrix(targets[kept], x))
    prior = covariance.diagonal(x) + noise
    variance = prior.clone()
    relevance = cross.square().sum(0) / variance.clamp_min(1e-300)
    chosen: list[int] = []
    with progress("Selection", k) as bar:
        while len(chosen) < k:
            gains, useful = cross.square().sum(0) / variance, variance > state.redundant * prior
            # Where nothing is left to learn, the prior correlation breaks the tie.
            pivot = int((gains + 1e-24 * relevance).where(useful, -1.0).argmax())
            if not useful[pivot]:
                break
            column = covariance.matrix(x[pivot, None], x)[0]
            column -= state.explained(pivot, column)
            column[pivot] = variance[pivot]
            column /= variance[pivot].sqrt()
            state.append(pivot, column)
            chosen.append(pivot)
            shared, gain = cross[:, pivot] / column[pivot], float(gains[pivot])
            variance.addcmul_(column, column, value=-1)[pivot] = -math.inf
            cross.addr_(shared, column, alpha=-1)
            # Whiten the targets again, or drop the direction in which they are now known.
            left = math.sqrt(max(1 - gain, 0))
            stretch = 1 / (left * (1 + left)) if 1 - gain > state.redundant else -1 / gain
            cross.addr_(shared, shared @ cross, alpha=stretch)
            bar.update()
    return _filled(x, torch.tensor(chosen, dtype=torch.long, device=x.device), relevance, k)


def _filled(x: Tensor, chosen: Tensor, relevance: Tensor, k: int) -> Tensor:
    """Make up k rows from redundant ones: the most correlated first, and repeats last."""
    if len(chosen) == k:
        return chosen
    ranked = relevance.index_fill(0, chosen, -1).argsort(descending=True, stable=True)
    ranked = torch.cat([chosen, ranked[: len(x) - len(chosen)]])
    site = x[ranked].unique(dim=0, return_inverse=True)[1]
    places = torch.arange(len(x), device=x.device)
    repeat = places > places.scatter_reduce(0, site, places, "amin", include_self=False)[site]
    repeat[: len(chosen)] = False
    return ranked[repeat.argsort(stable=True)[:k]]


@torch.no_grad()
def conditional_moments(
    covariance: Covariance, x: Tensor, y: Tensor, noise: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """The targets' mean and covariance given a few observations (Algorithm 2.7).

    An observation that the others determine to rounding is left out.
    """
    root, kept = _whitened(covariance, x, noise)
    cross = solve_lower(root, covariance.matrix(x[kept], targets))
    mean = y[kept] @ solve_upper(root, cross)
    joint = covariance.matrix(targets, targets).addmm_(cross.T, cross, alpha=-1)
    joint.diagonal().clamp_min_(0)
    return mean, joint
