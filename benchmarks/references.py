"""Exact answers to compare with, and the problems that several benchmarks share."""

import hashlib
import math
import pickle
from functools import reduce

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


def uniform(count, seed, dim=2):
    return torch.rand(
        count, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )


def normal(*shape, seed):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def noisy_surface(x, noise):
    draws = normal(len(x), seed=1)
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


def _formula(kernel):
    """Sums, products and multiples of Matérn and RBF kernels, as a function of two small sets."""
    kernels = gpytorch.kernels
    if isinstance(kernel, kernels.ScaleKernel):
        base, variance = _formula(kernel.base_kernel), kernel.outputscale.item()
        return lambda a, b: base(a, b).mul_(variance)
    if isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel):
        parts = [_formula(part) for part in kernel.kernels]
        join = (
            torch.Tensor.add_ if isinstance(kernel, kernels.AdditiveKernel) else torch.Tensor.mul_
        )
        return lambda a, b: reduce(join, (part(a, b) for part in parts))
    nu = math.inf if isinstance(kernel, kernels.RBFKernel) else kernel.nu
    active = slice(None) if kernel.active_dims is None else kernel.active_dims
    scales = kernel.lengthscale.detach()

    def block(a, b):
        a, b = (((side - b[0])[:, active] / scales).T.contiguous() for side in (a, b))
        squared = (a[0, :, None] - b[0]).square_()
        for rows, columns in zip(a[1:], b[1:], strict=True):
            difference = rows[:, None] - columns
            squared.addcmul_(difference, difference)
        if nu == math.inf:
            return squared.mul_(-0.5).clamp_min_(-200).exp_()
        s = squared.mul_(2 * nu).sqrt_().clamp_max_(200)
        decay = s.neg().exp_()
        return decay if nu == 0.5 else decay.addcmul_(decay, s if nu == 1.5 else s * (1 + s / 3))

    return block


def dense_kernel(model):
    """The kernel of a `GPRegression`, in plain torch by direct differences."""
    block = _formula(model.covar_module)

    def kernel(a, b):
        result, step = a.new_empty(len(a), len(b)), max(1, 2**17 // len(b))
        for start in range(0, len(a), step):
            result[start : start + step] = block(a[start : start + step], b)
        return result

    return kernel


def _parts(model):
    x, noise = model.train_inputs[0], model.likelihood.noise.item()
    return x, model.train_targets - model.mean_module(x), noise, dense_kernel(model)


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


def tight_weights(model, rhs, tol):
    """Σ⁻¹ rhs to that relative residual, or to a looser one if rounding rules it out."""
    x, noise = model.train_inputs[0], model.likelihood.noise
    try:
        return lc.kernel_operator(model.covar_module, x, noise=noise, tol=tol).solve(rhs)
    except lc.ToleranceError:
        if tol > 1e-5:
            raise
    return tight_weights(model, rhs, 10 * tol)


@torch.no_grad()
def verified_solves(model, points):
    """The mean and variance from iterative solves, and each point's bound on their error, in sds.

    The solves use the package, but nothing is trusted: their residuals come from direct sums over
    all pairs in plain torch. Both results are corrected by them, and so err by a product of two.
    """
    x, y, noise, kernel = _parts(model)
    rhs, prior = torch.column_stack([y, kernel(points, x).T]), kernel(points, points).diagonal()
    # The bound divides by the noise. The points' solves make up for that, since y's cannot.
    tight = min(1e-7, max(1e-11, 1e-5 * noise / float(prior.max())))
    solution = torch.column_stack(
        [tight_weights(model, y, 1e-7), tight_weights(model, rhs[:, 1:], tight)]
    )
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
    return mean, variance, torch.maximum(lengths[0] * shares, shares.square() / 2)


class Stored:
    """`method(model, points, *settings)`, with each point's answers kept on disk.

    The file's name is a digest of the method's name, its settings, the data and the parameters.
    """

    def __init__(self, output, method, model, *settings):
        self.compute = lambda points: method(model, points, *settings)
        parts = model.covar_module.modules()
        kinds = [(type(part).__name__, getattr(part, "nu", None)) for part in parts]
        digest = hashlib.sha256(repr((kinds, settings)).encode())
        for tensor in (*model.train_inputs, model.train_targets, *model.parameters()):
            digest.update(tensor.detach().numpy().tobytes())
        self.path = output / "references" / f"{method.__name__}-{digest.hexdigest()[:16]}.pickle"
        self.answers = pickle.loads(self.path.read_bytes()) if self.path.exists() else {}

    def holds(self, points):
        return torch.tensor([tuple(point) in self.answers for point in points.tolist()])

    def __call__(self, points):
        missing = points[~self.holds(points)].unique(dim=0)
        if len(missing):
            found = torch.column_stack(self.compute(missing)).tolist()
            self.answers.update(zip(map(tuple, missing.tolist()), found, strict=True))
            self.path.parent.mkdir(exist_ok=True)
            draft = self.path.with_suffix(".draft")
            draft.write_bytes(pickle.dumps(self.answers))
            draft.replace(self.path)
        return points.new_tensor([self.answers[tuple(row)] for row in points.tolist()]).unbind(1)


def errors(found, exact):
    """The worst errors of the mean and of the sd, in exact sds."""
    sd = exact[1].sqrt()
    differences = found[0] - exact[0], found[1].clamp_min(0).sqrt() - sd
    return [float((difference.abs() / sd).max()) for difference in differences]
