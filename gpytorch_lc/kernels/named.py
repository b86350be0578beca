"""Kernels whose columns are given by name, until a model with named columns looks them up."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel, ScaleKernel

from ..columns import Names, column_number

K = TypeVar("K", bound=Kernel)

# Until the names are looked up, `active_dims` starts here, so that any use of it fails.
_UNRESOLVED = 2**40


def on_columns(kernel: K, names: Sequence[str]) -> K:
    """Set a GPyTorch kernel's `active_dims` by name, and return it.

    The names are those of the columns of x in `GPRegression` and the package's other models. The
    kernels of `lc.kernels` take them as `active_dims` directly.
    """
    names = [names] if isinstance(names, str) else list(names)
    if not isinstance(kernel, Kernel) or not names or not all(isinstance(n, str) for n in names):
        raise TypeError("Pass a GPyTorch kernel, and a list of the names of its columns.")
    kernel._active_names = tuple(names)
    kernel.active_dims = _UNRESOLVED + torch.arange(len(names))
    return kernel


class NamedKernel(Kernel):
    """Its `active_dims` may be names."""

    def __init__(self, *, active_dims: Any = None, **kwargs: Any) -> None:
        by_name = active_dims is not None and any(isinstance(own, str) for own in active_dims)
        super().__init__(active_dims=None if by_name else active_dims, **kwargs)
        if by_name:
            on_columns(self, active_dims)


def look_up_columns(kernel: Any, names: Names | None) -> None:
    """Turn every name in the kernel into a position among these."""
    if not names or not hasattr(kernel, "children"):
        return
    owner = kernel  # A ScaleKernel applies its base's active_dims for it.
    while isinstance(owner, ScaleKernel) and not hasattr(owner, "_active_names"):
        owner = owner.base_kernel
    if wanted := getattr(owner, "_active_names", None):
        places = [column_number(name, names, len(names), "active_dims") for name in wanted]
        kernel.active_dims = kernel.active_dims.new_tensor(places)
    active = None if owner is not kernel else getattr(kernel, "active_dims", None)
    if active is not None:
        names = tuple(names[at] for at in active.flatten().tolist() if at < len(names))
    for child in kernel.children():
        look_up_columns(child, names)


def require_looked_up(active: list[int]) -> None:
    if any(index >= _UNRESOLVED for index in active):
        raise ValueError(
            "kernel names its columns, but has not met their names. Pass it to one of the "
            "package's models with x as a data frame, or give active_dims as positions."
        )
