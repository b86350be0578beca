"""Work on the data that does not depend on the region, done once and shared."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...numerics.priors.metric import metric_transform
from ...numerics.products import plan_product
from ...numerics.products.direct_sums import DirectProduct
from ...numerics.runtime.memo import Memo
from ...numerics.runtime.memory import memory_budget
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import CholeskySolver, Solver, build_solver
from . import costs
from .accuracy import SD_FLOOR, unreachable, worst
from .problem import Observations, Problem
from .witnesses import Witnesses

T = TypeVar("T")

_TIGHTEST_PRODUCT = 1e-13
# The share of the tolerance that the residual of the mean's solve may take.
_RESIDUAL_SHARE = 0.25
# A trend's share of the tolerance is this many times less, with room for a rough whitening.
_COMPANION_MARGIN = 6.0
# Combinations of companions that the data hardly see are set by their prior, and need no digits.
_LEAST_SEEN = 1e-8


class Weights(NamedTuple):
    """α = Σ⁻¹y, and the error in posterior sds that it leaves in the mean k(x, X) α."""

    alpha: Tensor
    error: float


class Solved(NamedTuple):
    """Σ⁻¹[C, y] for companions C, and its residuals. `error` holds for the columns C @ mixing."""

    weights: Tensor
    residuals: Tensor
    mixing: Tensor
    error: float


class Workspace:
    """A problem and everything computed from it so far. Later observations join it lazily.

    Attributes:
        companions: (sites, p) further targets, which share the solve for the mean.
    """

    def __init__(
        self,
        problem: Problem,
        memory: float | None = None,
        later: Observations | None = None,
        companions: Tensor | None = None,
    ) -> None:
        self._earlier, self._later, self.memory = problem, later, memory
        self.companions = companions
        self._memo = Memo()

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        return self._memo.get(key, make)

    def joined(self, more: Observations) -> "Workspace":
        later = more if self._later is None else self._later.joined(more)
        return Workspace(self._earlier, self.memory, later)

    @property
    def problem(self) -> Problem:
        later = self._later
        if later is None:
            return self._earlier
        return self.once("problem", lambda: self._earlier.joined(later))

    @property
    def sites(self) -> Problem:
        """The problem without repeated points, which is what solvers see."""
        return self.once("sites", self.problem.without_repeats)

    @property
    def metric(self) -> Tensor:
        """(d, k): near in x @ metric means strongly correlated."""
        problem = self.problem
        return self.once("metric", lambda: metric_transform(problem.covariance, problem.x))

    @property
    def metric_inverse(self) -> Tensor:
        """(k, d): a move in x for each unit move in the metric's coordinates."""
        lengths = self.metric.norm(dim=1, keepdim=True).clamp_min(1e-300)
        return torch.linalg.pinv(self.metric / lengths) * (lengths > 1e-300).T / lengths.T

    @property
    def budget(self) -> float:
        """Bytes for one structure on the data's device."""
        return memory_budget(self.memory, self._earlier.x.device)

    @property
    def dense_fits(self) -> bool:
        count = len(self.sites)
        # A factor that exists has already been taken from a GPU's free memory.
        fits = "dense" in self._memo or 9 * count**2 <= self.budget
        return count <= costs.LARGEST_DENSE and fits

    def _wanted_product_tol(self, tol: float) -> float:
        """Relative errors in K reach the mean amplified by about √n · prior variance / noise."""
        sites, floor = self.sites, SD_FLOOR**2 * self.sites.prior_variance
        # The harmonic mean, because the most precise points set the smallest sd.
        precision = self.once("precision", lambda: float((1 / sites.noise.clamp_min(floor)).mean()))
        return 0.1 * tol / (precision * sites.prior_variance * math.sqrt(len(sites)))

    def product_tol(self, tol: float) -> float:
        wanted = max(_TIGHTEST_PRODUCT, self._wanted_product_tol(tol))
        return min(1e-8, max(_TIGHTEST_PRODUCT, 10.0 ** math.floor(math.log10(wanted))))

    def dense_solver(self) -> CholeskySolver:
        sites = self.sites
        return self.once("dense", lambda: CholeskySolver(sites.covariance, sites.x, sites.noise))

    def prefers_dense(self, columns: int) -> bool:
        """Whether about `columns` solves are cheapest with a dense factor."""
        count = len(self.sites)
        iterative = costs.iterative_seconds(count, self.metric.shape[1], columns)
        cheaper = count <= costs.ALWAYS_DENSE or costs.dense_seconds(count) < iterative
        return "dense" in self._memo or (self.dense_fits and cheaper)

    def solve_seconds(self, columns: int) -> float:
        """A forecast for building a solver and solving so many columns."""
        if self.prefers_dense(columns):
            return costs.dense_seconds(len(self.sites))
        return costs.iterative_seconds(len(self.sites), self.metric.shape[1], columns)

    def solver(self, tol: float, columns: int = 1) -> Solver:
        """A solver good enough for `tol`, for about `columns` solves."""
        if (exact := self._memo.peek(("exact solver",))) is not None:
            return exact
        if self.prefers_dense(columns):
            return self.dense_solver()
        sites = self.sites
        product_tol = min([self.product_tol(tol), *(k[1] for k in self._memo if k[0] == "solver")])
        options: dict[str, Any] = {
            "product_tol": product_tol,
            "columns": columns,
            "memory": self.memory,
        }
        return self.once(
            ("solver", product_tol),
            lambda: build_solver(sites.covariance, sites.x, sites.noise, **options),
        )

    def keep_exact_solver(self, solver: Solver) -> None:
        """One that a route has built and checked, which then serves every solve."""
        self.once(("exact solver",), lambda: solver)

    def forget_solvers(self) -> None:
        """Free the iterative ones. They are built again if they are needed."""
        for key in self._memo:
            if key[0] == "solver":
                self._memo.discard(key)

    @property
    def is_spatial(self) -> bool:
        return self.metric.shape[1] <= 3

    def field(
        self, points: Tensor, weights: Tensor, tol: float, rows: Tensor | None = None
    ) -> Tensor:
        """k(points, X) weights, accurately enough for `tol`. X is the sites, or those in `rows`."""
        sites = self.sites
        # Whether the tightest fast product is enough is measured only in an iterative solve.
        unproven = "dense" in self._memo and self._wanted_product_tol(tol) < _TIGHTEST_PRODUCT
        product = plan_product(
            sites.covariance,
            points,
            sites.x if rows is None else sites.x[rows],
            tol=self.product_tol(tol),
            backend="torch" if unproven else "auto",
            columns=weights.shape[1],
            memory=self.memory,
        )
        return product(weights)

    def weights(self, tol: float) -> Weights:
        """Weights whose error is at most half of `tol`."""
        solved = self.companion_weights(tol)
        return Weights(solved.weights[:, -1].contiguous(), solved.error)

    def companion_weights(self, tol: float) -> Solved:
        known = [self._memo.peek(key) for key in self._memo if key[0] == "weights"]
        for solved in known:
            if solved.error <= tol / 2:
                return solved
        return self.once(("weights", tol), lambda: self._checked_weights(tol))

    def _checked_weights(self, tol: float) -> Solved:
        solved = _solve_together(self.sites, self.companions, self.solver(tol), tol)
        if solved.error > tol / 2 and self.dense_fits:
            solved = _solve_together(self.sites, self.companions, self.dense_solver(), tol)
        if solved.error > tol / 2:
            raise unreachable(tol, 2 * solved.error, "K + noise is too ill-conditioned for float64")
        return solved

    def witnesses(self, tol: float, hard: bool = False) -> Witnesses:
        def draw() -> Witnesses:
            self.weights(tol)  # That solve shows how good the preconditioner is.
            return Witnesses.draw(self.solver(tol), self.sites.x, hard)

        return self.once(("witnesses", self.product_tol(tol)), draw)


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
    noise_sd = sites.noise.clamp_min(SD_FLOOR**2 * sites.prior_variance).sqrt()[:, None]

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
