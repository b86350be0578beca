"""Make GPyTorch's grid kernels functions of their current parameters and of single points."""

from collections.abc import Callable
from typing import Any

from gpytorch.kernels import GridKernel
from torch import nn


def settle_grids(module: nn.Module, lay_out: Callable[[], Any] | None = None) -> None:
    """Drop the grids' cached matrices, and stop them from following each batch. Changes `module`.

    Args:
        lay_out: Evaluates the module on all of the data, which gives a kernel that has no
            `grid_bounds` the grid that it trains on.
    """
    kernels = [kernel for kernel in module.modules() if isinstance(kernel, GridKernel)]
    moving = [kernel for kernel in kernels if getattr(kernel, "grid_is_dynamic", False)]
    if moving and lay_out is not None:
        lay_out()
    for kernel in moving:
        kernel.grid_is_dynamic = False
    for kernel in kernels:
        kernel._clear_cache()
