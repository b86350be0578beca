"""Trends, composed kernels, other likelihoods, series and BoTorch, with the data on the device."""

import copy
from functools import partial
from unittest import mock

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.fitting.variational import fit_variational
from gpytorch_lc.numerics.solvers.solver import build_solver
from gpytorch_lc.variational import systems
from tests.conditioning.routes.test_trend import TRENDS
from tests.fitting.test_variational import stock
from tests.helpers import oracle
from tests.helpers.composed import cosine, linear, matern, periodic, rational, tasks, with_tasks
from tests.helpers.forcing import forcing
from tests.helpers.problems import ROUTES, layout, make_case, make_kernel, targets, uniform
from tests.models.test_laplace import observe


def assert_meets(post, exact, points, device):
    moments = post.predict(points.to(device))
    assert all(part.device.type == device for part in moments)
    errors = exact.errors(points, *(part.cpu() for part in moments))
    assert max(errors) <= 1e-3, errors


def assert_leaves_out(post, exact, device):
    (mean, variance), (exact_mean, exact_variance) = post.loo(), oracle.leave_one_out(exact)
    assert mean.device.type == variance.device.type == device
    assert ((mean.cpu() - exact_mean) / exact_variance.sqrt()).abs().max() <= 1e-3
    assert ((variance.cpu() / exact_variance).sqrt() - 1).abs().max() <= 1e-3


@pytest.mark.parametrize("route", ROUTES)
def test_a_trend_on_every_route(route, device, tmp_path):
    case, (trend, basis) = layout(route), TRENDS["bowl" if route == "direct" else "linear"]
    y, points = 40 - 7 * case.x[:, 0] + targets(case.x, 0.01), case.points[:8]
    model = lc.GPRegression(case.x.to(device), y, kernel=case.kernel, noise=0.01, trend=trend)
    post, exact = case.condition(model), oracle.DenseKriging(case.formula, case.x, y, 0.01, basis)
    assert_meets(post, exact, points, device)
    assert torch.allclose(post.trend.mean.cpu(), exact.coefficients, atol=1e-2)
    assert_leaves_out(post, exact, device)

    moving, own = points.to(device).requires_grad_(), points.clone().requires_grad_()
    joint, (mean, covariance) = post(moving), exact.joint(own)
    (joint.mean.sum() + joint.covariance_matrix.sum()).backward()
    (mean.sum() + covariance.sum()).backward()
    assert (moving.grad.cpu() - own.grad).norm() <= 0.03 * own.grad.norm()
    if route != "tiles":  # Its paths and files take the same steps as the direct route's, slowly.
        draws = post.sample_paths(2, seed=0)(points.to(device))
        assert ((draws.cpu() - mean).abs() <= 6 * covariance.diagonal().sqrt()).all()
        if trend == "linear":
            post.save(tmp_path / "post.pt")
            assert_meets(lc.load(tmp_path / "post.pt", device=device), exact, points, device)


KERNELS = {
    "seasons": lambda: matern(1.5, 0.5) * cosine(0.07) + periodic(0.3) + linear(2.0),
    "space and time": lambda: rational(0.5, 2.0) * matern(0.5, 0.7, (1,)) + linear(2.0),
    "tasks": lambda: matern(1.5, 0.3, (0, 1)) * tasks(2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_composed_kernels(name, device):
    dim = 1 if name == "seasons" else 3
    x, points = (with_tasks(uniform(n, 2, seed=n))[:, :dim] for n in (120, 8))
    model, exact = KERNELS[name]().case(x, 0.01)
    post = lc.condition(copy.deepcopy(model).to(device))
    assert post.report.route == ("state-space" if dim == 1 else "direct")
    assert_meets(post, exact, points, device)
    assert_leaves_out(post, exact, device)
    assert post.sample_paths(2, seed=0)(points.to(device)).isfinite().all()
    more = points[:2] + 0.01, points[:2, 0]
    assert_meets(post.update(*more), exact.with_more(*more, 0.01), points, device)


def test_stations(device):
    x, points = torch.column_stack([uniform(9, 2).repeat(50, 1), uniform(450)]), uniform(8, 3)
    model, exact = (matern(1.5, 0.3, (0, 1)) * matern(1.5, 0.2, (2,))).case(x, 0.01)
    with forcing("stations"):
        post = lc.condition(copy.deepcopy(model).to(device))
    assert post.report.route == "stations"
    more = points[:2] + 0.01, points[:2, 0]
    assert_meets(post.update(*more), exact.with_more(*more, 0.01), points, device)
    assert_leaves_out(post, exact, device)


@pytest.mark.parametrize("kind", ["labels", "counts"])
def test_laplace(kind, device):
    x = uniform(100, 2)
    likelihood, y, options, terms = observe(kind, targets(x, 0))
    model = lc.LaplaceGP(x.to(device), y, likelihood, make_kernel(1.5, 0.3), "zero", **options)
    exact = oracle.laplace(oracle.matern(1.5, 0.3), x, 0.0, terms)[0]
    assert_meets(lc.condition(model), exact, uniform(8, 2, seed=3), device)


def counts(x):
    return lc.LaplaceGP(x, observe("counts", targets(x.cpu(), 0))[1], "poisson")


def regression(x, **options):
    return lc.GPRegression(x, targets(x.cpu(), 0.05), **options)


FITS = {
    "trend": lambda x: regression(x[:60], trend="linear"),
    "series": lambda x: regression(x[:, :1]),
    "tasks": lambda x: regression(
        with_tasks(x[:60].cpu()).to(x.device), kernel=KERNELS["tasks"]().kernel
    ),
    "laplace": lambda x: counts(x[:60]),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_fits_agree_with_the_cpu(name, device):
    x = uniform(600, 2)
    ours, theirs = (lc.fit(FITS[name](x.to(side))) for side in (device, "cpu"))
    assert all(parameter.device.type == device for parameter in ours.parameters())
    points = theirs.train_inputs[0][:8]
    (mean, _), (expected, variance) = (lc.condition(m).predict(points) for m in (ours, theirs))
    assert ((mean - expected) / variance.sqrt()).abs().max() < 0.05


def test_an_iterative_clustered_model_gives_the_cpus_bound(device):
    x, results = uniform(400, 2), []
    for side in (device, "cpu"):
        model = lc.ClusteredGP(x.to(side), targets(x, 0.05), 0.1, kernel=make_kernel(1.5, 0.3))
        model.variational_strategy.dense_limit = 10
        with mock.patch.object(systems, "build_solver", partial(build_solver, backend="tree")):
            results.append(model.eval().variational_strategy.kl_divergence().item())
    assert results[0] == pytest.approx(results[1], rel=1e-4)


@pytest.mark.filterwarnings("ignore:fit has not converged")
def test_a_variational_fit_neither_uses_nor_changes_the_generators(device):
    runtime, x, results = torch.get_device_module(device), uniform(30, 2).to(device), []
    for seed in (1, 2):
        model = stock(uniform(4, 2)).to(device)
        model.likelihood = gpytorch.likelihoods.GaussianLikelihood().to(x)
        model.train_inputs, model.train_targets = (x,), x.sum(1).sin()
        with torch.random.fork_rng([x.device], device_type=device):
            runtime.manual_seed(seed)
            before = runtime.get_rng_state(), torch.get_rng_state()
            fit_variational(model, max_iterations=1)
            assert all(map(torch.equal, before, (runtime.get_rng_state(), torch.get_rng_state())))
        results.append(torch.cat([parameter.flatten() for parameter in model.parameters()]))
    assert torch.allclose(*results, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rank", [None, 150])
def test_a_botorch_step(rank, device):
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.sampling import SobolQMCNormalSampler

    from gpytorch_lc.botorch import CompressedModel

    x, points, results = uniform(150, 6), uniform(4, 2, 6, seed=3), []
    for side in (device, "cpu"):
        source, exact = make_case(x, 2.5, 0.9, 0.01)
        model = CompressedModel(source.to(side), [[0] * 6, [1] * 6], rank=rank)
        assert model.report.route == ("inducing" if rank else "direct")
        posterior = model.posterior(points[:, :1].to(side))
        moments = (part.flatten().cpu() for part in (posterior.mean, posterior.variance))
        assert max(exact.errors(points[:, 0], *moments)) <= 1e-3
        sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
        acquisition = qLogNoisyExpectedImprovement(
            model, x[:5].to(side), sampler, prune_baseline=False
        )
        moving = points.to(side, copy=True).requires_grad_()
        (values := acquisition(moving)).sum().backward()
        assert values.device.type == side
        results.append(torch.cat([values, moving.grad.flatten()]).cpu())
    assert torch.allclose(*results, 1e-4, 1e-6)


def test_a_multitask_botorch_model(device):
    from gpytorch_lc.botorch import CompressedModel
    from tests.models.test_multitask import make_source

    source, points = make_source(count=60), 5 * uniform(4, 2, seed=3)
    model = CompressedModel(make_source(count=60).to(device), [[0, 0], [5, 5]])
    found, exact = model.posterior(points.to(device)), source.posterior(points)
    assert found.mean.device.type == device
    assert ((found.mean.cpu() - exact.mean) / exact.variance.sqrt()).abs().max() <= 1e-3
    assert torch.allclose(found.variance.cpu(), exact.variance, 2e-3)
