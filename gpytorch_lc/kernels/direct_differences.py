"""Evaluate the private copy of an unrecognised kernel with distances from direct differences.

GPyTorch and `torch.cdist` expand the square, which loses half of the digits of close pairs.
Products are taken entry by entry too, where GPyTorch may add jitter and multiply approximate roots.
"""

import copy
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import torch
from gpytorch.kernels import Kernel, ProductKernel
from linear_operator import to_dense
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..numerics.priors.covariance import General
from ..numerics.priors.distances import squared_distances
from ..numerics.priors.functions import UserFunction
from .structure import behaves_as

# GPyTorch's own floor, which keeps the square root differentiable at coincident points.
_SMALLEST_SQUARE = 1e-30


def direct_distances(
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **params: Any,
) -> Tensor:
    """`Kernel.covar_dist`, from direct differences."""
    if last_dim_is_batch:
        x1, x2 = x1.mT.unsqueeze(-1), x2.mT.unsqueeze(-1)
    if diag:
        return (x1 - x2).square().sum(-1) if square_dist else (x1 - x2).norm(dim=-1)
    squared = squared_distances(x1, x2)
    return squared if square_dist else squared.clamp_min(_SMALLEST_SQUARE).sqrt()


def _entrywise_product(factors: Iterable[Kernel], x1: Tensor, x2: Tensor, **params: Any) -> Tensor:
    return reduce(torch.mul, (to_dense(factor(x1, x2, **params)) for factor in factors))


class _DirectCdist(TorchFunctionMode):
    """Within it, in this thread, `torch.cdist` takes direct differences."""

    called = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is torch.cdist:
            self.called = True
            power = args[2] if len(args) > 2 else kwargs.get("p", 2)
            if power == 2 and len(args) > 1 and (args[0].requires_grad or args[1].requires_grad):
                return direct_distances(*args[:2])  # torch's own has no second derivative.
            args, kwargs = args[:3], kwargs | {"compute_mode": "donot_use_mm_for_euclid_dist"}
        return func(*args, **kwargs)


class _WithDirectCdist(UserFunction):
    def __call__(self, *args: Any) -> Tensor:
        with _DirectCdist():
            return super().__call__(*args)


def with_direct_differences(term: General, x: Tensor) -> UserFunction:
    """A copy of a frozen term's function, which is defined at the points x."""
    module = copy.deepcopy(term.function.function)
    parts: Iterable[Any] = module.modules() if isinstance(module, nn.Module) else ()
    for kernel in parts:
        if behaves_as(kernel, ProductKernel):
            vars(kernel)["forward"] = partial(_entrywise_product, kernel.kernels)
        stock = getattr(type(kernel), "covar_dist", None) is Kernel.covar_dist
        if stock and "covar_dist" not in vars(kernel):
            vars(kernel)["covar_dist"] = direct_distances
    # Intercepting torch's calls slows each of them, so only code that uses cdist pays for it.
    with _DirectCdist() as watched:
        module(x[:2], x[-1:])
    return (_WithDirectCdist if watched.called else UserFunction)(module, {})
