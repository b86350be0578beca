"""The tutorial checks its own answers against the CPU's."""

import contextlib
import io
import os
import runpy
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

SCRIPT = str(Path(__file__).parents[2] / "tutorials" / "cuda_benchmark.py")


@pytest.mark.slow
def test_the_tutorial_runs_on_the_device(device, tmp_path):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    with (
        mock.patch.dict(os.environ, SMOKE_TEST="1"),
        mock.patch.object(sys, "argv", [SCRIPT, "--device", device]),
        contextlib.chdir(tmp_path),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        torch.random.fork_rng(),
    ):
        runpy.run_path(SCRIPT, run_name="__main__")
    pyplot.close("all")
    for job in ("matern_map", "products", "botorch_step"):
        assert f"{job} on {device}" in printed.getvalue()
    assert printed.getvalue().count("the limit is") == 3
