"""The mode of a Gaussian process posterior under a log-concave likelihood, by Newton's method.

About any f the likelihood looks like Gaussian pseudo-observations z = f + slope/W with noise 1/W,
for its curvature W. Each step is the regression on those (Rasmussen and Williams, section 3.4).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance
from ..solvers.solver import IterativeSolver, Solver, build_solver

# Over the prior variance. Flatter terms tell nothing, and their noise would overflow.
_LEAST_CURVATURE = 1e-14
_MOST_STEPS, _MOST_HALVINGS = 100, 30
# Each step is solved to this share, and its solver is kept while no noise has moved by this factor.
_STEP_ACCURACY, _STALE = 1e-3, 2.5


@dataclass(frozen=True, eq=False)
class Observed:
    """Each observation's log density as a function of f (n,), and a first guess at f."""

    log_density: Callable[[Tensor], Tensor]
    start: Tensor

    def pseudo(self, latent: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The targets and their noise, differentiable in `latent`, given the prior variances."""
        graph = latent.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            f = latent if graph else latent.detach().clone().requires_grad_()
            (slope,) = torch.autograd.grad(self.log_density(f).sum(), f, create_graph=True)
            (curvature,) = torch.autograd.grad(-slope.sum(), f, create_graph=graph)
        noise = curvature.clamp_min(_LEAST_CURVATURE / prior.detach().clamp_min(1)).reciprocal()
        return latent + (slope if graph else slope.detach()) * noise, noise


class Mode(NamedTuple):
    """f = mean + K alpha, and a solver for K plus the pseudo-observations' noise there."""

    latent: Tensor
    alpha: Tensor
    solver: Solver


@torch.no_grad()
def find_mode(
    observed: Observed,
    covariance: Covariance,
    x: Tensor,
    mean: Tensor,
    start: Tensor,
    accuracy: float = 1e-6,
) -> Mode:
    """Stops after a step that moves no f by more than `accuracy`, which leaves far less."""
    solver: Solver | None = None
    built_for = latent = start
    prior = covariance.diagonal(x)
    alpha, best = torch.zeros_like(start), -torch.inf
    for step in range(_MOST_STEPS):
        targets, noise = observed.pseudo(latent, prior)
        if isinstance(solver, IterativeSolver) and _is_near(noise, built_for):
            solver = solver.with_noise(noise)
        else:
            options = {"product_tol": 1e-4 * accuracy, "columns": 2}
            solver, built_for = build_solver(covariance, x, noise, **options), noise  # type: ignore[arg-type]
        if not step:  # The start only says where to linearise.
            latent, best = mean, float(observed.log_density(mean).sum())
        misfit = (targets - latent - noise * alpha)[:, None]
        change = solver.approximate(misfit, _STEP_ACCURACY)[0]
        move = (solver.matmul(change) - noise[:, None] * change)[:, 0]
        small = step > 0 and float(move.abs().max()) <= accuracy
        for _ in range(_MOST_HALVINGS):
            trial, weights = latent + move, alpha + change[:, 0]
            value = float(observed.log_density(trial).sum() - weights @ (trial - mean) / 2)
            if value >= best - 1e-9 * (1 + abs(best)):
                break
            move, change = move / 2, change / 2
        latent, alpha, best = trial, weights, value
        if small:
            return Mode(latent, alpha, solver)
    raise ToleranceError(
        f"The search for the posterior's mode has not converged in {_MOST_STEPS} steps. Lower the "
        "kernel's variance, or give the model a mean nearer to the data's."
    )


def _is_near(noise: Tensor, other: Tensor) -> bool:
    ratio = noise / other
    return bool(((ratio < _STALE) & (ratio > 1 / _STALE)).all())
