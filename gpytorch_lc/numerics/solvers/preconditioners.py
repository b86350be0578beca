"""Matrices P ≈ Σ = K + noise that are cheap to solve with and to sample from.

Three kinds cover the cases. A rough kernel screens: given its near neighbours, a value learns
little from far ones, so Σ⁻¹ has a nearly sparse Cholesky factor (Vecchia's approximation). Noise
spoils that, so then only K is factored, and the noise is added back by an incomplete Cholesky
factor (Schäfer, Katzfuss and Owhadi, 2021). A smooth kernel has low rank, and takes Woodbury's
identity.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..dense.cholesky import add_gram, cholesky, solve_factored
from ..dense.pivoted import Pivoted
from ..geometry.ordering import earlier_neighbors, leveled_order
from ..priors.covariance import Covariance
from ..priors.metric import metric_coordinates, metric_transform, most_tasks
from ..runtime.memory import row_blocks
from ..runtime.randomness import Random
from ..runtime.speeds import SECONDS_PER_FLOP
from ..sparse.entries import Entries, KernelEntries, ResidualEntries
from ..sparse.factor import SparseTriangle, inverse_factor
from .pcg import Recurrence

SECONDS_PER_NONZERO = 5e-10
# Conditional variances below this share of the prior variance are mostly rounding.
_SMALLEST_VARIANCE = 1e-13
# What the inner steps of `Latent` may leave. Past it, the spectrum of P⁻¹Σ widens on noisy data.
_INNER_ERROR = 0.7
# The noise's share of a variance below which Σ itself is factored. Correlated tasks need many inner
# steps of `Latent`: on Argo's three depths, it is 14 times slower and saves a fifth of the steps.
_SLIGHT_NOISE, _SLIGHT_NOISE_WITH_TASKS = 0.4, 0.85
# As of places on the sphere, with time.
_MOST_LATENT_DIMENSIONS = 4


class Preconditioner(ABC):
    """P on (n, k) columns.

    Attributes:
        name: The method's name.
        seconds: A rough cost of P⁻¹ on one column.
    """

    name: str
    seconds: float

    @abstractmethod
    def __call__(self, rhs: Tensor) -> Tensor:
        """P⁻¹ rhs."""

    @abstractmethod
    def samples(self, count: int, random: Random) -> Tensor:
        """(n, count) draws from N(0, P)."""

    def inverse_samples(self, count: int, random: Random) -> Tensor:
        """(n, count) draws whose covariance is P⁻¹, or a little more."""
        return self(self.samples(count, random))

    def congruence(self, root: Tensor) -> Tensor:
        """rootᵀ P⁻¹ root, or at least its lower triangle."""
        blocks = row_blocks(root.shape[1], len(root), 2**24)
        return torch.cat([root.T @ self(root[:, columns]) for columns in blocks], dim=1)


class Diagonal(Preconditioner):
    name = "diagonal"

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal[:, None]
        self.seconds = SECONDS_PER_NONZERO * len(diagonal)

    def __call__(self, rhs: Tensor) -> Tensor:
        return rhs / self.diagonal

    def samples(self, count: int, random: Random) -> Tensor:
        return random.quick_normal(len(self.diagonal), count).mul_(self.diagonal.sqrt())

    def congruence(self, root: Tensor) -> Tensor:
        total = root.new_zeros(root.shape[1], root.shape[1])
        for rows in row_blocks(len(root), root.shape[1], 2**22):
            add_gram(total, root[rows].T * self.diagonal[rows].T.rsqrt())
        return total


class SparseInverse(Preconditioner):
    """P⁻¹ = BᵀB, in the given order of the points."""

    name = "sparse"

    def __init__(self, factor: SparseTriangle, order: Tensor) -> None:
        self.factor = factor
        self.order, self.restore = order, order.argsort()
        self.seconds = 2 * SECONDS_PER_NONZERO * factor.index.size

    def __call__(self, rhs: Tensor) -> Tensor:
        return self._solve(rhs.index_select(0, self.order)).index_select(0, self.restore)

    def _solve(self, rhs: Tensor) -> Tensor:
        return self.factor.gram(rhs)

    def samples(self, count: int, random: Random) -> Tensor:
        return self.factor.solve(random.quick_normal(len(self.order), count))[self.restore]


class Latent(SparseInverse):
    """P ≈ (BᵀB)⁻¹ + D, for noise D that would stop near points from screening far ones.

    The inverse is BᵀB − BᵀB A⁻¹ BᵀB with A = BᵀB + D⁻¹. Richardson steps with an incomplete
    Cholesky factor stand for A⁻¹. An even number of them never overshoots, so P stays definite.
    """

    name = "latent"

    def __init__(self, factor: SparseTriangle, order: Tensor, noise: Tensor) -> None:
        super().__init__(factor, order)
        precision = factor.gram_diagonal().to(noise.device)
        self.noise = torch.maximum(noise, 1e-4 / precision)[:, None]
        self.incomplete = factor.plus_diagonal(1 / self.noise[:, 0])
        draws = Random(device=noise.device).normal(len(order), 1)
        start = self.incomplete.matmul(draws, transposed=True)
        smooth = self.incomplete.gram_solve
        state = Recurrence(lambda v: factor.gram(v) + v / self.noise, smooth, start, smooth(start))
        for _ in range(6):
            state.step()
        lowest, highest = state.ritz_values(0)[[0, -1]].tolist()
        self.damping = 2 / (lowest + highest)
        contraction = min(max(1 - self.damping * lowest, 0.01), 0.99)
        # The subtraction magnifies the error of A⁻¹ by about this much.
        magnification = float((precision * self.noise[:, 0]).max()) + 1
        pairs = math.log(_INNER_ERROR / magnification) / math.log(contraction) / 2
        self.steps = 2 * min(max(math.ceil(pairs), 1), 10)
        self.seconds *= 2 * self.steps + 1

    def _solve(self, rhs: Tensor) -> Tensor:
        result = self.factor.gram(rhs)
        explained = self.incomplete.gram_solve(result).mul_(self.damping)
        for _ in range(self.steps - 1):
            result = self.factor.gram(rhs - explained).addcdiv_(explained, self.noise, value=-1)
            explained.add_(self.incomplete.gram_solve(result), alpha=self.damping)
        return self.factor.gram(rhs - explained)

    def samples(self, count: int, random: Random) -> Tensor:
        noise = random.quick_normal(len(self.order), count)
        return super().samples(count, random).addcmul_(noise, self.noise[self.restore].sqrt())


class Woodbury(Preconditioner):
    """P = root rootᵀ + rest."""

    def __init__(self, root: Tensor, rest: Preconditioner, name: str) -> None:
        self.root, self.rest, self.name = root, rest, name
        core = rest.congruence(root)
        core.diagonal().add_(1)
        self.core = cholesky(core)
        self.seconds = 2 * rest.seconds + low_rank_seconds(*root.shape)

    def __call__(self, rhs: Tensor) -> Tensor:
        weights = solve_factored(self.core, self.root.T @ self.rest(rhs))
        return self.rest(torch.addmm(rhs, self.root, weights, alpha=-1))

    def samples(self, count: int, random: Random) -> Tensor:
        weights = random.normal(self.root.shape[1], count)
        return self.rest.samples(count, random).addmm_(self.root, weights)


def low_rank_seconds(count: int, rank: int, batch: int = 1) -> float:
    """The cost of G Gᵀ on each column of a batch. One alone waits on memory, not on arithmetic."""
    return (4 + 16 / batch) * SECONDS_PER_FLOP * count * rank


def _ordered_pattern(covariance: Covariance, x: Tensor, neighbors: int) -> tuple[Tensor, Tensor]:
    points = metric_coordinates(covariance, x)
    order = leveled_order(points)
    return order, earlier_neighbors(points[order], min(neighbors, len(x) - 1))


def _variance_floor(covariance: Covariance, x: Tensor) -> Tensor:
    prior = covariance.diagonal(x)
    return _SMALLEST_VARIANCE * prior.where(prior > 0, float(prior.max()) or 1.0)


def _noise_share(entries: Entries, pattern: Tensor, noise: Tensor) -> float:
    """A high quantile of the noise's share in the variance of a point given its neighbours."""
    rows = torch.arange(len(pattern) - 1, -1, -1 - len(pattern) // 256, device=pattern.device)
    rows = rows[rows >= pattern.shape[1]]
    factor, failed = torch.linalg.cholesky_ex(
        entries.blocks(torch.cat([pattern[rows], rows[:, None]], dim=1))
    )
    share = noise[rows] / factor[:, -1, -1].square()
    return float(share.where(failed == 0, (noise[rows] > 0).to(share)).quantile(0.98))


def sparse_preconditioner(
    covariance: Covariance, x: Tensor, noise: Tensor, neighbors: int
) -> Preconditioner:
    """A sparse inverse factor of Σ, or of K with the noise kept apart where it matters."""
    order, pattern = _ordered_pattern(covariance, x, neighbors)
    x, noise = x[order], noise.expand(len(x))[order]
    floor = _variance_floor(covariance, x)
    entries = KernelEntries(covariance, x, torch.maximum(noise, floor))
    # In many dimensions the incomplete factor is poor, and the noise matters less to screening.
    spatial = metric_transform(covariance, x).shape[1] <= _MOST_LATENT_DIMENSIONS
    slight = _SLIGHT_NOISE if most_tasks(covariance) == 1 else _SLIGHT_NOISE_WITH_TASKS
    if not spatial or _noise_share(entries, pattern, noise) < slight:
        return SparseInverse(inverse_factor(entries, pattern, floor=entries.noise), order)
    # A little of the noise stays with K, which keeps repeated points and smooth kernels in hand.
    positive = noise[noise > 0]
    low = positive.kthvalue(1 + len(positive) // 10).values
    kept = (0.02 * noise.clamp_max(low)).maximum(1e-5 * noise).maximum(floor)
    factor = inverse_factor(KernelEntries(covariance, x, kept), pattern, floor=kept)
    return Latent(factor, order, noise - kept)


def low_rank_preconditioner(
    covariance: Covariance, x: Tensor, noise: Tensor, pivoted: Pivoted, neighbors: int
) -> Preconditioner:
    """A pivoted Cholesky factor of K, and for the rest its diagonal or a sparse inverse factor."""
    # Woodbury's subtraction loses everything once the condition number nears 1/ε.
    noise = noise.expand(len(x)).clamp_min(0.2 * _variance_floor(covariance, x).sum())
    if not neighbors:
        return Woodbury(pivoted.factor, Diagonal(noise + pivoted.residual), "low_rank")
    order, pattern = _ordered_pattern(covariance, x, neighbors)
    root = pivoted.factor.contiguous()
    entries = ResidualEntries(KernelEntries(covariance, x[order], noise[order]), root, order)
    rest = SparseInverse(inverse_factor(entries, pattern, floor=noise[order]), order)
    return Woodbury(root, rest, "afn")
