"""The disk cache of compiled loops, in place of numba's. Importing this module loads numba.

numba's own notices changes to a loop's file only, though callees and constants from other files are
compiled in. It also cannot read a folder that it cannot write, and fails on a damaged file.
"""

import os
import pickle
import re
import sys
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize

from ...errors import PerformanceWarning
from . import IMPORTED_AT
from .progress import say

# Ten times as quick as parsing. A match in a docstring only adds a file.
_IMPORT = re.compile(r"^ *(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)", re.MULTILINE)


class LoopCache(caching.NullCache):
    """One file for each signature and CPU, named by a digest of the loop's sources."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source, self._name = Path(function.__code__.co_filename), function.__name__
        # Taken now, since the files may change before the loop is first called.
        self._digest = _digest(self._source, function.__module__.count("."))
        places = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        places = [caching.UserProvidedCacheLocator] if numba.config.CACHE_DIR else places
        self._folders = [Path(at(function, str(self._source)).get_cache_path()) for at in places]

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled loop, or None if there is no intact file for it."""
        context.refresh()
        name = self._file_name(signature, context)
        for folder in self._folders:
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if content[:32] == sha256(content[32:]).digest():
                    return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._digest is None:
            return _warn("the package's source files are missing, or changed while it ran")
        if result.library.has_dynamic_globals:
            return _warn("a loop holds an address of this process")
        content = serialize.dumps(result._reduce())
        name = self._file_name(signature, result.target_context)
        for folder in self._folders:
            try:
                self._remove_stale(folder)
                return _write(folder / name, sha256(content).digest() + content)
            except OSError as error:
                reason = error.strerror
        _warn(f"no folder can be written ({reason}). Set NUMBA_CACHE_DIR to one that can")

    def _file_name(self, signature: Any, context: Any) -> str:
        kinds = [(str(kind), getattr(kind, "fields", None)) for kind in signature]
        cpu, python = context.codegen().magic_tuple(), sys.implementation.cache_tag
        variant = sha256(repr((kinds, cpu, python)).encode()).hexdigest()[:16]
        return f"{self._source.stem}.{self._digest}.{self._name}.{variant}.nbc"

    def _remove_stale(self, folder: Path) -> None:
        """Delete the loops of this module's other versions, and of modules that are gone."""
        for path in folder.glob("*.*.nb[ci]"):
            module, digest = path.name.split(".")[:2]
            outdated = module == self._source.stem and digest != self._digest
            if outdated or not self._source.with_name(f"{module}.py").exists():
                with suppress(OSError):
                    path.unlink()


def sources(module: Path, depth: int) -> list[Path]:
    """A module's file, and those of all the modules of its package that it imports, however
    indirectly. `depth` is the number of dots in its name."""
    found = [module]
    for path in found:
        found += [file for file in _imported(path, module.parents[depth]) if file not in found]
    return found


@cache
def _imported(module: Path, root: Path) -> list[Path]:
    places = []
    for dots, origin, names in _IMPORT.findall(module.read_text("utf-8")):
        base = (module.parents[len(dots) - 1] if dots else root).joinpath(*origin.split("."))
        if dots or module.relative_to(root).parts[0] in (origin or names):
            places += [base, *(base.joinpath(*n.split(".")) for n in re.findall(r"[\w.]+", names))]
    files = (file for place in places for file in (f"{place}.py", f"{place}/__init__.py"))
    return [Path(file) for file in dict.fromkeys(files) if os.path.isfile(file)]


@cache
def _digest(module: Path, depth: int) -> str | None:
    """A digest of `sources`, or None if they may not be what this process imported."""
    digest = sha256(numba.__version__.encode())
    try:
        for path in sources(module, depth):
            digest.update(sha256(path.read_bytes()).digest())
            if IMPORTED_AT < path.stat().st_ctime <= time.time():
                return None
    except OSError:
        return None
    return digest.hexdigest()[:16]


def _write(path: Path, content: bytes) -> None:
    """Other processes see the whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}.nbc")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@cache
def _announce() -> None:
    say("gpytorch_lc is compiling loops for this CPU. Later runs will load them from a cache.")


@cache
def _warn(reason: str) -> None:
    message = f"Compiled loops are not cached, so the next process compiles them again: {reason}."
    warnings.warn(message, PerformanceWarning, stacklevel=2)
