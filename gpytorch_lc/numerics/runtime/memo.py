"""A cache that several threads may share, and that pickles as empty."""

import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import torch

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class Memo:
    """Values made once. With a `capacity`, the least recently used make room for new ones."""

    def __init__(self, capacity: float = math.inf) -> None:
        self.capacity, self.used = capacity, 0.0
        self.lock = threading.RLock()
        self._entries: OrderedDict[Any, tuple[Any, float]] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Memo, (self.capacity,)

    def __iter__(self) -> Iterator[Any]:
        with self.lock:
            return iter(list(self._entries))

    def peek(self, key: Hashable) -> Any:
        """The value, or None."""
        with self.lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Any, size: float = 0) -> None:
        with self.lock:
            self.used += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self.used > self.capacity and len(self._entries) > 1:
                self.used -= self._entries.popitem(last=False)[1][1]

    def get(self, key: Hashable, make: Callable[[], T], size: float = 0) -> T:
        with self.lock:
            if key not in self._entries:
                # What is kept must serve later calls with gradients, whatever mode this one is in.
                grad = torch.is_grad_enabled()
                with torch.inference_mode(False), torch.set_grad_enabled(grad):
                    self.put(key, make(), size)
            return self.peek(key)


def remembered(function: F) -> F:
    """Keep a function's results in the `memo` of its first argument, by all of the others.

    Only the function can reach its entries, so nothing can ask what has been computed so far.
    Tensors count by their values, and should be small.
    """
    name = function.__module__, function.__qualname__

    @functools.wraps(function)
    def recall(owner: Any, *args: Any) -> Any:
        values = (tuple(a.flatten().tolist()) if isinstance(a, torch.Tensor) else a for a in args)
        return owner.memo.get((name, *values), lambda: function(owner, *args))

    return cast(F, recall)
