"""Explicit features of GPyTorch's kernels of finite rank: k(x, x') = φ(x) · φ(x')."""

import torch
from gpytorch import kernels
from torch import Tensor

from ..numerics.priors.composed import outer_features
from ..numerics.priors.covariance import Covariance, General
from ..numerics.priors.factor import Dot, Shifting
from .calls import KernelCall
from .structure import behaves_as

# A polynomial's features are a tensor power. Up to this many cost little beside a dense factor.
_MOST_FEATURES = 512


def explicit_features(term: Covariance, x: Tensor) -> Tensor | None:
    """φ (..., m, r) at points (..., m, d), or None if the term is not of a known finite rank."""
    if term.factors and all(
        isinstance(f, Dot) and not isinstance(f, Shifting) for f in term.factors
    ):
        return term.variance.sqrt() * outer_features([f.features(x, x) for f in term.factors], x)
    if not isinstance(term, General) or not isinstance(call := term.function.function, KernelCall):
        return None
    kernel, x = call.kernel, x[..., call.columns]
    if call.through_call and kernel.active_dims is not None:
        x = x[..., kernel.active_dims.reshape(-1)]
    scale = term.variance.sqrt().expand(*x.shape[:-1], 1)
    if behaves_as(kernel, kernels.LinearKernel):  # These two are general only in old files.
        return scale * x * kernel.variance.reshape(-1).sqrt()
    if behaves_as(kernel, kernels.ConstantKernel):
        return scale * kernel.constant.reshape(()).sqrt()
    if behaves_as(kernel, kernels.PolynomialKernel):
        base = torch.cat([x, kernel.offset.reshape(()).sqrt().expand_as(scale)], dim=-1)
        if kernel.power not in range(10) or base.shape[-1] ** kernel.power > _MOST_FEATURES:
            return None
        return scale * outer_features([base] * int(kernel.power), x)
    return None
