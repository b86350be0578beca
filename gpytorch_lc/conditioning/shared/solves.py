"""Solves with all of the data, for one tolerance: the mean's weights and the witnesses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.products import plan_product
from ...numerics.products.direct_sums import DirectProduct
from ...numerics.runtime.memo import Memo, remembered
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import Solver, prefers_dense
from .accuracy import unreachable, worst
from .problem import TIGHTEST_PRODUCT, Problem
from .witnesses import Draws, Effort, Witnesses

# The share of the tolerance that the residual of the mean's solve may take.
_RESIDUAL_SHARE = 0.25
# A trend's share of the tolerance is this many times less, with room for a rough whitening.
_COMPANION_MARGIN = 6.0
# Combinations of companions that the data hardly see are set by their prior, and need no digits.
_LEAST_SEEN = 1e-8
# Products that would serve this `tol` err by a small share of the noise, which suffices for draws.
_ROUGH_TOL, _ROUGHEST_PRODUCT = 0.3, 1e-5


class Solved(NamedTuple):
    """The solves for a trend's columns C and for y, which share every kernel product.

    Attributes:
        weights, residuals: Σ⁻¹[C, y], and what it leaves.
        mixing: The columns were solved as C @ mixing, which are of like importance.
        error: What each of those, and y, leaves in its mean, in posterior sds.
    """

    weights: Tensor
    residuals: Tensor
    mixing: Tensor
    error: float

    @property
    def alpha(self) -> Tensor:
        """Σ⁻¹y."""
        return self.weights[:, -1].contiguous()


@dataclass(eq=False)
class LazySolver:
    """A solver that is built on first use, and again after `release` or pickling."""

    build: Callable[[], Solver | None]
    memo: Memo = field(default_factory=Memo, init=False)

    @remembered
    def __call__(self) -> Solver | None:
        return self.build()

    def release(self) -> None:
        self.memo = Memo()


@dataclass(frozen=True, eq=False)
class Solves:
    """One solver, and what it has found.

    Attributes:
        companions: (sites, p) columns of a trend, which share the solve for the mean.
        is_exact: Whether the solver is a factorisation, and so serves any tolerance.
        dense: The same by a dense factor, if this solver iterates and a factor fits.
    """

    sites: Problem
    companions: Tensor | None
    tol: float
    memory: float | None
    lazy: LazySolver
    is_exact: bool = True
    dense: "Solves | None" = None
    memo: Memo = field(default_factory=Memo, init=False)

    @property
    def solver(self) -> Solver:
        solver = self.lazy()
        assert solver is not None
        return solver

    def serves(self, tol: float) -> bool:
        return self.is_exact or self.sites.solver_tol(tol) >= self.sites.solver_tol(self.tol)

    def for_columns(self, columns: int, share: float = 1.0) -> "Solves":
        """These, or the dense factor's if that is quicker for so many further solves.

        Args:
            share: Of the iterations for the mean, that each takes.
        """
        if self.dense is None:
            return self
        seconds = share * columns * self.solver.seconds
        return self.dense if prefers_dense(len(self.sites), columns, seconds) else self

    def checked(self) -> "Solves":
        """These, or the dense factor's if their weights leave more than half of `tol`."""
        if (error := self._solved(self.tol).error) <= self.tol / 2:
            return self
        if self.dense is None:
            raise _ill_conditioned(self.tol, error)
        return self.dense.checked()

    def solved(self, tol: float | None = None) -> Solved:
        """Weights whose error is at most half of `tol`, by default their own."""
        tol = tol or self.tol
        if not self.is_exact and (own := self._solved(self.tol)).error <= tol / 2:
            return own
        if (found := self._solved(tol)).error <= tol / 2:
            return found
        if self.dense is None:
            raise _ill_conditioned(tol, found.error)
        return self.dense.solved(tol)

    @remembered
    def _solved(self, tol: float) -> Solved:
        found = _solve_together(self.sites, self.companions, self.solver, tol)
        # Data that the model does not expect have large weights, which magnify a product's error.
        if found.error > tol / 2 and (tighter := self.solver.with_tightest_product()):
            return _solve_together(self.sites, self.companions, tighter, tol)
        return found

    @remembered
    def draws(self, effort: Effort) -> Draws:
        self.solved()  # That solve shows how good the preconditioner is.
        rough = min(_ROUGHEST_PRODUCT, self.sites.wanted_product_tol(_ROUGH_TOL))
        rough = max(rough, self.sites.solver_tol(self.tol))
        random = Random(1, self.sites.x.device)
        return Draws(*self.solver.rough_samples(*effort, random, rough))

    @remembered
    def witnesses(self, effort: Effort) -> Witnesses:
        draws = self.draws(effort)
        return Witnesses(self.solver.matmul_once(draws.weights).contiguous(), *draws)

    def sums(self, points: Tensor, weights: Tensor, rows: Tensor | None = None) -> Tensor:
        """k(points, X) weights, accurately enough for `tol`. X is the sites, or those in `rows`."""
        sites = self.sites
        # Whether the tightest fast product is enough is measured only in an iterative solve.
        unproven = self.is_exact and sites.wanted_product_tol(self.tol) < TIGHTEST_PRODUCT
        product = plan_product(
            sites.covariance,
            points,
            sites.x if rows is None else sites.x[rows],
            tol=sites.product_tol(self.tol),
            backend="torch" if unproven else "auto",
            columns=weights.shape[1],
            memory=self.memory,
        )
        return product(weights)


def _ill_conditioned(tol: float, error: float) -> Exception:
    return unreachable(tol, 2 * error, "K + noise is too ill-conditioned for float64")


def _solve_together(
    sites: Problem, companions: Tensor | None, solver: Solver, tol: float
) -> Solved:
    """The companions are mixed so that a trend of their span stays within its share of `tol`."""
    y = sites.y[:, None]
    if companions is None:
        weights, residuals, error = _solve_weights(sites, y, solver, tol)
        return Solved(weights, residuals[:0], y.new_empty(0, 0), error)
    products = companions.T @ solver.rough_inverse(torch.cat([companions, y], dim=1))
    values, vectors = torch.linalg.eigh((products[:, :-1] + products[:, :-1].T) / 2)
    whitening = (
        vectors * values.clamp_min(_LEAST_SEEN * float(values.max())).clamp_min(1e-100).rsqrt()
    )
    pull = float((products[:, -1] @ whitening).norm())
    mixing = whitening * _COMPANION_MARGIN * (math.sqrt(len(values)) + pull)
    *both, error = _solve_weights(sites, torch.cat([companions @ mixing, y], dim=1), solver, tol)
    unmixing = torch.block_diag(torch.linalg.inv(mixing), y.new_ones(1, 1))
    return Solved(both[0] @ unmixing, both[1] @ unmixing, mixing, error)


def _solve_weights(
    sites: Problem, y: Tensor, solver: Solver, tol: float
) -> tuple[Tensor, Tensor, float]:
    """A residual r moves the mean by λ(x)·r ≤ sd(x) |r / noise^½|, since |noise^½ λ| ≤ sd."""
    noise_sd = sites.noise_sd[:, None]

    def length(residual: Tensor) -> float:
        return worst((residual / noise_sd).norm(dim=0))

    start = solver.start(Random(3, y.device))
    alpha, residual = (
        (0 * y, y) if start is None else (start.expand_as(y), y - solver.matmul(start))
    )
    bound = length(residual)
    while bound > _RESIDUAL_SHARE * tol:
        share = max(_RESIDUAL_SHARE * tol / bound, 1e-14)
        step, left = solver.reduce(residual, noise_sd, share)
        previous, reached = bound, length(left)
        if reached < bound:
            alpha, residual, bound = alpha + step, left, reached
        if not reached < previous / 10:
            # What is left is rounding. Its terms have random signs, and do not add up.
            bound = min(bound, 2 * worst((residual / noise_sd).abs()))
            break
    rows = Random(2, y.device).integers(len(sites), 32)
    direct = DirectProduct(sites.covariance, sites.x[rows], sites.x, compiled=True)(alpha)
    product_error = y[rows] - direct - sites.noise[rows, None] * alpha[rows] - residual[rows]
    bound += 2 * worst((product_error / noise_sd[rows]).abs())
    return alpha, residual, max(bound, sites.rounding_of(alpha))
