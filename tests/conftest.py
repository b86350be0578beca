"""Importing BoTorch changes GPyTorch's settings for the whole process, so tests pin them."""

from contextlib import ExitStack, nullcontext

import gpytorch
import pytest
import torch

from tests.helpers.forcing import forcing


def _settings(fast, cholesky_size, cholesky_tries, eager_size):
    stack = ExitStack()
    stack.enter_context(gpytorch.settings.fast_computations(fast, fast, fast))
    stack.enter_context(gpytorch.settings.max_cholesky_size(cholesky_size))
    stack.enter_context(gpytorch.settings.cholesky_max_tries(cholesky_tries))
    stack.enter_context(gpytorch.settings.max_eager_kernel_size(eager_size))
    return stack


_REGIMES = {"gpytorch": (True, 800, 3, 512), "botorch": (False, 4096, 6, 4096)}


@pytest.fixture(autouse=True)
def default_settings(request):
    """BoTorch's settings in its own folder, and GPyTorch's own everywhere else."""
    with _settings(*_REGIMES["botorch" if request.path.parent.name == "botorch" else "gpytorch"]):
        yield


@pytest.fixture
def botorch_settings(default_settings):
    """The settings that `import botorch` leaves behind."""
    with _settings(*_REGIMES["botorch"]):
        yield


@pytest.fixture(params=list(_REGIMES))
def both_settings(request, default_settings):
    """Runs a test once with GPyTorch's settings and once with BoTorch's."""
    with _settings(*_REGIMES[request.param]):
        yield request.param


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A working folder, no windows, and a seed and a default dtype that are put back afterwards."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield tmp_path
    torch.set_default_dtype(dtype)
    pyplot.close("all")


def pytest_configure(config):
    config.addinivalue_line("markers", "force(*routes, **choices): see tests/helpers/forcing.py")


@pytest.fixture(autouse=True)
def forced_choices(request):
    mark = request.node.get_closest_marker("force")
    with forcing(*mark.args, **mark.kwargs) if mark else nullcontext():
        yield
