"""Derivatives in the points: of any function of them, and of a kernel on one side or both."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..runtime.transforms import pulled_back
from .covariance import Covariance, Nonstationary, Stationary
from .distances import whiten
from .radial import radial

# As a share of a coordinate: a step that shows whether a function is constant.
_STEP = 1e-6
# As shares of the region's width: those from which a formula's second derivative is extrapolated.
_LIMIT_STEPS = 1e-5, 1e-7
# How many times the change between two extrapolations their error may be, and the share of the
# limit past which there is none.
_SLOWNESS, _DIVERGING = 4.0, 1e-2
# Of those differences, as a share.
_ROUNDING = 1e-9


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
    return pulled_back([value], [x], [torch.ones_like(value)], graph)[0]


def weighted_gradient(function: Callable[[Tensor], Tensor], x: Tensor, mix: Tensor) -> Tensor:
    """d/dx of Σ mix · function(x), by autograd."""
    with torch.enable_grad():
        return _gradient((function(x := x.clone().requires_grad_()) * mix).sum(), x)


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
        z1, z2 = whiten(x1, x2, (slope := rougher(term)).transform)
        offsets = z1[:, :, None] - z2.T.contiguous()
        offsets *= radial(slope.nu, offsets.square().sum(1))[:, None]
        return (slope.transform * -term.variance) @ offsets

    first, *others = map(of, kernel.terms)
    return sum(others, first)


def slope_covariance(kernel: Covariance, x: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """(m, d, d): the gradient's prior covariance, and its error, in a region with these widths.

    A user's formula may take a root of the squared distance, which hides its second derivative at
    zero from autograd. So that is the limit of differences of its first.
    """
    total, errors = x.new_zeros(2, *x.shape, x.shape[1])
    for term in kernel.terms:
        if _is_known(term):
            total += _by_autograd(term, x)
            continue
        limit, error = _as_limit(term, x, _LIMIT_STEPS[0] * widths)
        for share in _LIMIT_STEPS[1:]:
            other, its = _as_limit(term, x, share * widths)
            limit, error = other.where(its < error, limit), its.minimum(error)
        total += (limit + limit.mT) / 2
        errors += (error + error.mT) / 2
    return total, errors


def _is_known(term: Covariance) -> bool:
    return bool(term.factors) or isinstance(term, Nonstationary)


@torch.inference_mode(False)
@torch.enable_grad()
def _by_autograd(term: Covariance, x: Tensor) -> Tensor:
    x1, x2 = (x.detach().clone().requires_grad_() for _ in range(2))
    slopes = _gradient(term(x1[:, None], x2[:, None]).sum(), x1, graph=True)
    return torch.stack([_gradient(along.sum(), x2) for along in slopes.unbind(1)], dim=1)


@torch.inference_mode(False)
@torch.enable_grad()
def _as_limit(term: Covariance, x: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().clone()

    def slopes(other: Tensor) -> Tensor:
        own = x.clone().requires_grad_()
        return _gradient(term(own[:, None], other[:, None]).sum(), own)

    def quotients(multiple: int) -> Tensor:
        moved = (x + multiple * move for move in steps.diag())
        return torch.stack([(slopes(to) - at) / (to - x).sum(1, keepdim=True) for to in moved], 2)

    at = slopes(x)
    near, middle, far = map(quotients, (1, 2, 4))
    error = _SLOWNESS * (2 * near - 3 * middle + far).abs()
    return 2 * near - middle, error.nan_to_num(nan=math.inf, posinf=math.inf)


def rough_part(kernel: Covariance) -> str | None:
    """The name of a known part under which f has no derivative."""
    for term in kernel.terms:
        if isinstance(term, Nonstationary) and term.nu <= 1:
            return f"non-stationary Matérn kernel with nu={term.nu:g}"
        for factor in (factor for factor in term.factors if factor.smoothness <= 1):
            name = type(factor).__name__
            return f"{name} kernel" + f" with nu={factor.smoothness:g}" * (name == "Matern")
    return None


def require_differentiable(kernel: Covariance, x: Tensor, widths: Tensor) -> Tensor | None:
    """At (m, d) points of a region with these widths. Gives `slope_covariance`'s errors, if any."""
    if name := rough_part(kernel):
        raise ValueError(
            f"Under a {name}, f has no derivative. Use a Matérn kernel with nu above 1 or an RBF "
            "kernel, or take post.component of the smoother terms."
        )
    if all(map(_is_known, kernel.terms)):
        return None
    found, errors = (
        part * widths * widths[:, None] for part in slope_covariance(kernel, x, widths)
    )
    if not bool((errors.amax((1, 2)) <= _DIVERGING * found.abs().amax((1, 2))).all()):
        raise ValueError(
            "The kernel is not recognised, and its formula has a kink at some of these points, so "
            "that f has no derivative there. Use a smoother one, such as Matérn 3/2."
        )
    return errors / (widths * widths[:, None])


def require_twice_by_autograd(kernel: Covariance, x: Tensor, widths: Tensor) -> None:
    if (errors := require_differentiable(kernel, x, widths)) is None:
        return
    limit = slope_covariance(kernel, x, widths)[0]
    sds = limit.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()
    allowed = _SLOWNESS * errors + _ROUNDING * sds[..., None] * sds[:, None]
    if not bool(((_by_autograd(kernel, x) - limit).abs() <= allowed).all()):
        raise ValueError(
            "The kernel is not recognised, and its formula hides its second derivative from "
            "autograd where two points meet. post.gradient gives the slopes' covariance."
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
