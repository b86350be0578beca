"""Read once the points that every member of a batch starts with, such as a noisy baseline.

They are found by their values, and the forward pass treats them as constants. Their gradient is
almost never wanted, since concatenating constants to the candidates throws it away. So the backward
pass returns a tensor that computes it, by the plain way, only if something reads it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.utils._pytree import tree_map_only


class Baseline:
    """A `SharedRows` for one call.

    Args:
        count: How many leading points the members share.
        plain: The same distribution, as a function of the points, with no shortcut.
    """

    def __init__(self, count: int, plain: Callable[[Tensor], MultivariateNormal]) -> None:
        self.count, self._plain = count, plain
        self._notes: list[tuple[int | None, Tensor]] = []

    @staticmethod
    def of(x: Tensor, plain: Callable[[Tensor], MultivariateNormal]) -> "Baseline | None":
        """None if nothing is shared, or if x is a variable itself, all of whose rows count."""
        if x.ndim < 3 or x.shape[:-2].numel() < 2 or x.shape[-2] < 2:
            return None
        if x.requires_grad and x.is_leaf and torch.is_grad_enabled():
            return None
        members = x.detach().flatten(0, -3)[:, :-1]
        count = int((members == members[0]).all(0).all(-1).cumprod(0).sum())
        return Baseline(count, plain) if count else None

    def entered(self, x: Tensor) -> Tensor:
        """x, as all that is computed with the shortcut must take it."""
        return _Entry.apply(x, self)

    def noted(self, value: Tensor, first_row: int | None) -> Tensor:
        return _Exit.apply(value, self._notes, first_row)

    def _missing_gradient(
        self, x: Tensor, notes: list[tuple[int | None, Tensor]], graph: bool
    ) -> Tensor:
        # Within `__torch_dispatch__`, autograd is off until inference mode is left explicitly.
        with torch.inference_mode(False), torch.enable_grad():
            x = x if graph else x.detach().requires_grad_()
            normal, total = self._plain(x), torch.zeros_like(x)
            rows = torch.arange(x.shape[-2], device=x.device)[:, None]
            for first_row, grad in notes:
                covariance = normal.lazy_covariance_matrix
                value = (
                    normal.mean if first_row is None else covariance[..., first_row:, :].to_dense()
                )
                options: Any = {"create_graph": graph, "retain_graph": True}
                (slope,) = torch.autograd.grad(value, x, grad.reshape(value.shape), **options)
                total = total + slope * (rows < (first_row or self.count))
        return total


class _Exit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, notes: list[Any], first_row: int | None) -> Tensor:
        ctx.notes, ctx.first_row = notes, first_row
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        ctx.notes.append((ctx.first_row, grad))
        return grad, None, None


class _Entry(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, baseline: Baseline) -> Tensor:
        ctx.save_for_backward(x)
        ctx.baseline = baseline
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,), baseline, graph = ctx.saved_tensors, ctx.baseline, torch.is_grad_enabled()
        notes = [baseline._notes.pop() for _ in range(len(baseline._notes))]

        def whole() -> Tensor:
            return grad + baseline._missing_gradient(x, notes, graph) if notes else grad

        return whole() if graph or not notes else _Deferred(grad, baseline.count, whole), None


class _Deferred(Tensor):
    """A tensor (..., m, d) that is `known` from row `count` on, and otherwise `whole()`."""

    known: Tensor
    count: int
    whole: Callable[[], Tensor]

    @staticmethod
    def __new__(cls: Any, known: Tensor, count: int, whole: Callable[[], Tensor]) -> "_Deferred":
        self = Tensor._make_wrapper_subclass(
            cls, known.shape, dtype=known.dtype, device=known.device
        )
        self.known, self.count, self.whole = known, count, cache(whole)
        return self

    def __init__(self, *_: Any) -> None:
        pass

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.whole())

    def numpy(self, **options: Any) -> Any:  # type: ignore[override]
        return self.whole().numpy(**options)

    def tolist(self) -> Any:
        return self.whole().tolist()

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        def evaluated() -> Tensor:
            given, named = tree_map_only(cls, lambda t: t.whole(), (args, kwargs or {}))
            return func(*given, **named)

        first, *rest = args
        is_slice = func is torch.ops.aten.slice.Tensor and len(rest) == 3
        if is_slice and rest[0] % first.ndim == first.ndim - 2:
            part, start = func(first.known, *rest), range(first.shape[-2])[rest[1] : rest[2]].start
            return part if start >= first.count else cls(part, first.count - start, evaluated)
        is_sum = func is torch.ops.aten.add.Tensor and not kwargs
        if is_sum and first.shape == getattr(rest[0], "shape", None):
            count = max(part.count for part in args if isinstance(part, cls))
            return cls(func(*tree_map_only(cls, lambda t: t.known, args)), count, evaluated)
        return evaluated()
