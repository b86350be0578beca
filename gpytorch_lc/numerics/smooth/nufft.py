"""The one place that loads FINUFFT, which may be missing or unsafe to run beside torch."""

import importlib
import subprocess
import sys
import threading
import warnings
from functools import cache
from types import ModuleType

from ...errors import PerformanceWarning

_PROBE = """
import numpy, torch
torch.ones(512, 512).exp().matmul(torch.ones(512, 512))
import finufft
x = numpy.linspace(-3, 3, 20000)
finufft.nufft2d1(x, x, x.astype(complex), (64, 64), nthreads=2)
torch.ones(512, 512).exp().matmul(torch.ones(512, 512))
"""
_LOCK = threading.Lock()


def load_finufft() -> ModuleType | None:
    """The `finufft` module, or None, with one warning in each process, if it cannot be used."""
    with _LOCK:
        return _load()


@cache
def _load() -> ModuleType | None:
    # On macOS two copies of libomp kill the process, which no `except` can catch.
    if sys.platform == "darwin" and not _survives_beside_torch():
        problem = "fails beside torch (if both bundle libomp.dylib, link its copy to torch's)"
    else:
        try:
            return importlib.import_module("finufft")
        except (ImportError, OSError) as error:
            problem = f"cannot be imported ({error}; `pip install finufft` provides it)"
    warnings.warn(f"finufft {problem}. Slower methods are used.", PerformanceWarning, stacklevel=3)
    return None


def _survives_beside_torch() -> bool:
    try:
        probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return probe.returncode == 0
