"""Serve torch.func's transforms by plain autograd.

Their tensors have no storage for compiled loops to read, and must not end up in a cache.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., Sequence[Tensor]]


def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def untransformed(function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
    """function(*inputs), which sees plain tensors, as its derivatives do."""
    return _Plain.apply(function, *inputs)


class _Plain(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(value.clone() for value in function(*(x.detach() for x in inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function, ctx.count = inputs[0], len(inputs) - 1
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        pulled = partial(_pulled, ctx.function, ctx.count)
        return None, *_Plain.apply(pulled, *ctx.saved_tensors, *grads)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        pairs = zip(ctx.saved_tensors, tangents, strict=True)
        given = (torch.zeros_like(x) if tangent is None else tangent for x, tangent in pairs)
        return _Plain.apply(partial(_pushed, ctx.function, ctx.count), *ctx.saved_tensors, *given)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], function: Function, *inputs: Tensor) -> Any:
        def member(index: int) -> tuple[Tensor, ...]:
            pairs = zip(inputs, dims[1:], strict=True)
            return _Plain.apply(
                function, *(x if d is None else x.select(d, index) for x, d in pairs)
            )

        results = tuple(map(torch.stack, zip(*map(member, range(info.batch_size)), strict=True)))
        return results, (0,) * len(results)


def _variables(inputs: Sequence[Tensor]) -> list[Tensor]:
    return [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs]


def pulled_back(
    values: Sequence[Tensor], inputs: Sequence[Tensor], mixes: Sequence[Tensor], graph: bool
) -> Sequence[Tensor]:
    """The gradients of Σ mix · value, which are zeros where nothing depends on an input."""
    if not (pairs := [pair for pair in zip(values, mixes, strict=True) if pair[0].requires_grad]):
        return [torch.zeros_like(x) for x in inputs]
    values, mixes = zip(*pairs, strict=True)
    return torch.autograd.grad(values, inputs, mixes, True, graph, materialize_grads=True)


def _pulled(function: Function, count: int, *given: Tensor) -> Sequence[Tensor]:
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = _variables(given[:count])
        return pulled_back(function(*inputs), inputs, given[count:], graph)


def _pushed(function: Function, count: int, *given: Tensor) -> Sequence[Tensor]:
    """A pull-back is linear in what it pulls, so its own is the push-forward."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        values = function(*(inputs := _variables(given[:count])))
        mixes = [torch.zeros_like(value, requires_grad=True) for value in values]
        return pulled_back(pulled_back(values, inputs, mixes, True), mixes, given[count:], graph)
