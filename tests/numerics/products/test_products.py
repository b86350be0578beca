"""Every product back end against direct sums."""

import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from gpytorch_lc.errors import PerformanceWarning
from gpytorch_lc.numerics.priors.covariance import General, Nonstationary, Stationary, Sum
from gpytorch_lc.numerics.priors.functions import UserFunction
from gpytorch_lc.numerics.products import plan_product, tree_sums
from gpytorch_lc.numerics.products.far_field import FarField
from gpytorch_lc.numerics.products.levels import Level
from gpytorch_lc.numerics.products.near_field import NearField
from gpytorch_lc.numerics.smooth import nufft
from tests.helpers import oracle
from tests.helpers.layouts import layout, linear, raster, tensor
from tests.helpers.problems import normal, uniform

LAYOUTS = ["uniform", "clustered", "collinear", "repeated"]
VARIANCE = 1.7


@pytest.fixture
def slow_direct_sums(monkeypatch):
    """At these small sizes, compiled direct sums would be chosen over the method under test."""
    monkeypatch.setattr(tree_sums, "COMPILED_ENTRY_SECONDS", 1.0)


def stationary(nu, lengthscale, dim):
    """The covariance and its oracle."""
    transform = torch.eye(dim, dtype=torch.float64) / lengthscale
    return Stationary(nu, transform, tensor(VARIANCE)), oracle.matern(nu, lengthscale, VARIANCE)


def nonstationary(nu, lengthscale, dim, ratio=5.0):
    def scale(z):
        return lengthscale * ratio ** (torch.sin(7 * z.sum(-1)) / 2)

    def amplitude(z):
        return torch.cos(2 * z[..., 0])

    functions = UserFunction(scale), UserFunction(amplitude)
    covariance = Nonstationary(nu, tuple(range(dim)), *functions, tensor(1.0))
    return covariance, oracle.nonstationary(nu, scale, amplitude)


def error(product, kernel, x1, x2, columns=2):
    rhs, rows = normal(len(x2), columns, seed=3), slice(None, None, 1 + len(x1) // 60)
    exact = kernel(x1[rows], x2) @ rhs
    return float((product(rhs)[rows] - exact).norm() / exact.norm())


def fields(level, kind):
    parts = [*level.whole, *(part for _, _, part in level.parts)]
    nested = [field for part in parts if isinstance(part, Level) for field in fields(part, kind)]
    return [part for part in parts if isinstance(part, kind)] + nested


@pytest.mark.parametrize("name", ["sphere", "uniform", "clustered"])
@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
@pytest.mark.slow
def test_a_grid_serves_the_sphere_with_time(nu, name):
    x = layout("uniform" if name == "sphere" else name, 6000, 4)
    if name == "sphere":
        x[:, :3] = torch.nn.functional.normalize(normal(len(x), 3, seed=1), dim=1) / 2
    covariance, kernel = stationary(nu, 0.7, 4)
    for tol in (1e-3, 1e-6):
        product = plan_product(covariance, x, tol=tol, backend="split", calls=30)
        assert error(product, kernel, x, x) < tol
        assert fields(product.level, FarField) or tol < 1e-3


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.slow
def test_stationary_products_meet_tol(nu, name, dim):
    x = layout(name, 3000, dim)
    for lengthscale in (1e-3, 0.03, 0.3, 10.0):
        covariance, kernel = stationary(nu, lengthscale, dim)
        for tol in (1e-4, 1e-10):
            backend = "nufft" if nu == math.inf else "split"
            product = plan_product(covariance, x, tol=tol, backend=backend)
            assert error(product, kernel, x, x) < tol, (lengthscale, tol)
            assert lengthscale < 10 or tol < 1e-4 or fields(product.level, FarField)


@pytest.mark.parametrize("nu", [0.1, 0.8, 1.0, 3.3, 20.0])
def test_any_smoothness(nu):
    x = layout("clustered", 2500, 2)
    covariance, kernel = stationary(nu, 0.2, 2)
    assert error(plan_product(covariance, x, tol=1e-10, backend="split"), kernel, x, x) < 1e-10


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(("nu", "dim"), [(0.5, 1), (0.5, 2), (1.5, 2), (math.inf, 2), (2.5, 3)])
@pytest.mark.slow
def test_nonstationary_products_meet_tol(nu, dim, name):
    x = layout(name, 3000, dim)
    for lengthscale, tol in [(1e-3, 1e-7), (0.1, 1e-4), (0.2, 1e-7), (10.0, 1e-10)]:
        covariance, kernel = nonstationary(nu, lengthscale, dim)
        product = plan_product(covariance, x, tol=tol, backend="split")
        assert error(product, kernel, x, x) < tol, (lengthscale, tol)


@pytest.mark.parametrize("ratio", [1.0, 1 + 1e-12, 5.0, 40.0])
@pytest.mark.usefixtures("slow_direct_sums")
def test_nonstationary_grid_serves_any_range_of_lengthscales(ratio):
    x = uniform(8000, 2)
    covariance, kernel = nonstationary(math.inf, 0.5, 2, ratio)
    product = plan_product(covariance, x, tol=1e-9)
    assert product.backend == "nufft"
    assert error(product, kernel, x, x) < 1e-9


@pytest.mark.parametrize("make", [stationary, nonstationary])
@pytest.mark.parametrize("name", [*LAYOUTS, "beside", "hole"])
@pytest.mark.slow
def test_rectangular_products(name, make):
    x1, x2 = layout(name, 2500, 2, seed=1), layout(name, 4000, 2, seed=2)
    if name == "beside":
        x1[:, 0] -= 1
    if name == "hole":
        x1, x2 = 0.45 + 0.1 * x1, x2[(x2 - 0.5).norm(dim=1) > 0.15]
    for nu, lengthscale in [(0.5, 0.02), (1.5, 0.2), (math.inf, 0.05), (2.5, 10.0)]:
        covariance, kernel = make(nu, lengthscale, 2)
        product = plan_product(covariance, x1, x2, tol=1e-9, backend="split")
        assert error(product, kernel, x1, x2) < 1e-9, nu


@pytest.mark.parametrize("columns", [1, 3, 12, 29])
@pytest.mark.parametrize("calls", [1, 20])
@pytest.mark.usefixtures("slow_direct_sums")
def test_many_columns_at_the_tightest_tol(columns, calls):
    x = uniform(4000, 2)
    covariance, kernel = stationary(1.5, 0.1, 2)
    product = plan_product(covariance, x, tol=1e-16, columns=columns, calls=calls)
    assert product.backend == "split"
    assert bool(fields(product.level, NearField)[0].stored) == (calls > 1)
    assert error(product, kernel, x, x, columns) < 1e-13


@pytest.mark.parametrize(
    ("make", "backend", "x"),
    [
        (stationary, "split", layout("uniform", 4000, 2)),
        (stationary, "split", layout("clustered", 6000, 2)),
        (nonstationary, "split", layout("clustered", 6000, 2)),
        (stationary, "fft", raster((50, 40))),
    ],
)
def test_square_products_are_symmetric_and_portable(make, backend, x):
    covariance, _ = make(0.5, 0.2, 2)
    product, rhs = plan_product(covariance, x, tol=1e-4, backend=backend), normal(len(x), 4)
    result = product(rhs)
    gram = rhs.T @ result
    assert (gram - gram.T).norm() < 1e-13 * gram.norm()
    assert torch.equal(pickle.loads(pickle.dumps(product))(rhs), result)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(other, result) for other in pool.map(product, [rhs, rhs]))
    assert product(rhs[:, :0]).shape == (len(x), 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_threads_share_the_work_without_changing_the_answer(dim, monkeypatch):
    x, rhs = uniform(13_000, dim), normal(13_000, 2)
    product = plan_product(stationary(2.5, 0.3, dim)[0], x, tol=1e-7, calls=2)
    expected = product(rhs)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(product(rhs), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["clustered", "repeated", "one site"])
def test_crowds_do_not_blow_up_the_near_field(name):
    x = layout("clustered", 40_000, 2)
    if name != "clustered":
        x = uniform(300, 2)[torch.arange(len(x)) % (300 if name == "repeated" else 1)]
    covariance, kernel = stationary(0.5, 0.1, 2)
    product = plan_product(covariance, x, tol=1e-10, backend="split")
    assert sum(field.candidates for field in fields(product.level, NearField)) < 1000 * len(x)
    assert error(product, kernel, x, x) < 1e-10


@pytest.mark.usefixtures("slow_direct_sums")
def test_long_lengthscales_do_not_inflate_the_period():
    product = plan_product(stationary(1.5, 1e3, 2)[0], uniform(5000, 2), tol=1e-12)
    lattice = fields(product.level, FarField)[0].lattice
    assert max(lattice.periods) < 2.3 * max(lattice.shape) < 200


@pytest.mark.usefixtures("slow_direct_sums")
def test_a_small_budget_is_kept():
    x, memory = uniform(10_000, 2), 3e6
    covariance, kernel = stationary(0.5, 0.1, 2)
    product = plan_product(covariance, x, tol=1e-9, calls=50, memory=memory)
    (near,), (far,) = fields(product.level, NearField), fields(product.level, FarField)
    stored = sum(part.nbytes for block in near.stored for part in block)
    assert stored + 16 * math.prod(far.lattice.periods) < memory
    assert error(product, kernel, x, x) < 1e-9
    grid = raster((90, 90))
    assert plan_product(covariance, grid, calls=50).backend == "fft"
    assert plan_product(covariance, grid, calls=50, memory=1e6).backend != "fft"


@pytest.mark.usefixtures("slow_direct_sums")
def test_projections_rotations_and_offsets():
    transform, x = 3 * normal(4, 2), uniform(4000, 4) + 5e6
    product = plan_product(Stationary(1.5, transform, tensor(1.0)), x, tol=1e-10)
    z = (x - x[0]) @ transform
    assert product.backend == "split"
    assert error(product, oracle.matern(1.5, 1.0), z, z) < 1e-10


@pytest.mark.parametrize("shape", [(3000,), (70, 45), (14, 17, 12), (900, 1)])
@pytest.mark.parametrize("nu", [0.3, 0.5, 2.5, math.inf])
def test_fft_on_grids_with_gaps_and_repeats(nu, shape):
    x2 = raster(shape)
    x2 = torch.cat([x2, x2[:100]])
    for lengthscale, x1 in [(1e-3, x2), (0.1, raster(shape, 0.2, seed=1)), (10.0, x2)]:
        covariance, kernel = stationary(nu, lengthscale, len(shape))
        product = plan_product(covariance, x1, x2, tol=1e-10, backend="fft")
        assert product.backend == "fft"
        assert error(product, kernel, x1, x2) < 1e-10


@pytest.mark.usefixtures("slow_direct_sums")
def test_fft_with_a_rotated_kernel():
    x, transform = raster((60, 50)), 5 * normal(2, 2)
    product = plan_product(Stationary(1.5, transform, tensor(1.0)), x, tol=1e-12, calls=9)
    assert product.backend == "fft"
    assert error(product, oracle.matern(1.5, 1.0), x @ transform, x @ transform) < 1e-12


def test_rounded_rasters_take_the_fft_only_within_tol():
    degrees = raster((120, 80)) * tensor([4.6, 2.7]) + tensor([-95.9, 34.3])
    covariance, kernel = stationary(0.5, 0.3, 2)
    rounded = degrees.float().double()
    for x, tol, backend in [
        (degrees, 1e-12, "fft"),
        (rounded, 1e-4, "fft"),
        (rounded, 1e-8, "split"),
    ]:
        product = plan_product(covariance, x, tol=tol)
        assert product.backend == backend
        assert error(product, kernel, x, x) < tol
    with pytest.raises(ValueError, match='off it.*backend="auto"'):
        plan_product(covariance, rounded, tol=1e-8, backend="fft")


@pytest.mark.usefixtures("slow_direct_sums")
def test_each_term_of_a_sum_gets_its_own_product():
    x = uniform(5000, 2)
    (rough, first), (smooth, second) = stationary(0.5, 0.05, 2), stationary(math.inf, 0.5, 2)
    product = plan_product(Sum((rough, smooth, General(UserFunction(linear), tensor(1.0)))), x)
    assert product.backend == "nufft+split+torch"
    assert error(product, lambda a, b: first(a, b) + second(a, b) + linear(a, b), x, x) < 1e-9


@pytest.mark.parametrize(("count", "dim", "backend"), [(300, 2, "torch"), (4000, 5, "tree")])
def test_small_or_high_dimensional_problems_take_direct_sums(count, dim, backend):
    x = uniform(count, dim)
    covariance, kernel = stationary(1.5, 0.3, dim)
    product = plan_product(covariance, x)
    assert product.backend == backend
    assert error(product, kernel, x, x) < 1e-13


@pytest.mark.parametrize("make", [stationary, nonstationary])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_tiny_problems_on_a_named_back_end(count, make):
    x = uniform(count, 3)
    covariance, kernel = make(0.5, 0.3, 3)
    assert error(plan_product(covariance, x, backend="split"), kernel, x, x) < 1e-9
    assert plan_product(covariance, x[:0], x, backend="split")(normal(count, 2)).shape == (0, 2)


@pytest.mark.parametrize(
    ("covariance", "dim", "backend", "message"),
    [
        (stationary(1.5, 0.1, 2)[0], 2, "fft", "equispaced"),
        (nonstationary(1.5, 0.1, 2)[0], 2, "fft", "stationary"),
        (stationary(1.5, 0.1, 5)[0], 5, "split", "1 to 3 dimensions"),
        (General(UserFunction(linear), tensor(1.0)), 2, "nufft", "Matérn or RBF"),
        (stationary(1.5, 0.1, 2)[0], 2, "fmm", "choose one of"),
    ],
)
def test_a_back_end_that_cannot_serve_names_the_remedy(covariance, dim, backend, message):
    with pytest.raises(ValueError, match=f"{message}.*auto"):
        plan_product(covariance, uniform(100, dim), backend=backend)


def test_keops_falls_back_to_torch():
    covariance = General(UserFunction(linear), tensor(1.0))
    assert plan_product(covariance, uniform(50, 2), backend="keops").backend == "torch"


def test_missing_finufft_warns_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    monkeypatch.setattr(nufft, "_load", nufft.cache(nufft._load.__wrapped__))
    with pytest.warns(PerformanceWarning, match="finufft") as caught:
        assert nufft.load_finufft() is None
        assert nufft.load_finufft() is None
    assert len(caught) == 1


def test_finufft_is_not_imported_on_macos_if_the_probe_dies(monkeypatch):
    monkeypatch.setattr(nufft, "_load", nufft.cache(nufft._load.__wrapped__))
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: subprocess.CompletedProcess(a, -6))
    with pytest.warns(PerformanceWarning, match="libomp"):
        assert nufft.load_finufft() is None


def test_a_far_outlier_does_not_coarsen_the_grid():
    x = torch.cat([uniform(20_000, 2), tensor([[1e7, -1e7]])])
    covariance, kernel = stationary(1.5, 0.2, 2)
    product = plan_product(covariance, x, tol=1e-10)
    assert sum(field.candidates for field in fields(product.level, NearField)) < 1000 * len(x)
    assert error(product, kernel, x, x) < 1e-10


@pytest.mark.parametrize("nu", [0.2, 9.0, 30.0])
def test_nonstationary_of_any_smoothness(nu):
    x = uniform(5000, 1)
    covariance, kernel = nonstationary(nu, 0.01, 1, ratio=20.0)
    assert error(plan_product(covariance, x, tol=1e-11, backend="split"), kernel, x, x) < 1e-11


def test_points_that_are_not_finite_are_refused():
    x = uniform(3000, 2)
    x[5, 1] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        plan_product(stationary(1.5, 0.2, 2)[0], x, calls=10)
