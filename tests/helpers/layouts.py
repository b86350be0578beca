"""Layouts of points, and small pieces of kernels, for the tests of products."""

import torch

from tests.helpers.problems import normal, uniform


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def layout(name, count, dim, seed=0):
    x = uniform(count, dim, seed=seed)
    if name == "clustered":
        cluster = torch.arange(count * 9 // 10) % 3
        spread = tensor([1e-2, 1e-4, 1e-8])[cluster, None] * normal(len(cluster), dim, seed=seed)
        x[: len(cluster)] = uniform(3, dim, seed=7)[cluster] + spread
    if name == "collinear":
        x = x[:, :1] * tensor([1.0, 0.6, -0.3])[:dim]
    if name == "repeated":
        x = x[torch.arange(count) % (count // 3)]
    return x


def raster(shape, kept=0.7, seed=0):
    axes = [torch.linspace(0, 1, size, dtype=torch.float64) for size in shape]
    x = torch.cartesian_prod(*axes).reshape(-1, len(shape))
    return x[uniform(len(x), seed=seed) < kept]


def linear(a, b):
    return a @ b.T
