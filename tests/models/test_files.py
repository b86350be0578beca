"""`load` runs nothing from a file, and blames the file only when it is at fault."""

import zipfile
from pathlib import Path

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.storage.archive import read_archive

FILES = sorted((Path(__file__).parents[1] / "files").glob("*.pt"))


def read(path):
    with open(path, "rb") as file:
        return read_archive(file)


def assert_equal(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_equal(list(found.values()), list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_equal(*pair)
    else:
        assert found == expected


def test_the_reader_agrees_with_torch(tmp_path):
    matrix = torch.arange(6).reshape(2, 3)
    dtypes = (torch.bool, torch.int32, torch.bfloat16, torch.float32, torch.complex128)
    tensors = [matrix.to(dtype).T for dtype in dtypes]
    torch.save([*tensors, matrix.to_sparse(), torch.empty(0, 3), 2**70, "é"], tmp_path / "odd.pt")
    for path in [*FILES, tmp_path / "odd.pt"]:
        assert_equal(read(path), torch.load(path, weights_only=True))


def test_load_does_not_depend_on_torchs_unpickler(monkeypatch):
    monkeypatch.delattr(torch, "load")
    assert lc.load(FILES[0]).region.dim == 1


class Touch:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.parametrize("archived", [True, False])
def test_a_file_that_asks_for_a_call_is_refused(archived, tmp_path):
    state = read(FILES[0]) | {"seconds": Touch(tmp_path / "ran")}
    torch.save(state, tmp_path / "post.pt", _use_new_zipfile_serialization=archived)
    with pytest.raises(ValueError, match="not a gpytorch_lc file"):
        lc.load(tmp_path / "post.pt")
    assert not (tmp_path / "ran").exists()


def test_a_tensor_longer_than_its_record_is_refused(tmp_path):
    with zipfile.ZipFile(FILES[0]) as source, zipfile.ZipFile(tmp_path / "post.pt", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name)[: 8 if "/data/" in name else None])
    with pytest.raises(ValueError, match="truncated, damaged"):
        lc.load(tmp_path / "post.pt")


@pytest.mark.parametrize("device", ["cuda:99", torch.device("cuda", 99), "gpu", "meta"])
def test_a_missing_device_is_not_blamed_on_the_file(device):
    with pytest.raises(ValueError, match=r"device is .* not available"):
        lc.load(FILES[0], device=device)
