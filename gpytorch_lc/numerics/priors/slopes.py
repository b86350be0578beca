"""Derivatives in the points: of any function of them, and of a kernel on one side or both."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .covariance import Covariance, Nonstationary, Stationary
from .distances import whiten
from .radial import radial

# As a share of a coordinate or of the region's width: a step too short for curvature.
_STEP = 1e-6
# How far the second derivatives of a smooth formula may differ over that step.
_AGREEMENT = 1e-4


def slopes_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """(m, d, k), for a function that maps each of (m, d) points to k numbers."""
    with torch.inference_mode(False), torch.enable_grad():
        values = function(x := x.detach().clone().requires_grad_())
        if not values.requires_grad:
            _require_constant(function, x.detach(), values)
            return values.new_zeros(*x.shape, values.shape[1])
        if values.shape[1] <= x.shape[1]:
            return torch.stack([_gradient(own.sum(), x) for own in values.unbind(1)], dim=2)
        # The pull-back is linear in `mix`, so its own gradient is the derivative along an axis.
        mix = torch.zeros_like(values, requires_grad=True)
        (pulled,) = torch.autograd.grad(values, x, mix, create_graph=True, materialize_grads=True)
        return torch.stack([_gradient(along.sum(), mix) for along in pulled.unbind(1)], dim=1)


def _gradient(value: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, None, True, graph, materialize_grads=True)[0]


def _require_constant(function: Callable[[Tensor], Tensor], x: Tensor, values: Tensor) -> None:
    if not torch.equal(function(x + _STEP * x.abs().clamp_max(1.0)), values):
        raise ValueError(
            "The model's mean, trend or kernel changes with x, but autograd cannot follow it. "
            "Write it in torch, without detach or NumPy."
        )


def rougher(term: Stationary) -> Stationary:
    """∇φ_ν(|z|) = −c z φ_{ν−1}(√c |z|) with c = ν/(ν − 1): this kernel times an offset."""
    ratio = 1.0 if term.nu == math.inf else term.nu / (term.nu - 1)
    return Stationary(term.nu - 1, math.sqrt(ratio) * term.transform, ratio * term.variance)


def kernel_slopes(kernel: Covariance, x1: Tensor, x2: Tensor) -> Tensor:
    """(m, d, n): the derivatives of k(x1, x2) in x1."""

    def of(term: Covariance) -> Tensor:
        if not isinstance(term, Stationary):
            return slopes_of(partial(term, x2=x2), x1)
        ratio = 1.0 if term.nu == math.inf else term.nu / (term.nu - 1)
        z1, z2 = whiten(x1, x2, term.transform)
        offsets = z1[:, :, None] - z2.T.contiguous()
        offsets *= radial(term.nu - 1, offsets.square().sum(1).mul_(ratio))[:, None]
        return (term.transform * (-ratio * term.variance)) @ offsets

    first, *others = map(of, kernel.terms)
    return sum(others, first)


def slope_covariance(kernel: Covariance, x1: Tensor, x2: Tensor) -> Tensor:
    """(m, d, d): the prior covariance of the gradients at each of m pairs of points."""
    with torch.inference_mode(False), torch.enable_grad():
        x1, x2 = (x.detach().clone().requires_grad_() for x in (x1, x2))
        slopes = _gradient(kernel(x1[:, None], x2[:, None]).sum(), x1, graph=True)
        return torch.stack([_gradient(along.sum(), x2) for along in slopes.unbind(1)], dim=1)


def rough_part(kernel: Covariance) -> str | None:
    """The name of a known part under which f has no derivative."""
    for term in kernel.terms:
        if isinstance(term, Nonstationary) and term.nu <= 1:
            return f"non-stationary Matérn kernel with nu={term.nu:g}"
        for factor in (factor for factor in term.factors if factor.smoothness <= 1):
            name = type(factor).__name__
            return f"{name} kernel" + f" with nu={factor.smoothness:g}" * (name == "Matern")
    return None


def _is_smooth(term: Covariance, x: Tensor, widths: Tensor) -> bool:
    try:
        own, near = (slope_covariance(term, x, x + step * widths) for step in (0.0, _STEP))
    except NotImplementedError:  # As for torch.cdist.
        return False
    own, near = (matrix * widths * widths[:, None] for matrix in (own, near))
    return bool((own - near).abs().max() <= _AGREEMENT * near.abs().max())


def require_differentiable(kernel: Covariance, x: Tensor, widths: Tensor) -> None:
    """A user's formula is tried at a few (m, d) points of a region with these widths."""
    if name := rough_part(kernel):
        raise ValueError(
            f"Under a {name}, f has no derivative. Use a Matérn kernel with nu above 1 or an RBF "
            "kernel, or take post.component of the smoother terms."
        )
    for term in kernel.terms:
        if term.factors or isinstance(term, Nonstationary):
            continue
        if not _is_smooth(term, x, widths):
            raise ValueError(
                "The kernel is not recognised, and its formula has no second derivative where two "
                "points meet. Build it from RBF kernels, or Matérn kernels with nu above 1."
            )


class TwiceOnlyIfSmooth(torch.autograd.Function):
    """Points as they are. `check` runs if a function of them is differentiated a second time."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, check: Callable[[], None], passes: int = 0) -> Tensor:
        ctx.check, ctx.passes = check, passes
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if ctx.passes:
            ctx.check()
        return TwiceOnlyIfSmooth.apply(grad, ctx.check, 1), None, None
