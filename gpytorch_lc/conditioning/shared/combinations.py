"""Dense combinations Qᵀy of the data, grown until a set of probe points is predicted well.

Conditioning on Qᵀy in place of y can only overstate a variance, and does so by the square of how
far the kriging weights Σ⁻¹k(X, x) lie from the span of Q. Over a region those weights have low
rank. So Q is grown by a randomized range finder: take random sums of what Q still misses of
k(X, x), solve roughly with Σ, and orthonormalise in the inner product of Σ (Arora and Geoga).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics.products import plan_product
from ...numerics.runtime.memory import memory_budget
from ...numerics.runtime.progress import progress
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import Solver, build_solver
from .accuracy import floored_sd, sd_errors, worst
from .solves import Solves
from .witnesses import Witnesses
from .workspace import Workspace

MOST_COMBINATIONS = 3000
_LEAST_BLOCK = 12
# The targets at which the combinations' rounding is measured.
_ROUNDING_TARGETS = 8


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
    def errors(self) -> Tensor:
        return sd_errors(self.witnesses.excess(self.differences), self.variance, self.prior)


@dataclass(frozen=True, eq=False)
class Combinations:
    """Q, with QᵀΣQ = I. It is zero outside `support`, if there is one."""

    support: Tensor | None  # (w,) rows of sites
    weights: Tensor  # (w, r)
    error: float


def find_combinations(
    solves: Solves,
    targets: Tensor,
    probes: Probes,
    tol: float,
    neighbourhoods: Iterable[Tensor] = (),
    first_block: int = _LEAST_BLOCK,
) -> Combinations:
    """Combinations that bring the probes' sd error to `tol`, or the best that could be found.

    Any Q is safe, so they are solved for roughly, on ever wider `neighbourhoods` for as long as
    more of them stop helping, and last on all of the data.

    Args:
        targets: The points whose kriging weights Q should span.
        first_block: The combinations to solve for at once, before the first check.
    """
    sites, options = solves.sites, {"columns": 24, "memory": solves.memory}
    for rows in () if solves.is_exact else neighbourhoods:
        data = sites.covariance, sites.x[rows], sites.noise[rows]
        solver = build_solver(*data, product_tol=sites.product_tol(tol), **options)  # type: ignore[arg-type]
        if (found := _grow(solves, solver, rows, targets, probes, tol, first_block)).error <= tol:
            return found
    return _grow(solves, solves.solver, None, targets, probes, tol, first_block)


def _grow(
    solves: Solves,
    solver: Solver,
    support: Tensor | None,
    targets: Tensor,
    probes: Probes,
    tol: float,
    block: int,
) -> Combinations:
    """An adaptive randomized sketch of what the combinations leave of k(support, targets)."""
    sites, random = solves.sites, Random(6, targets.device)
    rows, patience = (slice(None), 3) if support is None else (support, 1)
    covariance, x = sites.covariance, sites.x[rows]
    points = torch.cat([targets, probes.x])
    if len(x) * len(points) <= 2**26:
        matrix = covariance.matrix(points, x)
        at_points, at_support = matrix.matmul, matrix[: len(targets)].T.matmul
    else:
        options = {"tol": sites.product_tol(tol), "columns": 24, "calls": 4}
        at_points = plan_product(covariance, points, x, **options)  # type: ignore[arg-type,assignment]
        at_support = plan_product(covariance, x, targets, **options)  # type: ignore[arg-type,assignment]
    variance = prior = covariance.diagonal(targets)
    weights = images = x.new_zeros(len(x), 0)
    roots = x.new_zeros(len(targets), 0)
    error, stalls = worst(probes.errors), 0
    most = min(MOST_COMBINATIONS, int(memory_budget(solves.memory, x.device) / (48 * len(x))))
    with progress("Combinations") as bar:
        while error > tol and stalls < patience and weights.shape[1] < most:
            sketch = random.normal(len(targets), 2 * block) / floored_sd(variance, prior)[:, None]
            residual = at_support(sketch) - images @ (roots.T @ sketch)
            leading = torch.linalg.svd(residual, full_matrices=False).U[:, :block]
            accuracy = min(0.1, 0.1 * math.sqrt(tol / min(error, 1e30)))
            new = solver.approximate(leading, max(accuracy, 1e-8))[0]
            new, image = orthonormalized(solver.matmul, new, weights, images)
            root, probe_root = at_points(new).split([len(targets), len(probes.x)])
            probes = probes.given(probe_root.T, new.T @ probes.witnesses.data[rows])
            weights, images = torch.cat([weights, new], 1), torch.cat([images, image], 1)
            roots, variance = torch.cat([roots, root], 1), variance - root.square().sum(1)
            previous, error = error, worst(probes.errors)
            # While little is explained, the error stays near its start however well things go.
            stalls = stalls + 1 if error > 0.6 * previous and _is_small(probe_root, probes) else 0
            bar.update(block)
            block = max(_LEAST_BLOCK, weights.shape[1] // 2)
    return Combinations(support, weights, error + _rounding(solver, weights, roots, probes))


def _rounding(solver: Solver, weights: Tensor, roots: Tensor, probes: Probes) -> float:
    """The sd error from QᵀΣQ not being quite I, which the witnesses do not see."""
    if not weights.shape[1]:
        return 0.0
    roots = roots[:: 1 + len(roots) // _ROUNDING_TARGETS]
    kriging = weights @ roots.T
    bias = (kriging * solver.matmul(kriging)).sum(0) - roots.square().sum(1)
    return worst(sd_errors(bias.abs().max(), probes.variance, probes.prior))


def _is_small(root: Tensor, probes: Probes) -> bool:
    """Whether the last combinations explained little of the excess at the worst probe."""
    index = probes.errors.argmax()
    return bool(root[index].square().sum() <= 0.3 * probes.differences[index].square().mean())


def orthonormalized(
    matmul: Callable[[Tensor], Tensor], new: Tensor, weights: Tensor, images: Tensor
) -> tuple[Tensor, Tensor]:
    """Q and ΣQ for the part of `new` that `weights` do not already tell."""
    for _ in range(2):
        new = new - weights @ (images.T @ new)
        image = matmul(new)
        scales = (new * image).sum(0).clamp_min(1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(scales[:, None] * (new.T @ image) * scales)
        kept = values > 1e-10
        whitening = scales[:, None] * vectors[:, kept] * values[kept].rsqrt()
        new, image = new @ whitening, image @ whitening
        overlap = weights.T @ image
        if not bool(kept.any()) or (values[kept][0] > 1e-3 and float(overlap.norm()) < 1e-12):
            break
    return new, image
