"""Layers that take statistics of their batch, held to the statistics of all the training inputs.

GPyTorch trains on all inputs at once, so those are the statistics that its objective has. Here the
model sees a block at a time.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import GridInterpolationKernel
from gpytorch.utils.grid import ScaleToBounds
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

# Without such layers, these many rows are enough to bring what a kernel keeps up to date.
_FEW_ROWS = 16


class BatchLayers:
    """A model's batch normalisations, `ScaleToBounds` layers and grids that follow their inputs.

    Make it before any mode is changed: a layer in eval mode within a training model is frozen.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.layers: list[Any] = [
            module
            for module in model.modules()
            if isinstance(module, _BatchNorm | ScaleToBounds)
            and (module.training or not model.training)
        ]
        self.grids = [
            module
            for module in model.modules()
            if isinstance(module, GridInterpolationKernel) and module.grid_is_dynamic
        ]
        self.statistics: dict[nn.Module, tuple[Tensor, Tensor]] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        """Meanwhile each layer treats every point alike, by the statistics of `measure`."""
        for layer in self.layers:
            layer.forward = partial(self._forward, layer)
        try:
            yield
        finally:
            for layer in self.layers:
                del layer.forward
            for grid in self.grids:
                grid.grid_is_dynamic = True

    def measure(self, inputs: Callable[[], Tensor]) -> None:
        """Take the statistics at the present parameters, differentiably in them."""
        if not (self.layers or self.grids):
            return
        self.statistics.clear()
        for grid in self.grids:
            grid.grid_is_dynamic = True
        self._run(inputs())
        for grid in self.grids:
            grid.grid_is_dynamic = False

    @torch.no_grad()
    def settle(self, x: Tensor) -> None:
        """Make what the model keeps for eval mode agree with its final parameters."""
        self.measure(lambda: x)
        if not self.statistics and not self.grids:
            self._run(x[:_FEW_ROWS])
        for layer, (first, second) in self.statistics.items():
            if isinstance(layer, ScaleToBounds):
                layer.min_val, layer.max_val = first, second
            elif layer.running_mean is not None:
                layer.running_mean, layer.running_var = first.flatten(), second.flatten()

    def _run(self, x: Tensor) -> None:
        self.model.forward(x).lazy_covariance_matrix.diagonal()

    def _forward(self, layer: Any, x: Tensor) -> Tensor:
        if layer not in self.statistics:
            self.statistics[layer] = _statistics(layer, x)
        if isinstance(layer, ScaleToBounds):
            least, most = self.statistics[layer]
            stretch = 0.95 * (layer.upper_bound - layer.lower_bound) / (most - least)
            return (x - least) * stretch + 0.95 * layer.lower_bound
        mean, variance = self.statistics[layer]
        x = (x - mean) * (variance + layer.eps).rsqrt()
        x = x if layer.weight is None else x * layer.weight.reshape(mean.shape)
        return x if layer.bias is None else x + layer.bias.reshape(mean.shape)


def _statistics(layer: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """The least and most, or each channel's mean and variance in a shape that suits any batch."""
    if isinstance(layer, ScaleToBounds):
        return x.min(), x.max()
    variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)], correction=0, keepdim=True)
    return mean[0], variance[0]
