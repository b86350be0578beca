"""Fields, and the two products that fields and solves use in any number of columns."""

import math
import tracemalloc

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.products import field, plan_product
from tests.helpers import oracle
from tests.helpers.layouts import layout
from tests.helpers.problems import in_box, make_kernel, normal, uniform


def kernels(name, nu, dim, lengthscale):
    if name == "stationary":
        scales = lengthscale * (1 + uniform(dim))
        return make_kernel(nu, scales, 1.7), oracle.matern(nu, scales, 1.7)
    functions = (
        lambda z: lengthscale * 3 ** z[..., 0].clamp(max=1.5),
        lambda z: 1 + z[..., -1].square(),
    )
    return lc.kernels.NonstationaryMaternKernel(nu, *functions), oracle.nonstationary(
        nu, *functions
    )


def assert_close(found, exact, tol):
    assert (found - exact).norm() <= tol * exact.norm()


@pytest.mark.parametrize("columns", [1, 11])
@pytest.mark.parametrize("name", ["stationary", "varying"])
@pytest.mark.parametrize(("nu", "dim"), [(0.5, 1), (1.5, 4), (2.5, 3), (math.inf, 9), (0.8, 2)])
def test_tree_sums_skip_far_pairs_and_keep_the_tolerance(nu, dim, name, columns):
    x = uniform(701, dim)
    x[:, -1] *= 8
    kernel, reference = kernels(name, nu, dim, 0.03)
    covariance, rhs = read_kernel(kernel, x).frozen(), normal(len(x), columns)
    for targets in (None, x[:45] + 0.01):
        points = x if targets is None else targets
        product = plan_product(covariance, points, None if targets is None else x, backend="tree")
        assert product.backend == "tree" and len(product.sources_near(x[:1])) < len(x)
        assert_close(product(rhs), reference(points, x) @ rhs, 1e-9)


@pytest.mark.parametrize("count", [1, 7, 64, 65])
def test_tree_sums_of_few_points(count):
    x, rhs = uniform(count, 5), normal(count, 3)
    product = plan_product(read_kernel(make_kernel(1.5, 0.5), x).frozen(), x, backend="tree")
    assert_close(product(rhs), oracle.matern(1.5, 0.5)(x, x) @ rhs, 1e-13)


@pytest.mark.parametrize("columns", [1, 5])
def test_stations_observed_at_many_times(columns):
    places, days = uniform(12, 2), 1.7e9 + 86400 * torch.arange(900).double()
    x = torch.cat([days.repeat(12)[:, None], places.repeat_interleave(900, 0)], dim=1)
    x, scales = x[uniform(len(x)) < 0.8], [5e6, 0.4, 0.7]
    covariance, rhs = read_kernel(make_kernel(1.5, scales, 2), x).frozen(), normal(len(x), columns)
    product = plan_product(covariance, x, calls=20)
    assert product.backend == "stations"
    assert_close(product(rhs)[::40], oracle.matern(1.5, scales, 2)(x[::40], x) @ rhs, 1e-12)
    x[:, 0] += 10 * uniform(len(x))
    assert plan_product(covariance, x, calls=20).backend != "stations"


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize(
    ("name", "nu", "dim", "points"),
    [
        ("stationary", 0.5, 1, "uniform"),
        ("stationary", 1.5, 2, "clustered"),
        ("stationary", 2.5, 2, "collinear"),
        ("stationary", 1.5, 3, "repeated"),
        ("varying", 1.5, 2, "clustered"),
        ("varying", math.inf, 2, "uniform"),
    ],
)
def test_a_field_holds_anywhere_with_its_gradient(name, nu, dim, points, grid, monkeypatch):
    monkeypatch.setattr(field, "MOST_DIRECT", 0 if grid else math.inf)
    monkeypatch.setattr(field, "_QUERIES_PER_SOURCE", 1e3 if grid else 0)
    x, (kernel, reference) = layout(points, 6000, dim), kernels(name, nu, dim, 0.1)
    weights, box = normal(len(x), 9), torch.stack([x.amin(0) - 0.1, x.amax(0) + 0.1])
    made = field.Field(read_kernel(kernel, x).frozen(), x, weights, box, 1e-9)
    assert (made.terms[0].split is not None) == grid
    queries = torch.cat([x[::100] + 1e-4, in_box(-0.4, 1.4, 60, dim)]).requires_grad_()
    exact, found = reference(queries, x) @ weights, made(queries)
    assert_close(found, exact, 1e-8)
    assert torch.allclose(made(queries[5:6]), found[5:6], rtol=0, atol=1e-11)
    first = made.first(queries)
    assert torch.allclose(first, found[:, 0], rtol=0, atol=1e-11)
    assert_close(*(torch.autograd.grad(v.sum(), queries)[0] for v in (first, exact[:, 0])), 1e-5)


def test_a_query_does_not_copy_the_weights():
    x, weights, point = uniform(70_000, 2), normal(70_000, 5), uniform(1, 2, seed=2)
    covariance = read_kernel(make_kernel(0.5, 0.1), x).frozen()
    values = field.Field(covariance, x, weights, torch.stack([x.amin(0), x.amax(0)]), 1e-6)
    assert any(values.terms[0].split.level.near)
    assert_close(values(point), oracle.matern(0.5, 0.1)(point, x) @ weights, 1e-5)
    tracemalloc.start()
    try:
        values(point)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < weights.nbytes / 10
