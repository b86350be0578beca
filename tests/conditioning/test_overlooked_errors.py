"""Errors that a few probes would overlook: narrow features, rounding, and saved updates."""

import math
import pickle

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import Warp
from gpytorch import kernels

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.composed import matern
from tests.helpers.forcing import forcing
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    condition_on_route,
    in_box,
    make_case,
    make_kernel,
    normal,
    targets,
    uniform,
    with_hole,
)

RBF = math.inf


def reloaded(post, folder, **code):
    post.save(folder / "post.pt")
    return lc.load(folder / "post.pt", **code)


@pytest.mark.parametrize("route", ["skeleton", "region", "smooth"])
def test_precise_updates_survive_saving(route, tmp_path):
    post, exact, points = condition_on_route(route)
    new = points.amin(0).lerp(points.amax(0), uniform(60, points.shape[1], seed=7))
    y = targets(new, 1e-6)
    loaded = reloaded(post.update(new, y, noise=1e-6), tmp_path)
    assert_meets(loaded, exact.with_more(new, y, 1e-6), torch.cat([points, new]), 1e-3)


def test_an_update_outside_the_region_survives_saving(tmp_path):
    post, exact, points = condition_on_route("region")
    new, y = points[:1] + 0.3, points.new_tensor([0.5])
    loaded = reloaded(post.update(new, y), tmp_path)
    assert_meets(loaded, exact.with_more(new, y, 0.01), points, 1e-3)


@pytest.mark.filterwarnings("ignore::gpytorch_lc.PerformanceWarning")
@pytest.mark.force("smooth")
def test_a_precise_update_holds_outside_the_region():
    model, exact = make_case(uniform(200, 1), RBF, 0.1, 0.1)
    new, points = 1.2 + 0.1 * uniform(20, 1, seed=2), in_box(1.1, 1.6, 100, 1)
    y = targets(new, 1e-8).requires_grad_()  # Updates with gradients wait beside the predictor.
    post = lc.condition(model, tol=1e-2).update(new, y, noise=1e-8)
    with torch.no_grad():
        assert_meets(post, exact.with_more(new, y, 1e-8), points, 1e-2)


def test_a_warp_that_is_steep_between_the_probes(tmp_path):
    x, warp = uniform(100, 1), Warp(1, [0], bounds=torch.tensor([[0.0], [1.0]])).double()
    warp.concentration1.data.fill_(0.2)
    y, unit = targets(x, 0.01), oracle.matern(RBF, 0.05)
    model = SingleTaskGP(
        x,
        y[:, None],
        torch.full_like(x, 0.01),
        covar_module=make_kernel(RBF, 0.05),
        input_transform=warp,
        outcome_transform=None,
    )
    post, warp = lc.condition(model), warp.eval().requires_grad_(False)
    exact = oracle.DensePosterior(lambda a, b: unit(warp(a), warp(b)), x, y, 0.01)
    points = torch.logspace(-7, 0, 300, dtype=torch.float64)[:, None]
    assert post.report.route == "smooth"
    assert_meets(post, exact, points, 1e-3)
    assert_meets(reloaded(post, tmp_path, kernel=model), exact, points, 1e-3)
    assert_joint_meets(post, exact, points[40:-20:20], 1e-3)


def dipped(x, nu, lengthscale, width, height=0.0, noise=0.01):
    """A model whose lengthscale halves, or whose amplitude rises, near one point."""

    def bump(x):
        return torch.exp(-((x - 0.47) / width).square().sum(-1) / 2)

    fields = (
        lambda x: lengthscale * (1 - (not height) * bump(x) / 2),
        lambda x: 1 + height * bump(x),
    )
    kernel, y = lc.kernels.NonstationaryMaternKernel(nu, *fields), targets(x, noise)
    model = lc.GPRegression(x, y, kernel=kernel, noise=noise, mean="zero")
    points = 0.47 + 4 * width * in_box(-1, 1, 200, x.shape[1]) * uniform(200, 1, seed=6)
    return model, oracle.DensePosterior(oracle.nonstationary(nu, *fields), x, y, noise), points


@pytest.mark.parametrize(("count", "width"), [(3600, 0.01), (800, 0.002)])
def test_a_narrow_dip_in_the_lengthscale(count, width):
    model, exact, points = dipped(uniform(count, 2), RBF, 0.4, width)
    post = lc.condition(model)
    assert post.report.route == "smooth"
    assert_meets(post, exact, torch.cat([points, in_box(0, 1, 100, 2)]), 1e-3)


@pytest.mark.force("smooth")
def test_a_query_that_fails_its_check_changes_no_other():
    model, exact, points = dipped(uniform(800, 2), RBF, 0.4, 0.002)
    post, others = lc.condition(model), uniform(20, 2, seed=3)
    alone = post.predict(others)
    with pytest.warns(lc.PerformanceWarning, match="too abruptly"):
        together = post.predict(torch.cat([others, points]))
    for a, b in zip(alone, together, strict=True):
        assert torch.allclose(a, b[:20], rtol=1e-8, atol=1e-10)
    assert_joint_meets(post, exact, torch.cat([others, points[:10]]), 1e-3)
    y = exact.predict(points[:5])[0] + 0.1
    assert_meets(post.update(points[:5], y), exact.with_more(points[:5], y, 0.01), points, 1e-3)
    with pytest.raises(lc.ToleranceError, match="too abruptly"):
        post.sample_paths(seed=0)(points)


@pytest.mark.parametrize("height", [0.0, 0.5])
@pytest.mark.parametrize(("dim", "nu", "width"), [(2, 1.5, 3e-4), (4, RBF, 1e-3)])
def test_a_narrow_feature_on_the_region_route(dim, nu, width, height):
    model, exact, points = dipped(with_hole(500, dim), nu, 0.8, width, height)
    post = lc.condition(model, lc.Box([0.4] * dim, [0.6] * dim))
    assert post.report.route == "region"
    ordinary = in_box(0.5, 0.6, 200, dim)
    assert_meets(post, exact, torch.cat([points, ordinary]), 1e-3)
    assert post._posterior.checks.levels(ordinary, None) is None


def trend_reference(kernel, features, x, y, noise, points):
    """Regression on `features` with correlated errors, which subtracts nothing large."""
    rest = oracle.DensePosterior(kernel, x, y, noise)
    design, cross = rest.whiten(features(x)), rest.whiten(kernel(x, points))
    q, r = torch.linalg.qr(torch.cat([design, torch.eye(design.shape[1]).to(x)]))
    unseen = torch.linalg.solve_triangular(r.T, features(points).T - design.T @ cross, upper=False)
    mean, variance = rest.predict(points)
    return mean + rest.whitened @ q[: len(x)] @ unseen, variance + unseen.square().sum(0)


@pytest.mark.parametrize(
    ("count", "power", "tol"), [(4000, 1, 1e-3), (500, 1, 1e-7), (500, 2, 1e-5)]
)
@pytest.mark.slow
def test_a_trend_kernel_on_calendar_years(count, power, tol):
    x, points = 2000 + 20 * uniform(count, 1), in_box(1999, 2021, 300, 1)
    y = 0.1 * (x[:, 0] - 2000) + torch.sin(x[:, 0]) + 0.01 * normal(count)
    if power == 1:
        trend, features = kernels.LinearKernel().double().initialize(variance=1.0), lambda x: x
    else:
        trend = kernels.PolynomialKernel(2).double().initialize(offset=1.0)
        features = lambda x: torch.cat([x**2, 2**0.5 * x, x**0], dim=1)  # noqa: E731
    model = lc.GPRegression(x, y, kernel=trend + make_kernel(1.5, 1.0), noise=1e-4, mean="zero")
    post = lc.condition(model, tol=tol)
    mean, variance = trend_reference(oracle.matern(1.5, 1.0), features, x, y, 1e-4, points)
    found, joint = post.predict(points), post(points[:20]).covariance_matrix
    assert ((found[0] - mean).abs() <= tol * variance.sqrt()).all()
    assert ((found[1] - variance).abs() <= 2 * tol * variance).all()
    assert ((joint.diagonal() - variance[:20]).abs() <= 2 * tol * variance[:20]).all()


def test_long_sums_of_equal_weights_keep_their_digits():
    sites, repeats = uniform(100, 1) * torch.tensor([0.9, 0.6]).double(), 1000
    x = sites.repeat(repeats, 1)
    y = targets(x, 3e-4)
    model = lc.GPRegression(x, y, kernel=make_kernel(RBF, 0.8), noise=3e-4, mean="zero")
    post, averages = lc.condition(model, tol=2e-5), y.reshape(repeats, -1).mean(0)
    exact = oracle.DensePosterior(oracle.matern(RBF, 0.8), sites, averages, 3e-4 / repeats)
    assert post.report.route == "smooth"
    assert_meets(post, exact, in_box(0, 0.6, 300, 2), 2e-5)


def test_a_precise_update_inside_a_narrow_feature():
    model, exact, points = dipped(with_hole(200, 2), 2.5, 0.8, 3e-4, -0.5)
    post, new = lc.condition(model, lc.Box([0.4] * 2, [0.6] * 2)), points[:40]
    y = targets(new, 1e-6)
    assert post.report.route == "region"
    assert_meets(post.update(new, y, noise=1e-6), exact.with_more(new, y, 1e-6), points, 1e-3)


def test_a_product_of_low_rank_kernels_gets_no_jitter():
    x, points = uniform(100, 2), uniform(20, 2, seed=2)
    first, second = (kernels.LinearKernel(active_dims=[i]).double() for i in range(2))
    variance, unit = first.variance.item() * second.variance.item(), oracle.matern(1.5, 0.5)
    kernel, y = first * second + make_kernel(1.5, 0.5), targets(x, 1e-4)
    model = lc.GPRegression(x, y, kernel=kernel, noise=1e-4, mean="zero")
    exact = oracle.DensePosterior(
        lambda a, b: variance * a.prod(1).outer(b.prod(1)) + unit(a, b), x, y, 1e-4
    )
    post = pickle.loads(pickle.dumps(lc.condition(model, tol=1e-7)))
    assert_meets(post, exact, torch.cat([points, x]), 1e-7)
    assert_joint_meets(post, exact, points, 1e-7)


class OwnExponential(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return torch.exp(-torch.cdist(x1, x2) / 100)


@pytest.mark.parametrize("own", [False, True])
def test_close_pairs_inside_an_unrecognised_kernel(own, tmp_path):
    x = 3650 * uniform(600 if own else 2000, 1)
    y = torch.sin(2 * math.pi * x[:, 0] / 365) + 0.01 * normal(len(x))
    periodic = kernels.PeriodicKernel().double()
    periodic.period_length = x.new_tensor(365.0)
    periodic.lengthscale = x.new_tensor(1.0)
    kernel = (OwnExponential() if own else make_kernel(0.5, 100.0)) * periodic

    def reference(a, b):
        gaps = oracle.distances(a, b)
        return torch.exp(-gaps / 100 - 2 * torch.sin(math.pi * gaps / 365) ** 2)

    post = lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=1e-4, mean="zero"), tol=1e-7)
    exact = oracle.DensePosterior(reference, x, y, 1e-4)
    points = torch.cat([x[:300], x[:300] + 1e-5, 3650 * uniform(300, 1, seed=2)])
    assert_meets(post, exact, points, 1e-7)
    assert_joint_meets(post, exact, points[600:620], 1e-7)
    if own:
        assert_meets(reloaded(post, tmp_path, kernel=kernel), exact, points, 1e-7)


@pytest.mark.parametrize("route", ["stations", "tiles"])
@pytest.mark.slow
def test_one_clash_in_a_long_record_is_refused(route):
    x = torch.column_stack([uniform(5, 2).repeat(700, 1), torch.arange(3500) // 5])
    y = (x[:, 2] / 3 + x[:, 0]).sin()
    x, y = torch.cat([x, x[1000:1001]]), torch.cat([y, y[1000:1001] - 9999])
    x[-1, 2] += 1e-6
    kernel = (matern(1.5, 0.4, (0, 1)) * matern(1.5, 1.0, (2,))).kernel
    with forcing(route, "tiles"), pytest.raises(lc.ToleranceError, match="raise the noise"):
        lc.condition(lc.GPRegression(x, y, kernel=kernel, noise=1e-8, mean="zero"))


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.filterwarnings("ignore::gpytorch_lc.PerformanceWarning")
def test_a_far_query_costs_the_others_no_digits(count):
    post, exact, _ = condition_on_route("direct")
    points = uniform(count, 8, seed=3)
    found = post(torch.cat([points[:1] + 1e12, points])).covariance_matrix[1:, 1:]
    assert torch.allclose(found, exact.joint(points)[1], atol=1e-11)


def test_a_stray_point_is_refused_if_it_would_round_the_others():
    x = uniform(200, 2)
    x[5, 1] = -99999
    model, exact = make_case(x, 1.5, 0.2, 0.01)
    assert_meets(lc.condition(model), exact, uniform(20, 2, seed=3), 1e-3)
    x[5, 1] = 1e12
    with pytest.raises(lc.ToleranceError, match=r"column 1 of x.*drop its row"):
        lc.condition(make_case(x, 1.5, 0.2, 0.01)[0])
