"""Faults that users report against other Gaussian process libraries, on each route and back end."""

import math
import subprocess
import sys

import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared.costs import FEWEST_FOR_TILES
from gpytorch_lc.numerics.smooth import nufft, statistics
from tests.helpers import oracle
from tests.helpers.problems import (
    ROUTES,
    assert_joint_meets,
    assert_meets,
    condition_on_route,
    in_box,
    layout,
    make_case,
    make_kernel,
    normal,
    route_case,
    uniform,
)


def six_decades(count):
    return 10 ** (-6 * uniform(count, seed=4))


@pytest.mark.parametrize("noise", [six_decades, 1e-8], ids=["six decades", "1e-8"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_variances_are_neither_negative_nor_inflated(route, noise):
    model, exact, region, points = route_case(route, noise)
    post, x = layout(route).condition(model), model.train_inputs[0]
    points = torch.cat([points, x[region.contains(x)][:100]])
    assert post.predict(points)[1].min() > 0
    assert_meets(post, exact, points, 1e-3)


@pytest.mark.parametrize("count", [800, 801, FEWEST_FOR_TILES, FEWEST_FOR_TILES + 1, 4001])
@pytest.mark.slow
def test_accuracy_holds_on_both_sides_of_size_thresholds(count):
    model, exact = make_case(uniform(count, 2), 1.5, 0.05, 0.01)
    assert_meets(lc.condition(model, tol=1e-5), exact, in_box(0.4, 0.6, 100, 2), 1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_an_answer_ignores_the_rest_of_the_call_and_agrees_with_the_diagonal(route):
    post, _, points = condition_on_route(route)
    mean, variance = post.predict(points.repeat(40, 1))
    for row in (0, 17):
        alone = post(points[row : row + 1])
        # A skeleton's weights are large, so the order of its sum shows in the seventh digit.
        assert abs(alone.mean - mean[row]) < 2e-6 * alone.stddev
        assert torch.isclose(alone.variance, variance[row], rtol=1e-7, atol=0)
    whole, pair = post(points).covariance_matrix, post(points[[3, 40]]).covariance_matrix
    assert torch.allclose(whole.diagonal(), variance[:60], rtol=1e-7, atol=0)
    assert abs(pair[0, 1] - whole[3, 40]) < 1e-7 * pair.diagonal().prod().sqrt()


@pytest.mark.filterwarnings("ignore::gpytorch_lc.PerformanceWarning")
@pytest.mark.slow
def test_predictions_do_not_wrap_around():
    model, exact = make_case(uniform(5000, 1), math.inf, 0.05, 0.01)
    post, points = lc.condition(model), torch.linspace(-20, 20, 801).double()[:, None]
    assert_meets(post, exact, torch.cat([points, points * 1e4]), 1e-3)
    assert_joint_meets(post, exact, points[380:450], 1e-3)


@pytest.mark.parametrize(
    ("backend", "nu"), [("torch", 1.5), ("fft", 1.5), ("nufft", math.inf), ("split", 0.5)]
)
def test_products_do_not_wrap_around_and_solve_with_extreme_noise(backend, nu):
    x = torch.cartesian_prod(*[torch.arange(30).double() / 30] * 2)
    kernel, dense, rhs = make_kernel(nu, 0.06), oracle.matern(nu, 0.06), normal(900, 2)
    far = torch.cat([x + shift for shift in (0.0, 1.0, 2.0, 4.0)])
    with torch.no_grad():
        product = lc.kernel_operator(kernel, far, x, backend=backend) @ rhs
        assert (product - dense(far, x) @ rhs).abs().max() < 1e-7
        for noise in (six_decades(900), torch.full((900,), 1e-8).double()):
            matrix = dense(x, x) + noise.diag()
            operator = lc.kernel_operator(kernel, x, noise=noise, tol=1e-7, backend=backend)
            target = matrix @ rhs
            assert (matrix @ operator.solve(target) - target).norm() < 2e-7 * target.norm()


@pytest.mark.parametrize("route", ROUTES)
def test_sites_repeated_hundreds_of_times(route):
    model, exact, region, points = route_case(route)
    x, y = model.train_inputs[0], model.train_targets
    site = x[(x - points.mean(0)).norm(dim=1).argmin()][None]
    values = exact.predict(site)[0] + 0.1 * normal(500)
    crowded = lc.GPRegression(
        torch.cat([x, site.repeat(500, 1)]),
        torch.cat([y, values]),
        kernel=model.covar_module,
        noise=0.01,
        mean="zero",
    )
    exact = exact.with_more(site, values.mean()[None], 0.01 / 500)
    points = torch.cat([points, site[region.contains(site)]])
    with layout(route).forcing():
        assert_meets(lc.condition(crowded, region), exact, points, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_joint_samples_at_repeated_queries(route, both_settings):
    post, _, points = condition_on_route(route)
    distribution = post(points[:10].repeat(90, 1))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        samples = distribution.sample(torch.Size([2000])) / distribution.stddev
    assert (samples[:, :10] - samples[:, -10:]).abs().max() < 1e-3
    assert (samples.std(0) - 1).abs().max() < 0.1


@pytest.mark.parametrize("route", ["smooth", "skeleton", "tiles", "direct"])
def test_gradients_on_data_points(route):
    post, exact, _ = condition_on_route(route)
    x = exact.x[post.region.contains(exact.x)][:4].clone().requires_grad_()
    (mean, covariance), found = exact.joint(x), post.predict(x)
    for ours, theirs in zip(found, (mean, covariance.diagonal()), strict=True):
        ours, theirs = (
            torch.autograd.grad(v.sum(), x, retain_graph=True)[0] for v in (ours, theirs)
        )
        assert (ours - theirs).norm() <= 0.05 * theirs.norm()


@pytest.mark.parametrize("nu", [0.5, 0.75])
def test_gradients_on_data_points_stay_finite_where_the_kernel_has_a_cusp(nu):
    x = uniform(100, 2)
    query = x[:5].clone().requires_grad_()
    distribution = lc.condition(make_case(x, nu, 0.3, 0.01)[0])(query)
    (distribution.mean.sum() + distribution.covariance_matrix.sum()).backward()
    assert query.grad.isfinite().all() and (query.grad != 0).all()


def test_without_finufft_the_smooth_route_warns_once_and_uses_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    monkeypatch.setattr(statistics, "_nufft_is_faster", lambda *_: True)
    nufft._load.cache_clear()
    model, exact, region, points = route_case("smooth")
    with pytest.warns(lc.PerformanceWarning, match="finufft") as caught:
        posts = [lc.condition(model, region) for _ in range(2)]
    nufft._load.cache_clear()
    assert len(caught) == 1 and posts[1].report.route == "smooth"
    assert_meets(posts[1], exact, points, 1e-3)


UNDER_A_CAP = """
import resource, torch, gpytorch_lc as lc
torch.set_num_threads(1)
x = torch.rand(60_000, 2, dtype=torch.float64)
post = lc.condition(lc.GPRegression(x[:500], x[:500, 0]))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.RLIM_INFINITY))
distribution = post(x)
assert distribution.variance.min() > 0
operator = lc.kernel_operator(lc.GPRegression(x, x[:, 0]).covar_module, x)
for request in (distribution.sample, lambda: distribution.covariance_matrix, operator.to_dense):
    try:
        request()
    except MemoryError as error:
        print("refused:", error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit and /proc")
@pytest.mark.slow
def test_requests_past_a_memory_cap_are_refused_with_the_estimate():
    result = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    refusals = [line for line in result.stdout.splitlines() if line.startswith("refused:")]
    assert len(refusals) == 3, result.stderr
    assert all("GiB, over the memory budget of 0." in line for line in refusals)
