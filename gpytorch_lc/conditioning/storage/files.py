"""The file: written atomically, and read without running any code.

Every later release must open format 1. Change what is written only with a new format number
and a migration in `read_file`.
"""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

FORMAT = 1
_KIND = "gpytorch_lc.Conditional"

State = dict[str, Any]


def write_file(state: State, path: str | os.PathLike[str]) -> None:
    state, path = _on_cpu({"kind": _KIND, "format": FORMAT, **state}), Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            torch.save(state, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_file(path: str | os.PathLike[str], device: torch.device | str) -> State:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch itself does not verify the checksums.
                if (damaged := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(damaged)
            file.seek(0)
            state = torch.load(file, map_location=device, weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a gpytorch_lc file. "
                "Write it again with Conditional.save."
            ) from error
    if not isinstance(state, dict) or state.get("kind") != _KIND:
        raise ValueError(f"{path} is not a gpytorch_lc file; pass one written by Conditional.save.")
    if state.get("format") != FORMAT:
        raise ValueError(
            f"{path} has format version {state.get('format')}, newer than the {FORMAT} that this "
            "release reads. Upgrade gpytorch_lc."
        )
    return state


def _on_cpu(value: Any) -> Any:
    if isinstance(value, Tensor):  # A view would drag its whole storage into the file.
        return value.detach().cpu().clone()
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    return [_on_cpu(item) for item in value] if isinstance(value, list | tuple) else value
