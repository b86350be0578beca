"""The one place that reads a GPyTorch kernel's structure."""

import itertools
import math
from functools import reduce
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ..inputs import LARGEST_COORDINATE, largest_magnitude, require_few_columns
from ..numerics.priors.composed import Composed, compose
from ..numerics.priors.covariance import Covariance, General, Stationary, Sum, sum_of
from ..numerics.priors.factor import Factor, Shifting
from ..numerics.priors.factors import Cosine, Linear, Periodic, Tasks
from ..numerics.priors.families import Matern, RationalQuadratic
from ..numerics.priors.functions import UserFunction
from .calls import KernelCall
from .matern import AnisotropicKernel
from .named import require_looked_up
from .nonstationary import NonstationaryMaternKernel
from .radial import RadialKernel

_RBF = (kernels.RBFKernel, kernels.keops.RBFKernel)
_MATERN = (kernels.MaternKernel, kernels.keops.MaternKernel)
_EVALUATION_METHODS = ("forward", "__call__", "covar_dist")
# A product of sums is multiplied out, unless that gives more terms than this.
_MOST_TERMS = 32


def read_kernel(
    kernel: Any,
    x: Tensor,
    *,
    through_call: bool = True,
    composed: bool = True,
    columns: int | None = None,
) -> Covariance:
    """The kernel as a float64 `Covariance` on points like x, differentiable in its parameters.

    Call `.frozen()` on the result for a snapshot. What is not recognised becomes `General`.

    Args:
        through_call: Apply the kernel's own `active_dims`, as calling it does.
        composed: False recognises only sums of Matérn and RBF kernels, as old files expect.
        columns: Show the kernel only so many of the first columns.
    """
    if not isinstance(kernel, kernels.Kernel):
        raise TypeError(
            f"kernel is a {type(kernel).__name__}; pass a gpytorch.kernels.Kernel instance."
        )
    if len(kernel.batch_shape):
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}; pass one member at a time."
        )
    require_values_alone(kernel)
    if kernel.num_outputs_per_input(x, x) != 1:
        raise ValueError(
            f"kernel ({type(kernel).__name__}) has several outputs for each point; "
            "use one single-output kernel for each."
        )
    require_few_columns(x)
    identity = torch.eye(x.shape[-1], dtype=torch.float64, device=x.device)
    covariance = _read(
        kernel, list(range(columns or x.shape[-1])), identity, through_call, composed
    )
    covariance.require_defined(x)
    if not all(bool(tensor.isfinite().all()) for tensor in covariance.tensors()):
        raise ValueError("kernel has NaN or infinite hyperparameters; set or fit them again.")
    factors = [factor for term in covariance.terms for factor in term.factors]
    transforms = [factor.transform for factor in factors if isinstance(factor, Shifting)]
    if max([1.0, *map(largest_magnitude, transforms)]) * largest_magnitude(x) > LARGEST_COORDINATE:
        raise ValueError(
            f"x exceeds {LARGEST_COORDINATE:g}, in its units or in the kernel's lengthscales, so "
            "squared distances overflow float64. Rescale x, or raise the lengthscale."
        )
    return covariance


def require_values_alone(module: Any) -> None:
    """GPyTorch names its kernels for derivative observations with a final "Grad"."""
    for name in (
        type(part).__name__ for part in module.modules() if isinstance(part, kernels.Kernel)
    ):
        if name.endswith("Grad"):
            raise ValueError(
                f"The model has a {name}, and observations of derivatives are not supported. Use "
                "GPyTorch's own posterior for them, or model the values alone: post.gradient "
                "then gives the slopes."
            )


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


def _read(
    kernel: Any, given: list[int], identity: Tensor, through_call: bool, composed: bool
) -> Covariance:
    # Only `Kernel.__call__` applies active_dims, and ScaleKernel calls its base's `forward`.
    columns = given
    if through_call and kernel.active_dims is not None:
        active = kernel.active_dims.reshape(-1).tolist()
        require_looked_up(active)
        if not all(0 <= index < len(given) for index in active):
            raise ValueError(
                f"kernel has active_dims {active} but x has {len(given)} columns; make them agree."
            )
        columns = [given[index] for index in active]
    one, selection = identity.new_ones(()), identity[:, columns]
    if behaves_as(kernel, kernels.ScaleKernel):
        base = _read(kernel.base_kernel, columns, identity, False, composed)
        return base.scaled(kernel.outputscale.to(one).reshape(()))
    if behaves_as(kernel, kernels.AdditiveKernel):
        parts = [_read(part, columns, identity, True, composed) for part in kernel.kernels]
        sizes = tuple(len(part.terms) for part in parts)
        return Sum(tuple(term for part in parts for term in part.terms), sizes * (max(sizes) > 1))
    if behaves_as(kernel, *_RBF, *_MATERN):
        nu = math.inf if isinstance(kernel, _RBF) else float(kernel.nu)
        return compose([Matern(selection / _for_columns(kernel.lengthscale, selection), nu)], one)
    if behaves_as(kernel, RadialKernel):
        transform = selection / _for_columns(kernel.lengthscale, selection)
        return compose([kernel.family(transform)], one)
    if behaves_as(kernel, AnisotropicKernel):
        _require_dimension(len(kernel.transform), columns)
        return Stationary(kernel.nu, selection @ kernel.transform.to(one), one)
    if behaves_as(kernel, NonstationaryMaternKernel):
        return kernel.covariance(tuple(columns), one)
    known = None
    if composed and behaves_as(kernel, kernels.ProductKernel):
        known = multiplied([_read(part, columns, identity, True, True) for part in kernel.kernels])
    elif composed and behaves_as(kernel, kernels.ConstantKernel):
        known = Composed(
            (Linear(0 * identity[:, :1], one[None]),), kernel.constant.to(one).reshape(())
        )
    elif composed and (factor := _read_factor(kernel, columns, selection)) is not None:
        known = Composed((factor,), one)
    return known or General(
        UserFunction(KernelCall(kernel, given, through_call)).to(one.device), one
    )


def multiplied(parts: list[Covariance]) -> Covariance | None:
    """The product as a sum of products, or None if a part is unknown or the terms are too many."""
    unknown = any(not term.factors for part in parts for term in part.terms)
    if unknown or math.prod(len(part.terms) for part in parts) > _MOST_TERMS:
        return None
    terms = []
    for chosen in itertools.product(*(part.terms for part in parts)):
        factors = [factor for term in chosen for factor in term.factors]
        # A constant kernel is all in its variance.
        varying = [
            f
            for f in factors
            if not isinstance(f, Linear) or f.transform.requires_grad or f.transform.any()
        ]
        variance = reduce(torch.mul, (term.variance for term in chosen))
        terms.append(compose(varying or factors[:1], variance))
    return sum_of(terms)


def _read_factor(kernel: Any, columns: list[int], selection: Tensor) -> Factor | None:
    if behaves_as(kernel, kernels.RQKernel):
        transform = selection / _for_columns(kernel.lengthscale, selection)
        return RationalQuadratic(transform, kernel.alpha.to(selection).reshape(()))
    if behaves_as(kernel, kernels.PeriodicKernel):
        periods, widths = (
            _for_columns(v, selection) for v in (kernel.period_length, kernel.lengthscale)
        )
        return Periodic(
            2 * math.pi * selection / periods, widths, periods=_listed(periods, selection)
        )
    if behaves_as(kernel, kernels.LinearKernel):
        transform = selection * _for_columns(kernel.variance, selection).sqrt()
        return Linear(transform, selection.new_zeros(len(columns)))
    if len(columns) > 1:  # The cosine of a distance is then not a covariance.
        return None
    if behaves_as(kernel, kernels.CosineKernel):
        periods = 2 * _for_columns(kernel.period_length, selection)
        return Cosine(2 * math.pi * selection / periods, periods=_listed(periods, selection))
    return read_tasks(kernel, columns[0], selection)


def _listed(periods: Tensor, selection: Tensor) -> tuple[float, ...] | None:
    """By the columns of x, with infinity for those that are not read."""
    if bool((selection.sum(1) > 1).any()):
        return None
    return tuple(period or math.inf for period in (selection @ periods.detach()).tolist())


def read_tasks(kernel: Any, column: int, like: Tensor) -> Tasks | None:
    """For an `IndexKernel`, or BoTorch's positive one."""
    own = type(kernel)._eval_covar_matrix if behaves_as(kernel, kernels.IndexKernel) else None
    if own is None or own.__module__.partition(".")[0] not in ("gpytorch", "botorch"):
        return None
    root = torch.cat([kernel.covar_factor.to(like), kernel.var.to(like).sqrt().diag()], dim=1)
    if getattr(kernel, "unit_scale_for_target", False):
        root = root / root[kernel.target_task_index].norm()
    return Tasks(column, torch.linalg.qr(root.T).R.T)  # One feature for each task.


def _for_columns(values: Tensor, selection: Tensor) -> Tensor:
    values, count = values.to(selection).reshape(-1), selection.shape[1]
    if len(values) != 1:
        _require_dimension(len(values), list(range(count)))
    return values.expand(count)


def _require_dimension(expected: int, columns: list[int]) -> None:
    if expected != len(columns):
        raise ValueError(
            f"kernel is built for {expected} dimensions but x has {len(columns)} active columns; "
            "make them agree (ard_num_dims, active_dims)."
        )
