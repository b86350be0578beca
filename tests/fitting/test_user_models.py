"""`fit` and the fast likelihood on models that users write, against GPyTorch with Cholesky."""

import copy
import math

import gpytorch
import pytest
import torch
from gpytorch import kernels, priors
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from torch import nn

import gpytorch_lc as lc
from gpytorch_lc.fitting.search import Search
from tests.helpers.problems import normal, targets, uniform

pytestmark = [
    pytest.mark.filterwarnings("error::gpytorch_lc.errors.NumericalWarning"),
    pytest.mark.usefixtures("botorch_settings", "scratch"),
]


class Model(gpytorch.models.ExactGP):
    """`features(model, x)` is what the kernel is given."""

    def __init__(self, x, y, kernel=None, mean=None, features=None, layer=None):
        super().__init__(x, y, GaussianLikelihood())
        self.mean, self.kernel = mean or ConstantMean(), kernel or ScaleKernel(RBFKernel())
        self.features, self.layer = features, layer
        self.to(x.dtype)

    def forward(self, x):
        z = x if self.layer is None else self.layer(x)
        z = z if self.features is None else self.features(self, z)
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(z))


def total(model, kind=gpytorch.mlls.ExactMarginalLogLikelihood):
    mll = kind(model.likelihood, model.train())
    return len(model.train_targets) * mll(model(*model.train_inputs), model.train_targets)


def gain_left(model):
    """What a few steps of L-BFGS-B on GPyTorch's own objective add."""
    from botorch.optim.fit import fit_gpytorch_mll_scipy  # It knows unenforced constraints.

    model = copy.deepcopy(model).double().train()
    before = total(model).item()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    parameters = [p for p in model.parameters() if p.requires_grad]

    def closure():
        model.zero_grad()
        (loss := -total(model)).backward()
        return loss, [parameter.grad for parameter in parameters]

    fit_gpytorch_mll_scipy(mll, closure=closure, options={"maxiter": 10, "ftol": 0})
    return total(model).item() - before


def assert_same(found, exact, model):
    parameters = [p for p in model.parameters() if p.requires_grad]
    ours, theirs = (
        torch.cat([g.flatten() for g in torch.autograd.grad(v, parameters, materialize_grads=True)])
        for v in (found, exact)
    )
    assert abs(found - exact) < 1e-7 * abs(exact)
    assert (ours - theirs).norm() < 1e-7 * theirs.norm()


def data(count=120, dim=2):
    x = uniform(count, dim)
    return x, targets(x, 0.02)


class Brownian(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **_):
        return x1.minimum(x2)[..., 0] if diag else x1.minimum(x2.mT)


class Caching(RBFKernel):
    """Keeps its lengthscale in eval mode, and has no way to forget it."""

    kept = None

    def forward(self, x1, x2, diag=False, **_):
        if self.training or self.kept is None:
            self.kept = self.lengthscale
        squares = self.covar_dist(x1 / self.kept, x2 / self.kept, diag=diag, square_dist=True)
        return torch.exp(-squares / 2)


class RootMean(gpytorch.means.Mean):
    def forward(self, x):
        return x.new_tensor([math.sqrt(v) for v in x[..., 0].flatten()]).reshape(x.shape[:-1])


def on_grid(start, bounds=None):
    kernel = kernels.GridInterpolationKernel(RBFKernel(), 16, 2, bounds)
    kernel.base_kernel.lengthscale = start
    return Model(*data(), ScaleKernel(kernel))


def with_tasks(count, features=None):
    x, y = data(count, 1)
    task = torch.arange(count, dtype=x.dtype) % 2
    kernel = RBFKernel(active_dims=[0]) * kernels.IndexKernel(2, rank=1, active_dims=[1])
    y = y * (1 - task / 2) + 0.3 * task * torch.cos(9 * x[:, 0])
    return Model(torch.cat([x, task[:, None]], 1), y, kernel, features=features)


def whole_tasks(_, x):
    return torch.cat([x[..., :1], x[..., 1:].long()], -1)


def by_spread(model, x):
    return x / model.train_inputs[0].std(0)


def normalised(count=120):
    x, y = data(count)
    return Model(40 + 9 * x, y, layer=nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)))


def botorch_model(name):
    from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
    from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
    from botorch.models.transforms.input import Log10

    x, y = data(80)
    if name == "Log10":
        return SingleTaskGP(10 ** (-5 * x), y[:, None], input_transform=Log10([0, 1]))
    if name == "fidelity":
        return SingleTaskMultiFidelityGP(x, y[:, None], data_fidelities=[1], linear_truncated=False)
    kernel = OrthogonalAdditiveKernel(dim=2, dtype=x.dtype)
    return SingleTaskGP(x, y[:, None], covar_module=kernel)


MODELS = {
    "grid from a short lengthscale": lambda: on_grid(0.05),
    "bounded grid from a long one": lambda: on_grid(3.0, [(0.0, 1.0)] * 2),
    "caching kernel": lambda: Model(*data(), ScaleKernel(Caching())),
    "tasks": lambda: with_tasks(410),
    "tasks cast to long": lambda: with_tasks(100, whole_tasks),
    "reads train_inputs": lambda: Model(*data(), features=by_spread),
    "batch norm": normalised,
    "scale to bounds": lambda: Model(*data(), layer=gpytorch.utils.grid.ScaleToBounds(-1, 1)),
    "log": lambda: Model(1e4 ** data()[0] / 10, data()[1], features=lambda _, x: x.log()),
    "Brownian": lambda: Model(*data(dim=1), ScaleKernel(Brownian())),
    "root mean": lambda: Model(1 + 9 * data()[0], data()[1], mean=RootMean()),
    "Log10": lambda: botorch_model("Log10"),
    "fidelity": lambda: botorch_model("fidelity"),
    "orthogonal additive": lambda: botorch_model("additive"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_reaches_the_optimum_of_the_models_own_objective(name):
    model = MODELS[name]()
    assert_same(total(model, lc.FastMarginalLogLikelihood), total(model), model)
    model = MODELS[name]()
    assert gain_left(lc.fit(model.eval())) < 0.02


@pytest.mark.parametrize("name", ["caching kernel", "batch norm", "scale to bounds"])
def test_eval_mode_has_the_prior_that_was_fitted(name):
    model = lc.fit(MODELS[name]())
    with torch.no_grad():
        kept = model.eval().forward(model.train_inputs[0][:9]).covariance_matrix
        trained = model.train().forward(model.train_inputs[0]).covariance_matrix
    torch.testing.assert_close(kept, trained[:9, :9])


@pytest.mark.parametrize("make", [normalised, with_tasks, lambda _: on_grid(0.2)])
def test_blocks_are_cut_from_the_prior_of_all_the_data(make):
    model = make(120)
    (x,), y = model.train_inputs, model.train_targets
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=24)
    found, marginal = 120 * mll(model(x), y), model.likelihood(model(x))
    mean, matrix = marginal.mean, marginal.covariance_matrix

    def density(rows):
        rows = rows[rows >= 0]
        part = torch.distributions.MultivariateNormal(mean[rows], matrix[rows][:, rows])
        return part.log_prob(y[rows])

    first, *levels = mll._blocks.pattern
    exact = density(first.index[0])
    for level in levels:
        exact = exact + sum(density(row) - density(row[: -level.targets]) for row in level.index)
    assert levels
    assert_same(found, exact, model)


@pytest.mark.parametrize("name", ["grid from a short lengthscale", "batch norm"])
@pytest.mark.slow
def test_float32_models_stay_so(name):
    model = MODELS[name]().float()
    lc.fit(model)
    assert {t.dtype for t in model.state_dict().values() if t.is_floating_point()} == {
        torch.float32
    }
    assert gain_left(model) < 0.02


@pytest.mark.usefixtures("may_end_undetermined")
def test_a_bounded_prior_on_the_mean_fits_as_the_same_constraint_does():
    x, y = data()
    by_prior = Model(x, y + 5, mean=ConstantMean(constant_prior=priors.UniformPrior(-1, 1)))
    limited = Model(x, y + 5, mean=ConstantMean(constant_constraint=Interval(-1, 1)))
    gap = total(lc.fit(limited)) - total(lc.fit(by_prior))
    assert gap.item() == pytest.approx(math.log(2), abs=1e-3)
    assert total(lc.fit(by_prior.float())).isfinite()


@pytest.mark.parametrize(
    ("quantity", "prior", "limits"),
    [
        (lambda m: m.likelihood.noise, lambda: priors.UniformPrior(0.09, 0.25), (0.09, 0.25)),
        (lambda m: m.likelihood.noise.sqrt(), lambda: priors.UniformPrior(0.3, 0.5), (0.09, 0.25)),
        (lambda m: 1 / m.likelihood.noise, lambda: priors.UniformPrior(200, 500), (2e-3, 5e-3)),
        (
            lambda m: m.likelihood.noise,
            lambda: priors.UniformPrior(-2, -1, transform=torch.log10),
            (0.01, 0.1),
        ),
    ],
)
@pytest.mark.usefixtures("may_end_undetermined")
def test_a_bounded_prior_on_any_function_of_a_parameter(quantity, prior, limits):
    model, limited = Model(*data()), Model(*data())
    model.register_prior("belief", prior(), quantity)
    limited.likelihood.noise_covar.register_constraint("raw_noise", Interval(*limits))
    lc.fit(model), lc.fit(limited)
    belief = model.belief.log_prob(quantity(model)).sum()
    assert (total(model) - belief).item() == pytest.approx(total(limited).item(), abs=5e-3)


def test_a_bounded_prior_on_several_parameters():
    x, y = data()
    model = Model(x, y, ScaleKernel(MaternKernel()), mean=LinearMean(2))
    ratio = priors.UniformPrior(1.0, 2.0)
    model.register_prior("ratio", ratio, lambda m: m.kernel.outputscale / m.likelihood.noise)
    lc.fit(model)
    assert (model.kernel.outputscale / model.likelihood.noise).item() == pytest.approx(2, 1e-5)
    # The same optimum, with the ratio built in.
    tied = Model(x, y, ScaleKernel(MaternKernel()), mean=LinearMean(2))
    tied.load_state_dict(model.state_dict(), strict=False)
    total(tied).backward()
    scale, noise = tied.kernel.raw_outputscale, tied.likelihood.raw_noise
    along = sum(p.grad * nn.functional.softplus(p) / p.sigmoid() for p in (scale, noise))
    assert along.abs() < 0.1 and tied.kernel.base_kernel.raw_lengthscale.grad.abs() < 0.1


@pytest.mark.parametrize("inside", [False, True])
def test_a_model_built_under_inference_mode(inside):
    def make():
        base = MaternKernel(lengthscale_prior=priors.LogNormalPrior(0.0, 1.0))
        return Model(*data(), ScaleKernel(base), mean=LinearMean(2))

    with torch.inference_mode():
        model = make()
        assert total(model, lc.FastMarginalLogLikelihood).item() == pytest.approx(total(model))
    with torch.inference_mode(inside):
        lc.fit(model)
    assert total(model).item() == pytest.approx(total(lc.fit(make())).item(), abs=1e-3)


def test_refuses_an_objective_with_an_added_term():
    model = Model(*data())
    model.kernel = kernels.InducingPointKernel(model.kernel, uniform(9, 2), model.likelihood)
    for call in (lc.fit, lambda m: lc.FastMarginalLogLikelihood(m.likelihood, m)):
        with pytest.raises(TypeError, match="InducingPointKernel"):
            call(model)


def test_never_ends_below_the_values_that_it_was_given(monkeypatch):
    x = 20 * uniform(150, 1)
    y = torch.sin(2 * math.pi * x[:, 0] / 1.3) + 0.1 * normal(150)
    model = Model(x, y, ScaleKernel(kernels.PeriodicKernel()))
    model.kernel.base_kernel.period_length, model.likelihood.noise = 1.3, 0.01
    before, start = total(model).item(), Search.start

    def misled(*arguments):
        start(*arguments)
        model.kernel.base_kernel.period_length = 5.0

    monkeypatch.setattr(Search, "start", misled)
    assert total(lc.fit(model)).item() > before


@pytest.mark.parametrize("count", [50, 2100])
def test_a_forward_that_gives_nan_is_named(count):
    model = Model(*data(count), features=lambda _, x: (x - 0.5).log())
    with pytest.raises(ValueError, match="NaN"):
        lc.fit(model)
