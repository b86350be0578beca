"""Solvers for Σ = K + noise, and the choice between them."""

from abc import ABC, abstractmethod

from torch import Tensor

from .covariance import Covariance
from .dense import kernel_cholesky, solve_factored, solve_upper
from .resources import Random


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

    @abstractmethod
    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        """Σ⁻¹ rhs with each column's relative residual at most `tol`, or a ToleranceError."""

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


class CholeskySolver(Solver):
    method = "cholesky"

    def __init__(self, covariance: Covariance, x: Tensor, noise: Tensor) -> None:
        self.factor = kernel_cholesky(covariance, x, noise)
        self.seconds = 3e-11 * len(x) ** 2

    def matmul(self, rhs: Tensor) -> Tensor:
        return self.factor @ (self.factor.T @ rhs)

    def solve(self, rhs: Tensor, tol: float) -> Tensor:
        return solve_factored(self.factor, rhs)

    def approximate(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        return solve_factored(self.factor, rhs), rhs.new_zeros(rhs.shape[1])

    def inverse_samples(self, count: int, random: Random) -> Tensor:
        return solve_upper(self.factor, random.normal(len(self.factor), count))


def build_solver(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    *,
    product_tol: float = 1e-12,
    columns: int = 1,
    memory: float | None = None,
) -> Solver:
    """The cheapest solver for about `columns` solves in all. `noise` has shape () or (n,)."""
    return CholeskySolver(covariance, x, noise)
