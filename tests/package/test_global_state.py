"""The package leaves the process as it found it."""

import io
import pickle
import random
import subprocess
import sys

import gpytorch
import linear_operator
import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.numerics.runtime import progress
from tests.helpers.entry_points import ENTRY_POINTS, assert_same, clean_result, run
from tests.helpers.problems import condition_on_route, uniform


def global_state():
    settings = {
        (name, key): value
        for module in (gpytorch.settings, linear_operator.settings)
        for name, setting in vars(module).items()
        if isinstance(setting, type)
        for key in ("_state", "_global_value", "_global_float_value", "_global_double_value")
        if (value := getattr(setting, key, None)) is not None
    }
    return settings | {
        "torch": torch.get_rng_state().tolist(),
        "numpy": pickle.dumps(np.random.get_state()),
        "random": random.getstate(),
        "threads": torch.get_num_threads(),
        "dtype": torch.get_default_dtype(),
        "gradients": torch.is_grad_enabled(),
        "numpy errors": np.geterr(),
    }


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_state_is_neither_changed_nor_used(name, scratch):
    expected = clean_result(name)
    torch.manual_seed(12345)
    before = global_state()
    assert_same(run(name), expected, 1e-10)
    assert global_state() == before


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_default_dtype_does_not_matter(name, scratch):
    expected = clean_result(name)
    torch.set_default_dtype(torch.float64)
    assert_same(run(name), expected, 1e-10)
    assert torch.get_default_dtype() == torch.float64


@pytest.mark.parametrize("route", ["smooth", "region", "direct"])
def test_the_same_seed_gives_the_same_draws(route, scratch):
    post, _, points = condition_on_route(route)
    before, first = global_state(), post.sample_paths(2, seed=1)(points)
    assert global_state() == before
    assert torch.equal(post.sample_paths(2, seed=1)(points), first)
    assert not torch.allclose(post.sample_paths(2, seed=2)(points), first)
    draws = []
    for _ in range(2):
        torch.manual_seed(3)
        draws.append(torch.stack([post(points).sample(), post.sample_paths()(points)[0]]))
    assert torch.equal(*draws)


@pytest.mark.slow
def test_importing_is_light_and_changes_nothing():
    script = """
import sys, gpytorch, torch
def state():
    return (torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist(),
            gpytorch.settings.max_cholesky_size.value(), gpytorch.settings.debug.on())
before, loaded = state(), set(sys.modules)
import gpytorch_lc
assert state() == before
heavy = {"botorch", "numba", "finufft", "matplotlib", "dask", "pandas", "sklearn", "xarray"}
heavy &= set(sys.modules) - loaded
assert not heavy, heavy
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream, tqdm = io.StringIO(), progress.tqdm
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    x = uniform(20, 1)
    post = lc.condition(lc.fit(lc.GPRegression(x, x.sin(), noise=0.01)))
    post.predict(x[:1].expand(post._posterior.predictor().chunk + 1, 1))
    shown = stream.getvalue()
    assert ("Fitting" in shown and "Predicting" in shown) if terminal else not shown
