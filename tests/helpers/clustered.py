"""Small clustered-data models, and their evidence lower bounds by dense algebra."""

import math

import gpytorch
import torch
from gpytorch.variational import MeanFieldVariationalDistribution

import gpytorch_lc as lc
from gpytorch_lc.variational import ClusteredDataStrategy
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, targets, uniform

X = uniform(400, 2)
Y = targets(X, 0.05)
QUERY = 1.2 * uniform(25, 2, seed=3) - 0.1


class OwnModel(gpytorch.models.ApproximateGP):
    def __init__(self, make_strategy, kernel, warp=None):
        super().__init__(make_strategy(self))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean().double(), kernel
        self.warp = warp or torch.nn.Identity()

    def forward(self, x):
        x = self.warp(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def clustered(nu=1.5, noise=None, resolution=0.08):
    model = lc.ClusteredGP(X, Y, resolution, kernel=make_kernel(nu, [0.3, 0.5], 2.0), noise=noise)
    if noise is None:
        model.likelihood.noise = torch.tensor(0.05, dtype=torch.float64)
    return model


def general(z, **options):
    def make_strategy(model):
        distribution = MeanFieldVariationalDistribution(len(z)).double()
        return ClusteredDataStrategy(model, z, distribution, **options)

    return OwnModel(make_strategy, make_kernel(1.5, [0.3, 0.5], 2.0))


def moved_posterior(model, kernel, noise=0.05):
    strategy = model.variational_strategy
    moved = strategy.inducing_points[oracle.distances(X, strategy.inducing_points).argmin(1)]
    return oracle.DensePosterior(kernel, moved, Y, noise, model.mean_module.constant.detach())


def dense_elbo(model, z, values, noise, x, y):
    """The bound and its KL term from the textbook formulas, which invert K_zz itself."""
    scaled, constant = model.covar_module, model.mean_module.constant
    kernel = oracle.matern(1.5, scaled.base_kernel.lengthscale, scaled.outputscale)
    posterior = oracle.DensePosterior(kernel, z, values, noise, constant)
    normal = torch.distributions.MultivariateNormal
    prior = normal(constant.expand(len(z)), kernel(z, z))
    kl = torch.distributions.kl_divergence(normal(*posterior.joint(z)), prior)
    (mean, variance), s2 = posterior.predict(x), model.likelihood.noise
    fit = -(((y - mean) ** 2 + variance) / s2 + (2 * math.pi * s2).log()).mean() / 2
    return fit - kl / len(X), kl


def cluster_elbo(model):
    z = model.variational_strategy.inducing_points
    members = torch.nn.functional.one_hot(oracle.distances(X, z).argmin(1)).double()
    counts = members.sum(0)
    return dense_elbo(model, z, Y @ members / counts, model.likelihood.noise / counts, X, Y)


def elbo(model, rows=slice(None)):
    objective = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(X))
    dtype = model.variational_strategy.inducing_points.dtype
    return objective(model(X[rows].to(dtype)), Y[rows].to(dtype))


def gradient(value, model):
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, list(model.parameters()))])
