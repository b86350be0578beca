"""Estimates of what each way of solving would cost, made before anything large is allocated."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..dense.pivoted import pivoted_steps
from ..priors.compiled_kernel import is_compilable
from ..priors.covariance import Covariance, General
from ..priors.metric import is_tensor_product, metric_transform, most_tasks, smoothness
from ..products import Product
from ..runtime.memory import GIB
from ..runtime.randomness import Random
from ..runtime.speeds import SECONDS_PER_FLOP, SECONDS_PER_KERNEL_ENTRY
from .preconditioners import SECONDS_PER_NONZERO, low_rank_seconds

_PROBE_POINTS, _PROBE_RANK = 3000, 1000
# Ranks past the probe's, whose residuals are forecast. The last takes 40 kB for each point.
_FORECAST_RANKS = (1500, 2200, 3300, 5000)
USUAL_BATCH = 16
_NEIGHBORS, _MOST_NEIGHBORS, _MOST_TASKS = 30, 120, 3
_PATTERN_SIZES = (10, 16, 22, _NEIGHBORS, 42, 60, 90, _MOST_NEIGHBORS)
_BYTES_PER_NONZERO = 36
# Seconds for each row of a sparse factor with k neighbours: fixed, for each k², and for each k³.
_ROW_SECONDS, _ROW_ENTRY_SECONDS, _ROW_FACTOR_SECONDS = 1.5e-6, 6e-9, 3e-11
# How many times slower its rows are for other compiled kernels, and for kernels in torch.
_COMPOSED_SLOWNESS, _UNCOMPILED_SLOWNESS = 2, 4
# Passes over the nonzeros in one step, between the 2 of `SparseInverse` and the many of `Latent`.
_PASSES_PER_STEP = 10

# Iterations to a residual of 1e-8 with `_NEIGHBORS`, fitted to counts on uniform points.
# They grow linearly with ν up to a limit, and are then scaled for the dimension.
_BASE_ITERATIONS, _ITERATIONS_PER_NU, _LARGEST_NU = 8, 5, 4
_DIMENSION_FACTORS = {1: 0.4, 2: 1.0, 3: 1.3}
# Past this ν they grow as the cube root of variance / noise, between these limits.
_SMOOTH_NU, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 3, 6, 1000
# The power of its size by which a larger pattern lowers them.
_LARGER_PATTERN_POWER = 0.6
# Patterns below the usual size cope badly with clusters, so they must promise this few.
_SMALL_PATTERN_ITERATIONS = 20
# How many times more iterations a product of space and time takes: Matérn 3/2 × 1/2 in a cube.
_TENSOR_PRODUCT = 5


class Plan(NamedTuple):
    preconditioner: str
    seconds: float  # Set-up and all the solves.
    bytes: float
    iterations: float
    rank: int = 0
    neighbors: int = 0
    as_product: bool = False  # Whether the low-rank factor is accurate enough to stand for K.


def column_seconds(product: Product, count: int, columns: int) -> float:
    """The cost of one column of a product. Direct sums share their entries across a batch."""
    if product.backend not in ("torch", "keops"):
        return product.seconds
    batch = min(columns, USUAL_BATCH)
    return count**2 * (SECONDS_PER_KERNEL_ENTRY / batch + 2 * SECONDS_PER_FLOP)


def _factor_seconds(count: int, rank: int) -> float:
    return count * rank * (3 * rank * SECONDS_PER_FLOP + 3 * SECONDS_PER_KERNEL_ENTRY)


def screens(covariance: Covariance, x: Tensor) -> bool:
    """Whether a few near points can be expected to screen off the far ones."""
    unknown = any(isinstance(term, General) for term in covariance.terms)
    return not unknown and (
        smoothness(covariance) <= 2.5 or metric_transform(covariance, x).shape[1] <= 3
    )


def _pattern_seconds(count: int, neighbors: int) -> float:
    return count * (
        _ROW_SECONDS + _ROW_ENTRY_SECONDS * neighbors**2 + _ROW_FACTOR_SECONDS * neighbors**3
    )


def _usual_iterations(covariance: Covariance, x: Tensor, noise: Tensor) -> float:
    """The iterations that a solve is expected to take with a pattern of `_NEIGHBORS`."""
    nu, dim = smoothness(covariance), metric_transform(covariance, x).shape[1]
    usual = _BASE_ITERATIONS + _ITERATIONS_PER_NU * min(nu, _LARGEST_NU)
    if is_tensor_product(covariance):
        usual *= _TENSOR_PRODUCT
    if nu > _SMOOTH_NU:  # Near points do not screen a smooth field, least of all a precise one.
        signal = float(covariance.diagonal(x).mean() / noise.median().clamp_min(1e-300))
        usual = max(usual, min(_BASE_ITERATIONS * signal ** (1 / 3), _MOST_ITERATIONS))
    return usual * _DIMENSION_FACTORS.get(dim, dim / 3)


def sparse_plans(
    covariance: Covariance, x: Tensor, noise: Tensor, product: float, columns: int, tasks: int
) -> list[Plan]:
    """One plan for each size of the pattern, with that many neighbours in each of the tasks."""
    count, usual = len(x), _usual_iterations(covariance, x, noise)
    compiled = 1 if covariance.radial else _COMPOSED_SLOWNESS
    slowness = compiled if is_compilable(covariance) else _UNCOMPILED_SLOWNESS
    plans: list[Plan] = []
    for each in _PATTERN_SIZES:
        gain, neighbors = _NEIGHBORS / each, tasks * each
        if neighbors > _MOST_NEIGHBORS:
            break
        iterations = max(_FEWEST_ITERATIONS, usual * max(gain, gain**_LARGER_PATTERN_POWER))
        if iterations > _SMALL_PATTERN_ITERATIONS and each < _NEIGHBORS:
            continue
        step = product + _PASSES_PER_STEP * neighbors * SECONDS_PER_NONZERO * count
        seconds = slowness * _pattern_seconds(count, neighbors) + columns * iterations * step
        size = _BYTES_PER_NONZERO * neighbors * count
        if plans and neighbors > _NEIGHBORS and size > GIB:
            break  # The gain is too small for that much memory.
        plans.append(Plan("sparse", seconds, size, iterations, neighbors=neighbors))
    return plans


def afn_plan(count: int, product: float, columns: int, budget: float) -> Plan:
    """A low-rank plus sparse plan, whose factor costs about as much as a dozen iterations."""
    affordable = math.sqrt(12 * columns * product / (4 * SECONDS_PER_FLOP * count))
    sparse_bytes = _BYTES_PER_NONZERO * _NEIGHBORS
    fits = (budget / count - sparse_bytes) / 16
    rank, iterations = int(max(1, min(max(affordable, 50), fits, count / 4, 4000))), 25
    seconds = 2 * _factor_seconds(count, rank) + 4 * _pattern_seconds(count, _NEIGHBORS)
    seconds += columns * iterations * (product + low_rank_seconds(count, rank))
    return Plan("afn", seconds, count * (16 * rank + sparse_bytes), iterations, rank, _NEIGHBORS)


def _residuals(
    covariance: Covariance, x: Tensor, noise: Tensor, exact_below: float
) -> Iterator[tuple[int, float, bool]]:
    """Rising ranks, the mean of residual / noise that each leaves, and whether it leaves none.

    They are measured on a sample. Further ranks follow the power law of the last ones, which
    errs on the safe side: a smooth kernel's spectrum falls ever faster.
    """
    count = len(x)
    rows = Random(device=x.device).permutation(count)[:_PROBE_POINTS]
    noise = noise.expand(count)[rows].clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
    most, seen = _PROBE_RANK if count > len(rows) else count, []
    for step in pivoted_steps(covariance, x[rows], tol=exact_below, max_rank=most):
        found, exact = len(step.pivots), float(step.residual.max()) <= exact_below
        left = float((step.residual / noise).mean())
        seen.append((found, left * len(rows) / max(len(rows) - found, 1)))
        yield found, left, exact
    if exact or count == len(rows) or found < most:
        return
    earlier, before = next(pair for pair in reversed(seen) if 2 * pair[0] <= found)
    order = math.log(before / seen[-1][1]) / math.log(found / max(earlier, 1))
    for rank in _FORECAST_RANKS:
        if 3 * rank <= count:
            yield rank, seen[-1][1] * (found / rank) ** order, False


def low_rank_plans(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    product: float,
    columns: int,
    *,
    exact_below: float,
    time_limit: float,
) -> list[Plan]:
    """One plan for each of some ranks of a pivoted Cholesky factor.

    Args:
        covariance: The kernel.
        x: The points.
        noise: Of shape () or (n,).
        product: The cost of one column of the best other product.
        columns: The number of solves.
        exact_below: The residual variance at which the factor may stand for K.
        time_limit: Ranks whose set-up alone would take longer are not tried.
    """
    count, batch, plans = len(x), min(columns, USUAL_BATCH), []
    for found, left, exact in _residuals(covariance, x, noise, exact_below):
        rank = min(count, math.ceil(1.1 * found))
        setup, apply = _factor_seconds(count, rank), low_rank_seconds(count, rank, batch)
        if setup > time_limit:
            break
        # The residual spreads its trace over a number of directions that is near the rank.
        excess = 2 * count * left / max(found, 1)
        iterations = 10 / math.asinh(1 / math.sqrt(excess + 1e-9)) + 1
        seconds = setup + columns * iterations * (product + apply)
        plans.append(Plan("low_rank", seconds, 8 * count * rank, iterations, rank))
        time_limit = min(time_limit, seconds)
        if exact:
            seconds = setup + columns * 6 * apply
            plans.append(Plan("low_rank", seconds, 8 * count * rank, 3, rank, as_product=True))
    return plans


def cheapest_plan(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    product: float,
    columns: int,
    preconditioner: str,
    budget: float,
    exact_below: float,
    time_limit: float,
) -> Plan:
    """The plan of the kind asked for that takes least time, among those that fit if any does."""
    if preconditioner == "none":
        return Plan("none", 200 * columns * product, 0, 200)
    plans = []
    if preconditioner in ("auto", "sparse"):
        # A point is screened by the neighbours of its own task, which are only a share of all.
        for tasks in range(min(most_tasks(covariance), _MOST_TASKS), 0, -1):
            plans = sparse_plans(covariance, x, noise, product, columns, tasks)
            if plans[0].bytes <= budget:
                break
    if preconditioner == "afn" or (preconditioner == "auto" and not screens(covariance, x)):
        plans.append(afn_plan(len(x), product, columns, budget))
    rough = screens(covariance, x) and smoothness(covariance) <= 2.5
    if preconditioner == "low_rank" or (preconditioner == "auto" and not rough):
        time_limit = min([time_limit, *(plan.seconds for plan in plans if plan.bytes <= budget)])
        plans += low_rank_plans(
            covariance, x, noise, product, columns, exact_below=exact_below, time_limit=time_limit
        )
    sparse = [plan for plan in plans if plan.preconditioner == "sparse" and plan.bytes <= budget]
    if any(plan.iterations <= 30 for plan in sparse):
        # A sample foretells a low-rank factor's count well only when that count is small.
        plans = [plan for plan in plans if plan.neighbors or plan.iterations <= 15]
    return min(plans, key=lambda plan: (max(plan.bytes, budget), plan.seconds))
