"""The unit Matérn function of any smoothness, in GPyTorch's convention; nu = inf is the RBF."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
_TINY = 1e-300
# Below this 2νr², φ is a line in r² to rounding, whose slope the root would lose.
_LINEAR_BELOW = 1e-17
# Past this, exp gives subnormal numbers, which slow every later product a hundredfold.
LARGEST_EXPONENT = 230.0

# Other values of nu use piecewise polynomials in log r².
LOG_START, _LOG_STOP, PIECES_PER_UNIT, _DEGREE = -100.0, 16.0, 8, 8
TABLE_SHAPE = (round((_LOG_STOP - LOG_START) * PIECES_PER_UNIT), _DEGREE + 1)


def radial(nu: float | Tensor, squared: Tensor) -> Tensor:
    """φ(r) from r². Overwrites `squared` unless it needs a gradient.

    At r = 0 that is the true one, on which a kernel's second derivatives rest, or 0 if ν ≤ 1.
    """
    if isinstance(nu, Tensor) or nu not in CLOSED_FORMS:
        return _TabulatedMatern.apply(squared, nu)
    if not squared.requires_grad:
        return _closed_form_in_place(nu, squared)
    if nu == math.inf:
        return (-0.5 * squared).clamp_min(-LARGEST_EXPONENT).exp()
    least, squared = _TINY if nu == 0.5 else _LINEAR_BELOW, 2 * nu * squared
    s = squared.clamp(least, LARGEST_EXPONENT**2).sqrt()
    decay = torch.exp(-s)
    if nu == 0.5:
        return decay
    polynomial = 1 + s if nu == 1.5 else 1 + s * (1 + s / 3)
    return (decay * polynomial).sub(squared.clamp_max(least), alpha=1 / (4 * nu - 4))


def _closed_form_in_place(nu: float, squared: Tensor) -> Tensor:
    if nu == math.inf:
        return squared.mul_(-0.5).clamp_min_(-LARGEST_EXPONENT).exp_()
    minus_s = squared.sqrt_().mul_(-math.sqrt(2 * nu)).clamp_min_(-LARGEST_EXPONENT)
    if nu == 0.5:
        return minus_s.exp_()
    decay = minus_s.exp()
    if nu == 2.5:
        minus_s.addcmul_(minus_s, minus_s, value=-1 / 3)
    return decay.addcmul_(decay, minus_s, value=-1)


@lru_cache(maxsize=16)
def _tables(nu: float) -> Tensor:
    """Monomial coefficients of φ, dφ/d(log r²) and dφ/dν, each (degree + 1, pieces).

    The values come from φ(r) = E exp(−r²/2u), u ~ Gamma(nu, nu), by the trapezoid rule in log u.
    Unlike the Bessel form, this neither overflows at large nu nor cancels at small r.
    """
    reach = 10 / math.sqrt(nu)
    lowest = -reach if nu > 100 else min(LOG_START - 8, -40 / nu)
    log_u = np.arange(lowest, math.log(1 + reach + 50 / nu), 0.2 / math.sqrt(max(1.0, nu / 2)))
    weights = np.exp(nu * (log_u - np.expm1(log_u)))
    weights /= weights.sum()
    local = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)) / 2
    pieces = np.arange(TABLE_SHAPE[0])
    scores = log_u - np.expm1(log_u)
    by_nu, values = weights * (scores - weights @ scores), np.empty((3, _DEGREE + 1, len(pieces)))
    for row, offset in enumerate(local):
        log_squared = LOG_START + (pieces + 0.5 + offset) / PIECES_PER_UNIT
        exponent = np.minimum(np.outer(np.exp(log_squared) / 2, np.exp(-log_u.clip(-600))), 246.0)
        terms = np.exp(-exponent)
        # Not by BLAS, whose threads would go on spinning beside torch's.
        for part, other in zip(values, (weights, None, by_nu), strict=True):
            pair = (terms * exponent, -weights) if other is None else (terms, other)
            part[row] = np.einsum("ij,j->i", *pair)
    return torch.from_numpy(np.linalg.solve(np.vander(local), values))


def tables(nu: float) -> np.ndarray:
    """The same three in falling powers, with one row for each piece."""
    return _tables(nu).numpy().swapaxes(1, 2)


def _look_up(table: Tensor, squared: Tensor, at_zero: float) -> Tensor:
    position = squared.log().sub_(LOG_START).mul_(PIECES_PER_UNIT)
    position.clamp_(0, table.shape[1] - 0.5)
    piece = position.long()
    local = position.sub_(piece).sub_(0.5)
    table = table.to(squared)
    result = table[0].take(piece)
    for coefficients in table[1:]:
        result = torch.addcmul(coefficients.take(piece), result, local)
    return result.masked_fill_(squared == 0, at_zero)


class _TabulatedMatern(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, squared: Tensor, nu: float | Tensor) -> Tensor:
        ctx.save_for_backward(squared)
        ctx.nu = float(nu)
        return _look_up(_tables(ctx.nu)[0], squared, 1.0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
        if ctx.needs_input_grad[1] or not torch.is_grad_enabled():
            return _first_derivatives(ctx, grad)
        (squared,), nu = ctx.saved_tensors, ctx.nu
        if nu <= 1:
            return grad * _RoughSlope.apply(squared, nu), None
        return grad * radial(nu - 1, nu / (nu - 1) * squared) * (nu / (2 - 2 * nu)), None


def _slope(nu: float, squared: Tensor) -> Tensor:
    return _look_up(_tables(nu)[1], squared, 0.0) / squared.clamp_min(math.exp(LOG_START))


@torch.autograd.function.once_differentiable
def _first_derivatives(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None]:
    (squared,), nu, learned = ctx.saved_tensors, ctx.nu, ctx.needs_input_grad[1]
    slope = _slope(nu, squared)
    if nu > 1:
        slope.masked_fill_(squared == 0, nu / (2 - 2 * nu))
    return grad * slope, (grad * _look_up(_tables(nu)[2], squared, 0.0)).sum() if learned else None


class _RoughSlope(torch.autograd.Function):
    """dφ/du for u = r² and ν ≤ 1. Bessel's equation gives the next: 2uφ″ = νφ − 2(1 − ν)φ′."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, nu: float) -> Tensor:
        ctx.nu, slope = nu, _slope(nu, squared)
        ctx.save_for_backward(squared, slope)
        return slope

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (squared, slope), nu = ctx.saved_tensors, ctx.nu
        bend = nu * _TabulatedMatern.apply(squared, nu) - 2 * (1 - nu) * slope
        return grad * bend / (2 * squared).masked_fill(squared == 0, math.inf), None
