"""A user's function or module, evaluated in float64 with its parameters made explicit."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn


class UserFunction:
    """Calls `function` with `parameters` in place of its own, without changing the original."""

    def __init__(
        self, function: Callable[..., Any], parameters: dict[str, Tensor] | None = None
    ) -> None:
        self.function = function
        if parameters is None:
            named = function.named_parameters() if isinstance(function, nn.Module) else ()
            parameters = {name: value.double() for name, value in named}
        self.parameters = parameters

    def __call__(self, *args: Any) -> Tensor:
        if not isinstance(self.function, nn.Module):
            return self.function(*args)
        replaced = {
            name: buffer.double()
            for name, buffer in self.function.named_buffers()
            if buffer.is_floating_point() and buffer.dtype != torch.float64
        } | self.parameters
        if not replaced:
            return self.function(*args)
        return torch.func.functional_call(self.function, replaced, args)

    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(self.parameters.values())

    def with_tensors(self, tensors: Sequence[Tensor]) -> "UserFunction":
        return type(self)(self.function, dict(zip(self.parameters, tensors, strict=True)))

    def frozen(self) -> "UserFunction":
        """A private copy without gradients, which several threads may call at once."""
        if not isinstance(self.function, nn.Module):
            return self
        module = copy.deepcopy(self.function).double().requires_grad_(False)
        for name, value in self.parameters.items():
            module.get_parameter(name).copy_(value.detach())
        return type(self)(module.eval(), {})


class PointFunction(UserFunction):
    """A function of single points, which is only ever shown (n, d): much code assumes that."""

    def __call__(self, *args: Any) -> Tensor:
        (x,) = args
        flat = x.reshape(-1, x.shape[-1])
        values = super().__call__(flat)
        one_each = isinstance(values, Tensor) and values.shape[:1] == flat.shape[:1]
        return values.reshape(x.shape[:-1] + values.shape[1:]) if one_each else values
