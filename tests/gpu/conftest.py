"""A test here that takes `device` runs on CUDA if there is one, and otherwise on the stand-in.

torch cannot forget a device, so the stand-in lives in a second process, and the tests are sent
there. Their other arguments must pickle: use `unittest.mock` in place of `monkeypatch`.
"""

import importlib
import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

from tests.conftest import _REGIMES, _settings
from tests.helpers import stand_in


@pytest.fixture(scope="session")
def second_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def device(second_process):
    if torch.cuda.is_available():
        return "cuda"
    if not stand_in.SUPPORTED:
        pytest.skip("no CUDA device, and this torch is too old for the stand-in")
    return stand_in.NAME


def _failure_on_stand_in(module, name, arguments):
    stand_in.install()
    stand_in.refusals.clear()
    try:
        test = getattr(importlib.import_module(module), name)
        with _settings(*_REGIMES["gpytorch"]):
            test(**arguments)
    except (Exception, pytest.fail.Exception):
        return traceback.format_exc()
    return stand_in.refusals and f"Refusals were caught and hidden: {stand_in.refusals}"


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    given, test = pyfuncitem.funcargs, pyfuncitem.function
    if given.get("device") != stand_in.NAME:
        return None
    arguments = {
        name: given[name] for name in test.__code__.co_varnames[: test.__code__.co_argcount]
    }
    job = given["second_process"].submit(
        _failure_on_stand_in, test.__module__, test.__name__, arguments
    )
    if failure := job.result():
        pytest.fail(failure, pytrace=False)
    return True
