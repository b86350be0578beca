"""A scalar whose graph is replaced by its gradient, for sums too large to keep every graph.

torch's checkpointing cannot do this: it lets a saved tensor be read only once, and the products of
`linear_operator` read theirs twice.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def linearised(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """function(*arguments), with first derivatives also in any tensors that it closes over."""
    cut = [argument.detach().requires_grad_(argument.requires_grad) for argument in arguments]
    value = function(*cut)
    leaves = _leaves(value)
    if not leaves:
        return value
    # What the function closes over may have a graph of its own, which later calls need too.
    gradients = torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)
    original = {id(copy): argument for copy, argument in zip(cut, arguments, strict=True)}
    sources = [original.get(id(leaf), leaf) for leaf in leaves]
    return with_gradients(value.detach(), sources, gradients)


def with_gradients(value: Tensor, sources: Sequence[Tensor], gradients: Sequence[Any]) -> Tensor:
    """The value, whose derivative in each source is the tensor or array given for it."""
    shaped = [
        torch.as_tensor(gradient, device=source.device).reshape(source.shape)
        for gradient, source in zip(gradients, sources, strict=True)
    ]
    return _KnownGradients.apply(value, shaped, *sources)


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: Sequence[Tensor], *sources: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(grad * gradient for gradient in ctx.gradients)


def _leaves(value: Tensor) -> list[Tensor]:
    """The tensors that the value's graph ends in."""
    leaves, seen = [], set()
    pending: list[Any] = [value.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            leaves.append(node.variable)
        pending += [parent for parent, _ in node.next_functions]
    return leaves
