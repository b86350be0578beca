"""Entries of the diagonal of Σ⁻¹ from all of the data, which leave-one-out needs."""

import warnings

import torch
from torch import Tensor

from ...errors import PerformanceWarning
from ...numerics.dense.cholesky import solve_lower
from ...numerics.runtime.progress import progress
from .accuracy import unreachable, worst
from .dead_ends import SLOW_SETUP
from .solves import Solves

_COLUMNS_AT_ONCE = 2048
# The standardised residual that a solve allows for.
_LARGEST_RESIDUAL = 100.0


def precisions_by_solves(solves: Solves, rows: Tensor, tol: float) -> Tensor:
    """The entries in these rows. A solve's error enters only squared."""
    solves = solves.for_columns(len(rows))
    sites, solver, found = solves.sites, solves.solver, []
    if not solves.is_exact and (seconds := len(rows) * solver.seconds) > SLOW_SETUP:
        message = (
            f"{len(rows):,} of the leave-one-out variances need all of the data, which will "
            f"take about {seconds:,.0f} s. A larger tol may avoid that."
        )
        warnings.warn(message, PerformanceWarning, stacklevel=2)
    dense = solver.method == "cholesky"
    with progress("Leaving out", len(rows)) as bar:
        for part in rows.split(_COLUMNS_AT_ONCE if dense else max(1, 2**24 // len(sites))):
            units = sites.y.new_zeros(len(part), len(sites)).scatter_(1, part[:, None], 1.0).T
            if dense:
                found.append(solve_lower(solver.factor, units).square_().sum(0))  # type: ignore[attr-defined]
            else:
                weights, error = solver.approximate(units, (tol / _LARGEST_RESIDUAL) ** 0.5 / 3)
                found.append((weights * (2 * units - solver.matmul(weights))).sum(0))
                if (reached := _LARGEST_RESIDUAL * worst(error.square() / found[-1])) > tol:
                    raise unreachable(tol, reached, "the solves for leave-one-out stalled")
            bar.update(len(part))
    return torch.cat(found)
