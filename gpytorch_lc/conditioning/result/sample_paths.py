"""Posterior draws as functions, for maps too large for a joint covariance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...errors import ToleranceError
from ...inputs import answer_dtype
from ...numerics.dense.cholesky import solve_lower, solve_upper
from ...numerics.priors.kernel_blocks import kernel_block
from ...numerics.priors.random_features import (
    FEATURES,
    PriorPaths,
    in_blocks,
    require_spectrum,
)
from ...numerics.runtime.memory import require_memory
from ...numerics.runtime.randomness import Random
from ...numerics.statespace.model import StateSpace
from ...regions import hull
from ..routes.inducing import InducingPredictor
from ..routes.series import SeriesPredictor, distinct, smoothed
from ..routes.smooth.features import SmoothPredictor
from ..routes.trend import TrendPredictor
from ..shared.accuracy import SD_FLOOR, unreachable, worst
from ..shared.predictor import pointwise
from ..shared.problem import Observations, Problem
from ..shared.self_checking import SelfChecking
from ..shared.workspace import Workspace
from .frame import Frame
from .posterior import Posterior
from .updating import UpdatedPredictor

# Above this many kernel entries, planning a fast product pays.
_LARGEST_DIRECT_SUM = 2**25
_FEWER = "Draw fewer paths, or evaluate them at fewer points at a time."


class SamplePaths:
    """Maps points (..., m, d) to values (count, ..., m): the same functions at every call."""

    def __init__(self, posterior: Posterior, frame: Frame, count: int, seed: int) -> None:
        if posterior.batch_shape:
            raise ValueError(
                "A batched conditional has no sample paths; update with one batch member, "
                "or draw at fixed points with rsample."
            )
        self.count, self._frame = count, frame
        with torch.inference_mode(False), torch.no_grad():
            self._draws = _draw(posterior, count, Random(seed, frame.origin.device))

    def __call__(self, x: Any) -> Tensor:
        frame = self._frame
        query = frame.query(x)
        flat = query.reshape(-1, frame.dim)
        require_memory(
            24.0 * self.count * len(flat), "The values of the paths", _FEWER, device=flat.device
        )
        values = (self._draws(frame.centred(flat)) + frame.prior_mean(flat)[:, None]).T
        values = values.reshape(self.count, *query.shape[:-1])
        return frame.by_output(values, x).to(query.device, answer_dtype(query))


def _draw(posterior: Posterior, count: int, random: Random) -> Callable[[Tensor], Tensor]:
    pending = posterior.pending and Observations(*(part.detach() for part in posterior.pending))
    if isinstance(posterior.base, TrendPredictor):
        if pending:
            return _draw(
                posterior._memo.get("rebuilt", replace(posterior, pending=pending)._rebuilt),
                count,
                random,
            )
        return _TrendDraws(posterior, posterior.base, count, random)
    if isinstance(posterior.base, SmoothPredictor):
        smooth = posterior.base.absorbing(pending) if pending else posterior.base
        if smooth is not None:
            if posterior.workspace is not None:
                everywhere = hull(posterior.workspace.problem.extent, smooth.region)
                smooth = smooth.moved_to(everywhere) or smooth
            return _FeatureDraws(smooth, count, random)
    require_spectrum(posterior.base.covariance)
    if isinstance(posterior.base, InducingPredictor):
        return _InducingDraws(posterior.base, pending, count, random)
    workspace = posterior.with_pending_joined("Drawing sample paths on this route")
    if isinstance(posterior.base, SeriesPredictor):
        return _MarkovDraws(posterior.base.recent.model, distinct(workspace), count, random)
    typical = torch.cat([workspace.sites.some_points, posterior.region._sample(256, random)])
    return _CorrectedDraws(workspace, typical, posterior.tol, count, random)


class _FeatureDraws:
    """g(x) · β, with β drawn from its Gaussian posterior. It needs no data."""

    def __init__(self, predictor: SmoothPredictor, count: int, random: Random) -> None:
        require_memory(24.0 * count * predictor.rank, f"Drawing {count} paths", _FEWER)
        factor, whitened = predictor.regression
        self.basis, self.region, self.predictor = predictor.basis, predictor.region, predictor
        self.weights = solve_upper(factor, whitened[:, None] + random.normal(count, len(factor)).T)

    def __call__(self, x: Tensor) -> Tensor:
        if not bool(self.region.contains(x.detach()).all()):
            raise ValueError(
                "x lies outside the region on which these paths were drawn. Draw them from a "
                "posterior whose region (or bounds) covers x, such as post.with_region(...)."
            )
        if isinstance(self.predictor, SelfChecking) and len(x):
            reached = worst(self.predictor.judged(x.detach())[2])
            if reached > self.predictor.tol:
                raise ToleranceError(
                    "The kernel changes too abruptly at some of these points for the paths to "
                    f"meet tol (the error may reach {reached:.2g} sd). Draw there with "
                    "post(x).rsample()."
                )
        return in_blocks(lambda part: self.basis(part).T @ self.weights, x, *self.weights.shape)


class _TrendDraws:
    """Draws of the rest of the kernel, plus independent ones of the coefficients."""

    def __init__(
        self, posterior: Posterior, predictor: TrendPredictor, count: int, random: Random
    ) -> None:
        rest = replace(posterior, base=predictor.base, workspace=predictor.trend.rest)
        self.rest = _draw(rest, count, random) if predictor.trend.has_process else None
        self.predictor, self.weights = predictor, random.normal(len(predictor.trend.start), count)

    def __call__(self, x: Tensor) -> Tensor:
        rest = 0.0 if self.rest is None else self.rest(x)
        shift, root = self.predictor.linear_part(x)
        return rest + shift[:, None] + root @ self.weights


class _MarkovDraws:
    """Matheron's rule, with exact prior paths and Kalman filters for the solves."""

    def __init__(self, model: StateSpace, data: Problem, count: int, random: Random) -> None:
        from ...numerics.statespace.paths import MarkovPaths

        require_memory(8.0 * count * len(data) * (4 + model.size), f"Drawing {count} paths", _FEWER)
        self.prior, self.room = MarkovPaths(model, count, random), count * model.size
        misfit = data.y[:, None] - in_blocks(self.prior, data.x, self.room, count)
        misfit -= data.noise.sqrt()[:, None] * random.normal(len(data), count)
        self.smoother = smoothed(model, data, misfit)

    def __call__(self, x: Tensor) -> Tensor:
        return pointwise(self.prior, x, self.room) + self.smoother.moments(x)[0]


class _InducingDraws:
    """Draws of the features' weights, plus what the features miss of prior draws.

    Pending updates enter by Matheron's rule, as they keep their full covariance.
    """

    def __init__(
        self, base: InducingPredictor, pending: Observations | None, count: int, random: Random
    ) -> None:
        size = 8.0 * count * (6 * base.rank + FEATURES * len(base.covariance.terms))
        require_memory(size, f"Drawing {count} paths", _FEWER)
        self.base, self.count = base, count
        self.updated: UpdatedPredictor | None = None
        least = 1 / float(base.precision.diagonal().max())
        self.prior = PriorPaths(base.covariance, base.points, count, least, random)
        whitened = solve_lower(base.precision_factor, base.shift) + random.normal(base.rank, count)
        of_prior = solve_lower(base.factor, in_blocks(self.prior, base.points, FEATURES, count))
        weights = solve_upper(base.precision_factor, whitened) - of_prior
        self.weights = solve_upper(base.factor, weights)
        if pending is not None:
            noise = pending.noise.sqrt()[:, None] * random.normal(len(pending.y), count)
            misfit = pending.y[:, None] - self(pending.x) - noise
            self.updated = UpdatedPredictor(base, pending)
            self.misfit = solve_lower(self.updated.factor, misfit)

    def __call__(self, x: Tensor) -> Tensor:
        def values(part: Tensor) -> Tensor:
            cross = kernel_block(self.base.covariance, part, self.base.points)
            found = self.prior(part) + cross @ self.weights
            if self.updated is None:
                return found
            return found + self.updated.news(part, self.base.embed(part)) @ self.misfit

        return in_blocks(values, x, FEATURES + self.base.rank, self.count)


class _CorrectedDraws:
    """Matheron's rule: f(x) + k(x, X) Σ⁻¹ (y − f(X) − ε), for prior draws f and noise ε."""

    def __init__(
        self, workspace: Workspace, typical: Tensor, tol: float, count: int, random: Random
    ) -> None:
        sites, self.count = workspace.sites, count
        size = 8.0 * count * (6 * len(sites) + FEATURES * len(sites.covariance.terms))
        require_memory(size, f"Drawing {count} paths", _FEWER, workspace.memory, sites.x.device)
        self.workspace, self.tol = workspace, tol
        self.prior = PriorPaths(sites.covariance, typical, count, 1 / sites.signal_to_noise, random)
        misfit = sites.y[:, None] - in_blocks(self.prior, sites.x, FEATURES, count)
        misfit -= sites.noise.sqrt()[:, None] * random.normal(len(sites), count)
        self.weights = _solve(workspace, misfit, tol)

    def __call__(self, x: Tensor) -> Tensor:
        sites = self.workspace.sites
        prior = in_blocks(self.prior, x, FEATURES, self.count)
        if not x.requires_grad and len(x) * len(sites) > _LARGEST_DIRECT_SUM:
            return prior + self.workspace.field(x, self.weights, self.tol)

        def correction(part: Tensor) -> Tensor:
            return sites.covariance(part, sites.x) @ self.weights

        return prior + in_blocks(correction, x, len(sites), self.count)


def _solve(workspace: Workspace, rhs: Tensor, tol: float) -> Tensor:
    """Σ⁻¹ rhs. A column's residual over the noise sd bounds its path's error in posterior sds."""
    sites, solver = workspace.sites, workspace.solver(tol, rhs.shape[1])
    noise_sd = sites.noise.clamp_min(SD_FLOOR**2 * sites.prior_variance).sqrt()[:, None]
    weights, residual = torch.zeros_like(rhs), rhs
    bound = worst((rhs / noise_sd).norm(dim=0))
    while bound > tol:
        weights += solver.approximate(residual, max(0.2 * tol / bound, 1e-14))[0]
        residual = rhs - solver.matmul(weights)
        previous, bound = bound, worst((residual / noise_sd).norm(dim=0))
        if bound > tol and not bound < previous / 4:
            # Rounding is all that is left, and its terms have random signs.
            if (reached := 2 * worst((residual / noise_sd).abs())) > tol:
                raise unreachable(tol, reached, "the solve for the sample paths stalled")
            break
    return weights
