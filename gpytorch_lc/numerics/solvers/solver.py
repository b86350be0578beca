"""Solvers for Σ = K + noise, and the choice between them."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...errors import ToleranceError
from ..dense.cholesky import kernel_cholesky, solve_factored, solve_upper
from ..dense.pivoted import pivoted_cholesky
from ..priors.covariance import Covariance
from ..products import Product, plan_product
from ..products.direct_sums import DirectProduct
from ..runtime.memory import GIB, memory_budget, require_memory, row_blocks
from ..runtime.randomness import Random
from ..runtime.speeds import SECONDS_PER_FLOP, dense_seconds
from . import plans
from .pcg import Map, Solution, column_dots, inverse_root, pcg
from .polynomials import inverse_root_polynomial, polynomial_times
from .preconditioners import (
    Diagonal,
    Preconditioner,
    low_rank_preconditioner,
    low_rank_seconds,
    sparse_preconditioner,
)

PRECONDITIONERS = ("auto", "sparse", "low_rank", "afn", "none")

_TIGHTEST_PRODUCT = 1e-14
_CHECKED_ROWS = 32
_USUAL_ITERATIONS = 15
_WORK_ARRAYS = 20  # Of the size of the right-hand side, at the peak of an iteration.
# A dense factor cannot stall, so it is taken if it is this quick, or at most so many times slower.
_ALWAYS_DENSE_SECONDS, _NEAR_TIE = 0.2, 1.5
# A solve's Ritz values are trusted once its relative residual is below this over √n. It has then
# reduced the part along every eigenvector, the extreme ones included.
_SPECTRUM_SEEN = 0.1
# Of a polynomial that improves draws. Past it, a solve is as quick.
_HIGHEST_DEGREE = 6
# Columns that are drawn together, which stay in the cache.
_DRAWN_TOGETHER = 16
# The factors by which draws may understate a variance: those scaled by Ritz values that have not
# quite converged, and those of `inverse_samples`.
_RITZ_MARGIN, _SAMPLES_SHORTFALL = 1.05, 1.2


class Solver(ABC):
    """Σ = K(x, x) + noise on (n, k) float64 columns, without autograd.

    Attributes:
        method: The method's name, for reports and tests.
        seconds: A rough cost of solving for one more column.
    """

    method: str
    seconds: float

    @abstractmethod
    def matmul(self, rhs: Tensor) -> Tensor:
        """Σ rhs."""

    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        """Σ⁻¹ rhs with each column's relative residual at most `tol`, or a ToleranceError."""
        solution = self.approximate(rhs, tol)[0]
        _require_residual(_relative(rhs - self.matmul(solution), rhs), tol, f"by {self.method}")
        return solution

    @abstractmethod
    def approximate(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """The best effort at Σ⁻¹ rhs, for callers that check the result themselves.

        Stops at a relative error of about `tol` in the Σ-norm, or where rounding stalls it.

        Returns:
            The solution (n, k), and an estimate of its absolute error in the Σ-norm (k,).
        """

    @abstractmethod
    def inverse_samples(self, count: int, random: Random) -> Tensor:
        """(n, count) draws from N(0, Σ⁻¹), with variances right to about 20% in any direction."""

    def rough_samples(
        self, count: int, roughness: float, random: Random, product_tol: float
    ) -> tuple[Tensor, float]:
        """Cheaper draws w, and a factor that makes their covariance at least Σ⁻¹.

        It is then at most about `roughness` times that. Products within `product_tol` must err
        by much less than the noise.
        """
        return self.inverse_samples(count, random), 1.0

    def reduce(self, residual: Tensor, unit: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """A step towards Σ⁻¹ residual, and the residual that it leaves.

        It aims to shrink the 2-norm of residual / unit to this share, for an (n, 1) `unit`.
        """
        step = self.approximate(residual, share)[0]
        return step, residual - self.matmul(step)

    def rough_inverse(self, rhs: Tensor) -> Tensor:
        """A rough approximation of Σ⁻¹ rhs, at the cost of one iteration."""
        return self.approximate(rhs, 0.1)[0]

    def matmul_once(self, rhs: Tensor) -> Tensor:
        """Σ rhs, for many more columns than the solver was built for."""
        return self.matmul(rhs)

    def with_tightest_product(self) -> "Solver | None":
        """None if its products are exact already, or would become far slower."""
        return None

    def start(self, random: Random) -> Tensor | None:
        """A first guess (n, 1), if the method should not start from zero."""
        return None


def second_order(solver: Solver, a: Tensor, b: Tensor) -> Tensor | float:
    """δa Σ⁻¹ δbᵀ, for the changes in (..., m, n) rows. It and its gradient are zero.

    It completes the higher derivatives of a · Σ⁻¹b, where the weights are held fixed.
    """
    if not (torch.is_grad_enabled() and a.requires_grad and b.requires_grad):
        return 0.0
    solved = _Solve.apply((b - b.detach()).reshape(-1, b.shape[-1]).T, solver)
    return (a - a.detach()) @ solved.T.reshape(b.shape).mT


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rhs: Tensor, solver: Solver) -> Tensor:
        ctx.solver = solver
        return solver.approximate(rhs.contiguous(), 1e-8)[0] if rhs.any() else rhs.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Solve.apply(grad, ctx.solver), None


def _substitution_seconds(count: int) -> float:
    """The seconds to solve for one column with a dense factor."""
    return 2 * SECONDS_PER_FLOP * count**2


class CholeskySolver(Solver):
    method = "cholesky"

    def __init__(self, covariance: Covariance, x: Tensor, noise: Tensor) -> None:
        self.factor = kernel_cholesky(covariance, x, noise)
        self.seconds = _substitution_seconds(len(x))

    def matmul(self, rhs: Tensor) -> Tensor:
        return self.factor @ (self.factor.T @ rhs)

    def approximate(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        return solve_factored(self.factor, rhs), rhs.new_zeros(rhs.shape[1])

    def inverse_samples(self, count: int, random: Random) -> Tensor:
        return solve_upper(self.factor, random.normal(len(self.factor), count))


class LowRankProduct(Product):
    backend = "low_rank"

    def __init__(self, root: Tensor) -> None:
        self.root, self.seconds = root, low_rank_seconds(*root.shape)

    def __call__(self, rhs: Tensor) -> Tensor:
        return self.root @ (self.root.T @ rhs)


class IterativeSolver(Solver):
    """Preconditioned conjugate gradients. Its errors include the product's, measured on some rows.

    Attributes:
        product: What applies K.
        preconditioner: What applies P⁻¹. Its name ends `method`.
        iterations: The number of steps that the last solve took.
    """

    def __init__(
        self,
        covariance: Covariance,
        x: Tensor,
        noise: Tensor,
        product: Product,
        preconditioner: Preconditioner,
        *,
        seconds: float,
        memory: float | None = None,
        planner: Callable[..., Product] | None = None,
    ) -> None:
        self.noise = noise.expand(len(x))[:, None]
        self.product, self.preconditioner = product, preconditioner
        self.method, self.seconds, self.iterations = f"pcg-{preconditioner.name}", seconds, 0
        self._planner = planner
        self._rows = Random(device=x.device).permutation(len(x))[:_CHECKED_ROWS]
        self._exact_rows = DirectProduct(covariance, x[self._rows], x, compiled=True)
        self._spectrum: tuple[float, float] | None = None
        room = min(memory_budget(memory, x.device) / 2, 1.25 * GIB)
        self._batch_entries = int(room / 8 / _WORK_ARRAYS)

    def with_noise(self, noise: Tensor) -> "IterativeSolver":
        """For another (n,) noise, which is near enough for the same preconditioner."""
        other = copy.copy(self)
        other.noise, other._spectrum = noise[:, None], None
        return other

    def with_tightest_product(self) -> "IterativeSolver | None":
        if self.product.backend in ("torch", "keops") or self._tighter is None:
            return None
        other = copy.copy(self)
        other.product = self._tighter
        return other

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._matmul(self.product, rhs)

    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        solution, most = torch.empty_like(rhs), 0
        for batch in self._batches(rhs.shape[1]):
            found, drift = self._run(self.product, rhs[:, batch], tol)
            iterations, residual = found.iterations, _with_drift(found, drift, rhs[:, batch])
            if not bool((residual <= tol).all()):
                # A tighter solve makes up for a small error in the product. A large one needs a
                # tighter product.
                room = bool((_relative(drift, rhs[:, batch]) < tol / 2).all())
                product = self.product if room else self._tighter
                if product is not None and (not room or bool((found.residual <= tol).all())):
                    found, drift = self._run(product, rhs[:, batch], tol / 2, start=found.values)
                    iterations += found.iterations
                    residual = _with_drift(found, drift, rhs[:, batch])
            self.iterations = most = max(most, iterations)
            how = f"after {iterations} iterations of {self.method}"
            if bool((found.residual <= tol).all()):
                how += ' (limited by the fast product, which backend="torch" would avoid)'
            _require_residual(residual, tol, how)
            solution[:, batch] = found.values
        return solution

    def approximate(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        solution, error, most = torch.empty_like(rhs), rhs.new_empty(rhs.shape[1]), 0
        for batch in self._batches(rhs.shape[1]):
            found, drift = self._run(self.product, rhs[:, batch], tol, energy=True)
            solution[:, batch], most = found.values, max(most, found.iterations)
            error[batch] = found.error.hypot(drift[0] * self._white_norm)
        self.iterations = most
        return solution, error

    def inverse_samples(self, count: int, random: Random) -> Tensor:
        return self._solved_samples(self.matmul, count, random)

    def _solved_samples(self, matmul: Map, count: int, random: Random) -> Tensor:
        samples = self.noise.new_empty(len(self.noise), count)
        for batch in self._batches(count):
            draws = self.preconditioner.samples(batch.stop - batch.start, random)
            samples[:, batch] = inverse_root(matmul, self.preconditioner, draws, 0.02)
        return samples

    def rough_inverse(self, rhs: Tensor) -> Tensor:
        return self.preconditioner(rhs)

    def matmul_once(self, rhs: Tensor) -> Tensor:
        product = self.product
        # A split stores its near field, which is no help in one call and suits only few columns.
        if self._planner is not None and product.backend == "split":
            product = self._planner(columns=rhs.shape[1])
        return self._matmul(product, rhs)

    def start(self, random: Random) -> Tensor:
        """A draw from N(0, P⁻¹), which makes the solve's Ritz values bound the spectrum of P⁻¹Σ.

        The draw has a part along every eigenvector, which the right-hand side may not have.
        """
        return self.preconditioner.inverse_samples(1, random)

    def reduce(self, residual: Tensor, unit: Tensor, share: float) -> tuple[Tensor, Tensor]:
        found = pcg(
            lambda v: self.matmul(v / unit).div_(unit),
            lambda v: self.preconditioner(v * unit).mul_(unit),
            residual / unit,
            share,
        )
        self.iterations = found.iterations
        if float(found.residual.max()) * math.sqrt(len(unit)) < _SPECTRUM_SEEN:
            self._spectrum = self._spectrum or found.spectrum
        return found.values / unit, found.remainder * unit

    def rough_samples(
        self, count: int, roughness: float, random: Random, product_tol: float
    ) -> tuple[Tensor, float]:
        """Draws from N(0, P⁻¹), times a short polynomial in P⁻¹Σ if that is not close to one."""
        found = self._spectrum and inverse_root_polynomial(
            *self._spectrum, roughness, _HIGHEST_DEGREE
        )
        product, degree = self.product, found[0].degree() if found else _USUAL_ITERATIONS
        width = min(_DRAWN_TOGETHER, max(8, self._batch_entries // len(self.noise) // 8 * 8))
        if degree and self._planner is not None and product.backend != "low_rank":
            calls = degree * math.ceil(count / width)
            product = self._planner(tol=product_tol, columns=width, calls=calls)
        matmul = partial(self._matmul, product)
        if not found:
            return self._solved_samples(matmul, count, random), _SAMPLES_SHORTFALL
        samples = self.noise.new_empty(len(self.noise), count)
        for batch in row_blocks(count, 1, width):
            draws = self.preconditioner.inverse_samples(batch.stop - batch.start, random)
            samples[:, batch] = polynomial_times(
                found[0], lambda v: self.preconditioner(matmul(v)), draws
            )
        return samples, _RITZ_MARGIN * found[1]

    def _matmul(self, product: Product, rhs: Tensor) -> Tensor:
        return product(rhs).addcmul_(rhs, self.noise)

    def _batches(self, columns: int) -> Iterator[slice]:
        return row_blocks(columns, len(self.noise), self._batch_entries)

    def _run(
        self,
        product: Product,
        rhs: Tensor,
        tol: float,
        *,
        energy: bool = False,
        start: Tensor | None = None,
    ) -> tuple[Solution, Tensor]:
        """The solution, and (1, k) estimates of the 2-norm of the product's error on it."""
        matmul = partial(self._matmul, product)
        found = pcg(matmul, self.preconditioner, rhs, tol, energy=energy, start=start)
        if product.backend in ("torch", "keops"):
            return found, torch.zeros_like(rhs[:1])
        values, rows = found.values, self._rows
        exact = self._exact_rows(values).addcmul_(values[rows], self.noise[rows])
        gap = _lengths(exact - rhs[rows] + found.remainder[rows])
        return found, gap[None] * math.sqrt(len(rhs) / len(rows))

    @cached_property
    def _white_norm(self) -> float:
        """The Σ⁻¹-norm of a typical unit vector."""
        draws = Random(device=self.noise.device).normal(len(self.noise), 1)
        return math.sqrt(abs(float(column_dots(draws, self.preconditioner(draws)))) / len(draws))

    @cached_property
    def _tighter(self) -> Product | None:
        """The most accurate product, or None if it would be far slower than the present one."""
        product = self._planner and self._planner(tol=_TIGHTEST_PRODUCT, calls=10)
        # Direct sums at large n would turn a prompt error into hours of work.
        return product if product and product.seconds < 1 + 20 * self.product.seconds else None


def _lengths(columns: Tensor) -> Tensor:
    """2-norms that neither overflow nor underflow."""
    scale = columns.abs().amax(0).clamp_min(torch.finfo(columns.dtype).tiny)
    return (columns / scale).square_().sum(0).sqrt_() * scale


def _relative(residual: Tensor, rhs: Tensor) -> Tensor:
    return _lengths(residual) / _lengths(rhs).clamp_min(torch.finfo(rhs.dtype).tiny)


def _with_drift(found: Solution, drift: Tensor, rhs: Tensor) -> Tensor:
    return found.residual.hypot(_relative(drift, rhs))


def _require_residual(residual: Tensor, tol: float, how: str) -> None:
    if not bool((residual <= tol).all()):
        raise ToleranceError(
            f"The solve reached a true relative residual of {float(residual.max()):.2g} {how}, "
            f"not the tolerance of {tol:.2g}. Raise tol, or raise the noise variance, which "
            "makes the matrix better conditioned. With no noise, merge repeated points."
        )


@torch.no_grad()
def build_solver(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    *,
    product_tol: float = 1e-12,
    columns: int = 1,
    memory: float | None = None,
    backend: str = "auto",
    preconditioner: str = "auto",
    direct: bool = True,
) -> Solver:
    """The cheapest solver for about `columns` solves in all.

    Args:
        covariance: The kernel.
        x: (n, d) points.
        noise: Variances of shape () or (n,).
        product_tol: The relative error allowed in products with K.
        columns: How many columns will be solved for.
        memory: The budget in bytes.
        backend: Passed to `plan_product`.
        preconditioner: One of `PRECONDITIONERS`.
        direct: Whether dense Cholesky may be chosen. A caller that has already chosen to iterate
            passes False. Naming a back end or a preconditioner also rules it out.
    """
    if preconditioner not in PRECONDITIONERS:
        raise ValueError(f"preconditioner is {preconditioner!r}; pass one of {PRECONDITIONERS}.")
    x, noise = x.detach(), noise.detach()
    fits = 8 * len(x) ** 2 <= 0.7 * memory_budget(memory, x.device)
    direct = direct and fits and backend == preconditioner == "auto"
    options = product_tol, columns, memory, direct, backend, preconditioner
    return iterative_solver(covariance, x, noise, *options) or CholeskySolver(covariance, x, noise)


def prefers_dense(count: int, columns: int, iterative: float) -> bool:
    """Whether a dense factor should make solves that would take so many seconds by iterating."""
    dense = _dense_solve_seconds(count, columns)
    return dense < max(_ALWAYS_DENSE_SECONDS, _NEAR_TIE * iterative)


def _dense_solve_seconds(count: int, columns: int) -> float:
    return dense_seconds(count) + columns * _substitution_seconds(count)


@torch.no_grad()
def iterative_solver(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    product_tol: float,
    columns: int,
    memory: float | None,
    may_decline: bool,
    backend: str = "auto",
    preconditioner: str = "auto",
) -> IterativeSolver | None:
    """As `build_solver`. If it `may_decline`, None says that a dense factor is quicker."""
    count, room = len(x), memory_budget(memory, x.device)
    if may_decline and prefers_dense(count, columns, 0.0):
        return None
    dense = _dense_solve_seconds(count, columns) if may_decline else math.inf

    planner = partial(plan_product, covariance, x, backend=backend, memory=memory)
    batch = min(columns, plans.USUAL_BATCH)
    calls = _USUAL_ITERATIONS * math.ceil(columns / batch)
    product = planner(tol=product_tol, columns=batch, calls=calls)
    each = plans.column_seconds(product, count, columns)
    largest = float(covariance.diagonal(x).max())
    exact_below = max(product_tol / 100, _TIGHTEST_PRODUCT) * largest
    plan = plans.cheapest_plan(
        covariance, x, noise, each, columns, preconditioner, room, exact_below, dense
    )
    if may_decline and prefers_dense(count, columns, plan.seconds):
        return None

    remedy = "Use fewer points, or raise the budget."
    what = f"The {plan.preconditioner} preconditioner"
    require_memory(plan.bytes, what, remedy, memory, x.device)
    chosen: Preconditioner
    if plan.preconditioner == "none":
        chosen = Diagonal((largest + noise.mean()).expand(count))
    elif plan.preconditioner == "sparse":
        chosen = sparse_preconditioner(covariance, x, noise, plan.neighbors)
    else:
        fits = int(room / 8 / count)
        rank = min(2 * plan.rank if plan.as_product else plan.rank, fits)
        sampled = not plan.as_product and not plan.neighbors  # Iterations follow the trace.
        pivoted = pivoted_cholesky(covariance, x, tol=exact_below, max_rank=rank, sampled=sampled)
        exact = float(pivoted.residual.max()) <= exact_below
        neighbors = 0 if exact else plan.neighbors
        chosen = low_rank_preconditioner(covariance, x, noise, pivoted, neighbors)
        if exact and backend == "auto" and low_rank_seconds(*pivoted.factor.shape) < each:
            product = LowRankProduct(pivoted.factor)
            each = product.seconds
    return IterativeSolver(
        covariance,
        x,
        noise,
        product,
        chosen,
        seconds=plan.iterations * (each + chosen.seconds),
        memory=memory,
        planner=partial(planner, tol=product_tol),
    )
