"""Noise that is learned on top of a fixed one reaches every new observation."""

import math
from pathlib import Path

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import IIDNormalSampler
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel
from tests.helpers import oracle
from tests.helpers.problems import make_kernel
from tests.models.written import QUERY, Nugget, Written, X, Y, assert_matches, stock

FIXTURES = Path(__file__).parents[1] / "files"
FIXED, OLD, NEW = (
    torch.linspace(1e-3, 3e-3, len(X), dtype=torch.float64),
    slice(100),
    slice(100, None),
)


def likelihood(fixed, learned=0.04, **options):
    result = FixedNoiseGaussianLikelihood(fixed, learn_additional_noise=True, **options).double()
    result.second_noise = torch.as_tensor(learned, dtype=torch.float64)
    return result


@pytest.mark.parametrize("varies", [False, True])
def test_update_adds_it_before_and_after_saving(varies, tmp_path):
    fixed = FIXED if varies else torch.full_like(FIXED, 1e-3)
    model = Written(x=X[OLD], y=Y[OLD], likelihood=likelihood(fixed[OLD]))
    expected = stock(Written(likelihood=likelihood(fixed)))
    post = lc.condition(model, tol=1e-5).update(X[100:110], Y[100:110], noise=fixed[100:110])
    post.save(tmp_path / "post.pt")
    assert torch.load(tmp_path / "post.pt", weights_only=True)["format"] == 2
    for each in (post, lc.load(tmp_path / "post.pt"), post.with_region(lc.Box([0, 0], [1, 1]))):
        assert_matches(each.update(X[110:], Y[110:], noise=fixed[110:]), expected)
    if not varies:
        assert_matches(post.update(X[110:], Y[110:]), expected)


def format_2_model(kind, count):
    """The files were written from the first 30 points of these. Never rewrite them."""
    x = (torch.arange(1, count + 1, dtype=torch.float64)[:, None] * math.sqrt(2)) % 1
    kernel = make_kernel(math.inf, 0.3, 2.0)
    kernel = kernel * (kernel + Nugget(torch.equal)) if kind == "nugget" else kernel
    noise = likelihood(torch.full((count,), 1e-3, dtype=torch.float64))
    return Written(kernel=kernel, x=x, y=torch.sin(4 * x[:, 0]), likelihood=noise)


@pytest.mark.parametrize("kind", ["learned", "nugget"])
def test_files_of_format_2_still_open(kind):
    model = format_2_model(kind, 35)
    post = lc.load(FIXTURES / f"format_2_{kind}.pt", kernel=model.kernel)
    post = post.update(model.train_inputs[0][30:], model.train_targets[30:], noise=1e-3)
    assert_matches(post, stock(model, QUERY[:, :1]), QUERY[:, :1])


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_compressed_model_adds_it_once(outputs):
    y, batch = torch.stack([5 * Y, 1 - Y], -1)[:, :outputs], torch.Size([2] * (outputs - 1))
    learned = torch.tensor([0.04, 0.07], dtype=torch.float64)[:outputs]
    noise = likelihood(FIXED[OLD].expand(*batch, -1), learned.reshape(*batch, 1), batch_shape=batch)
    kernel = make_kernel(math.inf, 0.3, 2.0)
    source = SingleTaskGP(X[OLD], y[OLD], likelihood=noise, covar_module=kernel)
    model, given = CompressedModel(source, tol=1e-5), FIXED[NEW, None].expand(-1, outputs)
    shift, scale = y[OLD].mean(0), y[OLD].std(0)

    def assert_conditioned(found, new_y, new_noise):
        found = found.posterior(QUERY)
        for i in range(outputs):
            noise = torch.cat([FIXED[OLD], new_noise[:, i]]) + learned[i]
            values = (torch.cat([y[OLD], new_y])[:, i] - shift[i]) / scale[i]
            exact = oracle.DensePosterior(oracle.matern(math.inf, 0.3, 2.0), X, values, noise)
            mean, variance = exact.predict(QUERY)
            error = (found.mean[..., i] - shift[i]) / scale[i] - mean
            assert (error / variance.sqrt()).abs().max() < 1e-4
            assert (found.variance[..., i] / scale[i] ** 2 / variance - 1).abs().max() < 1e-4

    assert_conditioned(model.condition_on_observations(X[NEW], y[NEW], noise=given), y[NEW], given)
    average, latent = FIXED[OLD].mean().expand_as(given), model.posterior(X[NEW]).variance
    for option, fixed in ((True, average), (given, given)):
        noisy = model.posterior(X[NEW], observation_noise=option)
        torch.testing.assert_close(noisy.variance - latent, (fixed + learned) * scale**2)
        sampler = IIDNormalSampler(torch.Size([1]), seed=0)
        fantasy = model.fantasize(X[NEW], sampler, None if option is True else option)
        assert_conditioned(fantasy, sampler(noisy)[0], fixed)


def test_a_compressed_model_serves_a_nugget_under_transforms():
    kernel = make_kernel(math.inf, 0.3, 2.0) * (make_kernel(1.5, 2.0) + Nugget(torch.equal))
    bounds = torch.tensor([[0.0, 0.0], [2.0, 1.0]], dtype=torch.float64)
    model = SingleTaskGP(
        X, 5 * Y[:, None], covar_module=kernel, input_transform=Normalize(2, bounds=bounds)
    )

    found, expected = CompressedModel(model).posterior(QUERY), model.posterior(QUERY)
    assert ((found.mean - expected.mean) / expected.variance.sqrt()).abs().max() < 1e-3
    torch.testing.assert_close(
        found.covariance_matrix, expected.covariance_matrix, atol=1e-3, rtol=1e-3
    )
    single = CompressedModel(model).posterior(QUERY[:, None]).variance[:, 0]
    torch.testing.assert_close(single, expected.variance, atol=0, rtol=2e-3)
