"""The fused mean and variance, against the features that they are made from."""

import math

import pytest
import torch

from gpytorch_lc.numerics.priors.covariance import Stationary
from gpytorch_lc.numerics.smooth import SeparableBasis
from gpytorch_lc.numerics.smooth.moments import SeparableMoments
from tests.helpers.problems import normal, uniform


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_values_and_two_derivatives(axes):
    frame = normal(3, axes) * torch.arange(1, axes + 1) / 10
    covariance = Stationary(math.inf, frame, frame.new_tensor(2.0))
    x = uniform(5, 3).requires_grad_()
    lower, upper = (x @ frame).detach().aminmax(dim=0)
    basis = SeparableBasis.build(covariance, frame, lower - 1e-9, upper + 1e-9, cutoff=1e-8)
    count = len(basis.energies)
    factor, weights = (0.1 * normal(count, count)).tril(-1) + torch.eye(count), normal(count)
    moments = SeparableMoments(basis, factor, weights)
    mean, variance = moments(x)
    assert torch.allclose(mean, weights @ basis(x))
    assert torch.allclose(variance, torch.linalg.solve(factor, basis(x)).square().sum(0))
    inner = torch.lerp(x, x.mean(0), 0.1).detach().requires_grad_()
    assert torch.autograd.gradcheck(moments, inner)
    assert torch.autograd.gradgradcheck(moments, inner)
