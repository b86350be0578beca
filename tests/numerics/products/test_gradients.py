"""Hyperparameter gradients of the fast products against autograd through the dense oracle."""

import math

import pytest
import torch

from gpytorch_lc.numerics.priors.covariance import General, Nonstationary, Stationary, Sum
from gpytorch_lc.numerics.priors.functions import UserFunction
from gpytorch_lc.numerics.products import derivatives
from tests.helpers import oracle
from tests.helpers.layouts import layout, linear, raster, tensor
from tests.helpers.problems import normal, uniform


class Field(torch.nn.Module):
    def __init__(self, *weights):
        super().__init__()
        self.weights = torch.nn.Parameter(tensor(weights))

    def forward(self, z):
        return torch.exp(self.weights[0] + torch.sin(3 * z) @ self.weights[1:])


def check(covariance, leaves, kernel, x1, x2, backend, tol=1e-8):
    sources = x1 if x2 is None else x2
    left, right = normal(len(x1), 3, seed=1), normal(len(sources), 3, seed=2)
    expected = torch.autograd.grad((left * (kernel(x1, sources) @ right)).sum(), leaves)
    with torch.no_grad():
        got = derivatives.bilinear_gradients(covariance, x1, x2, left, right, backend=backend)
    for actual, wanted in zip(got, expected, strict=True):
        assert actual.shape == wanted.shape
        assert (actual - wanted).norm() < tol * wanted.norm()


def stationary(nu, *shape):
    transform = (4 * normal(*shape, seed=4)).requires_grad_()
    variance = tensor(1.7).requires_grad_()

    def kernel(a, b):
        distances = ((a[:, None] - b) @ transform).square().sum(-1).clamp_min(1e-200).sqrt()
        return variance * oracle.profile(nu, distances)

    return Stationary(nu, transform, variance), (transform, variance), kernel


@pytest.fixture
def no_direct_sums(monkeypatch):
    monkeypatch.delattr(derivatives, "_by_blocks")


@pytest.mark.parametrize(
    ("nu", "name", "shape"),
    [
        (0.5, "uniform", (2, 2)),
        (0.5, "clustered", (2, 2)),
        (1.5, "collinear", (3, 3)),
        (1.5, "repeated", (1, 1)),
        (2.5, "uniform", (4, 2)),
        (math.inf, "uniform", (3, 3)),
    ],
)
@pytest.mark.parametrize("square", [True, False])
@pytest.mark.slow
def test_split_gradients(nu, name, shape, square, no_direct_sums):
    x1 = layout(name, 1500, shape[0])
    x2 = None if square else layout(name, 1100, shape[0], seed=5)
    check(*stationary(nu, *shape), x1, x2, "split")


@pytest.mark.parametrize("square", [True, False])
def test_fft_gradients(square, no_direct_sums):
    x2 = None if square else raster((30, 25), 0.4, seed=3)
    check(*stationary(0.5, 2, 2), raster((30, 25)), x2, "fft", 1e-11)


@pytest.mark.parametrize(
    ("nu", "variation", "square"),
    [(0.5, 0.5, True), (2.5, 0.5, False), (math.inf, 0.5, True), (math.inf, 0.0, False)],
)
def test_nonstationary_gradients(nu, variation, square, no_direct_sums):
    scale, amplitude = Field(-1.0, variation, -variation), Field(0.1, 0.3, 0.2)
    variance = tensor(1.7).requires_grad_()
    covariance = Nonstationary(nu, (0, 1), UserFunction(scale), UserFunction(amplitude), variance)
    unit = oracle.nonstationary(nu, scale, amplitude)
    leaves = variance, scale.weights, amplitude.weights
    x2 = None if square else uniform(1100, 2, seed=5)
    check(covariance, leaves, lambda a, b: variance * unit(a, b), uniform(1400, 2), x2, "split")


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_sums_with_general_terms(backend):
    term, leaves, kernel = stationary(1.5, 2, 2)
    slope = tensor(0.3).requires_grad_()
    covariance = Sum((term, General(UserFunction(linear), slope)))

    def total(a, b):
        return kernel(a, b) + slope * linear(a, b)

    check(covariance, (*leaves, slope), total, uniform(1500, 2), None, backend)
