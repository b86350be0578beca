"""Entries of the diagonal of Σ⁻¹ from all of the data, which leave-one-out needs."""

import torch
from torch import Tensor

from ...numerics.dense.cholesky import solve_lower
from ...numerics.runtime.progress import progress
from .accuracy import unreachable, worst
from .dead_ends import all_data_advice
from .solves import Solves

# Fewer would starve a matrix product, and many would keep Ctrl-C from being heard.
_FEWEST_COLUMNS = 64
# The standardised residual that a solve allows for.
_LARGEST_RESIDUAL = 100.0


def precisions_by_solves(solves: Solves, rows: Tensor, tol: float) -> Tensor:
    """The entries in these rows. A solve's error enters only squared."""
    solves = solves.for_columns(len(rows))
    sites, solver, found = solves.sites, solves.solver, []
    dense = solver.method == "cholesky"
    width = max(_FEWEST_COLUMNS, 2**34 // len(sites) ** 2) if dense else 1 + 2**24 // len(sites)
    with progress("Leaving out", len(rows), all_data_advice) as bar:
        bar.expect(len(rows) * solver.seconds / (1 + dense))
        for part in rows.split(width):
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
