"""The rest of the public interface gives the CPU's answers, on the device of its data."""

import math

import pytest
import torch

import gpytorch_lc as lc
from tests.helpers.entry_points import assert_same
from tests.helpers.problems import make_kernel, normal, targets, uniform

SQUARE = lc.Box([0, 0], [1, 1])


def observed(x):
    return targets(x.cpu(), 0.05).to(x.device)


def regression(x, nu=1.5, **options):
    kernel = options.pop("kernel", make_kernel(nu, 0.3))
    return lc.GPRegression(x, observed(x), kernel=kernel, noise=0.05, **options)


def validation(x):
    model = regression(x, trend="linear")
    held_out, variogram = lc.cross_validate(model, block=0.25, tol=1e-4), lc.variogram(model)
    scores = lc.scores(*held_out, observed(x))
    return *held_out, variogram.empirical, variogram.fitted, x.new_tensor(float(scores.crps))


def summary(x):
    found = lc.summary(lc.fit(lc.GPRegression(x.cpu(), observed(x))).to(x.device))
    estimates = [torch.as_tensor(value).to(x) for row in found.parameters.values() for value in row]
    return x.new_tensor(found.log_likelihood), *estimates


def likelihood(x):
    model = regression(x).train()
    value = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=20)(
        model(x), model.train_targets
    )
    return value, *torch.autograd.grad(value, list(model.covar_module.parameters()))


def stream(x):
    model, batches = (
        regression(x, math.inf),
        list(zip(x.chunk(3), observed(x).chunk(3), strict=True)),
    )
    value = lc.StreamedLikelihood(model, iter(batches), extent=SQUARE)()
    return value, *lc.condition(model, SQUARE, data=iter(batches)).predict(x[:9])


def own_kernels(x):
    metric = torch.tensor([[9.0, 2.0], [2.0, 16.0]])
    kernels = (
        lc.kernels.GeneralMaternKernel(0.8),
        lc.kernels.SphericalKernel(),
        lc.kernels.AnisotropicKernel(metric, nu=1.5),
    )
    posts = (lc.condition(regression(x, kernel=kernel)) for kernel in kernels)
    return [moment for post in posts for moment in post.predict(x[:9])]


def sphere(x):
    points = lc.on_sphere(90 * x[:, 0], 60 * x[:, 1], radius=1.0)
    return points, *lc.condition(regression(points)).with_region(lc.PointSet(points[:9])).predict(
        points[:9]
    )


def latent(x, name):
    y = observed(x)
    y = {"bernoulli": y > 0, "poisson": y.exp().round(), "gamma": y.exp(), "student_t": y}[name]
    model = lc.fit(lc.LatentGP(x, y, name))
    return (lc.condition(model).response(x[:9]),)


def preconditioner(x):
    kernel, y = make_kernel(1.5, 0.3).to(x.device), observed(x)
    selected = lc.operators.predict_selected(kernel, x, y, x[:3] + 0.01, 10, noise=0.05)
    return lc.operators.afn(kernel, x, noise=0.05, rank=20).solve(y[:, None]), *selected


def theory(x):
    model, nodes = regression(x, math.inf), lc.theory.chebyshev_nodes(SQUARE, 6)
    given = lc.theory.conditional(model, lc.theory.sketch(model, nodes), x[:4])
    return given.mean, x.new_tensor(lc.theory.theorem3_bounds(model, nodes, rank=10).mean)


def geometry(x):
    estimator = lc.geometric.Estimator(make_kernel(math.inf, 0.05).to(x.device).base_kernel, x)
    return estimator.variance(x[:9] + 0.01), x.new_tensor(float(lc.geometric.separation(x)))


def derivatives(x):
    post = lc.condition(regression(x, 2.5))
    return (torch.func.jacrev(lambda point: post.predict(point[None])[1][0])(x[0] + 0.01),)


def compressed(x, outputs=1):
    from botorch.models import ModelListGP, SingleTaskGP

    from gpytorch_lc.botorch import CompressedModel

    sources = [SingleTaskGP(x, observed(x.roll(k, 1))[:, None]) for k in range(outputs)]
    return CompressedModel(sources[0] if outputs == 1 else ModelListGP(*sources), [[0, 0], [1, 1]])


def library(x):
    from botorch.acquisition import UpperConfidenceBound

    from gpytorch_lc.botorch import top_k

    choices = uniform(3000, 2, seed=3).to(x.device)
    return top_k(UpperConfidenceBound(compressed(x), 4.0), choices, 5)[1:]


def active_learning(x):
    from botorch.acquisition import qNegIntegratedPosteriorVariance

    return (qNegIntegratedPosteriorVariance(compressed(x), x[:20])(x[20:26].reshape(3, 2, 2)),)


def objectives(x):
    from botorch.sampling.pathwise import draw_matheron_paths

    from gpytorch_lc.botorch import prune_baseline

    model = compressed(x, 2)
    kept = prune_baseline(model, x, ref_point=x.new_tensor([-3.0, -3.0]))
    draws = draw_matheron_paths(compressed(x), torch.Size([2]))(kept)
    assert draws.device == x.device and draws.isfinite().all()
    model = model.condition_on_observations([x[:3] + 0.01] * 2, normal(3, 2).to(x.device))
    posterior = model.posterior(x[:9])
    return posterior.mean, posterior.variance


def plots(x):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    post = lc.condition(model := regression(x))
    lc.plot.mean(post), lc.plot.sd(post), lc.plot.variogram(model)
    lc.plot.residuals(*post.loo(), observed(x))
    pyplot.close("all")
    return ()


USES = {
    use.__name__: use
    for use in (
        *(validation, summary, likelihood, stream, own_kernels, sphere, preconditioner, theory),
        *(geometry, derivatives, library, active_learning, objectives, plots),
    )
} | {
    name: lambda x, name=name: latent(x, name)
    for name in ("bernoulli", "poisson", "gamma", "student_t")
}


@pytest.mark.parametrize("name", USES)
def test_the_device_answers_as_the_cpu_does(name, device):
    x = uniform(100, 2)
    found = USES[name](x.to(device))
    assert all(values.device.type == device for values in found)
    assert_same(found, USES[name](x), 5e-3)
