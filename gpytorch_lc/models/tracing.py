"""Follow points through a user's code, to learn whether they come out untouched.

Values alone cannot tell: a clamp changes nothing at the data, and the code may be undefined
anywhere else. So the operations are watched instead.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Operations that move entries about, whatever their values are.
_COPIES = {
    *("clone", "contiguous", "detach", "to", "type", "type_as", "as_tensor", "double", "float"),
    *("cpu", "cuda", "view", "reshape", "flatten", "expand", "squeeze", "unsqueeze", "atleast_2d"),
    *("index_select", "narrow", "__getitem__"),
}
# Operations that hand values to Python, where a branch on them cannot be seen.
_EXITS = {
    *("__bool__", "__float__", "__int__", "__index__", "__array__", "__contains__"),
    *("item", "tolist", "numpy", "equal", "allclose", "is_nonzero"),
}
# Operations whose result is the same at all finite points.
_BLIND = {"isnan", "isinf", "isfinite", "zeros_like", "ones_like", "new_zeros", "new_ones"}


class Trace(TorchFunctionMode):
    """While active in this thread, records what is computed from `points`."""

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        # Both hold the tensors, so that no id is reused.
        self._derived = {id(points): points}
        self._copies = {id(points): (points, points._version)}
        self.branched = self._may_branch = False

    def untouched(self, tensor: Any, expected: Tensor, despite_branches: bool = False) -> bool:
        """Whether the tensor is `expected`, and would be so for any other points too."""
        copied = (despite_branches or not self.branched) and self._is_copy(tensor)
        return copied and torch.equal(tensor, expected.to(tensor))

    @contextmanager
    def allowing_branches(self) -> Iterator[None]:
        """For code that is evaluated as it is written, whatever it does."""
        before, self._may_branch = self._may_branch, True
        try:
            yield
        finally:
            self._may_branch = before

    def _is_copy(self, tensor: Any) -> bool:
        return id(tensor) in self._copies and self._copies[id(tensor)][1] == tensor._version

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        sources = [t for t in _tensors([args, kwargs]) if id(t) in self._derived]
        if not sources or name in _BLIND:
            return result
        # Writing to `.data` changes a tensor without changing its version.
        if name in _EXITS or getattr(func, "__self__", None) is Tensor.data:
            self.branched |= not self._may_branch
        for tensor in _tensors(result):
            fresh, self._derived[id(tensor)] = id(tensor) not in self._derived, tensor
            copied = name in _COPIES and len(sources) == 1 and self._is_copy(sources[0])
            if fresh and copied and tensor.dtype in (sources[0].dtype, torch.float64):
                self._copies[id(tensor)] = tensor, tensor._version
        return result


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)
