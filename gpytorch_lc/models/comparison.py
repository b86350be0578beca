"""Compare the prior that was read with what the model itself computes, on a few of its data.

Every route takes m(x) and k(x, x') to depend on those points alone, and evaluates them in batches
of any shape. A model may break that in many ways, so it is tested and not assumed.
"""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import RFFKernel
from torch import Tensor

from ..numerics.priors.covariance import Covariance, General, Mapped, Nonstationary, sum_of
from ..numerics.priors.functions import UserFunction
from ..numerics.priors.mean import MeanFunction
from .noise import ExtraNoise
from .own_covariance import ROUNDING, OwnCovariance
from .prior import Prior, model_dtype, read_prior, read_prior_and_kernel

# A hundred roundings in float32, which a user's code may work in. A real dependence on the batch
# is far larger, since the batches here are small and unlike each other.
_SAME = 1e-5
# These keep the comparison cheap beside conditioning. The sample stays below 26 points, from
# which `torch.cdist` expands the square.
_ANCHORS, _NEAR, _FIRST, _POOL = 4, 3, 4, 2048
_BLOCK = 128


@torch.no_grad()
def compare_with_model(model: Any, x: Tensor, fitting: bool) -> tuple[Prior, ExtraNoise]:
    """The frozen prior of a private model in eval mode with data x, and the nugget taken from it.

    Raises:
        ValueError: If the model is not a mean and a kernel of single points, plus one nugget.
    """
    live, kernel = read_prior_and_kernel(model, x)
    before = [tensor.clone() for tensor in _parameters(live)]
    if any(isinstance(module, RFFKernel) for module in model.modules()):
        # It may draw its features at first use, and its copies must agree.
        model.forward(x[:2].to(model_dtype(model, x))).lazy_covariance_matrix.diagonal()
    prior = Prior(live.mean.frozen(), live.covariance.frozen())
    after = _parameters(read_prior(model, x[-3:]))
    if len(before) != len(after) or not all(map(_identical, before, after)):
        raise _depends_on_batch("forward sets parameters, so its prior")
    general = any(isinstance(term, General) for term in prior.covariance.terms)
    varying = any(isinstance(term, Nonstationary) for term in prior.covariance.terms)
    if not (general or varying or prior.mean.function):
        return prior, ExtraNoise()  # The model's code was recognised, and is never run again.
    points, extra = _sample(x), ExtraNoise()
    try:
        if prior.mean.function:
            _compare_mean(prior.mean, points)
        if general:
            own = OwnCovariance(model if kernel is None else kernel, x, fitting)
            covariance, extra = _compare_covariance(own, prior.covariance, points, x)
            prior = Prior(prior.mean, covariance)
        elif varying:
            whole = prior.covariance(points, points)
            for rows in _subsets(points):
                part = prior.covariance(points[rows], points[rows])
                if not _close(part, whole[rows][:, rows], _SAME * whole.max()):
                    raise _depends_on_batch("lengthscale_fn or amplitude_fn")
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"model fails on a few of its own data in float64 ({error}). Make its forward, mean "
            "and kernel take any number of points, in the dtype of their parameters."
        ) from error
    return prior, extra


def without_nugget(covariance: Covariance) -> Covariance:
    return sum_of([_kept_apart(term) for term in covariance.terms])


def _kept_apart(term: Covariance) -> Covariance:
    if not isinstance(term, General) or isinstance(term, Mapped):  # A known kernel has no nugget.
        return term
    call: Any = term.function.function
    return replace(term, function=UserFunction(call.kept_apart(), term.function.parameters))


def _parameters(prior: Prior) -> list[Tensor]:
    weights = [] if prior.mean.weights is None else [prior.mean.weights]
    return [prior.mean.constant, *weights, *prior.covariance.tensors()]


def _identical(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first.nan_to_num(), second.nan_to_num())


def _close(found: Tensor, expected: Tensor, allowed: Tensor) -> bool:
    return found.shape == expected.shape and bool(((found - expected).abs() <= allowed).all())


def _depends_on_batch(what: str) -> ValueError:
    return ValueError(
        f"The model's {what} at a point depends on the other points in the batch, or is random, "
        "so it defines no Gaussian process. Compute any statistics (minimum, maximum, mean, sd) "
        "once from the training data, not from the batch that it is given."
    )


def _sample(x: Tensor) -> Tensor:
    """The first rows, then clusters across the data: far points may all be uncorrelated."""
    pool = x[:: 1 + len(x) // _POOL]
    extent = pool.amax(0) - pool.amin(0)
    unit = (pool - pool[0]) / torch.where(extent > 0, extent, 1.0)
    anchors = unit[:: 1 + len(pool) // _ANCHORS]
    distances = torch.stack([(unit - anchor).square().sum(-1) for anchor in anchors])
    near = distances.topk(min(_NEAR, len(pool)), largest=False).indices
    return torch.cat([x[:_FIRST], pool[near.flatten()]])


def _subsets(points: Tensor) -> list[Tensor]:
    """The rows of one cluster, and of every other point backwards."""
    rows = torch.arange(len(points), device=points.device)
    return [rows[-_NEAR:], rows.flip(0)[::2]]


def _compare_mean(mean: MeanFunction, points: Tensor) -> None:
    whole = mean(points)
    if not bool(whole.isfinite().all()):
        raise ValueError(
            "The model's mean is NaN or infinite at some of its data. Set or fit its parameters "
            "again, and check that it does not divide by a statistic of the batch."
        )
    allowed = _SAME * whole.abs().max()
    if not all(_close(mean(points[rows]), whole[rows], allowed) for rows in _subsets(points)):
        raise _depends_on_batch("mean")


def _compare_covariance(
    own: OwnCovariance, covariance: Covariance, points: Tensor, x: Tensor
) -> tuple[Covariance, ExtraNoise]:
    whole = own(points)
    if not bool(whole.isfinite().all()):
        raise ValueError(
            "The model's kernel is NaN or infinite at some of its data. Set or fit its parameters "
            "again, and check that forward does not divide by a statistic of the batch."
        )
    scale = whole.diagonal().abs().max()
    rounding, at_zero = own.rounding(points, whole, x[:: 1 + len(x) // _POOL])
    repeats = (points[:, None] == points).all(-1)
    allowed = scale * (_SAME + rounding + at_zero * repeats)

    def agrees(found: Tensor, expected: Tensor, rows: Tensor, columns: Tensor) -> bool:
        return _close(found, expected[rows][:, columns], allowed[rows][:, columns])

    if not all(agrees(own(points[rows]), whole, rows, rows) for rows in _subsets(points)):
        raise _depends_on_batch("covariance")
    extra = _read_nugget(own, points, float(scale) * (_SAME + at_zero))
    every = torch.arange(len(points), device=x.device)
    first, corner = every[: min(_FIRST, len(x))], own.corner(x, _FIRST)
    if corner is not None and not agrees(corner, whole, first, first):
        raise ValueError(
            "The model's covariance on all of its data differs from that on a few of them, so "
            "it depends on the batch. Give noise on the training points to the likelihood, such "
            "as FixedNoiseGaussianLikelihood, and compute any statistics once."
        )
    if any(extra):
        covariance = _split_nugget(covariance, x)
        for block in x[:: 1 + len(x) // _POOL].split(_BLOCK):
            variances = own(block).diagonal()
            limit = variances.abs().max() * (_SAME + rounding + at_zero)
            if not _close(variances - extra.nugget, covariance.diagonal(block), limit):
                raise _irregular_nugget()
    expected = whole - extra.nugget * torch.eye(len(points)).to(whole)
    if not _close(covariance.diagonal(points), expected.diagonal(), allowed.diagonal()):
        raise ValueError(
            "The model's kernel gives other variances with diag=True than on the diagonal of its "
            "matrix. Make them agree, and give any noise to the likelihood."
        )
    half = len(points) // 2
    for rows, columns in ((every[:half], every[half : 2 * half]), (every[1:], every)):
        if len(rows) and not agrees(
            covariance(points[rows], points[columns]), expected, rows, columns
        ):
            raise ValueError(
                "The model's kernel gives other values between two sets of points than within "
                "one, so it depends on the batch. Make k(x1, x2) a function of each pair of "
                "points alone, and give any nugget to the likelihood as noise."
            )
    return covariance, extra


def _read_nugget(own: OwnCovariance, points: Tensor, rounding: float) -> ExtraNoise:
    found = torch.stack([own.nuggets(point) for point in (points[0], points[-1])])
    if not bool(found.isfinite().all()):
        raise _depends_on_batch("covariance")
    least, nuggets = ROUNDING * float(found[:, 0].abs().max()), []
    for first, last in found[:, 1:].T.tolist():
        constant = first > least and abs(first - last) <= least + _SAME * first
        if not constant and max(abs(first), abs(last)) > rounding:
            raise _irregular_nugget()
        nuggets.append(first if constant else 0.0)
    observed, queried = nuggets
    if abs(observed - queried) > least + _SAME * observed:
        raise ValueError(
            "The model's kernel adds a nugget to some of the matrices in GPyTorch's prediction and "
            "not to others, as a test of `x1 is x2` does, so it has no one posterior. Take the "
            "nugget out of the kernel, and add it to the likelihood's noise."
        )
    return ExtraNoise(nugget=observed)


def _irregular_nugget() -> ValueError:
    return ValueError(
        "The model's kernel adds a nugget to the covariance of a set of points with itself, and "
        "it is not one positive number. Take it out of the kernel, and pass each point's "
        "variance to a FixedNoiseGaussianLikelihood."
    )


def _split_nugget(covariance: Covariance, x: Tensor) -> Covariance:
    """A term that is nothing but the nugget is dropped, so the rest keep their fast routes."""
    kept = [
        apart
        for term, apart in zip(covariance.terms, without_nugget(covariance).terms, strict=True)
        if not term(x[:2], x[:2]).any() or apart.diagonal(x[:2]).any() or apart.diagonal(x).any()
    ]
    return sum_of(kept) if kept else without_nugget(covariance)
