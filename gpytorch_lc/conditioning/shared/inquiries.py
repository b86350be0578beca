"""The posterior of linear functionals L f by solves, which serves where a route has no better way.

With c = L k(·, X), the mean is c · Σ⁻¹y and the variance is L L k − c · Σ⁻¹c. The weights Σ⁻¹y
serve any L: their residual r moves a mean by λ·r, which is at most sd · |r / noise^½|.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics.priors.covariance import Covariance
from ...numerics.products.functionals import FEW_PAIRS, Functionals, product_of
from ...numerics.runtime.progress import progress
from ...numerics.runtime.randomness import Random
from ...numerics.solvers.solver import Solver, second_order
from .accuracy import floored_sd, sd_errors, unreachable, worst
from .combinations import MOST_COMBINATIONS, orthonormalized
from .findings import Findings
from .problem import TIGHTEST_PRODUCT
from .solves import Solves
from .witnesses import QUERY_RISK, Effort
from .workspace import Workspace

# Pairs of points whose direct sums take a minute.
_MOST_PAIRS = 4e10
# The share of `tol` that products may take, in a mean or in an sd.
_PRODUCT_SHARE = 0.2
# The groups whose products are checked, at so many points near and far, and the sums in a variance.
_MEASURED, _CHECKED, _SUMS = 2, 16, 4
# The columns of one solve, and their most entries.
_COLUMNS, _ENTRIES = 32, 2**24
# Of a first solve, times √tol, and the most that follow it.
_FIRST_ACCURACY, _REFINEMENTS = 0.03, 4
# A variance's solve is loose: for components on three layouts, 0.1 to 0.3 of a mean's time.
_LOOSE_SHARE = 0.25
# Shared combinations are tried for so many columns, until they are this share of those left and a
# round no longer cuts the typical error by this factor.
_MANY, _TRIED_SHARE, _PROGRESS = 256, 1 / 16, 0.6
_EFFORT = Effort(24, 3.0)


class Inquiry(NamedTuple):
    """What a predictor is asked.

    Attributes:
        wanted: "mean", "moments", or "joint" if the covariance between the groups may be read.
        data: Gives the predictor's own, or raises an error if they are not at hand.
        route: Gives the predictor of the route with a name, for data and a tolerance, or None.
        has_companions: Whether the means of a trend's columns are wanted too.
    """

    asked: Functionals
    wanted: str
    tol: float
    data: Callable[[], Workspace]
    route: Callable[[Workspace, str, float], Any]
    has_companions: bool = False


class Answer(NamedTuple):
    """What it answers.

    Attributes:
        means: (groups, width, columns), for any companions and last for y.
        blocks: (groups, width, width), unless only the means were wanted.
        joint: Gives the (groups, groups) covariance, if each is one functional.
    """

    means: Tensor
    blocks: Tensor | None = None
    joint: Callable[[], Tensor] | None = None


# Records every pending group, and gives its own way to their joint covariance if it has one.
Finder = Callable[[Findings], Callable[[], Tensor] | None]


def answer_by(
    inquiry: Inquiry, solves: Solves, find: Finder | None = None, weights: Tensor | None = None
) -> Answer:
    """By default, each variance takes a solve, and the means take the solves' own `weights`."""
    asked, workspace, tol = inquiry.asked, inquiry.data(), inquiry.tol
    pairs = len(asked.x) * max(len(asked.x), len(workspace.sites))
    for accuracy in (0.0,) if asked.is_differentiated else (TIGHTEST_PRODUCT, 0.0):
        found = Findings(asked, workspace, tol, accuracy, inquiry.wanted == "joint")
        if inquiry.wanted == "mean":
            least = found.variances / (1 + solves.sites.signal_to_noise)
            return Answer(means_of(inquiry, solves, floored_sd(least, found.scales), weights))
        joint = find(found) if find else by_solves(found, solves)
        summed = (found.keeps or not asked.is_pointwise) and pairs > FEW_PAIRS
        if (lost := _lost_in_products(found, tol) if summed else 0.0) <= _PRODUCT_SHARE * tol:
            break
        if pairs > _MOST_PAIRS:
            raise unreachable(tol, lost / _PRODUCT_SHARE, "sums over so many points round")
    means = means_of(inquiry, solves, floored_sd(found.variances, found.scales), weights)
    return Answer(means, found.blocks, joint or found.joint)


def _lost_in_products(found: Findings, tol: float) -> float:
    """The worst error in an sd. A wide block's is far below `accuracy`, so it is measured."""
    variances, scales = found.variances, found.scales
    slips = found.accuracy * scales
    doubtful = (sd_errors(slips, variances, scales) > _PRODUCT_SHARE * tol).nonzero()[:, 0]
    if len(doubtful):
        narrowest = (found.prior[:, 0] / scales)[doubtful, 0].argsort(descending=True)[:_MEASURED]
        errors = [_product_error(found, row) for row in doubtful[narrowest].split(1)]
        slips[doubtful] = _SUMS * max(errors) * scales[doubtful]
    return worst(sd_errors(slips, variances, scales))


def _product_error(found: Findings, row: Tensor) -> float:
    """Of a fast product with one group's weights, as a share of its scale."""
    own, sites = found.asked[row], found.workspace.sites.x
    points, weights = torch.cat([own.x, sites]), own.coefficients[:, 0]
    product = product_of(found.kernel, points, points, found.accuracy, 1)
    fast = product(torch.cat([weights, weights.new_zeros(len(sites), 1)]))[:, 0]
    order = fast.abs().argsort(descending=True)
    checked = torch.cat([order[:_CHECKED], order[:: 1 + len(order) // _CHECKED]])
    gaps = fast[checked] - own.cross(found.kernel, points[checked]).flatten()
    return worst(gaps.abs() * weights.abs().sum() / found.scales[row])


def means_of(inquiry: Inquiry, solves: Solves, sd: Tensor, weights: Tensor | None = None) -> Tensor:
    """For functionals whose (groups, width) sds are at least these."""
    asked, sites = inquiry.asked, solves.sites
    mixing = sites.y.new_ones(1, 1)
    if weights is None:
        solved = solves.solved(inquiry.tol)
        weights, mixing = solved.weights, torch.block_diag(solved.mixing, mixing)
    elif inquiry.has_companions:
        mixing = torch.ones_like(weights[0]).diag()
    given = asked.kernel_in(sites.covariance), sites.x, weights
    means, errors = asked.checked_sums(*given, 0.0 if asked.is_differentiated else TIGHTEST_PRODUCT)
    if worst(errors @ mixing.abs() / sd[..., None]) > _PRODUCT_SHARE * inquiry.tol:
        means = asked.sums(*given, 0.0)
    return means


def by_solves(found: Findings, solves: Solves) -> Callable[[], Tensor] | None:
    """A `Finder` for any solver."""
    asked, sites = found.asked, solves.sites
    if len(found.pending) * asked.width >= _MANY and not (found.keeps or asked.is_differentiated):
        _by_combinations(found, solves)
    if not len(found.pending):
        return None
    solves = solves.for_columns(len(found.pending) * asked.width, _LOOSE_SHARE)
    size, matmul = _batch_size(found, solves), _matmul(found, solves)
    pending, parts = found.pending, []
    with progress(f"Solving for {len(pending):,} results", len(pending), _advice) as bar:
        for rows in pending.split(size):
            cross = asked[rows].cross(found.kernel, sites.x, found.accuracy)
            weights, image = _solved(found, rows, cross.detach(), solves, matmul)
            explained = _explained(solves.solver, cross, weights, image)
            found.record(rows, found.prior[rows] - explained)
            found.keep(rows, None, weights[:, 0])
            parts += [(cross, weights, image)] * (asked.is_differentiated and found.keeps)
            bar.update(len(rows))
    if not parts:
        return None
    whole = (torch.cat(part).transpose(0, 1) for part in zip(*parts, strict=True))
    joint = prior_joint(asked, found.kernel) - _explained(solves.solver, *whole)[0]
    return lambda: joint


def _batch_size(found: Findings, solves: Solves) -> int:
    """The groups in one solve."""
    columns = min(_COLUMNS * (1 + 15 * solves.is_exact), _ENTRIES // len(solves.sites))
    return max(1, columns // found.asked.width)


def _matmul(found: Findings, solves: Solves) -> Callable[[Tensor], Tensor]:
    """Products with Σ. A variance may be far below the errors of an iterative solver's own."""
    if solves.is_exact:
        return solves.solver.matmul
    sites, size, count = solves.sites, _batch_size(found, solves), len(found.pending)
    sizes = min(count, size) * found.asked.width, 2 * math.ceil(count / size)
    product = product_of(sites.covariance, sites.x, sites.x, found.accuracy, *sizes)
    return lambda rhs: product(rhs).addcmul_(rhs, sites.noise[:, None])


def _advice(seconds: float) -> str:
    return "Each needs all of the data. Ask at fewer points, or for a component's `mean` alone."


def prior_joint(
    asked: Functionals, kernel: Covariance, accuracy: float = TIGHTEST_PRODUCT
) -> Tensor:
    """(groups, groups), if each is one functional."""
    parts = []
    for rows in torch.arange(len(asked), device=asked.x.device).split(1 + _ENTRIES // len(asked.x)):
        if asked.is_differentiated:
            cross = kernel(asked.x[rows], asked.x) * asked.coefficients[rows, 0]
        else:
            cross = asked[rows].cross(kernel, asked.x, accuracy)[:, 0]
        parts.append(asked.summed(cross.T * asked.coefficients[:, 0]))
    joint = torch.cat(parts, dim=1)
    return (joint + joint.T) / 2


def _explained(solver: Solver, cross: Tensor, weights: Tensor, image: Tensor) -> Tensor:
    """c·Σ⁻¹c for each group, but for the square of the errors in the weights."""
    half = weights @ (cross - image / 2).mT
    return half + half.mT + second_order(solver, cross, cross)


def _solved(
    found: Findings, rows: Tensor, cross: Tensor, solves: Solves, matmul: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Kriging weights λ and Σλ, in the shape of `cross`."""
    target, solver = cross.flatten(0, 1).T.contiguous(), solves.solver
    if solves.is_exact:
        return solver.approximate(target, 0.0)[0].T.reshape(cross.shape), cross
    weights, image, prior = torch.zeros_like(target), torch.zeros_like(target), found.prior[rows]
    accuracy, own = _FIRST_ACCURACY * math.sqrt(found.tol), solver.matmul
    for turn in range(1 + _REFINEMENTS):
        step, error = solver.approximate(target - image, accuracy)
        weights += step
        for product in (own, matmul) if not turn else (matmul,):
            image = product(weights)
            both = weights.T.reshape(cross.shape), image.T.reshape(cross.shape)
            blocks = prior.detach() - _explained(solver, cross, *both)
            reached = worst(found.errors(rows, blocks, error.square().reshape(cross.shape[:2])))
            if reached > found.tol / 2:
                break
        else:
            return both
        accuracy = max(0.3 * math.sqrt(found.tol / reached), _FIRST_ACCURACY * found.tol)
    if solves.dense is not None:
        return _solved(found, rows, cross, solves.dense, matmul)
    raise unreachable(found.tol, reached, "the iterative solve stalled")


def _by_combinations(found: Findings, solves: Solves) -> None:
    """Condition all on the kriging weights of a few, as suits a smooth term of the kernel."""

    def beats_dense(columns: int) -> bool:
        return not solves.for_columns(columns, _LOOSE_SHARE).is_exact

    if not beats_dense(_MANY):
        return
    asked, sites, rows = found.asked, solves.sites, found.pending
    size, matmul = _batch_size(found, solves), _matmul(found, solves)
    witnesses = solves.witnesses(_EFFORT)._replace(risk=QUERY_RISK)
    given, random = (found.kernel, sites.x), Random(32, rows.device)
    misses = asked[rows].sums(*given, witnesses.weights, found.accuracy)
    blocks, slips = found.prior[rows], torch.zeros_like(found.scales[rows])
    weights = images = sites.x.new_zeros(len(sites), 0)
    most, typical = min(MOST_COMBINATIONS, found.workspace.costs.budget / 48 / len(sites)), math.inf
    errors = found.errors(rows, blocks, witnesses.excess(misses))
    with progress("Combinations") as bar:
        while len(rows) > size and weights.shape[1] < most and beats_dense(weights.shape[1]):
            chosen = (random.uniform(len(rows)) * errors.log1p()).topk(size).indices
            cross = asked[rows[chosen]].cross(*given, found.accuracy).flatten(0, 1).T
            residual = cross - images @ (weights.T @ cross)
            new = solves.solver.approximate(residual.contiguous(), _FIRST_ACCURACY)[0]
            new, image = orthonormalized(matmul, new, weights, images)
            if not new.shape[1]:
                return
            weights, images = torch.cat([weights, new], 1), torch.cat([images, image], 1)
            root, slip = asked[rows].checked_sums(*given, new, found.accuracy)
            blocks, slips = blocks - root @ root.mT, slips + 2 * (root.abs() * slip).sum(-1)
            misses = misses - root @ (new.T @ witnesses.data)
            excess = witnesses.excess(misses) + slips
            errors = found.errors(rows, blocks, excess)
            earlier, typical = typical, float((excess / found.scales[rows]).nanmedian())
            passed = errors <= found.tol
            found.record(rows[passed], blocks[passed])
            rows, blocks, slips, misses, errors = (
                part[~passed] for part in (rows, blocks, slips, misses, errors)
            )
            bar.update(new.shape[1])
            is_tried = weights.shape[1] > _TRIED_SHARE * len(rows) * asked.width
            if is_tried and typical > _PROGRESS * earlier:
                return
