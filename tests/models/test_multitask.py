"""BoTorch's `MultiTaskGP`, and GPyTorch's models with a `MultitaskKernel`."""

import math

import gpytorch
import pytest
import torch
from botorch import acquisition as acq
from botorch.models import MultiTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_matheron_paths

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel
from tests.botorch.test_model import TOL, assert_same, assert_same_posterior, sampler
from tests.helpers.composed import with_tasks
from tests.helpers.problems import make_kernel, normal, targets, uniform

pytestmark = pytest.mark.usefixtures("botorch_settings")


def make_source(fixed=False, count=120, **options):
    x = with_tasks(5 * uniform(count, 2), 3)
    y = ((1 + x[:, 2]) * targets(x[:, :2] / 5, 0.02) + 3 * x[:, 2])[:, None]
    noise = 0.02 * (1 + x[:, 2:]) ** 2 if fixed else None
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = MultiTaskGP(x, y, -1, noise, input_transform=Normalize(3, [0, 1]), **options)
    for task, mean in enumerate(model.mean_module.base_means):
        mean.constant = 0.3 * task
    if not fixed:
        model.likelihood.noise = torch.tensor([0.01, 0.02, 0.05])
    return model


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.slow
def test_the_wrapper_matches_a_multitask_model(fixed):
    source = make_source(fixed)
    model, x = CompressedModel(source, [[0, 0], [5, 5]], tol=TOL), 5 * uniform(2, 4, 2, seed=3)
    assert model.num_outputs == 3
    for points, options in [(x, {}), (x, {"output_indices": [2, 0]}), (with_tasks(x[0], 3), {})]:
        for noise in (False, True):
            assert_same_posterior(
                *(m.posterior(points, observation_noise=noise, **options) for m in (model, source))
            )
    new, more = with_tasks(x[1], 3), {"noise": 0.03 + 0 * x[1, :, :1]} if fixed else {}
    grown = [m.condition_on_observations(new, 2 + normal(4, 1), **more) for m in (model, source)]
    assert_same_posterior(*(m.posterior(x[0]) for m in grown))
    assert draw_matheron_paths(model, torch.Size([5]))(new).shape == (5, 4)
    with pytest.raises(ValueError, match="task"):
        model.posterior(new + 5)


@pytest.mark.slow
def test_acquisitions_of_one_task():
    source = make_source(output_tasks=[1])
    models, x = (CompressedModel(source, tol=TOL), source), 5 * uniform(3, 1, 2, seed=3)
    assert_same(*(acq.LogExpectedImprovement(m, 5.0) for m in models), x)
    options = {"X_baseline": 5 * uniform(6, 2), "prune_baseline": False, "cache_root": False}
    assert_same(
        *(acq.qLogNoisyExpectedImprovement(m, sampler=sampler(), **options) for m in models), x
    )


@pytest.mark.slow
def test_a_multitask_model_fits_conditions_and_loads_without_code(tmp_path):
    source = make_source()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(source.likelihood, source)

    def objective():
        x = source.train().train_inputs[0]
        return len(x) * mll(source(x), source.train_targets, x)

    before = objective().item()
    lc.fit(source)
    slopes = torch.autograd.grad(
        after := objective(), list(source.covar_module.kernels[0].parameters())
    )
    assert after > before + 10 and slopes[0].abs().max() < 1
    lc.condition(source).save(tmp_path / "post.pt")
    points = with_tasks(5 * uniform(9, 2, seed=3), 3)
    mean, variance = lc.load(tmp_path / "post.pt").predict(points, observation_noise=True)
    exact = source.posterior(points, observation_noise=True)
    assert torch.allclose(mean, exact.mean[:, 0], atol=1e-4) and torch.allclose(
        variance, exact.variance[:, 0], rtol=1e-3
    )


class Joint(gpytorch.models.ExactGP):
    def __init__(self, x, y, mixture=False, mean=gpytorch.means.ConstantMean):
        count = y.shape[1]
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(count))
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.mean = gpytorch.means.MultitaskMean(mean(), count)
            bases = [make_kernel(1.5, 0.3), make_kernel(0.5, 0.6)]
            self.kernel = (
                gpytorch.kernels.LCMKernel(bases, count)
                if mixture
                else gpytorch.kernels.MultitaskKernel(bases[0], count)
            )
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


def two_outputs(count):
    x = uniform(count, 2)
    return x, torch.stack([targets(x, 0.01), 40 - 20 * targets(x, 0.04, seed=2)], dim=1)


@pytest.mark.parametrize(("mixture", "linear"), [(False, False), (True, False), (False, True)])
def test_joint_outputs_match_gpytorch(mixture, linear, tmp_path):
    mean = (lambda: gpytorch.means.LinearMean(2)) if linear else gpytorch.means.ConstantMean
    model, points = Joint(*two_outputs(40), mixture, mean).eval(), uniform(5, 2, seed=3)
    post, exact = lc.condition(model, lc.Box([0, 0], [1, 1]), tol=1e-6), model(points)
    if not linear:
        post.save(tmp_path / "post.pt")
        post = lc.load(tmp_path / "post.pt")
    assert torch.allclose(post(points).covariance_matrix, exact.covariance_matrix, atol=1e-6)
    found = post.predict(points, observation_noise=True)
    assert torch.allclose(found[0], exact.mean) and torch.allclose(
        found[1], model.likelihood(exact).variance
    )
    assert post.region.dim == 2 and post.sample_paths(3)(points).shape == (3, 5, 2)
    assert torch.allclose(post.mean(with_tasks(points)), exact.mean[range(5), [0, 1, 0, 1, 0]])
    y = normal(5, 2)
    y[0, 1] = math.nan
    x, values = torch.cat([model.train_inputs[0], points]), torch.cat([model.train_targets, y])
    model.set_train_data(x, values, strict=False)
    assert torch.allclose(
        post.update(points, y).mean(points / 2), lc.condition(model).mean(points / 2)
    )


@pytest.mark.slow
def test_an_output_with_few_observations_borrows_from_the_other():
    x, y = two_outputs(500)
    truth, gaps = 40 - 20 * targets(x, 0.0), x[:, 0] > 0.5
    y[gaps, 1] = math.nan
    model = lc.fit(Joint(x, y))
    alone = lc.condition(lc.fit(lc.GPRegression(x, y[:, 1], drop_missing=True))).mean(x[gaps])
    errors = [
        (mean - truth[gaps]).square().mean().sqrt()
        for mean in (lc.condition(model).mean(x[gaps])[:, 1], alone)
    ]
    assert errors[0] < errors[1] / 5
    noise = model.likelihood.task_noises + model.likelihood.noise
    assert noise.tolist() == pytest.approx([0.01, 16], rel=0.3)


def test_correlated_noise_is_refused():
    model = Joint(*two_outputs(20))
    model.likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, rank=1).double()
    with pytest.raises(ValueError, match="rank=0"):
        lc.condition(model)


def test_a_wrong_shape_for_joint_outputs_is_told_the_right_one():
    post, points = lc.condition(Joint(*two_outputs(20))), uniform(5, 2, seed=3)
    noise = uniform(2)
    with pytest.raises(ValueError, match=r"Pass shape \(\.\.\., points, 2\)"):
        post.predict(points, observation_noise=noise)
    noisy = post.predict(points, observation_noise=noise.expand(5, 2))[1]
    assert torch.allclose(noisy, post.predict(points)[1] + noise)
