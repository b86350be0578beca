"""Composed kernels, each beside its formula."""

import math
from typing import NamedTuple

import torch
from gpytorch import kernels

import gpytorch_lc as lc
from tests.helpers import oracle
from tests.helpers.problems import targets


def number(value):
    return torch.tensor(value, dtype=torch.float64)


class Pair(NamedTuple):
    kernel: kernels.Kernel
    formula: object

    def __add__(self, other):
        return Pair(
            self.kernel + other.kernel, lambda a, b: self.formula(a, b) + other.formula(a, b)
        )

    def __mul__(self, other):
        if isinstance(other, Pair):
            return Pair(
                self.kernel * other.kernel, lambda a, b: self.formula(a, b) * other.formula(a, b)
            )
        scaled = kernels.ScaleKernel(self.kernel).double().initialize(outputscale=number(other))
        return Pair(scaled, lambda a, b: scaled.outputscale * self.formula(a, b))

    def case(self, x, noise, y=None):
        """A model with a zero mean, and its dense posterior."""
        y = targets(x, noise) if y is None else y
        model = lc.GPRegression(
            x, y, kernel=self.kernel.requires_grad_(False), noise=noise, mean="zero"
        )
        return model, oracle.DensePosterior(self.formula, x, y, noise)


def _on(kernel, columns, formula):
    return Pair(kernel, lambda a, b: formula(a[..., columns], b[..., columns]))


def _lags(a, b):
    return a[..., :, None, :] - b[..., None, :, :]


def matern(nu, lengthscale, columns=(0,)):
    build = kernels.RBFKernel if nu == math.inf else lambda **o: kernels.MaternKernel(nu, **o)
    kernel = build(active_dims=columns).double().initialize(lengthscale=number(lengthscale))
    return _on(kernel, list(columns), lambda a, b: oracle.matern(nu, kernel.lengthscale)(a, b))


def spherical(lengthscale, columns=(0,)):
    ranges = number(lengthscale)
    kernel = lc.kernels.SphericalKernel(
        active_dims=list(columns), ard_num_dims=len(ranges) if ranges.ndim else None
    )
    kernel.double().initialize(lengthscale=ranges)
    return _on(kernel, list(columns), lambda a, b: oracle.spherical(kernel.lengthscale)(a, b))


def rational(lengthscale, alpha, columns=(0,)):
    kernel = kernels.RQKernel(active_dims=columns).double()
    kernel.initialize(lengthscale=number(lengthscale), alpha=number(alpha))

    def formula(a, b):
        return (
            1 + oracle.distances(a, b, kernel.lengthscale) ** 2 / (2 * kernel.alpha)
        ) ** -kernel.alpha

    return _on(kernel, list(columns), formula)


def periodic(period, width=1.0, columns=(0,)):
    kernel = kernels.PeriodicKernel(active_dims=columns).double()
    kernel.initialize(lengthscale=number(width), period_length=number(period))

    def formula(a, b):
        sines = torch.sin(math.pi * _lags(a, b) / kernel.period_length)
        return torch.exp(-2 * sines.square().sum(-1) / kernel.lengthscale)

    return _on(kernel, list(columns), formula)


def cosine(period, column=0):
    kernel = (
        kernels.CosineKernel(active_dims=[column]).double().initialize(period_length=number(period))
    )
    return _on(
        kernel,
        [column],
        lambda a, b: torch.cos(math.pi * _lags(a, b)[..., 0] / kernel.period_length),
    )


def linear(variance, columns=(0,)):
    kernel = (
        kernels.LinearKernel(active_dims=columns).double().initialize(variance=number(variance))
    )
    return _on(kernel, list(columns), lambda a, b: kernel.variance * a @ b.mT)


def constant(value):
    kernel = kernels.ConstantKernel().double()
    kernel.constant = number(value)
    return Pair(kernel, lambda a, b: kernel.constant + 0 * _lags(a, b)[..., 0])


def tasks(column, root=(1.0, -0.7), own=(0.1, 0.4)):
    kernel = kernels.IndexKernel(len(root), active_dims=[column]).double()
    kernel.initialize(covar_factor=number(root)[:, None], var=number(own))

    def formula(a, b):
        matrix = kernel.covar_factor @ kernel.covar_factor.T + kernel.var.diag()
        return matrix[a[..., :, None, 0].long(), b[..., None, :, 0].long()]

    return _on(kernel, [column], formula)


def with_tasks(x, count=2):
    return torch.column_stack([x, torch.arange(len(x)) % count])
