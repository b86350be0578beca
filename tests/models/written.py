"""Models as users write them, and their posteriors by stock GPyTorch with Cholesky."""

import math

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal

from tests.helpers.problems import make_kernel, targets, uniform

X = uniform(120, 2)
Y = targets(X, 0.1)
QUERY = 0.1 + 0.8 * uniform(15, 2, seed=3)


def plain(model, x):
    return model.mean(x), model.kernel(x)


class Written(gpytorch.models.ExactGP):
    """`body(model, x)` gives the mean and the covariance."""

    def __init__(self, body=plain, kernel=None, x=X, y=Y, likelihood=None, **modules):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.body, self.mean = body, gpytorch.means.ConstantMean().initialize(constant=0.3)
        self.kernel = make_kernel(math.inf, 0.3, 2.0) if kernel is None else kernel
        for name, module in modules.items():
            setattr(self, name, module)
        if likelihood is None:
            self.likelihood.noise = 0.02
        self.to(x.dtype)

    def forward(self, x):
        return MultivariateNormal(*self.body(self, x))


def through(warp, **options):
    def body(model, x):
        x = warp(x)
        return model.mean(x), model.kernel(x)

    return Written(body, **options)


class Nugget(gpytorch.kernels.Kernel):
    """0.09 · I where `same(x1, x2)`."""

    def __init__(self, same):
        super().__init__()
        self.same = same

    def forward(self, x1, x2, diag=False, **params):
        eye = torch.eye(x1.shape[-2], x2.shape[-2], dtype=x1.dtype)
        matrix = 0.09 * self.same(x1, x2) * eye
        return matrix.diagonal() if diag else matrix


def stock(model, query=QUERY):
    """The posterior mean and covariance."""
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        normal = model.eval()(query)
        return normal.mean, normal.covariance_matrix


def assert_matches(post, expected, query=QUERY, tol=1e-3):
    mean, covariance = expected
    sd, joint = covariance.diagonal().sqrt(), post(query)
    for found, variance in (post.predict(query), (joint.mean, joint.variance)):
        assert ((found - mean).abs() / sd).max() <= tol
        assert (variance.sqrt() / sd - 1).abs().max() <= tol
    assert ((joint.covariance_matrix - covariance).abs() / sd.outer(sd)).max() <= 2 * tol
