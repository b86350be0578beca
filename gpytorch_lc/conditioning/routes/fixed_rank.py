"""The conditional f | Qᵀy of a given rank: Algorithms 1 and 2 of Arora and Geoga.

Q is the leading left singular vectors of the kriging weights of a set of nodes in the region. The
rank is the user's, so the error against the exact posterior is measured and not enforced.

The nodes are a Chebyshev grid on a box in up to three dimensions, random points crowded towards the
boundary of other regions, and a kernel skeleton in more dimensions. The paper's equation 16 expands
ψ = Qᵀk(X, x) in kernels centred inside the region, which fails for a rough kernel. So ψ itself is
interpolated, by tables or on a skeleton, to within `tol`. Failing both, it is summed over the data.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ...numerics.dense.cholesky import cholesky, solve_lower
from ...numerics.dense.pivoted import pivoted_cholesky
from ...numerics.geometry.box_tree import Cell
from ...numerics.interpolation import chebyshev
from ...numerics.priors.composed import Composed
from ...numerics.priors.covariance import Covariance, General
from ...numerics.products import plan_product
from ...numerics.runtime.memory import row_blocks
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.kriging_svd import kriging_factors
from ...numerics.solvers.solver import Solver, build_solver
from ...regions import Box, Region, projected_bounds
from ..shared.accuracy import Errors, floored_sd, relative_errors
from ..shared.predictor import Predictor
from ..shared.user_code import Undefined, usable_points
from ..shared.workspace import Workspace
from .region.interpolating import Measured, on_skeleton
from .region.separated import Cover, cover_region, tabulate
from .region.skeleton import SkeletonPredictor
from .smooth.building import may_be_smooth

_NODES, _NODES_PER_COMBINATION = (256, 1024, 1728), 4
_PROBES, _SOLVED_PROBES, _PROBE_SECONDS = 1024, (32, 256), 0.5
# In posterior sds: ψ is never interpolated more tightly than this. A skeleton keeps fewer digits.
_TIGHTEST, _TIGHTEST_SKELETON = 1e-9, 1e-5
# In lengthscales: cells of a smooth ψ are cut down to this half-width.
_CELL_HALF_WIDTH, _MOST_CELLS = 2.5, 512


def choose_nodes(
    covariance: Covariance,
    region: Region,
    metric: Tensor,
    rank: int = 0,
    data: Tensor | None = None,
) -> Tensor:
    """Chebyshev nodes on a box, oversampled ones on other shapes, and a skeleton above 3-D.

    Up to a few hundred combinations they do not depend on `rank`, so that the Qs are nested.
    Rows of `data` replace the nodes at which a user's kernel is not defined.
    """
    scales = metric.norm(dim=1)
    dim = max(1, int((scales > 0).sum()))
    count = max(_NODES[min(dim, 3) - 1], _NODES_PER_COMBINATION * rank)
    random = Random(13, scales.device)

    def usable(points: Tensor) -> Tensor:
        return points if data is None else _usable(covariance, points, region, data)

    if dim > 3:
        candidates = usable(region._sample(3 * count, random))
        smallest = 4e-15 * float(covariance.diagonal(candidates).max())
        pivots = pivoted_cholesky(covariance, candidates, tol=smallest, max_rank=count).pivots
        return candidates[pivots]
    widths = ((region.upper - region.lower) * scales).sqrt()
    spanned = widths[widths > 0]
    if not isinstance(region, Box) or len(spanned) == 0:
        return usable(region._sample(count, random))
    sizes = widths / spanned.log().mean().exp() * count ** (1 / len(spanned))
    return usable(
        chebyshev.grid(region.lower, region.upper, sizes.round().clamp(1, count).int().tolist())
    )


def _usable(covariance: Covariance, points: Tensor, region: Region, data: Tensor) -> Tensor:
    """The points, with data from the region in place of those where the kernel fails."""
    kept = usable_points(covariance, points, data[:: 1 + len(data) // 8])
    if len(kept) == len(points):
        return points
    inside = data[region.contains(data)]
    spare = inside if len(inside) or len(kept) else data
    rows = Random(17, data.device).permutation(len(spare))[: len(points) - len(kept)]
    return torch.cat([kept, spare[rows]])


def whitened_combinations(basis: Tensor, image: Tensor) -> Tensor:
    """W with the span of Q and WᵀΣW = I, from Q and ΣQ. Then f | Qᵀy needs only ψ = Wᵀk(X, x)."""
    gram = basis.T @ image
    return solve_lower(cholesky((gram + gram.T) / 2), basis.T).T.contiguous()


def build_fixed_rank(workspace: Workspace, region: Region, rank: int, tol: float) -> Predictor:
    """f | Qᵀy for the `rank` leading left singular vectors Q of Σ⁻¹C̃, or for all there can be.

    Interpolating ψ adds at most `tol`, and usually much less than the error that the rank leaves.
    """
    sites = workspace.sites
    covariance, rank = sites.covariance, min(rank, len(sites))
    solver = build_solver(
        covariance,
        sites.x,
        sites.noise,
        product_tol=sites.product_tol(_TIGHTEST),
        columns=4 * rank + 100,
        memory=workspace.memory,
    )
    nodes = choose_nodes(covariance, region, workspace.metric, rank, sites.x)
    factors = kriging_factors(
        covariance, sites.x, nodes, solver, rank=rank, memory=workspace.memory
    )
    roots = whitened_combinations(factors.left, solver.matmul(factors.left))
    weights = torch.cat([roots @ (roots.T @ sites.y[:, None]), roots], dim=1)

    def evaluate(points: Tensor) -> Tensor:
        return _sums(workspace, points, weights)

    measured = _measure(workspace, solver, region, roots, evaluate)
    allowed = Errors(*(min(tol, max(error / 30, _TIGHTEST)) for error in measured.errors))
    predictor = None
    with suppress(Undefined):  # Interpolation needs the kernel throughout the region.
        predictor = _tabulated(workspace, region, evaluate, measured, allowed, tol)
        if predictor is None:
            allowed = allowed.maximum(Errors(*[min(tol, _TIGHTEST_SKELETON)] * 2))
            predictor = on_skeleton(workspace, region, evaluate, measured, allowed)
    if predictor is None:
        mean = weights[:, 0].clone()  # ψ is too rough to interpolate: sum it over the data.
        return SkeletonPredictor(covariance, sites.x, mean, roots, measured.errors, False)
    return replace(predictor, errors=predictor.errors.plus(measured.errors))  # type: ignore[type-var]


def _sums(workspace: Workspace, points: Tensor, weights: Tensor) -> Tensor:
    """k(points, X) weights, as exactly as fast products allow."""
    sites, options = workspace.sites, {"columns": weights.shape[1], "memory": workspace.memory}
    tol = sites.product_tol(_TIGHTEST / 1000)
    return plan_product(sites.covariance, points, sites.x, tol=tol, **options)(weights)  # type: ignore[arg-type]


def _measure(
    workspace: Workspace,
    solver: Solver,
    region: Region,
    roots: Tensor,
    evaluate: Callable[[Tensor], Tensor],
) -> Measured:
    """What Q leaves of k(X, x) is a residual e, and the variance's excess is eᵀΣ⁻¹e."""
    sites = workspace.sites
    inside = sites.some_points[region.contains(sites.some_points)]
    samples = region._sample(_PROBES, Random(14, roots.device))
    probes = torch.cat([_usable(sites.covariance, samples, region, sites.x), inside])
    values, prior = evaluate(probes), sites.covariance.diagonal(probes)
    variance = prior - values[:, 1:].square().sum(1)
    alpha = solver.approximate(sites.y[:, None], 1e-13)[0]
    gaps = values[:, 0] - _sums(workspace, probes, alpha)[:, 0]
    # The exact variance takes a solve, so only the corners and the likeliest probes get one.
    fewest, most = _SOLVED_PROBES
    count = int(min(most, max(fewest, _PROBE_SECONDS / solver.seconds), 4 * len(probes)))
    suspects = (gaps.abs(), gaps.abs() / floored_sd(variance, prior), variance / prior)
    chosen = [score.nan_to_num().topk(count // 4).indices for score in suspects]
    rows = torch.cat([*chosen, torch.arange(count // 4, device=probes.device)]).unique()
    excess = variance.new_empty(len(rows))
    for part in row_blocks(len(rows), len(sites), 2**24):
        residual = sites.covariance.matrix(sites.x, probes[rows[part]])
        residual -= solver.matmul(roots @ values[rows[part], 1:].T)
        excess[part] = (residual * solver.approximate(residual, 1e-6)[0]).sum(0)
    mean, first_order = relative_errors(gaps[rows], excess, variance[rows] - excess, prior[rows])
    errors = Errors(mean, math.expm1(math.log1p(2 * first_order) / 2))
    return Measured(errors, probes, values, variance, prior)


def _tabulated(
    workspace: Workspace,
    region: Region,
    evaluate: Callable[[Tensor], Tensor],
    measured: Measured,
    allowed: Errors,
    tol: float,
) -> Predictor | None:
    """Chebyshev tables, where the kernel is smooth or the data are apart from the region."""
    cover = _smooth_cover(workspace, region) or cover_region(workspace, region)
    sd = floored_sd(measured.variance, measured.prior)
    # ψ is a sum of terms as large as the prior sd, and a table cannot undo their rounding.
    rounding = 3e-13 * float((measured.prior / sd.square()).max())
    if cover is None or rounding > 10 * tol:
        return None
    accuracy = min(tol, max(min(*allowed, 1e-6), rounding))
    for attempt in sorted({accuracy, min(tol, 1000 * accuracy)}):
        tables = tabulate(cover, workspace.sites.covariance, evaluate, attempt, workspace.memory)
        if tables is not None:
            return tables
    return None


def _smooth_cover(workspace: Workspace, region: Region) -> Cover | None:
    """Cells a few lengthscales wide, on which ψ is smooth wherever the data lie."""
    covariance, scales = workspace.sites.covariance, workspace.metric.norm(dim=1)
    columns = scales.nonzero()[:, 0].tolist()
    unknown = any(isinstance(term, General | Composed) for term in covariance.terms)
    if unknown or not 1 <= len(columns) <= 3 or not may_be_smooth(covariance):
        return None
    frame = torch.ones_like(scales).diag()[:, columns]
    lower, upper = (end.cpu().numpy() for end in projected_bounds(region, frame))
    root = Cell(lower, upper)
    scale, cells = scales[columns].cpu().numpy(), [root]
    while (widths := cells[0].half_widths * scale).max() > _CELL_HALF_WIDTH:
        cells = [half for cell in cells for half in cell.split(int(widths.argmax()))]
        if len(cells) > _MOST_CELLS:
            return None
    # A Gaussian's series converges about as if it had a pole two lengthscales off.
    return Cover(region, columns, root, [(cell, 2.0 / widths) for cell in cells])
