import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.tiles import pooled, tile
from gpytorch_lc.conditioning.shared import costs
from tests.helpers import oracle
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    in_box,
    make_case,
    make_kernel,
    targets,
    uniform,
    with_hole,
)

HOLE = 0.1


def hard_points(x, post):
    """Among the data, on data, on a hole's rim, inside it, and on both sides of tile edges."""
    close = x[(x - 0.5).abs().amax(1) < HOLE + 0.03]
    among = in_box(0.45, 0.7, 200, x.shape[1])
    edge = among[:40].clone()
    base = post._posterior.base
    for cell, rows in base.locate(post._centred(edge)):
        corner = base.layout.place(cell, torch.ones_like(edge[:1])) + post._origin
        edge[rows, 0] = corner[0, 0] + 1e-9 * (-1.0) ** torch.from_numpy(rows).double()
    return torch.cat([close[(close > 0.45).all(1)][:60], among, edge])


@functools.lru_cache(maxsize=1)
def large_case(nu, noise):
    x = with_hole(10_000, 2, HOLE)
    noise = 10 ** (-6 * uniform(len(x), seed=4)) if noise == "varied" else noise
    return x, *make_case(x, nu, 0.15, noise)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(
    ("nu", "noise"), [(0.5, 1e-6), (1.5, "varied"), (2.5, 1e-6), (2.5, 1.0)], scope="module"
)
def test_ten_thousand_points(nu, noise, tol):
    x, model, exact = large_case(nu, noise)
    post = lc.condition(model, tol=tol)
    points = hard_points(x, post)
    assert_meets(post, exact, points, tol)
    report = post.report
    assert report.route == "tiles" and report.constant_time and report.tiles > 3
    assert report.rank < len(x) / 3 and max(report.mean_error, report.sd_error) <= tol
    assert_joint_meets(post, exact, points[::12], tol, gradient_tol=100 * tol)


@pytest.mark.parametrize(("dim", "nu"), [(1, 1.5), (3, 0.5), (2, 0.75)])
def test_other_dimensions_and_smoothness(dim, nu):
    x = with_hole(4200, dim, 0.05)
    lengthscale = [0.05, 0.1, 0.2][:dim]
    if nu == 0.75:  # The reference's Bessel function is slow.
        x = x[:3100]
    model, exact = make_case(x, nu, lengthscale, 0.01)
    post = lc.condition(model)
    points = in_box(0.45, 0.65, 200, dim)
    assert_meets(post, exact, points, 1e-3)
    assert post.report.route == "tiles" and post.report.tiles > 1


def test_a_sum_over_separate_axes_takes_no_tiles():
    x, terms = uniform(3200, 2), [make_kernel(1.5, 0.1), make_kernel(0.5, 0.2)]
    for axis, term in enumerate(terms):
        term.active_dims = torch.tensor([axis])
    y, first, second = targets(x, 0.01), oracle.matern(1.5, 0.1), oracle.matern(0.5, 0.2)
    post = lc.condition(lc.GPRegression(x, y, kernel=terms[0] + terms[1], noise=0.01, mean="zero"))
    exact = oracle.DensePosterior(
        lambda a, b: first(a[:, :1], b[:, :1]) + second(a[:, 1:], b[:, 1:]), x, y, 0.01
    )
    assert_meets(post, exact, in_box(0, 1, 50, 2), 1e-3)
    assert post.report.route == "direct" and not post.report.constant_time


def test_nonstationary_kernel():
    def lengthscale(x):
        return 0.05 + 0.2 * x[..., 0] ** 2

    def amplitude(x):
        return 1 + x[..., 1]

    x = with_hole(4200, 2, HOLE)
    y, kernel = targets(x, 0.01), lc.kernels.NonstationaryMaternKernel(1.5, lengthscale, amplitude)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01, mean="zero"))
    exact = oracle.DensePosterior(oracle.nonstationary(1.5, lengthscale, amplitude), x, y, 0.01)
    assert_meets(post, exact, hard_points(x, post), 1e-3)
    assert_joint_meets(post, exact, in_box(0.45, 0.7, 12, 2), 1e-3)
    assert post.report.route == "tiles" and post.report.tiles > 3


def test_combinations_on_a_neighbourhood_without_any_dense_solver(monkeypatch):
    monkeypatch.setattr(costs, "LARGEST_DENSE", 0)
    monkeypatch.setattr(pooled, "_LARGEST_CROWD", 0)
    x = uniform(9000, 1)
    model, exact = make_case(x, 2.5, 0.3, 1.0)
    post = lc.condition(model, tol=1e-4, memory=3e8)
    points = in_box(0.5, 0.55, 50, 1)
    assert_meets(post, exact, points, 1e-4)
    assert any(built.combinations for built in built_tiles(post))


def built_tiles(post):
    tiles = post._posterior.base._tiles
    return [tiles.peek(key) for key in tiles]


def crowded(layout):
    x, noise = uniform(7000, {"line": 1, "cube": 3}.get(layout, 2)), 0.3
    if layout == "cluster":  # Its sd is far below that at any evenly spread probe.
        x[:2000] = 0.37 + 0.003 * x[:2000]
    if layout == "varied":
        noise = 10 ** (0.5 - 1.5 * uniform(len(x), seed=4))
    return x, noise


@pytest.mark.parametrize(
    ("layout", "nu", "lengthscale"),
    [
        ("even", 1.5, 1.0),
        ("cluster", 2.5, 0.5),
        ("varied", 2.5, 0.5),
        ("line", 1.5, 0.1),
        ("cube", 2.5, 3.0),
    ],
)
def test_dense_noisy_data_are_pooled(layout, nu, lengthscale):
    x, noise = crowded(layout)
    model, exact = make_case(x, nu, lengthscale, noise)
    post = lc.condition(model)
    points = torch.cat([in_box(0.2, 0.7, 300, x.shape[1]), x[:30]])
    assert_meets(post, exact, points, 1e-3)
    assert_joint_meets(post, exact, points[::20], 1e-3, gradient_tol=0.1)
    assert post.report.route == "tiles" and post.report.constant_time
    assert any(len(built.near) == 0 for built in built_tiles(post))


def test_a_tile_takes_near_points_if_pooling_misses(monkeypatch):
    misses = []
    monkeypatch.setattr(pooled, "_MOST_ENTRIES", 1000)
    monkeypatch.setattr(tile, "pool", lambda *given: misses.append(pooled.pool(*given)))
    model, exact = make_case(uniform(4500, 1), 1.5, 0.1, 0.3)
    assert_meets(lc.condition(model), exact, in_box(0.3, 0.4, 50, 1), 1e-3)
    assert misses and all(found is None for found in misses)


@pytest.fixture(scope="module")
def small_case():
    return make_case(uniform(4000, 2), 1.5, 0.05, 0.01)


def test_tiles_are_built_on_demand_and_fit_the_budget(small_case):
    model, exact = small_case
    post = lc.condition(model, memory=4e7)
    assert post.report.tiles == 1
    points = uniform(400, 2, seed=2)
    assert_meets(post, exact, points, 1e-3)
    factors = post._posterior.base._factors
    assert factors.used <= 1e7 and len(list(factors)) < post.report.tiles
    assert_meets(post, exact, points, 1e-3)


def test_answers_depend_on_neither_the_call_nor_the_thread(small_case):
    points, threads = uniform(120, 2, seed=2), torch.get_num_threads()
    together = torch.stack(lc.condition(small_case[0]).predict(points))
    post = lc.condition(small_case[0])
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda part: torch.stack(post.predict(part)), points.split(10)))
    assert torch.allclose(torch.cat(parts, dim=1), together, rtol=1e-6, atol=1e-8)
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [threads] == [torch.get_num_threads()]


def test_batches_of_joint_covariances(small_case):
    model, exact = small_case
    points = uniform(3, 2, 4, 2, seed=2)
    found = lc.condition(model)(points).covariance_matrix
    for block, rows in zip(found.flatten(0, 1), points.flatten(0, 1), strict=True):
        expected = exact.joint(rows)[1]
        sd = expected.diagonal().sqrt()
        assert ((block - expected).abs() <= 2e-3 * torch.outer(sd, sd)).all()
