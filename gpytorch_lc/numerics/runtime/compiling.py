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
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # numba found no folder for its cache.
            _warn_uncached()
            return numba.njit(nogil=True, **options)(function)

    return decorate


@cache
def _warn_uncached() -> None:
    warnings.warn(
        "No folder for numba's cache can be written, so each process compiles its loops again. "
        "Set NUMBA_CACHE_DIR to a writable folder.",
        PerformanceWarning,
        stacklevel=2,
    )
