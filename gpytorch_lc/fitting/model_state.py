"""The modes and dtypes that a model is held in while its likelihood is evaluated."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor, nn

from ..numerics.priors.functions import parameter_dtype, wide_attributes


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode for all but kernels and means, and afterwards the earlier modes with no caches.

    In train mode BoTorch's `forward` would fit its transforms to every block of points. In eval
    mode a kernel may keep what it computed from earlier hyperparameters.
    """
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    for module, _ in modes:
        module.training = isinstance(module, Kernel | Mean)
    try:
        yield
    finally:
        model.train()
        model.train(modes[0][1])
        for module, training in modes:
            module.training = training


@contextmanager
def promoted(model: nn.Module) -> Iterator[None]:
    """Widen the model's tensors for a while. On any exception their values are restored."""
    tensors = [t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()]
    originals = [tensor.data for tensor in tensors]
    dtype = parameter_dtype(model)
    # A kernel may register new ones in their place, as a grid that follows its inputs does.
    narrow: list[tuple[dict[str, Any], str, Tensor]] = [
        (holder, name, held)
        for module in model.modules()
        for holder in (module._parameters, module._buffers)
        for name, held in holder.items()
        if held is not None and held.is_floating_point() and held.dtype != torch.float64
    ]
    try:
        for tensor in tensors:
            tensor.data = tensor.data.to(torch.float64, copy=True)
        with wide_attributes(model, dtype):
            yield
        for tensor, original in zip(tensors, originals, strict=True):
            if tensor.requires_grad:
                original.copy_(tensor.data)
    finally:
        for tensor, original in zip(tensors, originals, strict=True):
            tensor.data = original
        for holder, name, held in narrow:
            holder[name] = held


def leave_inference_mode(model: nn.Module) -> None:
    """Replace the tensors made under `inference_mode`, which autograd refuses, by equal ones."""
    copies: dict[int, Tensor] = {}

    def ordinary(held: Any) -> Any:
        if type(held) is tuple and any(isinstance(part, Tensor) for part in held):
            return tuple(map(ordinary, held))
        if not (isinstance(held, Tensor) and held.is_inference()):
            return held
        if id(held) not in copies:
            copy = held.detach().clone()
            is_parameter = isinstance(held, nn.Parameter)
            copies[id(held)] = nn.Parameter(copy, held.requires_grad) if is_parameter else copy
        return copies[id(held)]

    with torch.inference_mode(False):
        for module in model.modules():
            for holder in (module._parameters, module._buffers, vars(module)):
                for name, held in holder.items():
                    if (replacement := ordinary(held)) is not held:
                        holder[name] = replacement
