"""Simulated data sets, which measure any linear predictor against the exact one.

For y' ~ N(0, Σ), the exact posterior mean is k(x, X) Σ⁻¹y'. Its squared difference from another
linear predictor's has, as its expectation, the excess of that predictor's error variance over the
exact one. Drawing w ~ N(0, Σ⁻¹) and setting y' = Σw gives such data with their solve already done.
Draws with a larger covariance only overstate the excess, so rough ones serve.
"""

from typing import NamedTuple

from scipy.special import chdtri
from torch import Tensor

from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import Solver

# The chance that a limit is too low: at one of a few probes, and at one of a million queries.
PROBE_RISK, QUERY_RISK = 2e-3, 1e-6
# Fewer draws widen the limits, so that tiles need more sites; more cost memory and set-up.
# In many dimensions a product's cost is its kernel entries, which the draws share.
_USUAL, _FOR_MANY_SITES, _FOR_MANY_DIMENSIONS = 24, 16, 64
_MANY_SITES = 200_000


def witness_count(sites: int, hard: bool = False) -> int:
    """`hard` says that each query will need very many sites."""
    return _FOR_MANY_SITES if sites > _MANY_SITES else _FOR_MANY_DIMENSIONS if hard else _USUAL


class Witnesses(NamedTuple):
    data: Tensor  # (n, s)
    weights: Tensor  # Σ⁻¹ data
    shortfall: float  # The weights' covariance times this is at least Σ⁻¹.
    risk: float = PROBE_RISK

    @staticmethod
    def draw(solver: Solver, x: Tensor, count: int) -> "Witnesses":
        weights, shortfall = solver.rough_samples(count, Random(1, x.device))
        return Witnesses(solver.matmul_once(weights).contiguous(), weights, shortfall)

    def excess(self, differences: Tensor) -> Tensor:
        """An upper confidence limit (m,) on the excess, from (m, s) differences."""
        return differences.square().sum(-1) * self.allowance

    @property
    def allowance(self) -> float:
        return self.shortfall / float(chdtri(self.data.shape[1], 1 - self.risk))
