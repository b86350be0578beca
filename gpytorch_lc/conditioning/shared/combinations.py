"""Dense combinations Qᵀy of the data, grown until a set of probe points is predicted well.

Conditioning on Qᵀy in place of y can only overstate a variance, and does so by the square of how
far the kriging weights Σ⁻¹k(X, x) lie from the span of Q. Over a region those weights have low
rank. So Q is grown by a randomized range finder: take random sums of what Q still misses of
k(X, x), solve roughly with Σ, and orthonormalise in the inner product of Σ (Arora and Geoga).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics.dense.cholesky import solve_factored, solve_lower
from ...numerics.products import plan_product
from ...numerics.runtime.progress import progress
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import Solver, build_solver
from .accuracy import floored_sd, sd_errors, worst
from .solves import Solves
from .witnesses import Witnesses
from .workspace import Workspace

MOST_COMBINATIONS = 3000
_LEAST_BLOCK = 12


@dataclass(frozen=True, eq=False)
class Probes:
    """Points where a predictor is compared with the exact one, on the witnesses' data.

    `variance` and `differences` belong to the predictor so far, and shrink as it grows.
    """

    x: Tensor
    witnesses: Witnesses
    prior: Tensor  # (m,)
    variance: Tensor  # (m,)
    differences: Tensor  # (m, s)

    @staticmethod
    def start(workspace: Workspace, x: Tensor, witnesses: Witnesses, exact: Tensor) -> "Probes":
        prior = workspace.sites.covariance.diagonal(x)
        return Probes(x, witnesses, prior, prior, exact)

    def given(self, root: Tensor, data: Tensor) -> "Probes":
        """After r more orthonormal combinations: ψ at the probes (r, m), their values (r, s)."""
        variance = self.variance - root.square().sum(0)
        return Probes(
            self.x, self.witnesses, self.prior, variance, self.differences - root.T @ data
        )

    @property
    def sd(self) -> Tensor:
        return floored_sd(self.variance, self.prior)

    @property
    def errors(self) -> Tensor:
        return sd_errors(self.witnesses.excess(self.differences), self.variance, self.prior)


@dataclass(frozen=True, eq=False)
class Combinations:
    """Q, which is zero outside `support`, has QᵀΣQ = I and is uncorrelated with the near points."""

    support: Tensor  # (w,) indices of sites, the near ones first
    weights: Tensor  # (w, r)
    error: float
    sd: Tensor  # at the probes


def find_combinations(
    workspace: Workspace,
    solves: Solves,
    targets: Tensor,
    probes: Probes,
    neighbourhood: Callable[[int], Tensor],
    tol: float,
    *,
    near: Tensor,
    factor: Tensor,
    first_support: int,
    first_block: int = _LEAST_BLOCK,
) -> Combinations:
    """Combinations that bring the probes' sd error to `tol`, or the best that could be found.

    Any Q is safe, so they are solved for roughly, on a neighbourhood that widens when more of
    them stop helping.

    Args:
        solves: With all of the data, for when no neighbourhood will do.
        targets: The points whose kriging weights Q should span.
        probes: As predicted from the near points.
        neighbourhood: Gives the indices of about so many sites that matter most.
        near: The sites already conditioned on, and `factor` their Cholesky factor.
        first_block: The combinations to solve for at once, before the first check.
    """
    sites, size = workspace.sites, first_support
    everything = torch.arange(len(sites), device=near.device)
    while True:
        whole = 2 * size >= len(sites) or solves.is_exact
        wide = everything if whole else neighbourhood(size)
        support = torch.cat([near, wide[~torch.isin(wide, near)]])
        if whole:
            solver: Solver | _Reordered = _Reordered(solves.solver, support)
        else:
            solver = build_solver(
                sites.covariance,
                sites.x[support],
                sites.noise[support],
                product_tol=sites.product_tol(tol),
                columns=24,
                memory=workspace.memory,
            )
        found = _grow(workspace, solver, support, factor, targets, probes, tol, whole, first_block)
        if found.error <= tol or whole:
            return found
        size *= 3


class _Reordered:
    """A solver of all the sites, on vectors that list them in another order."""

    def __init__(self, solver: Solver, order: Tensor) -> None:
        self.solver, self.order, self.inverse = solver, order, order.argsort()

    def matmul(self, rhs: Tensor) -> Tensor:
        return self.solver.matmul(rhs[self.inverse])[self.order]

    def approximate(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        solution, error = self.solver.approximate(rhs[self.inverse], tol)
        return solution[self.order], error


def _grow(
    workspace: Workspace,
    solver: Solver | _Reordered,
    support: Tensor,
    factor: Tensor,
    targets: Tensor,
    probes: Probes,
    tol: float,
    patient: bool,
    block: int,
) -> Combinations:
    """An adaptive randomized sketch of what the combinations leave of k(support, targets)."""
    sites, count, random = workspace.sites, len(factor), Random(6, support.device)
    covariance, x = sites.covariance, sites.x[support]
    points = torch.cat([targets, probes.x])
    if len(x) * len(points) <= 2**26:
        matrix = covariance.matrix(points, x)
        at_points, at_support = matrix.matmul, matrix[: len(targets)].T.matmul
    else:
        options = {"tol": sites.product_tol(tol), "columns": 24, "calls": 4}
        at_points = plan_product(covariance, points, x, **options)  # type: ignore[arg-type,assignment]
        at_support = plan_product(covariance, x, targets, **options)  # type: ignore[arg-type,assignment]
    near_cross = covariance.matrix(x[:count], targets)
    near_weights, prior = solve_factored(factor, near_cross), covariance.diagonal(targets)
    variance = prior - solve_lower(factor, near_cross).square().sum(0)
    to_support = plan_product(covariance, x, x[:count], tol=1e-13, columns=24) if count else None
    weights = images = x.new_zeros(len(x), 0)
    roots = x.new_zeros(len(targets), 0)
    error, stalls = worst(probes.errors), 0
    most = min(MOST_COMBINATIONS, int(workspace.costs.budget / (48 * len(x))))
    with progress("Combinations") as bar:
        while error > tol and stalls < (3 if patient else 1) and weights.shape[1] < most:
            sketch = random.normal(len(targets), 2 * block) / floored_sd(variance, prior)[:, None]
            residual = at_support(sketch) - images @ (roots.T @ sketch)
            if to_support is not None:
                residual -= to_support(near_weights @ sketch)
                residual[:count] = 0
            leading = torch.linalg.svd(residual, full_matrices=False).U[:, :block]
            accuracy = min(0.1, 0.1 * math.sqrt(tol / min(error, 1e30)))
            new = solver.approximate(leading, max(accuracy, 1e-8))[0]
            new, image = _orthonormalized(solver, new, factor, weights, images)
            root, probe_root = at_points(new).split([len(targets), len(probes.x)])
            probes = probes.given(probe_root.T, new.T @ probes.witnesses.data[support])
            weights, images = torch.cat([weights, new], 1), torch.cat([images, image], 1)
            roots, variance = torch.cat([roots, root], 1), variance - root.square().sum(1)
            previous, error = error, worst(probes.errors)
            # While little is explained, the error stays near its start however well things go.
            stalls = stalls + 1 if error > 0.6 * previous and _is_small(probe_root, probes) else 0
            bar.update(block)
            block = max(_LEAST_BLOCK, weights.shape[1] // 2)
    return Combinations(support, weights, error, probes.sd)


def _is_small(root: Tensor, probes: Probes) -> bool:
    """Whether the last combinations explained little of the excess at the worst probe."""
    index = probes.errors.argmax()
    return bool(root[index].square().sum() <= 0.3 * probes.differences[index].square().mean())


def _orthonormalized(
    solver: Solver | _Reordered, new: Tensor, factor: Tensor, weights: Tensor, images: Tensor
) -> tuple[Tensor, Tensor]:
    """Q and ΣQ for the part of `new` that neither the near points nor `weights` already tell."""
    count = len(factor)
    for _ in range(2):
        new = new - weights @ (images.T @ new)
        if count:
            new[:count] -= solve_factored(factor, solver.matmul(new)[:count])
        image = solver.matmul(new)
        scales = (new * image).sum(0).clamp_min(1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(scales[:, None] * (new.T @ image) * scales)
        kept = values > 1e-10
        whitening = scales[:, None] * vectors[:, kept] * values[kept].rsqrt()
        new, image = new @ whitening, image @ whitening
        overlap = torch.cat([weights.T @ image, solve_lower(factor, image[:count])])
        if not bool(kept.any()) or (values[kept][0] > 1e-3 and float(overlap.norm()) < 1e-12):
            break
    return new, image
