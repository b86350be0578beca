"""Random kernels, each with its formula written again for the reference."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from gpytorch import kernels

import gpytorch_lc as lc
from tests.helpers import composed, oracle
from tests.helpers.problems import make_kernel, normal

RBF = math.inf


class DrawnKernel(NamedTuple):
    """`suspects` are points around a narrow feature, and `lowest` is where its domain begins."""

    label: str
    kernel: kernels.Kernel
    reference: Callable
    suspects: torch.Tensor | None = None
    lowest: float = -math.inf
    last_term: Callable | None = None  # The reference for that, in some sums.


class HandWritten(kernels.Kernel):
    """A Matérn kernel of mapped inputs, as users write it: with cdist, and ignoring `diag`."""

    def __init__(self, nu, mapping):
        super().__init__()
        self.nu, self.mapping = nu, mapping

    def forward(self, x1, x2, **params):
        return oracle.profile(self.nu, torch.cdist(self.mapping(x1), self.mapping(x2)))


def _stationary(nu, lengthscale, variance=1.0):
    kernel = make_kernel(nu, lengthscale, variance)
    lengthscale = kernel.base_kernel.lengthscale.detach()
    return kernel, oracle.matern(nu, lengthscale, kernel.outputscale.item())


def draw_stationary(choose, x, lengthscale, variance=1.0):
    nu = choose.choice([0.5, 1.5, 2.5, RBF, RBF] + [0.75, 4.0, 12.0] * (len(x) < 150))
    kernel, first = _stationary(nu, lengthscale, variance)
    if choose.random() > 0.15:
        return DrawnKernel(f"{nu=}", kernel, first)
    other, second = _stationary(RBF, 2 * lengthscale.max(), variance)
    return DrawnKernel(
        f"{nu=}+RBF", kernel + other, lambda a, b: first(a, b) + second(a, b), last_term=second
    )


def draw_unrecognised(choose, x, lengthscale):
    kind = choose.choice(["RQ", "periodic", "trend", "product", "cdist", "root"])
    nu, dim = choose.choice([0.5, 1.5, 2.5, RBF, RBF]), x.shape[1]
    label, (base, plain) = f"{kind} {nu=}", _stationary(nu, lengthscale)
    if kind == "RQ":
        kernel = kernels.RQKernel(ard_num_dims=dim).double().initialize(lengthscale=lengthscale)
        alpha = kernel.alpha.item()
        return DrawnKernel(
            kind,
            kernel,
            lambda a, b: (1 + oracle.distances(a, b, lengthscale) ** 2 / (2 * alpha)) ** -alpha,
        )
    if kind == "periodic":
        kernel = kernels.PeriodicKernel(active_dims=[0]).double()
        kernel.period_length = x.new_tensor(10 ** choose.uniform(-1, 0))
        period, width = kernel.period_length.item(), kernel.lengthscale.item()

        def periodic(a, b):
            phase = math.pi * (a[:, :1] - b[:, :1].T) / period
            return plain(a, b) * torch.exp(-2 * phase.sin() ** 2 / width)

        return DrawnKernel(label, base * kernel, periodic)
    if kind in ("trend", "product"):
        kernel = kernels.LinearKernel().double()
        kernel.variance = x.new_tensor(10 ** choose.uniform(-1, 5 if kind == "trend" else 0))
        slope = kernel.variance.item()
        if kind == "trend":
            return DrawnKernel(label, base + kernel, lambda a, b: plain(a, b) + slope * a @ b.T)
        return DrawnKernel(
            label, base * kernel + base, lambda a, b: plain(a, b) * (1 + slope * a @ b.T)
        )
    lowest = float(x.min()) if kind == "root" else -math.inf

    def mapping(points):
        return ((points - lowest).sqrt() if kind == "root" else points) / lengthscale

    unit = oracle.matern(nu, 1.0)
    suspects = lowest + 10 ** (-3 * normal(20, dim).abs()) if kind == "root" else None
    reference = lambda a, b: unit(mapping(a), mapping(b))  # noqa: E731
    return DrawnKernel(label, HandWritten(nu, mapping), reference, suspects, lowest)


def draw_composed(choose, x, lengthscale):
    """Sums of products. A point's task is the whole part of its last coordinate."""
    dim, typical = x.shape[1], float(lengthscale.mean())

    def fading(columns):
        if (chance := choose.random()) < 0.15:
            return composed.rational(typical, 10 ** choose.uniform(-1, 1), columns)
        nu = choose.choice([0.5, 1.5, 2.5] + [RBF] * (dim > 1))
        scale = typical * 10 ** choose.uniform(-0.3, 0.3)
        if chance > 0.8 and len(columns) <= 3:
            return composed.spherical(2 * scale, columns)
        return composed.matern(nu, scale, columns)

    kind, every = choose.choice(["split", "cosine", "periodic", "tasks", "trend"]), list(range(dim))
    period, pair = 10 ** choose.uniform(-1.3, 0), fading(every)
    if kind == "split":
        pair = fading(every[:-1] or every) * fading(every[-1:])
    elif kind == "cosine":
        pair = pair * composed.cosine(period)
    elif kind == "periodic":
        pair = pair * composed.periodic(period, 10 ** choose.uniform(-0.3, 1))
    elif kind == "trend":
        pair = pair + composed.linear(10 ** choose.uniform(-1, 3), every) + composed.constant(9.0)
    elif dim > 1 and 0 <= x.min() <= x.max() < 3:
        tasks = composed.tasks(dim - 1, (1.0, -0.7, 0.5, 1.0, 1.0), (0.1, 0.4, 0.01, 0.2, 0.2))
        pair = fading(every[:-1]) * tasks
        return DrawnKernel(kind, pair.kernel.requires_grad_(False), pair.formula, lowest=-0.7)
    if choose.random() < 0.3:
        last = fading(every) * 0.1
        pair = pair + last
        return DrawnKernel(
            kind, pair.kernel.requires_grad_(False), pair.formula, last_term=last.formula
        )
    return DrawnKernel(kind, pair.kernel.requires_grad_(False), pair.formula)


def draw_nonstationary(choose, x, lengthscale, queries, seed):
    """A gentle drift, and one narrow feature in the lengthscale or the amplitude."""
    nu, typical = choose.choice([0.5, 1.5, 2.5, RBF, RBF, RBF]), float(lengthscale.mean())
    center, width = queries[choose.randrange(len(queries))], 10 ** choose.uniform(-3.5, -1)
    feature, size = choose.choice(["dip", "bump", "patch"]), 10 ** choose.uniform(-3, -0.3)

    def near(z):
        squared = ((z - center) / width).square().sum(-1)
        return (squared < 1).to(z) if feature == "patch" else torch.exp(-squared / 2)

    def lengthscale_fn(z):
        return typical * (1 + 0.2 * z[..., 0].tanh()) * (1 - (feature == "dip") * size * near(z))

    def amplitude_fn(z):
        return 1 + (feature != "dip") * size * near(z)

    spread = normal(30, x.shape[1], seed=seed + 6) * normal(30, 1, seed=seed + 7)
    return DrawnKernel(
        f"{feature} of {size:.1g} and width {width:.1g} {nu=}",
        lc.kernels.NonstationaryMaternKernel(nu, lengthscale_fn, amplitude_fn),
        oracle.nonstationary(nu, lengthscale_fn, amplitude_fn),
        center + 2 * width * spread / x.shape[1] ** 0.5,
    )
