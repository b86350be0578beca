"""The mode of a Gaussian process posterior under a log-concave likelihood, by Newton's method.

About any f the likelihood looks like Gaussian pseudo-observations z = f + slope/W with noise 1/W,
for its curvature W. Each step is the regression on those (Rasmussen and Williams, section 3.4).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance
from ..products.base import Product
from ..products.direct_sums import DirectProduct
from ..solvers.solver import IterativeSolver, Solver, build_solver

# Over the prior variance. Flatter terms tell nothing, and their noise would overflow.
LEAST_CURVATURE = 1e-14
# The noise of a flat term, over the prior variance.
_FLAT = 30.0
_MOST_STEPS, _MOST_HALVINGS, _MOST_DOUBLINGS = 200, 30, 8
# A step's gain over the quadratic model's, which is 1.26 for an exponential.
_STEEP = 1.15
# In log density. The errors of fast products may hide a smaller gain.
_SLIGHT_GAIN = 1e-2
# Each step is solved to this share, and its solver is kept while no noise has moved by this factor.
_STEP_ACCURACY, _STALE = 1e-3, 2.5
# The most that a solve's error may be once magnified. A step that needs so many halvings may have
# been solved too roughly even so, and later ones are then tightened, to the last share at most.
_MAGNIFIED, _SUSPECT_HALVINGS, _TIGHTEST_STEP = 0.05, 4, 1e-10


class Terms(Protocol):
    """Each observation's share of the objective, as a function of f (n,)."""

    def log_density(self, latent: Tensor, /) -> Tensor: ...

    def pseudo(self, latent: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True, eq=False)
class Observed:
    """The observations' own log densities, and a first guess at f."""

    log_density: Callable[[Tensor], Tensor]
    start: Tensor

    def pseudo(self, latent: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The targets and their noise, differentiable in `latent`, given the prior variances."""
        graph = latent.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            f = latent if graph else latent.detach().clone().requires_grad_()
            (slope,) = torch.autograd.grad(self.log_density(f).sum(), f, create_graph=True)
            (curvature,) = torch.autograd.grad(-slope.sum(), f, create_graph=graph)
        noise = curvature.clamp_min(LEAST_CURVATURE / prior.detach().clamp_min(1)).reciprocal()
        return latent + (slope if graph else slope.detach()) * noise, noise


class Mode(NamedTuple):
    """f = mean + K alpha, and a solver for K + `noise`, whose preconditioner is for `built_for`.

    Attributes:
        product: Applies K. The solver's own sum would lose that beside a huge noise.
        flat: The terms with next to no curvature.
        share: The relative error of a step's solve.
    """

    latent: Tensor
    alpha: Tensor
    solver: Solver
    product: Product
    noise: Tensor
    built_for: Tensor
    flat: Tensor
    share: float

    def step(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's changes in alpha and in f, for this slope of the objective.

        A flat term's slope goes straight into alpha. Times its noise, it would swamp the solve.
        """
        direct = slope.where(self.flat, 0.0)[:, None]
        misfit = self.noise[:, None] * (slope[:, None] - direct)
        misfit = misfit - self.product(direct) if bool(self.flat.any()) else misfit
        change = direct + self.solver.approximate(misfit, self.share)[0]
        return change[:, 0], self.product(change)[:, 0]


@torch.no_grad()
def find_mode(
    observed: Terms,
    covariance: Covariance,
    x: Tensor,
    mean: Tensor,
    start: Tensor,
    accuracy: Tensor | float = 1e-6,
    *,
    product_tol: float = 1e-10,
    earlier: Mode | None = None,
) -> Mode:
    """Stops after a step that moves no f by more than `accuracy`, which leaves far less.

    Args:
        start: Where to linearise first.
        earlier: A mode under the same prior, to go on from.
    """
    prior, mode = covariance.diagonal(x), earlier
    direct = DirectProduct(covariance, x, x, compiled=True)
    latent, alpha = (mean, torch.zeros_like(start)) if mode is None else mode[:2]

    def objective(latent: Tensor, alpha: Tensor) -> float:
        return float(observed.log_density(latent).sum() - alpha @ (latent - mean) / 2)

    best, share = objective(latent, alpha), earlier.share if earlier else 1.0
    for step in range(_MOST_STEPS):
        targets, noise = observed.pseudo(around := latent if step else start, prior)
        # Curvatures that are slight even together need not be followed, which spares new solvers.
        own = noise.minimum(_FLAT * len(x) * prior.clamp_min(1e-200))
        if mode and isinstance(mode.solver, IterativeSolver) and _is_near(own, mode.built_for):
            solver, built_for = cast(Solver, mode.solver.with_noise(own)), mode.built_for
        else:
            solver = build_solver(covariance, x, own, product_tol=product_tol, columns=2)
            built_for = own
        product = solver.product if isinstance(solver, IterativeSolver) else direct
        if (
            mode is not None and built_for is own and product is not direct
        ):  # The errors of long steps must not pile up.
            latent = mean + product(alpha[:, None])[:, 0]
            best = objective(latent, alpha)
        # K magnifies a solve's error by up to the root of the signal-to-noise ratio.
        share = min(share, _STEP_ACCURACY, _MAGNIFIED / math.sqrt(1 + float((prior / own).sum())))
        is_refining = mode is not None
        mode = Mode(latent, alpha, solver, product, own, built_for, own > _FLAT * prior, share)
        change, move = mode.step((targets - around) / noise + (around - latent) / own - alpha)
        if is_refining and bool(((latent + move - around).abs() <= accuracy).all()):
            return mode._replace(latent=latent + move, alpha=alpha + change)
        foreseen = float(change @ move + move.square() @ own.reciprocal()) / 2
        slack = 1e-9 * (1 + abs(best)) + _SLIGHT_GAIN * (foreseen < _SLIGHT_GAIN)
        for halvings in range(_MOST_HALVINGS):  # noqa: B007
            value = objective(trial := latent + move, alpha + change)
            if value >= best - slack:
                break
            move, change = move / 2, change / 2
        if step and halvings >= _SUSPECT_HALVINGS:
            share = max(share / 100, _TIGHTEST_STEP)
        # Down an exponential wall, Newton's steps are far too short.
        for _ in range(_MOST_DOUBLINGS if step and value - best > _STEEP * foreseen else 0):
            further = objective(other := latent + 2 * move, alpha + 2 * change)
            if not further > value:
                break
            trial, move, change, value = other, 2 * move, 2 * change, further
        latent, alpha, best = trial, alpha + change, value
    raise ToleranceError(
        f"The search for the posterior's mode has not converged in {_MOST_STEPS} steps. Lower the "
        "kernel's variance, or give the model a mean nearer to the data's."
    )


def _is_near(noise: Tensor, other: Tensor) -> bool:
    ratio = noise / other
    return bool(((ratio < _STALE) & (ratio > 1 / _STALE)).all())
