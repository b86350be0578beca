"""`save` writes only what `load` opens, and leaves the path as the user had it."""

import errno
import fractions
import os
import stat
from unittest import mock

import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.result.saving import conditional_state
from tests.helpers.problems import make_case, uniform

POINTS = uniform(20, 2)


@pytest.fixture(scope="module")
def post():
    return lc.condition(make_case(POINTS, 1.5, 0.3, 0.01)[0])


def assert_opens(path, post):
    assert torch.allclose(lc.load(path).mean(POINTS), post.mean(POINTS), rtol=1e-12)


def with_state(post, **changes):
    state = conditional_state(post) | changes
    return mock.patch(
        "gpytorch_lc.conditioning.result.conditional.conditional_state", lambda _: state
    )


def test_numpy_scalars_are_written_as_plain_numbers_and_old_ones_are_read(post, tmp_path):
    scalars = {"tol": np.float64(1e-3), "seconds": np.int32(7), "fixed_rank": np.False_}
    with with_state(post, **scalars):
        post.save(path := tmp_path / "post.pt")
    torch.save(torch.load(path, weights_only=True) | scalars, path)  # As earlier releases wrote it.
    assert_opens(path, post)
    assert (lc.load(path).report.seconds, lc.load(path).report.tol) == (7, 1e-3)


def test_a_file_without_checksums_opens(post, tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        post.save(tmp_path / "post.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert_opens(tmp_path / "post.pt", post)


def test_an_unreadable_file_does_not_replace_the_old_one(post, tmp_path):
    post.save(path := tmp_path / "post.pt")
    with with_state(post, tol=fractions.Fraction(1, 9)), pytest.raises(ValueError, match="read"):
        post.save(path)
    assert_opens(path, post)
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_and_a_mode_are_kept(post, tmp_path):
    (real := tmp_path / ("long" * 60)).touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    for mode in 0o600, 0o664:
        real.chmod(mode)
        post.save(link)
        assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == mode
    assert_opens(real, post)


def test_errors_name_the_path_and_the_remedy(post, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"Make its folder.*absent/post\.pt'$"):
        post.save(tmp_path / "absent" / "post.pt")
    with pytest.raises(IsADirectoryError, match="not a plain file"):
        post.save(tmp_path)
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with mock.patch("os.fsync", side_effect=full), pytest.raises(OSError, match=r"Free.*post\.pt"):
        post.save(tmp_path / "post.pt")
    assert not list(tmp_path.iterdir())
