"""Simulated data sets, which measure any linear predictor against the exact one.

For y' ~ N(0, Σ), the exact posterior mean is k(x, X) Σ⁻¹y'. Its squared difference from another
linear predictor's has, as its expectation, the excess of that predictor's error variance over the
exact one. Drawing w ~ N(0, Σ⁻¹) and setting y' = Σw gives such data with their solve already done.
Draws with a larger covariance only overstate the excess, so rough ones serve.

They cannot see an error in the covariances between cells. So a cell's proxies are compared with its
halves' at probes that close in on it, and a selection adds noise as large as what is allowed there
to its simulated data, so that weights which magnify such errors fail the check.
"""

from typing import NamedTuple

from scipy.special import chdtri
from torch import Tensor

# The chance that a limit is too low: at one of a few probes, and at one of a million queries.
PROBE_RISK, QUERY_RISK = 2e-3, 1e-6
_FEW_SITES, _MANY_SITES, _MOST_SITES = 20_000, 200_000, 2_000_000


class Effort(NamedTuple):
    """Both widen the limits, so that queries need more numbers, and both save set-up.

    Attributes:
        draws: How many. A limit is 11 times the excess for 16, 6 for 24 and 2.7 for 64.
        roughness: How many times too large their variance may be.
    """

    draws: int
    roughness: float


def witness_effort(
    sites: int, dim: int, many: bool = False, selects: bool = False, rims: bool = False
) -> Effort:
    """More where queries need `many` sites, or where the ladder `selects` for much of the box.

    Along the `rims` of wide gaps in precise data, selection is cheaper, and a few more pay.
    Tuned on `benchmarks.layouts` and the satellite data.
    """
    if rims and dim == 2 and not (many or selects) and sites <= _MANY_SITES:
        return Effort(32, 1.6)
    if not (many or selects) or sites > _MOST_SITES:
        return Effort(16 if sites > _MANY_SITES else 24, 3.0)
    if dim == 3 and sites > _FEW_SITES:  # A grid is dear, but selection is dearer.
        return Effort(48, 1.6) if many and selects else Effort(24, 2.5)
    # In more dimensions, the draws share a product's kernel entries.
    return (
        Effort(48, 2.5)
        if dim < 3 and not selects
        else Effort(64 if sites <= _MANY_SITES else 48, 1.6)
    )


class Draws(NamedTuple):
    weights: Tensor  # (n, s)
    shortfall: float  # Their covariance times this is at least Σ⁻¹.


class Witnesses(NamedTuple):
    data: Tensor  # (n, s)
    weights: Tensor  # Σ⁻¹ data
    shortfall: float
    risk: float = PROBE_RISK

    def excess(self, differences: Tensor) -> Tensor:
        """An upper confidence limit (m,) on the excess, from (m, s) differences."""
        return differences.square().sum(-1) * self.allowance

    @property
    def allowance(self) -> float:
        return self.shortfall / float(chdtri(self.data.shape[1], 1 - self.risk))
