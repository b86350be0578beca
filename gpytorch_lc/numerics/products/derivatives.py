"""Gradients of Σ_c left_cᵀ K right_c in the hyperparameters.

They cost a few products. An FFT product correlates the two vectors and differentiates the kernel at
each lag. A split differentiates in each point's coordinates, or in its ℓ and amplitude, and
autograd carries that to the parameters. Other kernels go through direct sums in blocks.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from ..priors.covariance import Covariance, Nonstationary, Stationary
from ..runtime.memory import row_blocks
from .convolution import transform_back
from .planning import Request, choose_method
from .point_sets import LOG_SCALE
from .raster import Raster, lag_values

if TYPE_CHECKING:
    from .split import SplitPlan

# Differentiating the interpolant loses digits: more in the coordinates than in log ℓ.
_TIGHTER_IN_SPACE, _TIGHTER_IN_SCALE = 1e-3, 0.1
# Autograd through a block of the kernel, relative to evaluating it.
_AUTOGRAD_COST = 5.0

# Differentiable tensors, each with the gradient of the bilinear form in it.
Pieces = Iterator[tuple[Tensor, Tensor]]


def bilinear_gradients(
    covariance: Covariance,
    x1: Tensor,
    x2: Tensor | None,
    left: Tensor,
    right: Tensor,
    *,
    tol: float = 1e-9,
    backend: str = "auto",
    memory: float | None = None,
) -> tuple[Tensor | None, ...]:
    """One gradient for each of `covariance.tensors()`, for (n, k) `left` and (m, k) `right`.

    It costs a few products on the fast back ends, and otherwise direct sums in bounded memory.
    """
    x1, x2 = x1.detach(), None if x2 is None or x2 is x1 else x2.detach()
    left, right = left.detach(), right.detach()
    request = Request(x1, x2, tol, backend, 2 * max(1, left.shape[1]), 1, memory)
    gradients = []
    for term in covariance.terms:
        leaves = [tensor.detach().requires_grad_() for tensor in term.tensors()]
        with torch.enable_grad():
            for values, weights in _pieces(term.with_tensors(leaves), request, left, right):
                if values.requires_grad:
                    values.backward(weights, inputs=leaves)
        gradients += [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves]
    return tuple(gradients)


def _pieces(term: Covariance, request: Request, left: Tensor, right: Tensor) -> Pieces:
    margin = _TIGHTER_IN_SPACE if isinstance(term, Stationary) else _TIGHTER_IN_SCALE
    method = choose_method(term, request, entry_cost=_AUTOGRAD_COST, split_margin=margin)
    if method is None or not left.shape[1]:
        return _by_blocks(term, request.x1, request.sources, left, right)
    if isinstance(method, Raster):
        return _by_lags(term, method, left, right)
    assert isinstance(term, Stationary | Nonstationary)
    method = cast("SplitPlan", method)  # No other plan is offered for gradients.
    if request.x2 is None:
        return _by_points(term, method, request.x1, [left, right], [right, left], request.x1[0])
    # The sources' share is the targets' share of the transposed form. Both take one plan, so
    # that their errors cancel.
    transposed = method.transposed()
    origin = request.x2[0]
    forward = _by_points(term, method, request.x1, [left], [right], origin)
    backward = _by_points(term, transposed, request.x2, [right], [left], origin)
    return (piece for pieces in (forward, backward) for piece in pieces)


def _by_blocks(term: Covariance, x1: Tensor, x2: Tensor, left: Tensor, right: Tensor) -> Pieces:
    for columns in row_blocks(len(x2), min(len(x1), 512)):
        for rows in row_blocks(len(x1), columns.stop - columns.start):
            yield term(x1[rows], x2[columns]), left[rows] @ right[columns].T


def _by_lags(term: Covariance, raster: Raster, left: Tensor, right: Tensor) -> Pieces:
    """On a grid, the form is the kernel at each lag times the two sides' cross-correlation."""
    spectrum = sum(
        (
            raster.spectrum(raster.targets, left[:, columns])
            * raster.spectrum(raster.sources, right[:, columns]).conj()
        ).sum(0, keepdims=True)
        for columns in raster.batches(left.shape[1])
    )
    correlation = transform_back(np.asarray(spectrum), raster.periods[-1], raster.periods)
    weights = torch.from_numpy(correlation).reshape(-1).to(left.device)
    for cells in row_blocks(math.prod(raster.periods), 4):
        yield lag_values(term, raster.lags(cells)), weights[cells]


def _by_points(
    term: Stationary | Nonstationary,
    plan: "SplitPlan",
    x: Tensor,
    lefts: list[Tensor],
    rights: list[Tensor],
    origin: Tensor,
) -> Pieces:
    """The gradient through the targets x: their amplitude, and their coordinates or lengthscale."""
    product = plan.build()
    which = tuple(range(plan.axes.shape[1])) if isinstance(term, Stationary) else (LOG_SCALE,)
    sums = x.new_zeros(1 + len(which), len(x))
    for left, right in zip(lefts, rights, strict=True):
        for columns in row_blocks(left.shape[1], sums.numel(), 2**25):
            fields = product.without_target_amplitude(right[:, columns], (None, *which))
            sums += fields.mul_(left[:, columns]).sum(-1)
    if isinstance(term, Stationary):
        # Each side's pass sees the whole form, so each takes half of the variance's gradient.
        yield term.variance, sums[0].sum().reshape(term.variance.shape) / 2
        axes = torch.from_numpy(plan.axes).to(x)
        yield term.transform, term.variance.detach() * (sums[1:] @ (x - origin)).T @ axes.T
        return
    for rows in row_blocks(len(x), 4):
        _, lengthscale, amplitude = term.fields(x[rows])
        in_log_scale = amplitude.detach() * sums[1, rows]
        by_fields = torch.stack([sums[0, rows], in_log_scale])
        yield torch.stack([amplitude, lengthscale.log()]), by_fields
