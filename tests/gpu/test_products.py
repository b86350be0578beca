"""Recognised terms in up to three dimensions take the CPU's method. The rest stay on the device."""

from unittest import mock

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.products import plan_product, planning
from gpytorch_lc.numerics.products.direct_sums import DirectProduct
from gpytorch_lc.numerics.products.host import HostProduct
from tests.helpers import oracle
from tests.helpers.composed import Pair, matern, periodic, tasks, with_tasks
from tests.helpers.copies import Copies
from tests.helpers.problems import normal, targets, uniform

PLANE = (0, 1)


def varying():
    def lengthscale(x):
        return 0.001 + 0.001 * x[..., 0]

    kernel = lc.kernels.NonstationaryMaternKernel(1.5, lengthscale)
    return Pair(kernel, oracle.nonstationary(1.5, lengthscale))


def unrecognised():
    kernel = gpytorch.kernels.PolynomialKernel(2).double()
    return Pair(kernel, lambda a, b: (a @ b.T + kernel.offset) ** 2)


def stations():
    times = torch.arange(200.0).repeat_interleave(30)
    return torch.column_stack([uniform(30, 2).repeat(200, 1), times])


def raster():
    return torch.cartesian_prod(*[torch.linspace(0, 1, 80, dtype=torch.float64)] * 2)


FAST = {
    "split": lambda: (matern(1.5, 0.2, PLANE), uniform(20_000, 2)),
    "tree": lambda: (matern(0.5, 0.001, PLANE), uniform(8000, 2)),
    "split non-stationary": lambda: (varying(), uniform(8000, 2)),
    "fft": lambda: (matern(1.5, 0.2, PLANE) + matern(0.5, 0.1, PLANE), raster()),
    "stations": lambda: (matern(1.5, 0.5, PLANE) * periodic(7.0, 2.0, (2,)), stations()),
    "pieces": lambda: (matern(1.5, 0.2, PLANE) * tasks(2), with_tasks(uniform(20_000, 2))),
}


def planned(pair, x, device, **options):
    x = x.to(device)
    return plan_product(read_kernel(pair.kernel, x).frozen(), x, **{"calls": 30, **options})


def assert_right(product, pair, x, device):
    rhs = normal(len(x), 2)
    found, exact = product(rhs.to(device)), pair.formula(x[:50], x) @ rhs
    assert found.device.type == device
    assert (found[:50].cpu() - exact).norm() <= 1e-8 * exact.norm()


@pytest.mark.parametrize("name", FAST)
def test_a_spatial_kernel_takes_the_cpus_method_on_the_host(name, device):
    pair, x = FAST[name]()
    product = planned(pair, x, device)
    assert all(isinstance(part, HostProduct) for part in getattr(product, "parts", [product]))
    assert name.split()[0] in product.backend, product.backend
    assert product.backend == planned(pair, x, "cpu").backend
    assert_right(product, pair, x, device)


@pytest.mark.parametrize("name", ["few points", "many dimensions", "unrecognised"])
def test_direct_sums_stay_on_the_device(name, device):
    pair, x = {
        "few points": (matern(1.5, 0.2, PLANE), uniform(500, 2)),
        "many dimensions": (matern(2.5, 1.0, range(8)), uniform(2000, 8)),
        "unrecognised": (unrecognised(), uniform(2000, 2)),
    }[name]
    product, rhs = planned(pair, x, device), normal(len(x), 1).to(device)
    assert product.backend == "torch"
    with Copies() as copies:
        product(rhs)
    assert copies.total(rhs.nbytes) == 0
    assert_right(product, pair, x, device)


def test_each_term_of_a_sum_takes_its_own_side(device):
    pair, x = matern(1.5, 0.2, PLANE) + unrecognised(), raster()[:2400]
    product = planned(pair, x, device)
    assert product.backend == "fft+torch"
    assert_right(product, pair, x, device)


@pytest.mark.parametrize(
    ("count", "dim", "compiles", "expected"),
    [
        (8000, 8, True, "keops"),
        (8000, 8, False, "torch"),
        (2000, 8, True, "torch"),
        (8000, 2, True, "split"),
    ],
)
def test_keops_takes_large_direct_sums_if_it_compiles(count, dim, compiles, expected, device):
    pair, x = matern(1.5, 0.2, range(dim)), uniform(count, dim)
    compiled = mock.Mock(backend="keops") if compiles else None
    with (
        mock.patch.object(planning, "keops_may_serve", return_value=True),
        mock.patch.object(planning, "keops_product", return_value=compiled),
    ):
        assert planned(pair, x, device).backend == expected


def test_gradients_use_the_host_too(device):
    x, slopes = raster(), []
    for side in ("cpu", device):
        kernel, v = matern(1.5, 0.2, PLANE).kernel.to(side), normal(len(x)).to(side)
        with mock.patch("gpytorch_lc.numerics.products.derivatives._by_blocks") as direct:
            (v @ (lc.kernel_operator(kernel, x.to(side)) @ v)).backward()
        direct.assert_not_called()
        slopes.append(kernel.raw_lengthscale.grad.cpu())
    assert torch.allclose(*slopes)


def test_a_matern_map_makes_no_quadratic_sums(device):
    x, points = uniform(20_000, 2), 0.4 + 0.1 * uniform(20, 2, seed=3)
    moments, pairs, summing = [], [], DirectProduct.__call__

    def counted(product, rhs):
        pairs.append(len(product.x1) * len(product.x2))
        return summing(product, rhs)

    for side in (device, "cpu"):
        kernel = matern(1.5, 0.05, PLANE).kernel
        model = lc.GPRegression(x.to(side), targets(x, 0.01), kernel=kernel, noise=0.01)
        with mock.patch.object(DirectProduct, "__call__", counted):
            post = lc.condition(model, lc.Box([0.4, 0.4], [0.5, 0.5]))
            mean, variance = post.predict(points)
        assert post.report.route == "tiles"
        moments.append(torch.stack([mean, variance.sqrt()]))
    assert sum(pairs) < len(x) ** 2 / 10, pairs
    assert ((moments[0] - moments[1]).abs() / moments[1][1]).max() <= 2e-3
