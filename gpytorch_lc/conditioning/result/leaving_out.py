"""Every leave-one-out prediction, from α = Σ⁻¹y and the diagonal p of Σ⁻¹.

Observation i given the others has the variance 1/pᵢ and the mean yᵢ − αᵢ/pᵢ. So a relative error in
pᵢ moves the sd by half of that, and the mean by that times the standardised residual αᵢ/√pᵢ.
"""

import warnings

import torch
from torch import Tensor

from ...errors import PerformanceWarning, ToleranceError
from ...numerics.dense.cholesky import cholesky, solve_factored, solve_lower
from ...numerics.geometry.spacing import nearest, search_tree
from ...numerics.runtime.memory import row_blocks
from ...numerics.runtime.progress import progress
from ...numerics.sparse.entries import KernelEntries
from ..routes.chooser import build_predictor
from ..routes.series import SeriesPredictor
from ..routes.smooth.features import SmoothPredictor
from ..routes.stations import StationPredictor
from ..routes.tiles import TiledPredictor
from ..routes.trend import Trend, trend_of
from ..shared import costs
from ..shared.accuracy import VARIANCE_ROUNDING, unreachable, worst
from ..shared.dead_ends import SLOW_SETUP
from ..shared.predictor import Predictor
from ..shared.witnesses import QUERY_RISK
from ..shared.workspace import Workspace

# Up to this leverage, a trend's subtraction from p is allowed for by a tighter tolerance.
_USUAL_LEVERAGE = 0.2
_COLUMNS_AT_ONCE, _FEWEST_NEAR = 2048, 64
# The standardised residual that a solve allows for.
_LARGEST_RESIDUAL = 100.0


def leave_one_out(workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
    """For the problem's own rows: the means of its targets, and their variances."""
    problem, trend = workspace.problem, trend_of(workspace)
    precisions, alpha = _at_sites(workspace, tol) if trend is None else _with_trend(trend, tol)
    if len(sites := workspace.sites) < len(problem):
        # A row differs from its site's average by independent noise.
        site = problem.x.unique(dim=0, return_inverse=True)[1]
        repeated = site.bincount()[site] > 1
        if bool((problem.noise[repeated] == 0).any()):
            raise ValueError(
                "loo needs noise at repeated points; merge them, or give them a noise above zero."
            )
        noise = problem.noise.where(repeated, 1.0)
        share = (sites.noise[site] / noise).where(repeated, 1.0)
        precisions = (1 - share) / noise + share.square() * precisions[site]
        alpha = (problem.y - sites.y[site]) / noise + share * alpha[site]
    return problem.y - alpha / precisions, 1 / precisions


def _with_trend(trend: Trend, tol: float) -> tuple[Tensor, Tensor]:
    """The coefficients are estimated again without each row."""
    rest, columns, prior = trend.rest, trend.rest.companions, trend.prior
    assert columns is not None
    if trend.has_process:
        precisions, _ = _at_sites(rest, (1 - _USUAL_LEVERAGE) * tol)
        solved = rest.companion_weights(tol / 2).weights
    else:
        precisions = 1 / rest.sites.noise
        solved = torch.column_stack([columns, rest.sites.y]) * precisions[:, None]
    products = columns.T @ solved + prior[:, :-1].T @ prior
    factor = cholesky((products[:, :-1] + products[:, :-1].T) / 2)
    explained = solve_lower(factor, solved[:, :-1].T).square().sum(0)
    if trend.has_process and len(
        rows := (explained > _USUAL_LEVERAGE * precisions).nonzero()[:, 0]
    ):
        precisions[rows] = _by_solves(rest, rows, 1e-4 * tol)
    if (least := float((1 - explained / precisions).min())) < 1e-9:
        row = int((explained / precisions).argmax())
        raise ToleranceError(
            f"Without the observation at {rest.sites.x[row].tolist()} from the data's centre, the "
            f"others do not determine the trend (they keep {max(least, 0):.1g} of its precision). "
            "Give the trend fewer columns."
        )
    return precisions - explained, solved[:, -1] - solved[:, :-1] @ solve_factored(
        factor, products[:, -1:]
    )[:, 0]


def _at_sites(workspace: Workspace, tol: float) -> tuple[Tensor, Tensor]:
    sites = workspace.sites
    extent = workspace.problem.extent
    predictor = workspace.once(("covering",), lambda: build_predictor(workspace, extent, tol))
    if isinstance(predictor, SeriesPredictor):
        return predictor.precisions(sites)
    if isinstance(predictor, StationPredictor):
        return predictor.smoother.precisions(), predictor.smoother.weights(predictor.sums)[:, 0]
    if isinstance(predictor, SmoothPredictor):
        precisions, alpha, errors = _from_moments(workspace, predictor)
        if worst(errors) <= tol:
            return precisions, alpha
    weights = workspace.weights(tol)
    allowed, precisions = tol - weights.error, torch.full_like(weights.alpha, torch.nan)
    if isinstance(predictor, TiledPredictor) and predictor.ladder.compiled is not None:
        precisions = predictor.ladder.precisions(weights.alpha, allowed)
    elif isinstance(predictor, TiledPredictor):
        precisions = _from_neighbours(workspace, weights.alpha, allowed)
    if len(rows := precisions.isnan().nonzero()[:, 0]):
        precisions[rows] = _by_solves(workspace, rows, allowed)
    return precisions, weights.alpha


def _from_moments(workspace: Workspace, predictor: Predictor) -> tuple[Tensor, Tensor, Tensor]:
    """p = (noise − variance)/noise², which subtracts little where many sites share the work."""
    sites = workspace.sites
    parts = [
        predictor.moments(sites.x[rows]) for rows in row_blocks(len(sites), 1, predictor.chunk)
    ]
    mean, variance = (torch.cat(part) for part in zip(*parts, strict=True))
    left, alpha = (sites.noise - variance).clamp_min(1e-300), (sites.y - mean) / sites.noise
    precisions, (of_mean, of_sd) = left / sites.noise.square(), predictor.errors
    relative = (2 * of_sd * variance + VARIANCE_ROUNDING * sites.prior_variance) / left
    residuals = (alpha.abs() * precisions.rsqrt()).clamp_min(0.5)
    return precisions, alpha, of_mean * (variance / left).sqrt() + relative * residuals


def _from_neighbours(workspace: Workspace, alpha: Tensor, tol: float) -> Tensor:
    """For a kernel that only torch can evaluate: from ever more near sites, or NaN."""
    sites, witnesses = workspace.sites, workspace.witnesses(tol)._replace(risk=QUERY_RISK)
    places, entries = (
        sites.x @ workspace.metric,
        KernelEntries(sites.covariance, sites.x, sites.noise),
    )
    tree, found, size = search_tree(places), torch.full_like(alpha, torch.nan), _FEWEST_NEAR
    while size <= costs.LARGEST_TILE // 4 and len(pending := found.isnan().nonzero()[:, 0]):
        for rows in pending.split(max(1, 2**20 // size**2)):
            near = nearest(tree, places[rows], size)[1]
            own = (near == rows[:, None]).to(alpha)
            weights = solve_factored(cholesky(entries.blocks(near)), own[..., None])
            precision = (weights[..., 0] * own).sum(1)
            excess = witnesses.excess(
                witnesses.weights[rows] - (weights.mT @ witnesses.data[near])[:, 0]
            )
            error = excess / precision * (alpha[rows].abs() * precision.rsqrt()).clamp_min(0.5)
            found[rows] = precision.where(error <= tol, torch.nan)
        size *= 2
    return found


def _by_solves(workspace: Workspace, rows: Tensor, tol: float) -> Tensor:
    """Those entries of p from all of the data. A solve's error enters only squared."""
    count, dense = len(workspace.sites), workspace.prefers_dense(len(rows))
    if not dense and (seconds := workspace.solve_seconds(len(rows))) > SLOW_SETUP:
        message = (
            f"{len(rows):,} of the leave-one-out variances need all of the data, which will "
            f"take about {seconds:,.0f} s. A larger tol may avoid that."
        )
        warnings.warn(message, PerformanceWarning, stacklevel=2)
    solver, found = workspace.solver(tol, len(rows)), []
    with progress("Leaving out", len(rows)) as bar:
        for part in rows.split(_COLUMNS_AT_ONCE if dense else max(1, 2**24 // count)):
            units = workspace.sites.y.new_zeros(len(part), count).scatter_(1, part[:, None], 1.0).T
            if dense:
                found.append(solve_lower(workspace.dense_solver().factor, units).square_().sum(0))
            else:
                weights, error = solver.approximate(units, (tol / _LARGEST_RESIDUAL) ** 0.5 / 3)
                found.append((weights * (2 * units - solver.matmul(weights))).sum(0))
                if (reached := _LARGEST_RESIDUAL * worst(error.square() / found[-1])) > tol:
                    raise unreachable(tol, reached, "the solves for leave-one-out stalled")
            bar.update(len(part))
    return torch.cat(found)
