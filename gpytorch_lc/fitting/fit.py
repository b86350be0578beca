"""`fit`: from any model that users have to one search for each of its outputs."""

import warnings
from functools import partial
from typing import Any, TypeVar

import torch
from gpytorch.models import ApproximateGP
from torch import nn

from ..errors import NumericalWarning
from ..inputs import as_count
from ..models.latent import LatentModel
from ..models.snapshot import require_fittable
from ..numerics.runtime.progress import progress
from ..regions import Box
from .batch_layers import BatchLayers
from .concerns import concerns, unconverged
from .latent import fit_latent
from .live_model import Problem, require_exact
from .model_state import evaluating, leave_inference_mode, promoted
from .search import Search
from .several import fit_several, is_several
from .stages import climb
from .streamed import StreamProblem
from .variational import fit_variational

Model = TypeVar("Model", bound=nn.Module)

_MAX_ITERATIONS = 200


def fit(
    model: Model,
    *,
    neighbors: int | None = None,
    max_iterations: int = _MAX_ITERATIONS,
    data: Any = None,
    extent: Box | None = None,
) -> Model:
    """Fit the kernel, noise and mean in place, in time near-linear in n, and return the model.

    Maximises the log marginal likelihood plus the log priors, within the constraints, over the
    parameters that require gradients. It starts from the data's own scales, or from the model's
    values if they are better, so x and y may be in any units. Values that are near an optimum
    already, as in a loop that refits, are only refined. The likelihood is exact for up to 2,048
    distinct points and for RBF kernels in 1 to 3 dimensions, and may otherwise be that of a
    sparse Cholesky factor. If the search fails or is interrupted, the model is left as it was.

    Args:
        model: An `ExactGP` with a Gaussian likelihood, such as `GPRegression` or BoTorch's
            `SingleTaskGP`, a list of them such as `ModelListGP`, a `LatentGP` or a `LaplaceGP`,
            or a variational model such as `ClusteredGP`.
        neighbors: Use the sparse likelihood with this many neighbours for each block of points.
            By default the number grows until the estimate settles, within a budget of work.
        max_iterations: The most optimiser steps on any one likelihood.
        data: Batches or Dask arrays to fit an RBF model to, instead of its own data, as for
            `condition`. The likelihood is exact, and one pass is usually enough.
        extent: A box round all of `data`. Needed if they can be read only once.

    Warns:
        NumericalWarning: If the optimiser has not converged, if a value ends on a bound or runs
            along a ridge, or if copied rows have pulled the noise down. And if a `LaplaceGP`
            shows signs of having failed.
    """
    max_iterations = as_count(max_iterations, "max_iterations")
    neighbors = None if neighbors is None else as_count(neighbors, "neighbors")
    if data is None and extent is not None:
        raise ValueError("extent bounds a stream; pass data= as well, or leave extent out.")
    if data is not None and neighbors is not None:
        raise ValueError("neighbors needs all of the data in the model; leave out one of the two.")
    found: list[str] = []
    if is_several(model):
        if data is not None:
            raise ValueError("data= takes one output; fit a model for each output in turn.")
        fit_one = partial(fit, neighbors=neighbors, max_iterations=max_iterations)
        found = unconverged(fit_several(model, fit_one, neighbors, max_iterations))
    elif isinstance(model, ApproximateGP) and data is None:
        fit_variational(model, max_iterations=max_iterations)
    elif isinstance(model, LatentModel) and data is None:
        found = fit_latent(model, neighbors, max_iterations)
    else:
        found = fit_exact(model, neighbors, max_iterations, data, extent)
    warn_of(found)
    return model


def warn_of(found: list[str]) -> None:
    for concern in found:
        warnings.warn(concern, NumericalWarning, stacklevel=3)


def fit_exact(
    model: Any,
    neighbors: int | None = None,
    max_iterations: int = _MAX_ITERATIONS,
    data: Any = None,
    extent: Box | None = None,
) -> list[str]:
    """`fit` for an `ExactGP`, which returns its warnings."""
    require_exact(model)
    leave_inference_mode(model)
    require_fittable(model)
    layers = BatchLayers(model)
    with torch.inference_mode(False), torch.enable_grad(), evaluating(model), layers.held():
        with promoted(model):
            problem = Problem(model, layers) if data is None else StreamProblem(model, data, extent)
            problem.require_finite_prior()
            if not any(parameter.requires_grad for parameter in model.parameters()):
                return []
            with progress("Fitting") as bar:
                search = Search(problem, max_iterations, bar.update)
                minimum = climb(search, neighbors)
            found = concerns(search, minimum.hessian)
        layers.settle(problem.inputs())
    return unconverged(minimum) + found
