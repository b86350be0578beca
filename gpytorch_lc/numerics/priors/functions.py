"""A user's function or module, evaluated in float64 with its parameters made explicit."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

_REGISTERED = ("_parameters", "_buffers", "_modules")
# Too large to widen for every block of points.
_DATA = ("train_inputs", "_train_targets", "_original_train_inputs")


def _cast(held: Any, target: torch.dtype | torch.device) -> Any:
    """With its floating tensors in a dtype, or all on a device. The same object if they are."""
    if isinstance(held, Tensor):
        applies = held.is_floating_point() or isinstance(target, torch.device)
        return held.to(target) if applies else held
    if type(held) not in (tuple, list, dict):
        return held
    old = list(held.values()) if type(held) is dict else held
    new = [_cast(part, target) for part in old]
    if all(a is b for a, b in zip(new, old, strict=True)):
        return held
    return dict(zip(held, new, strict=True)) if type(held) is dict else type(held)(new)


def _attributes(module: nn.Module, skip: Collection[str]) -> list[tuple[dict[str, Any], str, Any]]:
    """What `module.double()` passes over, each with its name and the dict that holds it."""
    return [
        (vars(part), name, held)
        for part in module.modules()
        for name, held in vars(part).items()
        if name not in _REGISTERED and name not in skip
    ]


def parameter_dtype(module: nn.Module) -> torch.dtype:
    return next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float64)


@contextmanager
def wide_attributes(
    module: nn.Module, dtype: torch.dtype, skip: Collection[str] = ()
) -> Iterator[None]:
    """Plain tensors in float64 for a while. Any that the module stores meanwhile end in `dtype`."""
    before = {}
    try:
        for holder, name, held in _attributes(module, skip):
            holder[name] = _cast(held, torch.float64)
            before[id(holder), name] = held, holder[name]
        yield
    finally:
        for holder, name, held in _attributes(module, skip):
            original, wide = before.get((id(holder), name), (None, None))
            holder[name] = original if held is wide else _cast(held, dtype)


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
        if (dtype := parameter_dtype(self.function)) == torch.float64:
            return torch.func.functional_call(self.function, replaced, args)
        with wide_attributes(self.function, dtype, _DATA):
            return torch.func.functional_call(self.function, replaced, args)

    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(self.parameters.values())

    def with_tensors(self, tensors: Sequence[Tensor]) -> "UserFunction":
        return type(self)(self.function, dict(zip(self.parameters, tensors, strict=True)))

    def to(self, device: torch.device) -> Self:
        """For points on that device. The original stays where it is, and still gets gradients."""
        if not isinstance(self.function, nn.Module):
            return self
        plain = [held for _, _, held in _attributes(self.function, ())]
        # Plain tensors that the user left behind when moving the module are meant to stay.
        owned = [*self.function.parameters(), *self.function.buffers()] or plain
        if _cast(owned, device) is owned:
            return self
        module = copy.deepcopy(self.function).to(device)
        for holder, name, held in _attributes(module, ()):
            holder[name] = _cast(held, device)
        return type(self)(module, _cast(self.parameters, device))

    def frozen(self) -> "UserFunction":
        """A private copy without gradients, which several threads may call at once."""
        if not isinstance(self.function, nn.Module):
            return self
        module = copy.deepcopy(self.function).double().requires_grad_(False)
        for holder, name, held in _attributes(module, ()):
            holder[name] = _cast(held, torch.float64)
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
