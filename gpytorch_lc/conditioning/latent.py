"""A `LatentGP` as a regression on its sites, and the variances at the data that those need."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import ToleranceError
from ..models.snapshot import Reading, Snapshot, private_copy, read_latent_prior, read_model
from ..numerics.dense.cholesky import kernel_cholesky, solve_lower
from ..numerics.likelihoods.rough_variances import rough_variances
from ..numerics.likelihoods.variational import Expectations, Fixed, Marginals, find_sites
from ..numerics.priors.covariance import Covariance, unmapped
from ..numerics.priors.kernel_blocks import kernel_block
from .routes.chooser import choose_route
from .shared import costs
from .shared.accuracy import SD_FLOOR, SMALLEST_TOL
from .shared.centring import choose_origin
from .shared.predictor import pointwise
from .shared.problem import Problem
from .shared.user_code import guarded_kernel
from .shared.workspace import Workspace

# The share of `tol` that the sites may take.
_SITES_SHARE = 0.4
_SMALLEST_TOL = 1e-5
# The share of the variances' tolerance for leaving out the sites that tell least.
_DROPPED_SHARE = 0.1
_ALL = slice(None)


@torch.no_grad()
def read_to_tolerance(model: Any, tol: float, memory: float | None = None) -> Reading:
    """`read_model`, which also takes a `LatentGP`."""
    if not getattr(model, "is_variational", False):
        return read_model(model)
    if tol < _SMALLEST_TOL:
        raise ToleranceError(
            f"tol={tol:g} cannot be met: a LatentGP's expectations are found by quadrature. Pass "
            f"a tol of at least {_SMALLEST_TOL:g}."
        )
    reading = read_latent_prior(model := private_copy(model).double())
    mean, covariance, x, _, _ = reading.snapshot
    guess = model._marginals if model._marginals and len(model._marginals.mean) == len(x) else None
    given = model.outcomes(), covariance, x, mean(x), _SITES_SHARE * tol
    found = sites_of(*given, guess, memory=memory)
    snapshot = Snapshot(mean, covariance, x, found.targets, found.noise)
    return reading._replace(snapshot=snapshot, site_error=found.error)


def sites_of(
    outcomes: Expectations,
    covariance: Covariance,
    x: Tensor,
    mean: Tensor,
    accuracy: float,
    guess: Marginals | None = None,
    share: float = 0.0,
    memory: float | None = None,
) -> Fixed:
    """`find_sites`, for the prior `mean` at x."""
    covariance, x = unmapped(covariance, x)
    variances = partial(variances_at_data, covariance, x, memory=memory)
    return find_sites(outcomes, covariance, x, mean, variances, accuracy, guess, share)


@torch.no_grad()
def variances_at_data(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    tol: float,
    guess: Tensor | None = None,
    memory: float | None = None,
    rows: Tensor | slice = _ALL,
) -> tuple[Tensor, float]:
    """The posterior's at these rows, and the error in their sds, which is at most `tol`.

    With a `guess` at them, that error need only be estimated.
    """
    covariance = guarded_kernel(covariance, x)
    x, prior = x - choose_origin(covariance, x), covariance.diagonal(x)
    # Together, sites lower no variance by a larger share than the sum of prior variance over noise.
    shares, order = (prior / noise).sort()
    dropped = int((shares.cumsum(0)[:-1] < 2 * _DROPPED_SHARE * tol).sum())
    kept, error = order[dropped:].sort().values, float(shares[:dropped].sum()) / 2
    problem = Problem(covariance, x[kept], x.new_zeros(len(kept)), noise[kept])
    workspace = Workspace(problem, memory)
    if len(kept) <= costs.DENSE_FOR_VARIANCES and not workspace.costs.forced.routes:
        variances = prior[rows] - _dense_explained(problem, x[rows])
    elif guess is not None and (rough := rough_variances(covariance, x, noise, guess, tol)):
        variances, error = rough[0][rows], rough[1]
    else:
        region, tol = Problem(covariance, x, noise, noise).extent, max(tol - error, SMALLEST_TOL)
        predictor = choose_route(workspace, region, tol, queries=len(x[rows])).predictor
        variances, error = predictor.variance(x[rows]), error + predictor.errors.sd
    return variances.maximum(SD_FLOOR**2 * prior[rows]).clamp_min(1e-200), error


def _dense_explained(problem: Problem, x: Tensor) -> Tensor:
    kernel = partial(kernel_block, problem.covariance, problem.x)
    factor = kernel_cholesky(problem.covariance, problem.x, problem.noise)
    return pointwise(lambda part: solve_lower(factor, kernel(part)).square().sum(0), x, len(factor))
