import collections
import copy
import math
import warnings

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpytorch_lc as lc
from gpytorch_lc.fitting import stages
from gpytorch_lc.fitting.likelihoods import SmoothLikelihood
from gpytorch_lc.fitting.search import Search
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform

pytestmark = pytest.mark.filterwarnings("error::gpytorch_lc.errors.NumericalWarning")


@pytest.fixture
def climbed(monkeypatch):
    """The likelihoods that a fit maximised, in turn."""
    seen, original = [], Search.try_descent

    def recorded(search, likelihood, tolerance):
        seen.append(likelihood)
        return original(search, likelihood, tolerance)

    monkeypatch.setattr(Search, "try_descent", recorded)
    return seen


def simulate(x, nu, lengthscale, noise):
    factor = oracle.DensePosterior(oracle.matern(nu, lengthscale), x, x[:, 0], noise).factor
    return factor @ normal(len(x), seed=2)


def hyperparameters(model):
    kernel = model.covar_module
    parts = kernel.base_kernel.lengthscale, kernel.outputscale, model.likelihood.noise
    return torch.cat([part.detach().flatten() for part in parts])


@torch.no_grad()
def shortfall(model, nu):
    """What a Fisher scoring step on the dense likelihood would gain, for an isotropic kernel."""
    x, y = model.train_inputs[0], model.train_targets
    lengthscale, variance, noise = hyperparameters(model)
    distances, identity = oracle.distances(x, x, lengthscale), torch.eye(len(x), dtype=x.dtype)
    signal = variance * oracle.profile(nu, distances)
    stretched = variance * oracle.profile(nu, distances * math.exp(-1e-6))
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(signal + noise * identity))
    residual = y - model.mean_module(x)
    weights = inverse @ residual
    slopes = [inverse @ (stretched - signal) / 1e-6, identity - noise * inverse, noise * inverse]
    score = torch.stack([(residual @ slope @ weights - slope.trace()) / 2 for slope in slopes])
    information = x.new_tensor([[(a * b.T).sum() / 2 for a in slopes] for b in slopes])
    return (score @ torch.linalg.solve(information, score) + weights.sum() ** 2 / inverse.sum()) / 2


def dense_objective(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return len(model.train_targets) * mll(model(*model.train_inputs), model.train_targets)


def steepest(model, skip=()):
    """The largest gradient of GPyTorch's own dense objective in the raw parameters."""
    model = copy.deepcopy(model).double().train()
    dense_objective(model).backward()
    free = [p for name, p in model.named_parameters() if p.requires_grad and name not in skip]
    return max(float(parameter.grad.abs().max()) for parameter in free)


@pytest.mark.parametrize(
    ("nu", "count", "lengthscale", "noise", "method", "allowed"),
    [
        (1.5, 600, 0.2, 0.05, "dense", 0.01),
        (math.inf, 2100, 0.25, 0.1, "smooth", 0.01),
        (0.5, 2100, 0.1, 0.02, "sparse", 0.3),
        (1.5, 2100, 0.2, 2.0, "any", 0.3),
    ],
)
@pytest.mark.slow
def test_reaches_the_dense_optimum(
    climbed, monkeypatch, nu, count, lengthscale, noise, method, allowed
):
    if method == "sparse":  # At a size that the test can check, the dense likelihood is as cheap.
        monkeypatch.setattr(stages, "large_dense_seconds", lambda *_: math.inf)
    x = uniform(count, 2)
    y = 3 + simulate(x, nu, lengthscale, noise)
    model = lc.GPRegression(x, y, kernel=make_kernel(nu, 30.0))
    assert lc.fit(model) is model
    assert shortfall(model, nu) < allowed
    assert isinstance(climbed[-1], SmoothLikelihood) == (method == "smooth")
    if method in ("dense", "sparse"):
        assert climbed[-1].is_exact == (method == "dense")


def test_many_columns_take_few_evaluations(monkeypatch):
    counts, original = collections.Counter(), Search._evaluate

    def counted(search, likelihood, point):
        counts[likelihood] += torch.is_grad_enabled()
        return original(search, likelihood, point)

    monkeypatch.setattr(Search, "_evaluate", counted)
    x = uniform(4500, 16)
    model = lc.GPRegression(x, torch.sin(5 * x[:, 0]) * x[:, 9] + 0.1 * normal(4500))
    lengthscales = lc.fit(model, neighbors=48).covar_module.base_kernel.lengthscale[0]
    assert set(lengthscales.argsort()[:2].tolist()) == {0, 9}
    assert model.likelihood.noise.item() == pytest.approx(0.01, rel=0.1)
    assert max(counts.values()) < 19  # Differences of gradients would take this many alone.


def test_a_column_that_was_left_out_comes_back(monkeypatch):
    x = uniform(300, 3)
    y = torch.sin(4 * x[:, 0]) + 0.3 * x[:, 1] + 0.05 * normal(300)
    expected, model = lc.fit(lc.GPRegression(x, y)), lc.GPRegression(x, y)
    start = Search.start

    def misled(*arguments):
        start(*arguments)
        model.covar_module.base_kernel.lengthscale = x.new_tensor([0.7, 1e7, 1e7])

    monkeypatch.setattr(Search, "start", misled)
    assert lc.fit(model).covar_module.base_kernel.lengthscale[0, 1] < 1e3
    assert dense_objective(model).item() > dense_objective(expected).item() - 0.01


def test_repeated_sites(climbed):
    x = uniform(300, 2)[(300 * uniform(900) ** 3).long()]
    model = lc.GPRegression(x, simulate(x, 1.5, 0.2, 0.3), kernel=make_kernel(1.5, 1.0))
    assert shortfall(lc.fit(model), 1.5) < 0.01
    assert len(climbed[-1].sites) == len(x.unique(dim=0))


@pytest.mark.parametrize("neighbors", [None, 24])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit, neighbors):
    x = torch.cartesian_prod(*[torch.linspace(0, 1, 16, dtype=torch.float64)] * 2)
    y = simulate(x, 1.5, 0.3, 0.02) + 4 * x[:, 0]
    scales, offsets = x.new_tensor([2e4, 3e7]), x.new_tensor([4.2e6, 1.7e9])
    clean = lc.fit(lc.GPRegression(x, y, mean="linear"), neighbors=neighbors)
    raw = lc.GPRegression((x * scales + offsets).numpy(), (y + 1e3) * unit, mean="linear")
    lc.fit(raw, neighbors=neighbors)
    factors = torch.cat([scales, x.new_full((2,), unit**2)])
    torch.testing.assert_close(
        hyperparameters(raw) / factors, hyperparameters(clean), rtol=1e-3, atol=0
    )
    trend = raw.mean_module(raw.train_inputs[0]) / unit - 1e3
    torch.testing.assert_close(trend, clean.mean_module(x), rtol=0, atol=1e-3)


class OwnModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel):
        super().__init__(x, y, likelihood)
        self.trend, self.k = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.trend(x), self.k(x))


def own_model(kernel, likelihood=None, count=150):
    x = uniform(count, 2)
    likelihood = likelihood or gpytorch.likelihoods.GaussianLikelihood()
    return OwnModel(x.float(), targets(x, 0.05).float(), likelihood, kernel)


@pytest.mark.usefixtures("may_end_undetermined")
def test_own_float32_model_with_priors_constraints_and_a_frozen_mean():
    limits = gpytorch.constraints.Interval(0.1, 0.5)
    base = MaternKernel(2.5, ard_num_dims=2, lengthscale_prior=gpytorch.priors.GammaPrior(30, 100))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=limits)
    model = own_model(ScaleKernel(base), likelihood)
    model.trend.initialize(constant=0.7).requires_grad_(False)
    lc.fit(model)
    assert {t.dtype for t in model.state_dict().values()} == {torch.float32}
    assert model.training and all(parameter.grad is None for parameter in model.parameters())
    assert model.trend.constant == 0.7 and likelihood.noise.item() == pytest.approx(0.1)
    assert steepest(model) < 0.02


@pytest.mark.usefixtures("may_end_undetermined")
def test_a_uniform_prior_is_a_bound():
    prior = gpytorch.priors.UniformPrior(0.05, 0.2)
    model = lc.fit(own_model(ScaleKernel(RBFKernel(lengthscale_prior=prior))))
    assert model.k.base_kernel.lengthscale.item() == pytest.approx(0.2)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: ScaleKernel(gpytorch.kernels.RQKernel()),
        lambda: (
            ScaleKernel(RBFKernel(active_dims=[0])) * ScaleKernel(MaternKernel(active_dims=[1]))
        ),
        lambda: ScaleKernel(RBFKernel()) + ScaleKernel(MaternKernel(0.5)),
        lambda: ScaleKernel(lc.kernels.AnisotropicKernel(torch.eye(2), nu=1.5)),
    ],
)
@pytest.mark.usefixtures("may_end_undetermined")
def test_other_kernels_with_known_and_learned_noise(kernel):
    known = 0.02 * uniform(150).float() + 1e-3
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(known, True)
    assert steepest(lc.fit(own_model(kernel(), likelihood))) < 0.05


@pytest.mark.parametrize("width", [1, 12])
@pytest.mark.slow
def test_a_lengthscale_network_learns_where_the_field_is_rough(width):
    x = uniform(400, 1)
    truth = oracle.nonstationary(1.5, lambda z: torch.exp(3 * z[..., 0] - 4))
    y = oracle.DensePosterior(truth, x, x[:, 0], 0.01).factor @ normal(400)
    layers = torch.nn.Linear(1, 2 * width), torch.nn.Linear(2 * width, 1), torch.nn.Softplus()
    network = torch.nn.Sequential(*layers).double()
    torch.nn.utils.vector_to_parameters(0.1 * normal(6 * width + 1), network.parameters())
    kernel = ScaleKernel(lc.kernels.NonstationaryMaternKernel(1.5, network))
    lc.fit(lc.GPRegression(x, y, kernel=kernel), neighbors=24)
    rough, smooth = network(x.new_tensor([[0.1], [0.9]]))
    assert 5 < smooth / rough < 25


@pytest.mark.parametrize("noise", [0.05, 0.05 + 0.1 * uniform(120)])
def test_a_given_noise_stays(noise):
    x = uniform(120, 2)
    model = lc.GPRegression(x, targets(x, 0.05), noise=noise)
    before = model.likelihood.noise.clone()
    assert torch.equal(lc.fit(model).likelihood.noise, before)
    assert steepest(model) < 0.02


@pytest.mark.parametrize("count", [60, 2200])
@pytest.mark.parametrize("nu", [1.5, math.inf])
@pytest.mark.slow
def test_data_without_noise_give_a_model_that_can_be_conditioned(nu, count):
    x = torch.linspace(0, 1, count, dtype=torch.float64)
    model = lc.fit(lc.GPRegression(x, torch.sin(6 * x), kernel=make_kernel(nu, 1.0)))
    between = (x[1:] + x[:-1]) / 2
    mean, _ = lc.condition(model).predict(between)
    assert (mean - torch.sin(6 * between)).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([0.5], [2.0]),
        ([1, 2, 3, 4], [7.0] * 4),
        ([[1, 5], [2, 5], [4, 5]], [0.0] * 3),
        ([3] * 4, [1, 2, 4, 3]),
    ],
)
@pytest.mark.slow
def test_degenerate_data_leave_finite_parameters(x, y):
    model = lc.fit(lc.GPRegression(x, y))
    assert hyperparameters(model).isfinite().all() and (hyperparameters(model) > 0).all()
    assert model.mean_module.constant.item() == pytest.approx(sum(y) / len(y), abs=1e-3)


def test_keeps_a_better_start():
    x = 20 * uniform(150, 1)
    kernel = ScaleKernel(gpytorch.kernels.PeriodicKernel())
    kernel.base_kernel.period_length = 1.29
    y = torch.sin(2 * math.pi * x[:, 0] / 1.3) + 0.1 * normal(150)
    lc.fit(lc.GPRegression(x, y, kernel=kernel))
    assert kernel.base_kernel.period_length.item() == pytest.approx(1.3, abs=2e-3)


def test_is_deterministic_and_drops_cached_predictions():
    x, state = uniform(450, 2), torch.get_rng_state()
    first, second = (lc.GPRegression(x, targets(x, 0.05)) for _ in range(2))
    second.eval()(x[:3] / 2)
    lc.fit(first)
    with torch.no_grad():
        lc.fit(second)
    assert torch.equal(hyperparameters(first), hyperparameters(second))
    assert not second.training
    assert torch.equal(first.eval()(x[:3] / 2).mean, second(x[:3] / 2).mean)
    assert torch.equal(state, torch.get_rng_state())


def test_warns_when_it_has_not_converged():
    x = uniform(100, 2)
    with pytest.warns(lc.errors.NumericalWarning, match="has not converged"):
        lc.fit(lc.GPRegression(x, torch.sin(3 * x[:, 0])), max_iterations=1)


def test_warns_when_a_default_constraint_does_not_suit_the_units():
    model = own_model(ScaleKernel(RBFKernel()))
    model.train_targets = 1e-6 * model.train_targets
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lc.fit(model)
    assert any("noise_constraint" in str(warning.message) for warning in caught)


def test_a_failure_leaves_the_model_as_it_was(monkeypatch):
    model = own_model(ScaleKernel(RBFKernel()))
    before = copy.deepcopy(model.state_dict())

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Search, "finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        lc.fit(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_refusals():
    with pytest.raises(TypeError, match="model is a str"):
        lc.fit("model")
    with pytest.raises(ValueError, match="neighbors is 0"):
        lc.fit(lc.GPRegression([1, 2], [1, 2]), neighbors=0)
    with pytest.raises(lc.ToleranceError, match="repeat with zero noise"):
        lc.fit(lc.GPRegression([1, 1, 2], [1, 2, 3], noise=0))
    model = own_model(RBFKernel())
    model.train_targets[3] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        lc.fit(model)


@pytest.mark.parametrize("warp", [False, True])
@pytest.mark.slow
def test_botorch_model_fits_as_well_as_by_botorch(botorch_settings, warp):
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize, Warp

    x = uniform(80, 2)
    y, bounds = 1e3 * targets(x**2, 0.01)[:, None], x.new_tensor([[0, 0], [300, 300]])

    def make():
        transform = Warp(2, [0], bounds=bounds) if warp else Normalize(2)
        model = SingleTaskGP(300 * x, y, input_transform=transform)
        return model, gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def value(mll):
        return 80 * mll.train()(mll.model(*mll.model.train_inputs), mll.model.train_targets).item()

    (ours, our_mll), (theirs, their_mll), (looped, looped_mll) = make(), make(), make()
    lc.fit(ours.eval())
    mean = ours.posterior(300 * x).mean
    fit_gpytorch_mll(their_mll)
    fit_gpytorch_mll(lc.FastMarginalLogLikelihood(looped.likelihood, looped))
    assert (mean - theirs.posterior(300 * x).mean).abs().max() < 2
    assert min(value(our_mll), value(looped_mll)) > value(their_mll) - 0.01
