"""KeOps products, really compiled. Each formula takes seconds to compile, so there are few."""

import math
import os
import subprocess
import sys
import threading

import gpytorch
import pytest

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.products import keops
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, uniform


def assert_matches(kernel, reference, x1, x2, columns=1):
    product = keops.keops_product(read_kernel(kernel, x1).frozen(), x1, x2)
    rhs = normal(len(x2), columns)
    exact = reference(x1, x2) @ rhs
    assert product.backend == "keops"
    assert (product(rhs) - exact).norm() < 1e-12 * exact.norm()


@pytest.mark.parametrize("columns", [1, 11])
@pytest.mark.slow
def test_matern_far_from_the_origin(columns):
    x = 4e6 + 1e3 * uniform(300, 2)
    x[1] = x[0]
    scales = [70.0, 200.0]
    assert_matches(make_kernel(1.5, scales, 3), oracle.matern(1.5, scales, 3), x, x[:200], columns)


@pytest.mark.slow
def test_sum_of_kernels():
    rough, smooth = oracle.matern(0.5, 0.1), oracle.matern(math.inf, 0.4, 2)
    kernel = make_kernel(0.5, 0.1) + make_kernel(math.inf, 0.4, 2)
    x = uniform(200, 2)
    assert_matches(kernel, lambda a, b: rough(a, b) + smooth(a, b), x, x)


@pytest.mark.slow
def test_nonstationary():
    fields = (lambda x: 0.05 + 0.2 * x[..., 0], lambda x: 1 + x[..., 1])
    kernel = lc.kernels.NonstationaryMaternKernel(2.5, *fields)
    x = uniform(200, 3)
    assert_matches(kernel, oracle.nonstationary(2.5, *fields), x[:150], x)


@pytest.mark.parametrize("kernel", [make_kernel(0.75, 0.2), gpytorch.kernels.PeriodicKernel()])
def test_declines_a_kernel_with_no_formula(kernel, recwarn):
    x = uniform(5, 2)
    assert keops.keops_product(read_kernel(kernel, x), x, x) is None
    assert not recwarn


def test_warns_once_if_keops_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "pykeops.torch", None)
    monkeypatch.setattr(keops, "_unavailable", threading.Event())
    x = uniform(5, 2)
    covariance = read_kernel(make_kernel(1.5, 0.2), x)
    with pytest.warns(lc.PerformanceWarning, match="KeOps is not usable") as caught:
        assert [keops.keops_product(covariance, x, x) for _ in range(2)] == [None, None]
    assert len(caught) == 1


WITHOUT_A_COMPILER = """
import warnings, gpytorch, torch, gpytorch_lc as lc
x, kernel = torch.linspace(0, 1, 9).double(), gpytorch.kernels.RBFKernel().double()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        operator = lc.kernel_operator(kernel, x, backend="keops")
        assert torch.allclose(operator @ x, kernel(x).to_dense() @ x)
        assert operator.backend == "torch"
assert [w.category for w in caught].count(lc.PerformanceWarning) == 1
"""


@pytest.mark.slow
def test_falls_back_to_torch_without_a_compiler(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "CXX"}
    environment |= {"PATH": str(tmp_path), "KEOPS_CACHE_FOLDER": str(tmp_path / "cache")}
    command = [sys.executable, "-c", WITHOUT_A_COMPILER]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
