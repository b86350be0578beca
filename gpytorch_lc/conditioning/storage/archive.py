"""Read tensors and plain values from an archive that `torch.save` wrote, and nothing else.

`torch.load(weights_only=True)` has had holes in releases that this package accepts. Here the
file can name only the few functions below, none of which imports, calls or changes anything.
"""

import io
import pickle
import pickletools
import re
import sys
import zipfile
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

# What pickle's protocol 2 needs for containers, numbers, text and calls. Nothing sets attributes.
_OPCODES = {
    *("PROTO", "STOP", "MARK", "GLOBAL", "REDUCE", "BINPERSID", "BINUNICODE", "BINFLOAT"),
    *("BINPUT", "LONG_BINPUT", "BINGET", "LONG_BINGET", "NONE", "NEWTRUE", "NEWFALSE"),
    *("BININT", "BININT1", "BININT2", "LONG1", "EMPTY_DICT", "SETITEM", "SETITEMS"),
    *("EMPTY_LIST", "APPEND", "APPENDS", "EMPTY_TUPLE", "TUPLE", "TUPLE1", "TUPLE2", "TUPLE3"),
}


def _dense(storage: Tensor, offset: int, size: Any, stride: Any, *_: Any) -> Tensor:
    return torch.as_strided(storage, size, stride, offset)  # Checks the bounds.


def _sparse(_: Any, parts: Any) -> Tensor:
    indices, values, size = parts[:3]
    return torch.sparse_coo_tensor(indices, values, size, check_invariants=True)


def _number_type(code: str, *_: Any) -> np.dtype:
    if not re.fullmatch(r"[biuf]\d{1,2}", code):
        raise pickle.UnpicklingError(f"{code} is not a type of number")
    return np.dtype(code)


def _number(dtype: np.dtype, raw: bytes) -> Any:
    return np.frombuffer(raw, dtype).item()


def _bytes(text: str, _: str) -> bytes:
    return text.encode("latin1")


_NAMES = {
    # Earlier releases wrote a model's NumPy scalars as they were.
    "numpy.dtype": _number_type,
    "numpy.core.multiarray.scalar": _number,
    "numpy._core.multiarray.scalar": _number,
    "_codecs.encode": _bytes,
    "torch._utils._rebuild_tensor_v2": _dense,
    "torch._utils._rebuild_sparse_tensor": _sparse,
    "torch.serialization._get_layout": {"torch.sparse_coo": None}.__getitem__,
    "torch.Size": tuple,
    "collections.OrderedDict": dict,
    "torch.DoubleStorage": torch.float64,
    "torch.FloatStorage": torch.float32,
    "torch.HalfStorage": torch.float16,
    "torch.BFloat16Storage": torch.bfloat16,
    "torch.ComplexDoubleStorage": torch.complex128,
    "torch.ComplexFloatStorage": torch.complex64,
    "torch.LongStorage": torch.int64,
    "torch.IntStorage": torch.int32,
    "torch.ShortStorage": torch.int16,
    "torch.CharStorage": torch.int8,
    "torch.ByteStorage": torch.uint8,
    "torch.BoolStorage": torch.bool,
}


class _Reader(pickle.Unpickler):
    def __init__(self, program: bytes, records: dict[str, bytes]) -> None:
        super().__init__(io.BytesIO(program))
        self._records = records

    def find_class(self, module: str, name: str) -> Any:
        return _NAMES[f"{module}.{name}"]

    def persistent_load(self, identity: Any) -> Tensor:
        _, dtype, key, _, count = identity
        if not count:
            return torch.empty(0, dtype=dtype, device="cpu")
        raw = torch.frombuffer(bytearray(self._records.pop(f"data/{key}")), dtype=torch.uint8)
        if self._records.get("byteorder", b"little").decode() != sys.byteorder:
            raw = raw.reshape(-1, dtype.to_real().itemsize).flip(-1).flatten()
        return raw.clone().view(dtype)


def read_archive(file: IO[bytes]) -> Any:
    """The saved value, on the CPU, from an archive in which no two tensors share a storage.

    Raises, with an exception of any kind, if a checksum fails or the file holds anything else.
    """
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        # After `torch.serialization.set_crc32_options(False)`, all have the same placeholder.
        for member in members if len({member.CRC for member in members}) == 1 else ():
            member.CRC = None  # type: ignore[assignment]
        records = {member.filename.partition("/")[2]: archive.read(member) for member in members}
    program, has_numpy = bytearray(records["data.pkl"]), False
    for opcode, argument, position in pickletools.genops(records["data.pkl"]):
        has_numpy |= (opcode.name, argument) == ("GLOBAL", "numpy dtype")
        if opcode.name == "BUILD" and has_numpy and position:
            program[position] = ord(pickle.POP)  # A dtype's state is dropped, and never set.
        elif opcode.name not in _OPCODES:
            raise pickle.UnpicklingError(f"{opcode.name} is not needed for tensors")
    return _Reader(bytes(program), records).load()
