"""How every loop is compiled. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.registry import CPUDispatcher, cpu_target

from .loop_cache import LoopCache
from .pipeline import Pipeline

# Of the CPU that loops are compiled for, which is a part of the cache's key.
CPU_FEATURES: str = cpu_target.target_context.codegen().magic_tuple()[2]


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, and cached on disk."""

    def decorate(function: Callable[..., Any]) -> Any:
        loop = _Loop(function, nogil=True, **options)
        loop._cache = LoopCache(function)
        loop.as_callee = _Loop(function, no_cpython_wrapper=True, **options)
        return loop

    return decorate


def lean(function: Callable[..., Any]) -> Any:
    """A loop that allocates nothing. It counts no references, which threads would contend for."""
    return compiled(_nrt=False, error_model="numpy")(function)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """A lean loop that only other loops may call. They cache it as a part of themselves."""
    return _Loop(function, _nrt=False, error_model="numpy", no_cpython_wrapper=True, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """An inner loop that gains from knowing its caller's constants."""
    return inner(function, forceinline=True)


class _Loop(CPUDispatcher):
    """Other loops call `as_callee` in its place, which needs no machine code of its own."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=Pipeline)
        self.as_callee = self

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.as_callee)

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """numba would compile a loop again for each constant that another loop passes to it."""
        return super().get_call_template(tuple(map(types.unliteral, args)), keywords)
