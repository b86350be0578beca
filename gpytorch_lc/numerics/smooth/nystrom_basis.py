"""Features of any kernel, from its values at a skeleton of points."""

from dataclasses import dataclass

from torch import Tensor

from ..dense.cholesky import solve_lower
from ..priors.covariance import Covariance


@dataclass(frozen=True, eq=False)
class NystromBasis:
    """g(x) = L⁻¹ k(Z, x) with L Lᵀ = k(Z, Z), in pivot order, chosen for use inside a box."""

    covariance: Covariance
    points: Tensor  # Z, (M, d)
    factor: Tensor  # L
    lower: Tensor
    upper: Tensor

    @property
    def energies(self) -> Tensor:
        return self.factor.diagonal().square()

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) gives (M, m), differentiable in x."""
        return solve_lower(self.factor, self.covariance(x, self.points).T)

    def covers(self, x: Tensor) -> Tensor:
        return (x.clamp(self.lower, self.upper) == x).all(-1)
