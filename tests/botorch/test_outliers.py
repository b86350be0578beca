"""`CompressedModel` on a `LatentGP` with Student-t noise."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel
from tests.helpers.problems import normal, uniform


@pytest.mark.slow
def test_an_outlier_does_not_draw_the_search():
    x, bounds = uniform(60, 2), torch.tensor([[0.0, 0], [1, 1]]).double()
    y = -4 * (x - 0.3).square().sum(1) + 0.03 * normal(60)
    y[x.sum(1).argmax()] = 30
    source = lc.fit(lc.LatentGP(x, y, "student_t"))
    model, exact = CompressedModel(source, bounds), lc.condition(source)(x[:5])
    assert torch.allclose(model.posterior(x[:5]).mean[:, 0], exact.mean, atol=1e-4)
    assert torch.equal(model.train_targets, y) and model.report.site_error < 1e-3
    best = model.posterior(x).mean.max()
    for acquisition in LogExpectedImprovement(model, best), qLogNoisyExpectedImprovement(model, x):
        chosen = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=64)[0]
        assert (chosen - 0.3).norm() < 0.15
    fantasy = model.fantasize(chosen, SobolQMCNormalSampler(torch.Size([3])))
    assert (fantasy.posterior(chosen).variance < model.posterior(chosen).variance).all()
    with pytest.raises(ValueError, match="may be an outlier"):
        model.condition_on_observations(chosen, y[:1, None])
    with pytest.raises(TypeError, match="student_t"):
        CompressedModel(lc.LatentGP(x, y > -1, "bernoulli"))
