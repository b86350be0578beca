"""Every leave-one-out prediction, from α = Σ⁻¹y and the diagonal p of Σ⁻¹.

Observation i given the others has the variance 1/pᵢ and the mean yᵢ − αᵢ/pᵢ. So a relative error in
pᵢ moves the sd by half of that, and the mean by that times the standardised residual αᵢ/√pᵢ.
"""

from torch import Tensor

from ...numerics.runtime.memo import remembered
from ..routes.chooser import choose_route
from ..shared.predictor import Predictor
from ..shared.workspace import Workspace
from .posterior import Posterior


def leave_one_out(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """For the problem's own rows: the means of its targets, and their variances."""
    workspace, predictor, tol = posterior.with_pending_joined("loo"), posterior.base, posterior.tol
    problem = workspace.problem
    if posterior.pending or not (predictor.everywhere or problem.has_extent(posterior.region)):
        predictor = _on_all_data(workspace, tol)
    precisions, alpha = predictor.precisions(workspace, tol)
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


@remembered
def _on_all_data(workspace: Workspace, tol: float) -> Predictor:
    return choose_route(workspace, workspace.problem.extent, tol).predictor
