"""The one place that reads a GPyTorch kernel's structure."""

import math
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ..inputs import LARGEST_COORDINATE, largest_magnitude
from ..numerics.priors.covariance import Covariance, General, Stationary, Sum
from ..numerics.priors.functions import UserFunction
from .calls import KernelCall
from .matern import AnisotropicKernel, GeneralMaternKernel
from .nonstationary import NonstationaryMaternKernel

_RBF = (kernels.RBFKernel, kernels.keops.RBFKernel)
_MATERN = (kernels.MaternKernel, kernels.keops.MaternKernel, GeneralMaternKernel)
_EVALUATION_METHODS = ("forward", "__call__", "covar_dist")


def read_kernel(kernel: Any, x: Tensor) -> Covariance:
    """The kernel as a float64 `Covariance` on points like x, differentiable in its parameters.

    Call `.frozen()` on the result for a snapshot. What is not recognised becomes `General`.
    """
    if not isinstance(kernel, kernels.Kernel):
        raise TypeError(
            f"kernel is a {type(kernel).__name__}; pass a gpytorch.kernels.Kernel instance."
        )
    if len(kernel.batch_shape):
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}; pass one member at a time."
        )
    if kernel.num_outputs_per_input(x, x) != 1:
        raise ValueError(
            f"kernel ({type(kernel).__name__}) has several outputs for each point; "
            "use one single-output kernel for each."
        )
    identity = torch.eye(x.shape[-1], dtype=torch.float64, device=x.device)
    covariance = _read(kernel, list(range(x.shape[-1])), identity, through_call=True)
    if not all(bool(tensor.isfinite().all()) for tensor in covariance.tensors()):
        raise ValueError("kernel has NaN or infinite hyperparameters; set or fit them again.")
    transforms = [term.transform for term in covariance.terms if isinstance(term, Stationary)]
    if max([1.0, *map(largest_magnitude, transforms)]) * largest_magnitude(x) > LARGEST_COORDINATE:
        raise ValueError(
            f"x exceeds {LARGEST_COORDINATE:g}, in its units or in the kernel's lengthscales, so "
            "squared distances overflow float64. Rescale x, or raise the lengthscale."
        )
    return covariance


def behaves_as(module: Any, *classes: type) -> bool:
    """Whether the module is one of the classes, with nothing that changes how it evaluates."""
    if getattr(module, "_forward_hooks", None) or getattr(module, "_forward_pre_hooks", None):
        return False
    return any(
        isinstance(module, cls)
        and all(
            name not in vars(module)
            and getattr(type(module), name, None) is getattr(cls, name, None)
            for name in _EVALUATION_METHODS
        )
        for cls in classes
    )


def _read(kernel: Any, given: list[int], identity: Tensor, through_call: bool) -> Covariance:
    # Only `Kernel.__call__` applies active_dims, and ScaleKernel calls its base's `forward`.
    columns = given
    if through_call and kernel.active_dims is not None:
        active = kernel.active_dims.reshape(-1).tolist()
        if not all(0 <= index < len(given) for index in active):
            raise ValueError(
                f"kernel has active_dims {active} but x has {len(given)} columns; make them agree."
            )
        columns = [given[index] for index in active]
    one, selection = identity.new_ones(()), identity[:, columns]
    if behaves_as(kernel, kernels.ScaleKernel):
        base = _read(kernel.base_kernel, columns, identity, through_call=False)
        return base.scaled(kernel.outputscale.to(one).reshape(()))
    if behaves_as(kernel, kernels.AdditiveKernel):
        parts = [_read(part, columns, identity, through_call=True) for part in kernel.kernels]
        return Sum(tuple(term for part in parts for term in part.terms))
    if behaves_as(kernel, *_RBF, *_MATERN):
        lengthscale = kernel.lengthscale.to(one).reshape(-1)
        if len(lengthscale) != 1:
            _require_dimension(len(lengthscale), columns)
        nu = math.inf if isinstance(kernel, _RBF) else float(kernel.nu)
        return Stationary(nu, selection / lengthscale, one)
    if behaves_as(kernel, AnisotropicKernel):
        _require_dimension(len(kernel.transform), columns)
        return Stationary(kernel.nu, selection @ kernel.transform.to(one), one)
    if behaves_as(kernel, NonstationaryMaternKernel):
        return kernel.covariance(tuple(columns), one)
    return General(UserFunction(KernelCall(kernel, given, through_call)), one)


def _require_dimension(expected: int, columns: list[int]) -> None:
    if expected != len(columns):
        raise ValueError(
            f"kernel is built for {expected} dimensions but x has {len(columns)} active columns; "
            "make them agree (ard_num_dims, active_dims)."
        )
