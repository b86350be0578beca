"""Exact answers to compare with, and the problems that several benchmarks share."""

import math

import gpytorch
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.solvers.solver import build_solver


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


def dense_kernel(model):
    """The scaled Matérn or RBF kernel of a `GPRegression`, in plain torch by direct differences."""
    base, variance = model.covar_module.base_kernel, model.covar_module.outputscale.item()
    nu, scales = getattr(base, "nu", math.inf), base.lengthscale.detach()

    def block(a, b):
        a, b = (((side - b[0]) / scales).T.contiguous() for side in (a, b))
        squared = (a[0, :, None] - b[0]).square_()
        for rows, columns in zip(a[1:], b[1:], strict=True):
            difference = rows[:, None] - columns
            squared.addcmul_(difference, difference)
        if nu == math.inf:
            return squared.mul_(-0.5).clamp_min_(-200).exp_().mul_(variance)
        s = squared.mul_(2 * nu).sqrt_().clamp_max_(200)
        decay = s.neg().exp_().mul_(variance)
        return decay if nu == 0.5 else decay.addcmul_(decay, s if nu == 1.5 else s * (1 + s / 3))

    def kernel(a, b):
        result, step = a.new_empty(len(a), len(b)), max(1, 2**17 // len(b))
        for start in range(0, len(a), step):
            result[start : start + step] = block(a[start : start + step], b)
        return result

    return kernel


def _parts(model, kernel=None):
    x, noise = model.train_inputs[0], model.likelihood.noise.item()
    return x, model.train_targets - model.mean_module(x), noise, kernel or dense_kernel(model)


@torch.no_grad()
def dense_posterior(model, points, rows=slice(None)):
    """The mean and variance by torch's Cholesky, from all of the observations or from some rows."""
    x, y, noise, kernel = _parts(model)
    x, y = x[rows], y[rows]
    matrix = kernel(x, x)
    matrix.diagonal().add_(noise)
    factor = torch.linalg.cholesky(matrix.T, out=matrix.T)
    whitened, means, variances = (
        torch.linalg.solve_triangular(factor, y[:, None], upper=False),
        [],
        [],
    )
    for part in points.split(2048):
        root = torch.linalg.solve_triangular(factor, kernel(part, x).T, upper=False)
        means.append(model.mean_module(part) + whitened[:, 0] @ root)
        variances.append(model.covar_module.outputscale - root.square().sum(0))
    return torch.cat(means), torch.cat(variances)


def nearest_posterior(model, points, count):
    """For each point, the dense posterior given its nearest observations, which must screen."""
    x = model.train_inputs[0]
    nearest = ((x - point).square().sum(1).topk(count, largest=False).indices for point in points)
    found = [dense_posterior(model, p[None], rows) for p, rows in zip(points, nearest, strict=True)]
    return tuple(torch.cat(values) for values in zip(*found, strict=True))


@torch.no_grad()
def verified_solves(model, points, kernel=None):
    """The mean and variance from iterative solves, and a bound in sds on their own error.

    The solves use the package, but nothing is trusted: their residuals come from direct sums over
    all pairs in plain torch. Both results are corrected by them, and so err by a product of two.
    `kernel` is the formula of any kernel that `dense_kernel` does not know.
    """
    x, y, noise, kernel = _parts(model, kernel)
    rhs, prior = torch.column_stack([y, kernel(points, x).T]), kernel(points, points).diagonal()
    solver = build_solver(
        read_kernel(model.covar_module, x).frozen(), x, x.new_tensor(noise), columns=16
    )
    solution = solver.approximate(rhs, min(1e-5, 0.01 * noise / float(prior.max())))[0]
    residual, size = rhs - noise * solution, 384
    for i in range(0, len(x), size):
        for j in range(0, i + 1, size):
            block = kernel(x[i : i + size], x[j : j + size])
            residual[i : i + size].addmm_(block, solution[j : j + size], alpha=-1)
            if j < i:
                residual[j : j + size].addmm_(block.T, solution[i : i + size], alpha=-1)
    mean = model.mean_module(points) + y @ solution[:, 1:] + solution[:, 0] @ residual[:, 1:]
    variance = prior - (solution * (rhs + residual)).sum(0)[1:]
    lengths = residual.norm(dim=0) / math.sqrt(noise)
    shares = lengths[1:] / variance.sqrt()
    return (mean, variance), float(torch.maximum(lengths[0] * shares, shares.square() / 2).max())


def errors(found, exact):
    """The worst errors of the mean and of the sd, in exact sds."""
    sd = exact[1].sqrt()
    differences = found[0] - exact[0], found[1].clamp_min(0).sqrt() - sd
    return [float((difference.abs() / sd).max()) for difference in differences]
