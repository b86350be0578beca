"""How every loop is compiled. Importing this module loads numba."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from ...errors import PerformanceWarning


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, and cached on disk wherever there is a folder to write to."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            dispatcher = numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # numba found no folder for its cache.
            _warn_uncached()
            dispatcher = numba.njit(nogil=True, **options)(function)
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


@cache
def _warn_uncached() -> None:
    warnings.warn(
        "No folder for numba's cache can be written, so each process compiles its loops again. "
        "Set NUMBA_CACHE_DIR to a writable folder.",
        PerformanceWarning,
        stacklevel=2,
    )
