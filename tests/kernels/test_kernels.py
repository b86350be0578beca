import math

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.priors.composed import Composed
from gpytorch_lc.numerics.priors.covariance import General, Nonstationary, Stationary
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, uniform


@pytest.mark.parametrize("nu", [0.2, 0.5, 0.75, 1.0, 1.5, 2.5, 3.7, 8.0, math.inf])
def test_matern_of_any_smoothness_matches_the_bessel_form(nu):
    x = torch.cat([torch.zeros(1), torch.logspace(-12, 3, 300)]).double()[:, None]
    kernel, expected = make_kernel(nu, 0.7, 2.0), oracle.matern(nu, 0.7, 2.0)(x[:1], x)
    assert (read_kernel(kernel, x)(x[:1], x) - expected).abs().max() < 1e-13


@pytest.mark.parametrize("nu", [0.75, 1.5, 2.5, 3.7, math.inf])
def test_gradients_are_right_and_finite_on_coincident_points(nu):
    x = uniform(5, 2).requires_grad_()
    covariance = read_kernel(make_kernel(nu, [0.3, 0.6]), x)
    assert torch.autograd.gradcheck(lambda points: covariance(points, points), x)


class Doubled(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return 2 * super().forward(x1, x2, **params)


def varying(x):
    return 0.2 + 0.3 * x[..., 0]


STRUCTURES = {
    "ard": (lambda: kernels.MaternKernel(nu=2.5, ard_num_dims=3), [Stationary]),
    "active": (lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[2, 0])), [Stationary]),
    "keops": (lambda: kernels.keops.MaternKernel(nu=1.5), [Stationary]),
    "sum": (
        lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1]) + kernels.LinearKernel()),
        [Stationary, Composed],
    ),
    "override": (lambda: kernels.ScaleKernel(Doubled(active_dims=[1, 2])), [General]),
    "rotated": (
        lambda: lc.kernels.AnisotropicKernel([[4.0, 1.0], [1.0, 2.0]], active_dims=[0, 2]),
        [Stationary],
    ),
    "varying": (
        lambda: kernels.ScaleKernel(lc.kernels.NonstationaryMaternKernel(1.5, varying)),
        [Nonstationary],
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_structure_is_recognised_and_agrees_with_the_kernel(name):
    build, expected_terms = STRUCTURES[name]
    kernel, x1, x2 = build().double(), uniform(7, 3), uniform(5, 3, seed=1)
    for index, parameter in enumerate(kernel.parameters()):
        parameter.data += uniform(*parameter.shape, seed=index)
    covariance = read_kernel(kernel, x1)
    assert [type(term) for term in covariance.terms] == expected_terms
    for version in (covariance, covariance.frozen(), covariance.with_tensors(covariance.tensors())):
        assert torch.allclose(version(x1, x2), kernel(x1, x2).to_dense(), atol=1e-12)
        assert torch.allclose(version.diagonal(x1), kernel(x1, diag=True), atol=1e-12)


def test_anisotropic_kernel_uses_its_metric():
    metric = torch.tensor([[4.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
    x = uniform(6, 2)
    differences = x[:, None] - x
    expected = torch.exp(-((differences @ metric) * differences).sum(-1) / 2)
    assert torch.allclose(lc.kernels.AnisotropicKernel(metric)(x).to_dense(), expected)


def test_nonstationary_kernel_matches_its_formula_and_trains():
    network = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Softplus()).double()
    kernel, x = lc.kernels.NonstationaryMaternKernel(2.5, network, varying), uniform(9, 2)
    expected = oracle.nonstationary(2.5, lambda z: network(z)[..., 0], varying)(x, x)
    assert torch.allclose(kernel(x).to_dense(), expected, atol=1e-13)
    weight = network[0].weight
    got = torch.autograd.grad(kernel(x).to_dense().sum(), weight)[0]
    assert torch.allclose(got, torch.autograd.grad(expected.sum(), weight)[0])


def test_a_kernel_for_other_dimensions_is_refused():
    with pytest.raises(ValueError, match="ard_num_dims"):
        read_kernel(gpytorch.kernels.RBFKernel(ard_num_dims=3), uniform(4, 2))
