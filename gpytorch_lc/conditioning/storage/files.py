"""The file: written atomically, and read without running any code.

Every later release must open every format. Change what is written only with a new format number
and a migration in `read_file`.

Format 2 adds `extra_noise`. Format 3 adds `frame`, which also holds the columns' names, the
"inducing" predictor, "composed" and "mapped" terms, and means by task. Format 4 adds factors of any
other class, such as `Spherical`; one that is unknown is refused by name. It also adds the link
and the sites' error of a latent f. A posterior is written in
the oldest format that holds it, so that older releases read it correctly.
"""

import errno
import io
import os
import stat
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from .archive import read_archive

FORMAT = 4
_FACTORS_OF_FORMAT_3 = {"Matern", "RationalQuadratic", "Periodic", "Cosine", "Linear", "Tasks"}
_KIND = "gpytorch_lc.Conditional"
_ADVICE: dict[int | None, str] = {
    errno.ENOENT: "Make its folder first.",
    errno.ENOSPC: "Free some space, or save it on another disk.",
}

State = dict[str, Any]


def write_file(state: State, path: str | os.PathLike[str]) -> None:
    state = {"kind": _KIND, "format": _oldest_format(state), **state}
    # A view would drag its whole storage into the file.
    state, content = _mapped(state, lambda tensor: tensor.detach().cpu().clone()), io.BytesIO()
    try:
        torch.save(state, content)  # In a file, it would hide why a write failed.
        del state
        _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        cause = error.strerror or error
        advice = _ADVICE.get(error.errno, "Save it somewhere else.")
        message = f"Nothing was saved, and any earlier file is intact: {cause}. {advice}"
        raise OSError(error.errno, message, os.fspath(path)) from None


def _replace(path: Path, content: io.BytesIO) -> None:
    """The new file takes the old one's owner and mode, and its place once it has been read back."""
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EISDIR if path.is_dir() else errno.EINVAL, "it is not a plain file")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.touch(0o600 if old else 0o666, exist_ok=False)
        with open(partial, "r+b") as file:
            file.write(content.getbuffer())
            content.close()
            file.flush()
            os.fsync(file.fileno())
            _require_readable(file)
        if old:
            with suppress(AttributeError, OSError):  # On Windows, or for another user's file.
                os.chown(partial, old.st_uid, old.st_gid)
            partial.chmod(stat.S_IMODE(old.st_mode))
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _require_readable(file: IO[bytes]) -> None:
    try:
        read_archive(file)
    except Exception as error:
        raise ValueError(
            f"Nothing was saved, since lc.load could not read the file back ({error!r}). Build the "
            "model from plain numbers and tensors, or pickle the posterior instead."
        ) from error


def _oldest_format(state: State) -> int:
    prior = state["prior"]
    terms = [inner for term in prior["terms"] for inner in term.get("terms", [term])]
    if {f["type"] for term in terms for f in term.get("factors", ())} - _FACTORS_OF_FORMAT_3:
        return 4
    if {"link", "site_error"} & {*state["frame"]}:
        return 4
    kinds = {
        part.get("type") for part in (state["predictor"], prior["function"] or {}, *prior["terms"])
    }
    if state["frame"] or kinds & {"inducing", "composed", "mapped", "tasks"}:
        return 3
    return 2 if any(state["extra_noise"]) else 1


def read_file(path: str | os.PathLike[str], device: torch.device | str) -> State:
    _require_device(device)
    with open(path, "rb") as file:
        try:
            state = read_archive(file)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a gpytorch_lc file. "
                "Write it again with Conditional.save."
            ) from error
    if not isinstance(state, dict) or state.get("kind") != _KIND:
        raise ValueError(f"{path} is not a gpytorch_lc file; pass one written by Conditional.save.")
    if state.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"{path} has format version {state.get('format')}, newer than the {FORMAT} that this "
            "release reads. Upgrade gpytorch_lc."
        )
    if state["format"] == 1:
        state["extra_noise"] = []
    state.setdefault("frame", {})
    return _mapped(state, lambda tensor: tensor.to(device))


def _require_device(device: torch.device | str) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (AssertionError, RuntimeError, TypeError, ImportError) as error:
        raise ValueError(
            f"device is {device!r}, which is not available here or cannot compute in float64 "
            f"({error}). Pass device='cpu'."
        ) from error


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list | tuple) else value
