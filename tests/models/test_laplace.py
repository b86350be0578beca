"""`LaplaceGP`, against Newton's method on dense matrices."""

import math

import pytest
import torch
from gpytorch.likelihoods import BernoulliLikelihood, PoissonLikelihood, StudentTLikelihood
from gpytorch.means import LinearMean

import gpytorch_lc as lc
from gpytorch_lc.errors import NumericalWarning
from gpytorch_lc.fitting import stages
from gpytorch_lc.fitting.latent import approximation_of
from gpytorch_lc.fitting.live_model import Problem
from tests.helpers import oracle
from tests.helpers.problems import (
    ROUTES,
    assert_joint_meets,
    assert_meets,
    layout,
    make_kernel,
    normal,
    targets,
    uniform,
)


def observe(kind, f):
    """The likelihood, the data, further arguments, and the oracle's terms."""
    if kind == "labels":
        y = (f + normal(len(f), seed=4) > 0).double()

        def terms(f):
            z = (2 * y - 1) * f
            density = torch.special.log_ndtr(z)
            ratio = (-(z**2) / 2 - density).exp() / math.sqrt(2 * math.pi)
            return density, (2 * y - 1) * ratio, ratio * (ratio + z)

        return BernoulliLikelihood(), y, {}, terms
    exposure, generator = 0.2 + 5 * uniform(len(f), seed=5), torch.Generator().manual_seed(0)
    y = torch.poisson(exposure * f.exp(), generator)

    def terms(f):
        softplus = f.exp().log1p(), f.sigmoid(), f.sigmoid() * (-f).sigmoid()
        rate, slope, bend = (
            exposure * part for part in ([f.exp()] * 3 if kind == "counts" else softplus)
        )
        density = y * rate.log() - rate - (y + 1).lgamma()
        return density, (y / rate - 1) * slope, y * (slope / rate) ** 2 - (y / rate - 1) * bend

    return "poisson" if kind == "counts" else PoissonLikelihood(), y, {"exposure": exposure}, terms


@pytest.mark.parametrize("kind", ["labels", "counts", "softplus"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_every_route(route, kind, tmp_path):
    case = layout(route)
    if route == "tiles":
        case = case._replace(x=case.x[:1800], forced={"routes": ["tiles"]})
    likelihood, y, options, terms = observe(kind, targets(case.x, 0))
    post = case.condition(lc.LaplaceGP(case.x, y, likelihood, case.kernel, "zero", **options))
    exact = oracle.laplace(case.formula, case.x, 0.0, terms)[0]
    assert_meets(post, exact, case.points, 1e-3)
    assert_joint_meets(post, exact, case.points[:10], 1e-3)
    post.save(tmp_path / "post.pt")
    assert_meets(loaded := lc.load(tmp_path / "post.pt"), exact, case.points, 1e-3)
    with pytest.raises(ValueError, match="LaplaceGP"):
        loaded.update(case.x[:1], y[:1], noise=1.0)


@pytest.mark.parametrize(
    ("kind", "count"), [("labels", 300), ("counts", 300), ("labels", 1300), ("counts", 1300)]
)
@pytest.mark.slow
def test_fit_maximises_the_laplace_likelihood(kind, count):
    x = uniform(count, 2)
    x[-20:] = x[:20]
    f = oracle.DensePosterior(oracle.matern(1.5, 0.15), x, x[:, 0], 1e-8).factor @ normal(count)
    likelihood, y, options, terms = observe(kind, f - 0.5)
    model = lc.fit(lc.LaplaceGP(x, y, likelihood, make_kernel(1.5, 0.7), **options))
    kernel = model.covar_module
    point = (
        torch.stack(
            [
                kernel.base_kernel.lengthscale.log()[0, 0],
                kernel.outputscale.log(),
                model.mean_module.constant,
            ]
        )
        .detach()
        .requires_grad_()
    )
    value = oracle.laplace(oracle.matern(1.5, *point[:2].exp()), x, point[2], terms)[1]
    assert torch.autograd.grad(value, point)[0].abs().max() < (
        2 if count > stages.DENSE_LATENT else 0.3
    )


def test_the_gradient_holds_where_most_labels_tell_nothing():
    x = uniform(150, 1)
    y, kernel = (x[:, 0] > 0.5).double(), make_kernel(1.5, 0.4, 4.0)
    y[:2], mean = 1 - y[:2], LinearMean(1).double().initialize(weights=torch.tensor([[40.0]]))
    model = lc.LaplaceGP(x, y, "bernoulli", kernel, mean.initialize(bias=torch.tensor([-20.0])))
    problem = Problem(model.as_regression())
    likelihood = approximation_of(model)(stages._Blocks(problem).at_present(None))
    parameters = list(model.parameters())
    found = torch.autograd.grad(likelihood(problem.prior(), None), parameters)
    assert likelihood.latent.abs().max() > 10

    def terms(f):
        density = torch.special.log_ndtr(z := (2 * y - 1) * f)
        ratio = (-(z**2) / 2 - density).exp() / math.sqrt(2 * math.pi)
        return density, (2 * y - 1) * ratio, (ratio * (ratio + z)).clamp_min(1e-12)

    formula = oracle.matern(1.5, kernel.base_kernel.lengthscale, kernel.outputscale)
    value = oracle.laplace(formula, x, mean(x), terms)[1]
    for ours, dense in zip(found, torch.autograd.grad(value, parameters), strict=True):
        assert torch.allclose(ours, dense, atol=2e-3)


@pytest.mark.slow
def test_a_fit_to_separable_labels_holds_the_variance():
    x = uniform(400, 1)
    with pytest.warns(NumericalWarning, match="use lc.LatentGP"):
        model = lc.fit(lc.LaplaceGP(x, x[:, 0] > 0.5, "bernoulli"))
    assert model.covar_module.outputscale <= 1.001e4


def test_extreme_data_converge():
    x = uniform(200, 1)
    for likelihood, y in (
        ("bernoulli", x[:, 0] > 0.5),
        ("bernoulli", 0 * x),
        ("poisson", (1e6 * x**8).round()),
    ):
        model = lc.LaplaceGP(x, y, likelihood, make_kernel(1.5, 0.2, 25.0))
        mean, variance = lc.condition(model).predict([0.05, 0.95])
        assert mean.isfinite().all() and (variance > 0).all() and mean[0] < 0
    assert abs(mean[1] - math.log(1e6 * 0.95**8)) < 0.01


def test_bad_data_are_refused():
    x = uniform(4, 1)
    for likelihood, y, options, message in [
        ("bernoulli", [0, 1, -1, 1], {}, "-1 in row 2.*0 or 1"),
        ("bernoulli", [0, 1, 0, 1], {"exposure": 2}, "exposure is for counts"),
        ("poisson", [0, 1.5, 2, 3], {}, "1.5 in row 1.*whole"),
        ("poisson", [0, -1, 2, 3], {}, "whole numbers from 0"),
        ("poisson", [0, 1, 2, 3], {"exposure": [1, 0, 1, 1]}, "above zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            lc.LaplaceGP(x, y, likelihood, **options)
    with pytest.raises(TypeError, match="StudentTLikelihood"):
        lc.LaplaceGP(x, [0, 1, 0, 1], StudentTLikelihood())
    model = lc.LaplaceGP(x, [0, 1, 0, 1], "bernoulli")
    for call in (lambda post: post.loo(), lambda post: post.predict(x, observation_noise=True)):
        with pytest.raises(ValueError, match="LaplaceGP"):
            call(lc.condition(model))
    with pytest.raises(ValueError, match="lc.condition"):
        model.eval()(x)


def test_a_clustered_model_points_here():
    x = uniform(60, 2)
    model = lc.ClusteredGP(x, (x[:, 0] > 0.5).double(), num_points=10)
    model.likelihood = BernoulliLikelihood()
    with pytest.raises(TypeError, match="LatentGP"):
        lc.fit(model)
