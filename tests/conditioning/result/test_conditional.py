import pytest
import torch

import gpytorch_lc as lc
from tests.helpers.problems import ROUTES, condition_on_route, make_case, uniform


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_the_mean_alone(route, monkeypatch):
    post, exact, points = condition_on_route(route)
    for name in ("variance", "moments", "embed"):
        monkeypatch.setattr(type(post._posterior.base), name, None)
    points = points.clone().requires_grad_()
    found, (mean, variance) = post.mean(points.reshape(3, 20, -1)), exact.predict(points)
    assert (
        found.shape == (3, 20) and ((found.flatten() - mean) / variance.sqrt()).abs().max() < 1e-3
    )
    ours, theirs = (torch.autograd.grad(values.sum(), points)[0] for values in (found, mean))
    assert (ours - theirs).norm() < 1e-2 * theirs.norm()


def test_the_mean_in_chunks_keeps_the_dtype():
    post = condition_on_route("smooth")[0]
    points = 0.2 + 0.5 * uniform(post._posterior.predictor().chunk + 5, 2).float()
    assert torch.equal(post.mean(points), post.predict(points)[0])
    assert post.mean(points[:0]).shape == (0,) and post.mean(points[:1]).dtype == torch.float32


def test_observation_noise_is_added_to_the_variance():
    post, _, points = condition_on_route("direct")
    (mean, variance), each = post.predict(points), uniform(len(points))
    for given, added in (
        (True, 0.01),
        (0.5, 0.5),
        (each, each),
        (each.numpy()[:, None], each),
        (False, 0),
    ):
        found = post.predict(points, observation_noise=given)
        assert torch.equal(found[0], mean) and torch.allclose(found[1], variance + added, rtol=1e-9)


def test_observation_noise_refusals_name_the_remedy():
    x = uniform(50, 2)
    post = lc.condition(make_case(x, 1.5, 0.3, 0.01 + uniform(50))[0])
    with pytest.raises(ValueError, match="pass the new points' variances"):
        post.predict(x, observation_noise=True)
    with pytest.raises(ValueError, match="observation_noise has shape"):
        post.predict(x, observation_noise=[0.1, 0.2])
    with pytest.raises(ValueError, match="negative"):
        post.predict(x, observation_noise=-1.0)
