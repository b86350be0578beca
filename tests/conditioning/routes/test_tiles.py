import functools
import math
import os
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.tiles import bandwidth, compiled, fields
from gpytorch_lc.numerics.products import field
from tests.helpers import oracle
from tests.helpers.forcing import forcing, rungs_passed
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    in_box,
    make_case,
    make_kernel,
    normal,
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
    workspace = post._posterior.workspace
    places = workspace.places(post._centred(edge))
    order, starts, boxes = post._posterior.base.ladder.locate(post._centred(edge))
    for box, rows in zip(
        boxes, torch.from_numpy(order).tensor_split(starts[1:-1].tolist()), strict=True
    ):
        gaps = (
            torch.from_numpy(box[0, 1] - places[rows.numpy(), 0]) + 1e-9 * (-1.0) ** rows.double()
        )
        edge[rows] += gaps[:, None] * workspace.metric_inverse[0]
    return torch.cat([close[(close > 0.45).all(1)][:60], among, edge])


@functools.lru_cache(maxsize=1)
def large_case(nu, noise):
    x = with_hole(10_000 if nu == 0.5 else 7000, 2, HOLE)
    noise = 10 ** (-6 * uniform(len(x), seed=4)) if noise == "varied" else noise
    return x, *make_case(x, nu, 0.15, noise)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(
    ("nu", "noise"), [(0.5, 1e-6), (1.5, "varied"), (2.5, 1e-6), (2.5, 1.0)], scope="module"
)
@pytest.mark.force("tiles")
@pytest.mark.slow
def test_thousands_of_points_round_a_hole(nu, noise, tol):
    x, model, exact = large_case(nu, noise)
    post = lc.condition(model, tol=tol)
    points = hard_points(x, post)
    assert_meets(post, exact, points, tol)
    report = post.report
    assert report.route == "tiles" and report.constant_time and report.tiles > 3
    assert report.rank < len(x) / 3 and max(report.mean_error, report.sd_error) <= tol
    assert_joint_meets(post, exact, points[::12], tol, gradient_tol=100 * tol)


@pytest.mark.parametrize(("dim", "nu"), [(1, 1.5), (3, 0.5), (2, 0.75)])
@pytest.mark.force("tiles")
@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.slow
@pytest.mark.force(dense=False)
def test_a_hole_is_served_by_selection_with_no_dense_factor(grid, tol, monkeypatch):
    monkeypatch.setattr(field, "_QUERIES_PER_SOURCE", 1e3 if grid else 0)
    x = with_hole(5000, 2, 0.2)
    model, exact = make_case(x, 0.5, 0.3, 1e-4)
    post, points = lc.condition(model, tol=tol), in_box(0.25, 0.55, 50, 2)
    assert_meets(post, exact, points, tol)
    assert_joint_meets(post, exact, points[::10], tol, gradient_tol=max(100 * tol, 1e-3))
    rungs = rungs_passed(post)
    assert "selected" in rungs and "all" not in rungs and post.report.constant_time
    assert (post._posterior.base.field.terms[0].split is not None) == grid


@pytest.mark.parametrize("last", ["selected", "all"])
@pytest.mark.slow
def test_a_query_that_no_tile_serves_climbs_on(last):
    model, exact = make_case(with_hole(4000, 2, 0.2), 1.5, 0.3, 0.01)
    with forcing("tiles", rungs=("near", "pooled", last), dense=False, largest=512):
        post, points = lc.condition(model), in_box(0.47, 0.49, 12, 2)
    assert_meets(post, exact, points, 1e-3)
    assert_joint_meets(
        post, exact, torch.cat([points[:4], points[:2] - 0.4]), 1e-3, gradient_tol=0.1
    )
    assert last in rungs_passed(post) and post.report.constant_time == (last == "selected")


@pytest.mark.parametrize("dim", [4, 9])
@pytest.mark.slow
@pytest.mark.force("tiles")
def test_tracks_in_many_columns_screen(dim):
    steps = 0.02 * normal(40, 150, dim).cumsum(1) + 3 * uniform(40, 1, dim)
    x, points = steps.flatten(0, 1), steps[:, ::30].flatten(0, 1) + 0.01
    model, exact = make_case(x, 1.5, 0.2, 0.01)
    post = lc.condition(model)
    assert_meets(post, exact, points, 1e-3)
    assert_joint_meets(post, exact, points[:12], 1e-3, gradient_tol=0.1)
    assert post.report.route == "tiles" and post.report.rank < len(x) / 8
    assert "all" not in rungs_passed(post)
    with pytest.warns(lc.PerformanceWarning, match="outside the region"):
        assert_meets(post, exact, x[:3] + 5, 1e-3)


@pytest.mark.parametrize(("dim", "nu", "lengthscale"), [(3, math.inf, 0.1), (6, 2.5, 0.7)])
@pytest.mark.slow
def test_a_dense_factor_is_taken_where_near_points_do_not_screen(dim, nu, lengthscale):
    model, exact = make_case(uniform(4000, dim), nu, lengthscale, 1e-3)
    post = lc.condition(model)
    assert_meets(post, exact, in_box(0, 1, 50, dim), 1e-3)
    assert post.report.route == "direct" and "dense factor is quicker" in post.report.reasons[-2]


@pytest.mark.force("tiles")
def test_an_unrecognised_kernel_is_evaluated_only_at_data_and_queries():
    class Watched(gpytorch.kernels.MaternKernel):
        def forward(self, x1, x2, **options):
            assert bool(((x1 >= 0) & (x1 <= 1)).all() and ((x2 >= 0) & (x2 <= 1)).all())
            return super().forward(x1, x2, **options)

    x, kernel = uniform(1500, 2), Watched(nu=1.5).double()
    kernel.lengthscale = torch.tensor(0.05, dtype=torch.float64)
    y = targets(x, 0.01)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01, mean="zero"))
    exact = oracle.DensePosterior(oracle.matern(1.5, 0.05), x, y, 0.01)
    assert_meets(post, exact, in_box(0, 1, 60, 2), 1e-3)
    assert_joint_meets(post, exact, in_box(0.2, 0.5, 8, 2), 1e-3, gradient_tol=0.1)
    assert post.report.route == "tiles" and rungs_passed(post) == {"uncompiled"}


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.slow
def test_narrow_patches_of_another_amplitude(grid, monkeypatch):
    monkeypatch.setattr(field, "_QUERIES_PER_SOURCE", 1e3 if grid else 0)
    centres = uniform(12, 2, seed=7)

    def amplitude(z):
        return 1 + 0.5 * (oracle.distances(z, centres).amin(-1) < 0.004).to(z)

    def lengthscale(z):
        return 0.1 + 0.0 * z[..., 0]

    x = uniform(3600, 2)
    y, kernel = targets(x, 0.01), lc.kernels.NonstationaryMaternKernel(1.5, lengthscale, amplitude)
    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=0.01, mean="zero"))
    exact = oracle.DensePosterior(oracle.nonstationary(1.5, lengthscale, amplitude), x, y, 0.01)
    assert_meets(post, exact, (centres + 0.003 * normal(10, 12, 2)).flatten(0, 1), 1e-3)
    assert post.report.route == "tiles"


@pytest.mark.force("tiles")
@pytest.mark.slow
def test_beside_the_faces_of_tiles_in_three_dimensions():
    x = uniform(3600, 3)
    model, exact = make_case(x, math.inf, 0.04, 1e-3)
    post = lc.condition(model)
    assert_meets(post, exact, torch.cat([hard_points(x, post), uniform(3000, 3, seed=8)]), 1e-3)
    assert post.report.route == "tiles" and post.report.constant_time


def crowded(layout):
    x, noise = uniform(*{"line": (5500, 1), "cube": (7000, 3)}.get(layout, (5500, 2))), 0.3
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
@pytest.mark.force("tiles")
@pytest.mark.slow
def test_dense_noisy_data_are_pooled(layout, nu, lengthscale):
    x, noise = crowded(layout)
    model, exact = make_case(x, nu, lengthscale, noise)
    post = lc.condition(model)
    points = torch.cat([in_box(0.2, 0.7, 300, x.shape[1]), x[:30]])
    assert_meets(post, exact, points, 1e-3)
    assert_joint_meets(post, exact, points[::20], 1e-3, gradient_tol=0.1)
    assert post.report.route == "tiles" and post.report.constant_time
    assert "pooled" in rungs_passed(post)


@pytest.mark.slow
@pytest.mark.force(dense=False)
def test_pooled_tiles_of_a_map_share_their_cells(monkeypatch):
    monkeypatch.setattr(compiled, "_FEW_TILES", 10)
    model, exact = make_case(uniform(6000, 2), 1.5, 0.3, 0.1)
    post, points = lc.condition(model), uniform(1500, 2, seed=2)
    assert_meets(post, exact, points, 1e-3)
    assert post._posterior.base.ladder.tally["pooled"].answered > 1480 and post.report.tiles > 10
    assert post.report.constant_time
    assert torch.allclose(
        post.predict(points[:5])[1], post.predict(points)[1][:5], rtol=1e-7, atol=0
    )


@pytest.mark.force("tiles")
@pytest.mark.slow
def test_a_query_takes_other_sites_if_pooling_misses(monkeypatch):
    monkeypatch.setitem(bandwidth._WIDEST, 1, 50.0)
    model, exact = make_case(uniform(4500, 1), 1.5, 0.1, 0.3)
    assert_meets(post := lc.condition(model), exact, in_box(0.3, 0.4, 50, 1), 1e-3)
    assert "selected" in rungs_passed(post)


@pytest.fixture(scope="module")
def small_case():
    return make_case(uniform(4000, 2), 1.5, 0.05, 0.01)


@pytest.mark.slow
def test_tiles_are_built_on_demand_and_fit_the_budget(small_case):
    model, exact = small_case
    post = lc.condition(model, memory=4e7)
    assert post.report.tiles == 1
    points = uniform(400, 2, seed=2)
    for part in points.split(40):
        assert_meets(post, exact, part, 1e-3)
    cache, built = post._posterior.base.ladder.ground.cache, post.report.tiles
    assert cache.used <= 1e7 and len(list(cache)) < built
    assert_meets(post, exact, points[-1:], 1e-3)
    assert post.report.tiles == built
    assert_meets(post, exact, points, 1e-3)


def test_the_mean_alone_builds_no_tile(small_case):
    post, points = lc.condition(small_case[0]), uniform(400, 2, seed=2)
    mean = post.mean(points)
    assert post.report.tiles == 1
    assert torch.allclose(mean, post.predict(points)[0], rtol=0, atol=1e-11)


def test_second_derivatives(small_case):
    (model, exact), point = small_case, uniform(1, 2, seed=2)
    post = lc.condition(model, tol=1e-6)
    for index in (0, 1):
        ours, theirs = (
            torch.autograd.functional.hessian(lambda x, p=p, i=index: p.predict(x)[i].sum(), point)
            for p in (post, exact)
        )
        assert (ours - theirs).norm() < 1e-2 * theirs.norm()


def test_a_map_with_pending_updates(small_case):
    (model, exact), new = small_case, uniform(3, 2, seed=5)
    post = lc.condition(model, tol=1e-5).update(new, torch.zeros(3))
    exact = exact.with_more(new, new.new_zeros(3), 0.01)
    assert_meets(post, exact, torch.cat([uniform(300, 2, seed=2), new + 0.004]), 1e-5)


@pytest.mark.slow
def test_torch_still_solves_batches_after_a_map():
    script = """
import gpytorch_lc as lc, torch
from tests.helpers.problems import make_kernel, normal, uniform
x = uniform(12_000, 2)
post = lc.condition(lc.GPRegression(x, x[:, 0], kernel=make_kernel(1.5, 0.01), noise=0.01))
post.predict(uniform(5000, 2, seed=1))
assert post.report.route == "tiles"
matrix, rhs = normal(4, 300, 300), normal(4, 300, 1)
assert torch.allclose(matrix @ torch.linalg.solve(matrix, rhs), rhs, atol=1e-7)
"""
    options = {"cwd": Path(__file__).parents[3], "env": os.environ | {"OMP_NUM_THREADS": "2"}}
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, timeout=600, **options
    )
    assert result.returncode == 0 and b"MKL" not in result.stdout, result.stderr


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


@pytest.mark.parametrize(("dim", "nu", "lengthscale"), [(2, 2.5, 0.1), (4, 1.5, 0.2)])
@pytest.mark.slow
def test_few_points_on_tracks_take_a_dense_factor(dim, nu, lengthscale):
    ends = uniform(2, 20, dim, seed=1)[:, torch.arange(4000) % 20]
    model, exact = make_case(torch.lerp(*ends, uniform(4000, 1)), nu, lengthscale, 1e-4)
    post = lc.condition(model)
    assert_meets(post, exact, in_box(0.1, 0.9, 50, dim), 1e-3)
    assert post.report.route == "direct" and "wide gaps" in post.report.reasons[-2]


@pytest.mark.force("tiles", dense=False)
@pytest.mark.slow
def test_a_freed_solver_is_built_again():
    model, exact = make_case(uniform(3300, 2), 1.5, 0.05, 0.01)
    post, points = lc.condition(model), in_box(0.3, 0.6, 20, 2)
    solves = post._posterior.base.solves
    freed = weakref.ref(solves.solver)
    solves.lazy.release()
    assert freed() is None
    assert_meets(post, exact, points, 1e-3)
    mean, variance = exact.predict(points)
    draws = post.sample_paths(64, seed=0)(points)
    assert ((draws.mean(0) - mean).abs() < 0.6 * variance.sqrt()).all()


@pytest.mark.force("tiles")
@pytest.mark.slow
def test_a_field_that_fails_every_check_is_summed_directly(monkeypatch):
    monkeypatch.setattr(fields, "_FIELD_SHARE", -1.0)
    model, exact = make_case(uniform(3300, 2), 1.5, 0.3, 1e-4)
    post = lc.condition(model, tol=1e-6)
    assert post._posterior.base.field.terms[0].split is None
    assert_meets(post, exact, in_box(0.3, 0.6, 50, 2), 1e-6)


@pytest.mark.slow
@pytest.mark.force("tiles", dense=False)
def test_daily_readings_keep_near_tiles_though_times_between_days_would_fail_them():
    places, days = uniform(120, 2, seed=0), torch.arange(60.0).double()
    x = torch.column_stack([places.repeat(60, 1), days.repeat_interleave(120)])
    points = torch.column_stack([0.2 + 0.6 * uniform(30, 2, seed=2), days[15:45]])
    model, exact = make_case(x, 1.5, [0.54, 0.5, 2.0], 0.02)
    assert_meets(post := lc.condition(model), exact, points, 1e-3)
    assert rungs_passed(post) == {"near"}
