"""Seeded data and kernels that many tests share."""

import math

import gpytorch
import torch

import gpytorch_lc as lc


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def targets(x, noise, seed=1):
    """A smooth function of points in the unit cube, plus noise of the given variance."""
    return (
        torch.sin(5 * x[:, 0]) + torch.cos(3 * x.sum(-1)) + noise**0.5 * normal(len(x), seed=seed)
    )


def make_kernel(nu, lengthscale, variance=1.0):
    """A scaled kernel whose hyperparameters are exact in float64."""
    lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    options = {"ard_num_dims": lengthscale.numel()} if lengthscale.numel() > 1 else {}
    if nu == math.inf:
        base = gpytorch.kernels.RBFKernel(**options)
    elif nu in (0.5, 1.5, 2.5):
        base = gpytorch.kernels.MaternKernel(nu=nu, **options)
    else:
        base = lc.kernels.GeneralMaternKernel(nu, **options)
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    base.lengthscale = lengthscale
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel
