"""What `condition` promises about models, arguments and queries, whatever the route."""

import copy
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal

import gpytorch_lc as lc
from gpytorch_lc.conditioning.result.posterior import Posterior
from gpytorch_lc.numerics.priors.covariance import General, Stationary
from tests.helpers import oracle
from tests.helpers.problems import (
    EVERYWHERE,
    ROUTES,
    assert_joint_meets,
    assert_meets,
    condition_on_route,
    in_box,
    make_case,
    make_kernel,
    targets,
    uniform,
)


class OwnModel(gpytorch.models.ExactGP):
    """Unusual names, a decoy under the usual one, and a `forward` that may do more."""

    def __init__(self, x, y, likelihood=None, warp=None, extra=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.trend, self.k = gpytorch.means.LinearMean(2), make_kernel(math.inf, 0.3, 2.0)
        self.covar_module = make_kernel(0.5, 9.0)
        self.warp, self.extra = warp or (lambda x: x), extra or (lambda mean, cov: (mean, cov))
        self.double()
        self.trend.initialize(weights=torch.tensor([[1.0], [-2.0]]), bias=torch.tensor([0.5]))
        if likelihood is None:
            self.likelihood.noise = 0.125

    def forward(self, x):
        return MultivariateNormal(*self.extra(self.trend(x), self.k(self.warp(x))))


X = uniform(400, 2)
Y, BASE = targets(X, 0.1), oracle.matern(math.inf, 0.3, 2.0)


def trend(x):
    return 0.5 + x[..., 0] - 2 * x[..., 1]


@pytest.mark.parametrize(
    ("options", "kernel", "mean", "structure"),
    [
        ({}, BASE, trend, Stationary),
        ({"warp": torch.sin}, lambda a, b: BASE(a.sin(), b.sin()), trend, Stationary),
        (
            {"extra": lambda m, c: (m.add_(1), c * 3)},
            lambda a, b: 3 * BASE(a, b),
            lambda x: trend(x) + 1,
            General,
        ),
    ],
    ids=["plain", "warped", "scaled"],
)
def test_a_users_own_model_is_read_from_its_forward(options, kernel, mean, structure):
    model = OwnModel(X, Y, **options)
    post, exact = (
        lc.condition(model, tol=1e-5),
        oracle.DensePosterior(kernel, X, Y, model.likelihood.noise.item(), mean),
    )
    assert isinstance(post._posterior.base.covariance, structure)
    assert_meets(post, exact, in_box(0, 1, 200, 2), 1e-5)
    assert_joint_meets(post, exact, uniform(10, 2, seed=3), 1e-5)


def test_fixed_noise_with_a_learned_part():
    noise = 0.01 + uniform(400, seed=3)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
        noise, learn_additional_noise=True
    )
    model = OwnModel(X, Y, likelihood)
    exact = oracle.DensePosterior(BASE, X, Y, noise + likelihood.second_noise.item(), trend)
    assert_meets(lc.condition(model, tol=1e-6), exact, in_box(0, 1, 200, 2), 1e-6)


def test_a_kernel_with_long_range_structure_takes_the_general_path():
    x = 10 * uniform(300, 1)
    kernel = gpytorch.kernels.PeriodicKernel() * gpytorch.kernels.PiecewisePolynomialKernel(q=0)
    model = lc.GPRegression(x, x[:, 0].sin(), kernel=kernel, noise=0.1, mean="zero")
    exact = oracle.DensePosterior(
        lambda a, b: kernel(a, b).to_dense().detach(), x, x[:, 0].sin(), 0.1
    )
    post = lc.condition(model)
    assert post.report.route == "direct" and not post.report.constant_time
    assert_meets(post, exact, 10 * uniform(50, 1, seed=2), 1e-3)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("warp", [None, torch.sin])
def test_the_model_is_not_changed_and_later_changes_do_not_reach_the_result(training, warp):
    model = OwnModel(X.clone(), Y.clone(), warp=warp).float().train(training)
    model.set_train_data(X.float(), Y.float(), strict=False)
    before = copy.deepcopy(model.state_dict())
    post = lc.condition(model)
    expected = post.predict(X[:9])
    assert model.training == training and model.prediction_strategy is None
    for name, value in model.state_dict().items():
        assert value.dtype == before[name].dtype and torch.equal(value, before[name])
    assert all(p.requires_grad and p.grad is None for p in model.parameters())
    for tensor in (*model.parameters(), *model.train_inputs, model.train_targets):
        tensor.data.add_(1)
    assert all(map(torch.equal, post.predict(X[:9]), expected))


@pytest.mark.parametrize("route", EVERYWHERE)
@pytest.mark.filterwarnings("error")
def test_filters_serve_any_point_without_a_warning(route):
    post, exact, points = condition_on_route(route)
    beyond = torch.tensor([0.05, 0.3, 0.6, 2.0, 30.0, 1e5]).double()
    mixed = torch.cat([points[:4], post.region.upper + beyond[:, None]])
    assert_meets(post, exact, mixed, 1e-3)
    assert_joint_meets(post, exact, mixed, 1e-3)


@pytest.mark.parametrize("route", [route for route in ROUTES if route not in EVERYWHERE])
def test_outside_the_region_the_answer_is_right_with_one_warning(route):
    post, exact, points = condition_on_route(route)
    inside, beyond = points[:4], torch.tensor([0.05, 0.3, 0.6, 2.0, 30.0, 1e5]).double()
    mixed = torch.cat([inside, post.region.upper + beyond[:, None]])
    with pytest.warns(lc.PerformanceWarning) as caught:
        mean, variance = post.predict(mixed)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert max(exact.errors(mixed, mean, variance)) <= 1e-3
    assert torch.allclose(mean[:4], post.predict(inside)[0], rtol=1e-12)
    with pytest.warns(lc.PerformanceWarning):
        assert_joint_meets(post, exact, mixed, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_shapes_dtypes_and_modes(route):
    post, _, points = condition_on_route(route)
    with torch.inference_mode():
        mean, variance = post.predict(points)
    batched = post(points.reshape(3, 4, 5, -1).requires_grad_())
    assert torch.allclose(batched.mean.flatten(), mean) and torch.allclose(
        batched.variance.flatten(), variance
    )
    batched.rsample().sum().backward()
    single = post(points.float())
    assert (
        single.mean.dtype
        == single.covariance_matrix.dtype
        == single.sample().dtype
        == torch.float32
    )
    assert torch.allclose(single.variance, variance.float(), rtol=1e-4)
    assert [tuple(part.shape) for part in post.predict(points[:0])] == [(0,), (0,)]


@pytest.mark.parametrize("route", ROUTES)
def test_queries_from_several_threads(route):
    post, exact, points = condition_on_route(route)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(post.predict, [points.repeat(20, 1)] * 4 + [points] * 4))
    for mean, variance in results:
        assert max(exact.errors(points, mean[:60], variance[:60])) <= 1e-3


def test_variances_of_many_points_never_build_the_covariance(monkeypatch):
    post, exact, _ = condition_on_route("smooth")
    monkeypatch.setattr(Posterior, "joint", None)
    points = in_box(0.1, 0.9, 200_000, 2)
    distribution, sizes = post(points), []
    assert (
        max(exact.errors(points[-50:], distribution.mean[-50:], distribution.variance[-50:])) < 1e-3
    )
    evaluate = Posterior.evaluate_at_levels
    monkeypatch.setattr(
        Posterior,
        "evaluate_at_levels",
        lambda s, q, x, *a: sizes.append(len(x)) or evaluate(s, q, x, *a),
    )
    assert torch.allclose(post.predict(points)[0], distribution.mean) and max(sizes) <= 2**16


def test_the_report_prints_as_a_table():
    lines = str(condition_on_route("smooth")[0].report).splitlines()
    assert lines[0].split() == ["route", "smooth"] and "constant time  yes" in lines


def set_target(value):
    model = OwnModel(X, Y.clone())
    model.train_targets[3] = value
    return model


def with_likelihood(likelihood):
    model = OwnModel(X, Y)
    model.likelihood = likelihood
    return model


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lc.GPRegression(X * math.inf, Y), ValueError, "x holds 800 NaN or infinite"),
        (lambda: lc.GPRegression(X, Y[1:]), ValueError, "y has shape"),
        (lambda: lc.GPRegression(X, Y, noise=-1), ValueError, "noise is negative"),
        (lambda: lc.condition(set_target(math.nan)), ValueError, "train_targets.*1 NaN"),
        (lambda: lc.condition(set_target(math.inf)), ValueError, "y holds 1 NaN or infinite"),
        (lambda: lc.condition(X), TypeError, "model is a Tensor"),
        (lambda: lc.condition(OwnModel(None, None)), ValueError, "no training data"),
        (
            lambda: lc.condition(with_likelihood(gpytorch.likelihoods.StudentTLikelihood())),
            TypeError,
            "likelihood is a StudentT",
        ),
        (lambda: lc.condition(OwnModel(X, Y), [0, 1]), TypeError, "region is a list"),
        (lambda: lc.condition(OwnModel(X, Y), lc.Box(0, 1)), ValueError, "region has 1 dim"),
        (lambda: lc.condition(OwnModel(X, Y), tol=0), ValueError, "tol is 0"),
        (lambda: lc.condition(OwnModel(X, Y), tol=1e-15), lc.ToleranceError, "larger tol"),
        (lambda: lc.condition(OwnModel(X, Y), memory=100), MemoryError, "needs about"),
        (lambda: lc.condition(OwnModel(X, Y)).predict([[0, math.nan]]), ValueError, "x holds 1"),
        (lambda: lc.condition(OwnModel(X, Y))(X[:, :1]), ValueError, r"x has shape \(400, 1\)"),
        (lambda: lc.Box([0, 1], [1, 0]), ValueError, "region is empty"),
        (lambda: lc.Box([0, 0], [1, math.inf]), ValueError, "upper holds"),
        (lambda: lc.Ball([0, 0], 0), ValueError, "radius is 0"),
        (lambda: lc.PointSet(X[:0]), ValueError, "points is empty"),
    ],
)
def test_bad_input_names_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_tolerance_that_rounding_puts_out_of_reach_raises():
    model = lc.GPRegression(X, Y, kernel=make_kernel(math.inf, 0.3), noise=1e-13)
    with pytest.raises(lc.ToleranceError, match="noise variance"):
        lc.condition(model, tol=1e-10)


def test_no_noise_at_all():
    model, exact = make_case(X, 0.5, 0.3, 0.0)
    post = lc.condition(model)
    assert_meets(post, exact, uniform(50, 2, seed=3), 1e-3)
    mean, variance = post.predict(X)
    assert (
        torch.allclose(mean, model.train_targets) and 0 <= variance.min() <= variance.max() < 1e-13
    )
    assert torch.allclose(post(X[:5]).sample(), model.train_targets[:5], atol=1e-5)


@pytest.mark.parametrize("nu", [1.5, math.inf])
@pytest.mark.parametrize(
    "x", [X[:1], X[:1].repeat(5, 1), X[:50] * torch.tensor([1.0, 0.0])], ids=["one", "same", "flat"]
)
def test_degenerate_data(x, nu):
    model, exact = make_case(x, nu, 0.3, 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", lc.PerformanceWarning)
        assert_meets(lc.condition(model), exact, x + 0.05, 1e-3)
