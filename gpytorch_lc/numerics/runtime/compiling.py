"""How every loop is compiled. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

import numba

from .loop_cache import LoopCache


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, and cached on disk."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        dispatcher._cache = LoopCache(function)
        return _once_for_all_constants(dispatcher)

    return decorate


def lean(function: Callable[..., Any]) -> Any:
    """A loop that allocates nothing. It counts no references, which threads would contend for."""
    return compiled(_nrt=False, error_model="numpy")(function)


def inner(function: Callable[..., Any], inlined: bool = False) -> Any:
    """A lean loop that only other loops may call. They cache it as a part of themselves."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": inlined}
    return _once_for_all_constants(numba.njit(_nrt=False, error_model="numpy", **options)(function))


def inlined(function: Callable[..., Any]) -> Any:
    """An inner loop that gains from knowing its caller's constants."""
    return inner(function, inlined=True)


def _once_for_all_constants(dispatcher: Any) -> Any:
    """numba would compile a loop again for each constant that another loop passes to it."""
    if template := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda args, keywords: template(
            tuple(map(numba.types.unliteral, args)), keywords
        )
    return dispatcher
