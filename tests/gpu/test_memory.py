"""What lives on the device is held to the device's free memory."""

import contextlib
import math
from unittest import mock

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.dense.pivoted import pivoted_cholesky
from gpytorch_lc.numerics.runtime.memory import memory_budget
from gpytorch_lc.numerics.solvers.kriging_svd import cross_approximation
from tests.helpers import oracle
from tests.helpers.problems import make_case, make_kernel, uniform

MIB = 2**20


@contextlib.contextmanager
def with_free(size, device):
    """So many bytes are free at the start. Gives a function for the most that were then used."""
    runtime = torch.get_device_module(device)
    start = runtime.memory_allocated()
    runtime.reset_peak_memory_stats()

    def report(device=None):
        return size + start - runtime.memory_reserved(), size + start

    with mock.patch.object(runtime, "mem_get_info", report):
        yield lambda: runtime.max_memory_allocated() - start


def test_the_budget_follows_what_is_allocated(device):
    host, where = memory_budget(), torch.device(device)
    with with_free(8 * MIB, device):
        held = torch.empty(2 * MIB, dtype=torch.uint8, device=device)
        assert memory_budget(None, where) == pytest.approx((8 * MIB - len(held)) / 2, rel=0.1)
        assert memory_budget(123.0, where) == 123.0
        assert memory_budget() == host


def test_a_dense_matrix_is_refused_only_on_the_full_device(device):
    x, kernel = uniform(500, 2), make_kernel(1.5, 0.2).requires_grad_(False)
    with with_free(MIB, device):
        lc.kernel_operator(kernel, x).to_dense()
        with pytest.raises(MemoryError, match=f"on {device}.*Use @"):
            lc.kernel_operator(kernel, x.to(device)).to_dense()


def test_conditioning_does_without_a_dense_factor_that_would_not_fit(device):
    (model, exact), points = make_case(uniform(500, 8), 2.5, 0.9, 0.01), uniform(5, 8, seed=3)
    with (
        mock.patch("gpytorch_lc.numerics.solvers.solver.kernel_cholesky") as dense,
        mock.patch("gpytorch_lc.numerics.runtime.memory._free_on", return_value=4 * MIB),
    ):
        moments = lc.condition(model.to(device)).predict(points)
    dense.assert_not_called()
    assert max(exact.errors(points, *moments)) <= 1e-3


@pytest.mark.parametrize("method", ["pivoted", "cross"])
def test_factors_take_room_for_their_rank_and_not_their_limit(method, device):
    x = uniform(3000, 1)
    points = x.to(device)
    covariance = read_kernel(make_kernel(math.inf, 0.02), points).frozen()
    with with_free(1000 * MIB, device) as most_used:
        if method == "pivoted":
            left = right = pivoted_cholesky(covariance, points, tol=1e-12, max_rank=3000).factor
        else:
            left, right = cross_approximation(covariance, points, points, max_rank=3000)
        assert left.shape[1] > 100 and most_used() < 8 * 3000**2 / 2, most_used()
    exact = oracle.matern(math.inf, 0.02)(x[:50], x)
    assert ((left[:50] @ right.T).cpu() - exact).abs().max() < 1e-9


def test_a_factor_that_outgrows_the_device_names_the_remedy(device):
    x = uniform(2000, 2).to(device)
    covariance = read_kernel(make_kernel(0.5, 0.1), x).frozen()
    with with_free(4 * MIB, device), pytest.raises(MemoryError, match="Lower the rank"):
        pivoted_cholesky(covariance, x, tol=1e-12, max_rank=2000)
