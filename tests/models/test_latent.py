"""`LatentGP`, against natural-gradient steps on dense matrices."""

import math
import warnings

import pytest
import torch
from gpytorch import likelihoods
from torch import distributions

import gpytorch_lc as lc
from gpytorch_lc.errors import NumericalWarning
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods.quadrature import normal_expectation
from gpytorch_lc.numerics.likelihoods.rough_variances import rough_variances
from tests.helpers import oracle
from tests.helpers.forcing import forcing
from tests.helpers.hard_outcomes import CASES, hard_case, is_right, with_outliers
from tests.helpers.problems import (
    assert_joint_meets,
    assert_meets,
    make_kernel,
    normal,
    targets,
    uniform,
)

KINDS = ["bernoulli", "poisson", "negative_binomial", "gamma", "student_t", "beta"]
CONCENTRATION, FREEDOM, SCALE = 3.0, 4.0, 0.3


def given(kind, f, exposure=1.0, shape=CONCENTRATION):
    """The distribution of y."""
    if kind == "bernoulli":
        logits = torch.special.log_ndtr(f) - torch.special.log_ndtr(-f)
        return distributions.Bernoulli(logits=logits)
    if kind == "student_t":
        return distributions.StudentT(FREEDOM, f, SCALE)
    if kind == "beta":
        return distributions.Beta(shape * f.sigmoid() + 1, shape * (-f).sigmoid() + 1)
    mean = exposure * f.exp()
    if kind == "gamma":
        return distributions.Gamma(shape, shape / mean)
    counts = distributions.NegativeBinomial(shape, logits=(mean / shape).log())
    return distributions.Poisson(mean) if kind == "poisson" else counts


def problem(kind, x, kernel, f=None):
    """The model at the true parameters, and the log density of its data."""
    has_exposure = kind in KINDS[1:4]
    exposure = 0.5 + 2 * uniform(len(x), seed=5) if has_exposure else 1.0
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        y = given(kind, targets(x, 0) if f is None else f, exposure).sample()
    own = likelihoods.BetaLikelihood() if kind == "beta" else kind
    model = lc.LatentGP(x, y, own, kernel, "zero", exposure=exposure if has_exposure else None)
    values = {"concentration": CONCENTRATION, "scale": CONCENTRATION, "deg_free": FREEDOM}
    for name, value in (values | {"noise": SCALE**2}).items():
        if hasattr(model.likelihood, name):
            setattr(model.likelihood, name, x.new_tensor(value))
    return model, lambda f: given(kind, f, exposure).log_prob(y)


@pytest.mark.parametrize(
    ("kind", "route"),
    [(kind, route) for kind in KINDS for route in ("direct", "state-space")]
    + [(kind, "tiles") for kind in ("bernoulli", "poisson", "student_t")],
)
@pytest.mark.slow
def test_the_posterior_and_the_bound_are_the_dense_ones(kind, route, tmp_path):
    count, dim = (900, 2) if route == "tiles" else (450, 1) if route == "state-space" else (250, 2)
    x, points = uniform(count, dim), uniform(60, dim, seed=3)
    model, log_density = problem(kind, x, make_kernel(1.5, 0.15))
    start = model.train_targets if kind == "student_t" else None
    exact, bound = oracle.variational(oracle.matern(1.5, 0.15), x, 0.0, log_density, start=start)
    with forcing(route, dense=route == "direct"):
        post = lc.condition(model)
        model.requires_grad_(False)
        assert lc.summary(model).log_likelihood == pytest.approx(bound, abs=0.01)
        post.save(tmp_path / "post.pt")
        loaded = lc.load(
            tmp_path / "post.pt", likelihood=model.likelihood if kind == "beta" else None
        )
    assert post.report.route == route and "site error" in str(loaded.report)
    assert post.report.site_error + max(post.report.mean_error, post.report.sd_error) <= 1e-3
    assert_meets(post, exact, torch.cat([points, x]), 1e-3)
    assert_joint_meets(post, exact, points[:10], 1e-3)
    mean, variance = post.predict(points)
    steps = torch.linspace(-8, 8, 200).double()[:, None]
    expected = (
        (-(steps**2) / 2).softmax(0) * given(kind, mean + variance.sqrt() * steps).mean
    ).sum(0)
    assert torch.allclose(post.response(points), expected, rtol=1e-6, atol=1e-9)
    assert torch.allclose(loaded.response(points), expected, rtol=3e-3, atol=1e-3)


@pytest.mark.parametrize("sd", [1e-6, 0.1, 1.0, 30.0, 3000.0])
def test_expectations_hold_at_any_variance(sd):
    mean = (sd * torch.linspace(-4, 4, 9).double()).requires_grad_()
    variance = torch.full_like(mean, sd**2).requires_grad_()
    found = normal_expectation(lambda _, f: torch.special.ndtr(f), mean, variance, 0.0, 2.0)
    exact = torch.special.ndtr(mean / (1 + variance).sqrt())
    slopes = (torch.autograd.grad(values.sum(), (mean, variance)) for values in (found, exact))
    assert torch.allclose(found, exact, atol=1e-7)
    for ours, theirs in zip(*slopes, strict=True):
        assert torch.allclose(
            ours, theirs, atol=1e-5 / (1 + sd) ** 2 + 1e-6 * theirs.abs().max().item()
        )


def test_a_gaussian_likelihood_gives_the_regression():
    x = uniform(120, 2)
    y = 1e3 * targets(x, 0.05) + 5e3
    latent = lc.fit(lc.LatentGP(x, y, likelihoods.GaussianLikelihood()))
    ours, plain = lc.summary(latent), lc.summary(lc.fit(lc.GPRegression(x, y)))
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.02)
    for name, estimate in plain.parameters.items():
        assert torch.allclose(
            *(
                torch.stack([torch.as_tensor(v) for v in e])
                for e in (ours.parameters[name], estimate)
            ),
            rtol=0.15,
        )


@pytest.mark.parametrize("kind", ["negative_binomial", "gamma", "beta"])
@pytest.mark.slow
def test_fit_maximises_the_bound_in_the_likelihoods_parameter_too(kind):
    x = uniform(250, 2)
    model = lc.fit(problem(kind, x, make_kernel(1.5, 0.7))[0])
    found, y = lc.summary(model), model.train_targets
    point = [estimate.value for estimate in found.parameters.values()]
    assert list(found.parameters)[-1] in ("likelihood.concentration", "likelihood.scale")

    def bound(variance, scale, shape):
        def log_density(f):
            return given(kind, f, model.exposure, shape).log_prob(y)

        return oracle.variational(oracle.matern(1.5, scale, variance), x, 0.0, log_density, 60)[1]

    assert (best := bound(*point)) == pytest.approx(found.log_likelihood, abs=0.01)
    for factors in (0.15 * torch.cat([torch.eye(3), -torch.eye(3)])).exp().tolist():
        assert bound(*(a * b for a, b in zip(point, factors, strict=True))) < best + 0.005


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_hard_cases_are_right_and_laplace_warns_if_it_is_wrong(case):
    x, y, likelihood, truth = hard_case(case, 500, 1)
    for kind in lc.LatentGP, lc.LaplaceGP:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", NumericalWarning)
            model = lc.fit(kind(x, y, likelihood))
        warned = any("use lc.LatentGP" in str(each.message) for each in seen)
        assert warned or is_right(case, lc.condition(model).response(x), y, truth)
        assert not (warned and kind is lc.LatentGP)


@pytest.mark.slow
def test_outliers_do_little_harm_in_any_units():
    x, f, clean, y = with_outliers(400, 0)
    y[0] = 1e9
    plain = lc.condition(lc.fit(lc.GPRegression(x, clean))).response(x)
    for unit in 1e-6, 1e5:
        post = lc.condition(lc.fit(lc.LatentGP(x, unit * (y + 50), "student_t")))
        assert (post.response(x) / unit - 50 - f).norm() < 1.3 * (plain - f).norm()


@pytest.mark.slow
def test_a_covariate_enters_through_a_linear_mean_on_a_sparse_likelihood():
    x = torch.column_stack([uniform(1500, 2), 100 * normal(1500, seed=8)])
    y = torch.poisson(
        (targets(x[:, :2], 0) + 0.004 * x[:, 2]).exp(), torch.Generator().manual_seed(0)
    )
    kernel = lc.kernels.GeneralMaternKernel(1.5, active_dims=[0, 1])
    model = lc.fit(lc.LatentGP(x, y, "poisson", kernel, "linear"))
    assert model.mean_module.weights[2].item() == pytest.approx(0.004, abs=5e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_cross_validation_finds_new_sites_for_each_fold(kind):
    x, groups = uniform(80, 2), torch.arange(80) % 2
    model = problem(kind, x, make_kernel(1.5, 0.3))[0]
    mean, variance = (part[::2] for part in lc.cross_validate(model, groups, tol=1e-4))
    y, exposure = model.train_targets[1::2], model.exposure

    def log_density(f):
        return given(kind, f, exposure[1::2]).log_prob(y)

    exact = oracle.variational(oracle.matern(1.5, 0.3), x[1::2], 0.0, log_density)[0]
    steps = torch.linspace(-9, 9, 200).double()[:, None]
    centre, spread = exact.predict(x[::2])
    new = given(kind, centre + spread.sqrt() * steps, exposure[::2])
    weights = (-(steps**2) / 2).softmax(0)
    assert torch.allclose(mean, (weights * new.mean).sum(0), rtol=1e-3, atol=1e-3)
    assert torch.allclose(
        variance, (weights * (new.variance + (new.mean - mean) ** 2)).sum(0), 3e-3
    )


def test_paths_exposures_and_gradients_of_the_response():
    x, points = uniform(150, 2), uniform(5, 2, seed=3)
    post = lc.condition(problem("poisson", x, make_kernel(1.5, 0.2))[0])
    expected = post.response(points)
    assert torch.allclose(
        post.sample_paths(2000, seed=0)(points).exp().mean(0), expected, rtol=0.06
    )
    assert torch.allclose(post.response(points, exposure=range(5)), expected * torch.arange(5))
    assert post.response(points.float().expand(3, 5, 2), exposure=2).dtype == torch.float32
    assert torch.autograd.gradcheck(post.response, points.requires_grad_())


def test_laplace_has_a_response_too():
    x = uniform(60, 1)
    y = torch.poisson(3 * x[:, 0], torch.Generator().manual_seed(0))
    post = lc.condition(lc.LaplaceGP(x, y, likelihoods.PoissonLikelihood()))
    (mean, variance), steps = post.predict(x), torch.linspace(-8, 8, 200).double()[:, None]
    rates = (mean + variance.sqrt() * steps).exp().log1p()
    assert torch.allclose(post.response(x), ((-(steps**2) / 2).softmax(0) * rates).sum(0))


def test_bad_input_is_refused(tmp_path):
    x, labels = uniform(4, 1), [0, 1, 0, 1]
    for likelihood, y, options, message in [
        ("probit", labels, {}, "pass 'bernoulli', 'poisson'"),
        ("gamma", [1, 0, 1, 2], {}, "0 in row 1.*above zero"),
        ("negative_binomial", [1, 0.5, 1, 2], {}, "whole numbers"),
        ("student_t", labels, {"exposure": 2}, "exposure is for counts"),
        ("poisson", [0, 1, math.nan, 1], {}, "drop_missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            lc.LatentGP(x, y, likelihood, **options)
    post = lc.condition(model := lc.LatentGP(x, labels, "bernoulli"))
    for call, message in [
        (lambda: post.response(x, exposure=2), "exposure is for counts"),
        (lambda: post.update(x, labels, noise=1), "LatentGP"),
        (lambda: lc.condition(model, data=[(x, x[:, 0])]), "Gaussian noise"),
        (lambda: lc.condition(model, tol=1e-7), "at least 1e-05"),
        (lambda: lc.variogram(model), "Gaussian observations"),
    ]:
        with pytest.raises((ValueError, TypeError, lc.ToleranceError), match=message):
            call()
    lc.condition(lc.LatentGP(x, [0.1, 0.5, 0.4, 0.8], likelihoods.BetaLikelihood())).save(
        tmp_path / "p"
    )
    with pytest.raises(ValueError, match="likelihood="):
        lc.load(tmp_path / "p").response(x)


def test_a_fitted_model_may_be_changed_before_it_is_conditioned():
    x = uniform(120, 2)
    model, log_density = problem("poisson", x, kernel := make_kernel(1.5, 0.3))
    lc.fit(model)
    kernel.base_kernel.lengthscale, kernel.outputscale = x.new_tensor(0.05), x.new_tensor(4.0)
    exact = oracle.variational(oracle.matern(1.5, 0.05, 4.0), x, 0.0, log_density)[0]
    assert_meets(lc.condition(model, tol=2e-5), exact, x, 2e-5)


def test_rough_variances_are_as_good_as_they_say():
    x = uniform(2000, 2)
    noise = 20 * (3 * x[:, 0]).exp()
    exact = oracle.DensePosterior(oracle.matern(1.5, 0.3), x, 0 * noise, noise).predict(x)[1]
    covariance = read_kernel(make_kernel(1.5, 0.3), x).frozen()
    found, error = rough_variances(covariance, x, noise, 2 * exact, 0.01)
    assert (found / exact).sqrt().sub(1).abs().max() < 2 * error < 0.02
    assert rough_variances(covariance, x, noise / 1e4, exact, 0.01) is None
