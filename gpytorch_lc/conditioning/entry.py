"""`condition`: from a model to its posterior."""

import time
import warnings
from dataclasses import replace
from typing import Any

import torch

from ..columns import model_columns
from ..errors import NumericalWarning, ToleranceError
from ..inputs import as_count, as_positive, as_tolerance, require_finite
from ..numerics.priors.covariance import General, Mapped
from ..numerics.runtime.memory import require_memory, row_blocks
from ..regions import Box, Region, around, bounding_box
from .latent import read_to_tolerance
from .result.conditional import Conditional
from .result.frame import Frame
from .result.posterior import Posterior
from .routes.chooser import choose_for_rank
from .shared.accuracy import SMALLEST_TOL
from .shared.centring import choose_origin
from .shared.problem import Problem
from .shared.user_code import guarded_call, guarded_kernel
from .shared.workspace import Workspace
from .streaming import condition_on_stream


def condition(
    model: Any,
    region: Region | None = None,
    *,
    tol: float = 1e-3,
    rank: int | None = None,
    data: Any = None,
    extent: Box | None = None,
    memory: float | None = None,
) -> Conditional:
    """The exact posterior of a model, to a tolerance, at a cost per query independent of n.

    At every x in the region, the mean and the standard deviation are within `tol` · sd(x) of
    the exact ones, and a covariance is within 2 · `tol` · sd(x) · sd(x').

    Args:
        model: A GPyTorch `ExactGP` with Gaussian noise, such as `GPRegression` or BoTorch's
            `SingleTaskGP`, a `LatentGP`, a `LaplaceGP` or a `ClusteredGP`. It is not changed, and
            changing it later does not change the result.
        region: Where queries must be fast. The default is the data's bounding box, widened by
            a tenth on each side.
        tol: The error allowed, in posterior standard deviations.
        rank: Condition on this many combinations Qᵀy, or on as many as there are distinct
            points if that is fewer. The report gives the error against the exact posterior, and
            `tol` is not enforced. Points outside the region get the exact posterior. Where the
            solves for Q would take minutes, as in many dimensions, this many inducing points
            serve instead, as in `botorch.CompressedModel`.
        data: Observations to use instead of the model's own, never held at once: (x, y) or
            (x, y, noise) as Dask arrays or memory maps, any iterable of such batches, or a
            function that returns one. The model supplies the prior, which needs an RBF kernel in
            1 to 3 dimensions, and the noise of batches that bring none.
        extent: A box round all of `data`. By default a first pass finds it, or, for data that
            can be read only once, it is the region's bounding box.
        memory: The budget in bytes for any one structure. The default is half of what the
            process may use, or of what is free on the GPU, and at most 8 GiB.

    Raises:
        ToleranceError: If rounding in float64 puts `tol` out of reach.
    """
    start, tol = time.perf_counter(), check_tolerance(tol)
    memory = None if memory is None else as_positive(memory, "memory")
    rank = None if rank is None else as_count(rank, "rank")
    if data is None and extent is not None:
        raise ValueError("extent bounds a stream; pass data= as well, or leave extent out.")
    if data is not None and rank is not None:
        raise ValueError("rank needs all of the data in the model; leave out rank or data.")
    if data is None:
        return condition_on_own_data(model, region, tol, rank, memory)
    with torch.inference_mode(False), torch.no_grad():
        parts, extra = condition_on_stream(model, data, region, extent, tol, memory)
    return Conditional(*parts, time.perf_counter() - start, extra=extra)


@torch.inference_mode(False)
@torch.no_grad()
def condition_on_own_data(
    model: Any,
    region: Region | None,
    tol: float,
    rank: int | None,
    memory: float | None = None,
    inducing: bool = False,
) -> Conditional:
    """For checked options. With `inducing`, a rank always counts inducing points."""
    start = time.perf_counter()
    (mean, outer, x, y, noise), extra, task_noise, *kind = read_to_tolerance(model, tol, memory)
    frame = Frame(mean, outer, x.new_zeros(x.shape[1]), x.shape[1], None, *kind)  # type: ignore[arg-type]
    frame = replace(frame, columns=model_columns(model))
    if frame.trend is not None and rank is not None:
        raise ValueError(
            "A trend is served only to a tolerance; leave out rank, or give the model a mean."
        )
    region = None if region is None else frame.checked(region)
    require_memory(
        x.nbytes + 2 * y.nbytes,
        f"A copy of the {len(x)} observations",
        "Raise memory=, or pass the data in batches.",
        memory,
        x.device,
    )
    residual = y.clone()
    for rows in row_blocks(len(x), 1, 2**16):
        residual[rows] -= mean(x[rows])
    require_finite(residual, "The model's mean", "Set or fit its parameters again.")
    if isinstance(outer, Mapped) and frame.trend is not None:  # The trend needs the raw points.
        outer = General(outer.function, outer.variance)
    if isinstance(outer, Mapped):
        varying = mean.weights is not None or mean.function is not None
        own = region or around(*bounding_box(x))
        frame = replace(frame, region=own, data_means=y - residual if varying else None)
        covariance, x = outer.inner.scaled(outer.variance), guarded_call(outer.mapping, x)
        covariance = guarded_kernel(covariance, x)
    else:
        frame = replace(frame, covariance=(covariance := guarded_kernel(outer, x)))
    if frame.trend is None or frame.trend.function is None:
        frame = replace(frame, origin=choose_origin(covariance, x))
    noise = noise.clone().expand(len(x))
    problem = Problem(covariance, x - frame.origin, residual, noise, frame.centred_trend())
    region = problem.extent if region is None else frame.inward(region, problem.some_points)
    workspace = Workspace(problem, memory)
    if rank is None:
        posterior = Posterior.build(workspace, region, tol, tol - (frame.site_error or 0.0))
    else:
        base = choose_for_rank(workspace, region, rank, tol, inducing)
        posterior = Posterior(base, region, tol, tol, workspace)
        if base.errors.worst > 1:
            warnings.warn(
                f"With rank={rank}, the posterior is up to {base.errors.worst:.2g} sd from the "
                "exact one. Raise rank, pass a smaller region or bounds, or leave rank out.",
                NumericalWarning,
                stacklevel=5,
            )
    shared_noise = task_noise or (noise.min() if bool(noise.min() == noise.max()) else None)
    fixed_rank = rank is not None and posterior.base.enforces_tol
    return Conditional(
        posterior, frame, shared_noise, time.perf_counter() - start, fixed_rank, extra
    )


def check_tolerance(tol: Any) -> float:
    tol = as_tolerance(tol)
    if tol < SMALLEST_TOL:
        raise ToleranceError(
            f"tol={tol:g} cannot be met: rounding in float64 leaves an error of at least "
            f"{SMALLEST_TOL:g} posterior sd. Pass a larger tol."
        )
    return tol
