"""Exact answers to compare with, and the problems that several benchmarks share."""

import math

import gpytorch
import torch

import gpytorch_lc as lc


def scaled_kernel(nu, lengthscale, variance=1.0):
    kernels = gpytorch.kernels
    base = kernels.RBFKernel() if nu == math.inf else kernels.MaternKernel(nu=nu)
    kernel = kernels.ScaleKernel(base).double()
    base.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def uniform(count, seed):
    return torch.rand(count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def noisy_surface(x, noise):
    draws = torch.randn(len(x), dtype=x.dtype, generator=torch.Generator().manual_seed(1))
    return torch.sin(6 * x[:, 0]) * torch.cos(4 * x[:, 1]) + math.sqrt(noise) * draws


def tight_solves(model, points, tol=1e-9):
    """The mean and variance at a few points, from one iterative solve for each."""
    x, y = model.train_inputs[0], model.train_targets
    kernel, means, variances = model.covar_module, [], []
    with torch.no_grad():
        matrix = lc.kernel_operator(kernel, x, noise=model.likelihood.noise, tol=tol)
        for part in points.split(max(4, 4_000_000 // len(x))):
            cross = lc.kernel_operator(kernel, x, part, backend="torch").to_dense()
            weights = matrix.solve(cross)
            means.append(model.mean_module(part) + (y - model.mean_module(x)) @ weights)
            explained = (weights * (2 * cross - matrix @ weights)).sum(0)
            variances.append(kernel(part, diag=True) - explained)
    return torch.cat(means), torch.cat(variances)


def errors(found, exact):
    """The worst errors of the mean and of the sd, in exact sds."""
    sd = exact[1].sqrt()
    differences = found[0] - exact[0], found[1].clamp_min(0).sqrt() - sd
    return [float((difference.abs() / sd).max()) for difference in differences]
