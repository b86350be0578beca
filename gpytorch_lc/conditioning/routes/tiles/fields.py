"""The exact means that tiles need at any query: the real one, and those of the witnesses.

Each is made on the box with the (2, d) corners `ends`, and is checked against direct sums in the
sd of `variance`, the least that was seen.
"""

import math

import torch
from torch import Tensor

from ....numerics.products import plan_product
from ....numerics.products.direct_sums import DirectProduct
from ....numerics.products.field import Field
from ....numerics.runtime.memo import remembered
from ....numerics.runtime.memory import row_blocks
from ....numerics.runtime.randomness import Random
from ...shared.accuracy import SD_FLOOR, worst
from ...shared.problem import TIGHTEST_PRODUCT
from ...shared.solves import Solves
from ...shared.witnesses import QUERY_RISK, Effort, Witnesses
from .local import RUN

# The share of the tolerance that a field may take, and the sites at which it is checked.
_FIELD_SHARE, _CHECKED_SITES = 0.4, 32
# The checked error for each unit of a product's tolerance is 0.1 to 2.2 on `benchmarks.layouts`.
_ERROR_PER_ACCURACY, _LOOSEST, _SIGNED = 3.0, 1e-4, 4


@remembered
def mean_field(solves: Solves, ends: Tensor, variance: float) -> tuple[Field, float]:
    """With its error in sds."""
    return _checked(solves, solves.solved().alpha[:, None], ends, variance, solves.tol)[:2]


@remembered
def witness_field(
    solves: Solves, effort: Effort, ends: Tensor, variance: float
) -> tuple[Field, Witnesses]:
    """A check allows misses of √(2 tol) sds, so this may be far rougher than the mean's."""
    sites, draws = solves.sites, solves.draws(effort)
    field, _, accuracy = _checked(solves, draws.weights, ends, variance, math.sqrt(solves.tol))
    if solves.is_exact:
        return field, solves.witnesses(effort)._replace(risk=QUERY_RISK)
    if field.is_gridded:
        data = torch.empty_like(draws.weights)
        order = sites.x[:, sites.x.std(0).argmax()].argsort()  # Near rows share the cache.
        for run in row_blocks(len(sites), 1, RUN):
            data[order[run]] = field(sites.x[order[run]])
    else:
        options = {"tol": accuracy, "columns": effort.draws, "memory": solves.memory}
        data = plan_product(sites.covariance, sites.x, **options)(draws.weights)  # type: ignore[arg-type]
    data = data.addcmul_(draws.weights, sites.noise[:, None]).contiguous()
    return field, Witnesses(data, *draws, QUERY_RISK)


def _checked(
    solves: Solves, weights: Tensor, ends: Tensor, variance: float, tol: float
) -> tuple[Field, float, float]:
    """The field, its error in sds, and the accuracy of products that gave it."""
    sites = solves.sites
    rows = Random(4, weights.device).integers(len(sites), _CHECKED_SITES)
    points = sites.x[torch.cat([rows, sites.noise.argmin()[None], weights[:, :1].abs().argmax(0)])]
    # A product's error is relative to its result for random signs, which do not cancel.
    signs = Random(5, weights.device).normal(len(sites), _SIGNED).sign_()
    both = torch.cat([weights, weights[:, :1] * signs], dim=1)
    sums = DirectProduct(sites.covariance, points, sites.x, compiled=True)(both)
    exact, size = sums[:, :-_SIGNED], float(sums[:, -_SIGNED:].square().mean().sqrt())
    sd = math.sqrt(max(variance, SD_FLOOR**2 * sites.prior_variance, 1e-300))
    ends = ends + 1e-4 * (ends - ends.flip(0))
    first = _FIELD_SHARE * tol * sd / (_ERROR_PER_ACCURACY * size + 1e-300)
    first = max(TIGHTEST_PRODUCT, min(first, _LOOSEST))
    for accuracy in first, first / 100, 1e-17:  # The last leaves only direct sums.
        field = Field(sites.covariance, sites.x, weights, ends, accuracy, solves.memory)
        # A few sites cannot show the worst error, nor the least sd.
        error = 4 * worst((field(points) - exact).abs()) / sd
        if error <= _FIELD_SHARE * tol:
            return field, error, accuracy
    # Direct sums differ by rounding alone, which the weights' error includes.
    return field, 0.0, accuracy
