import math

import pytest
import torch

from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.dense.pivoted import pivoted_cholesky
from gpytorch_lc.numerics.interpolation import chebyshev
from gpytorch_lc.numerics.smooth import (
    GridStatistics,
    SeparableBasis,
    grid_sizes,
    log_likelihood,
    separable_frame,
    statistics,
)
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, targets, uniform


def collect(covariance, x, y, noise):
    frame = separable_frame(covariance)
    lower, upper = x.new_zeros(x.shape[1]), x.new_ones(x.shape[1])
    sizes = grid_sizes(covariance, frame, lower, upper)
    return GridStatistics.collect(x, y, noise, frame=frame, lower=lower, upper=upper, sizes=sizes)


@pytest.mark.parametrize("nufft", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_statistics_reproduce_sums_over_the_data(dim, nufft, monkeypatch):
    monkeypatch.setattr(statistics, "_nufft_is_faster", lambda *_: nufft)
    x, noise = uniform(300, dim), 0.1 + uniform(300, seed=2)
    y, lengthscale = targets(x, 0.1), [0.1, 0.3, 1.5][dim - 1]
    covariance = read_kernel(make_kernel(math.inf, lengthscale, 2.0), x).frozen()
    halves = [collect(covariance, x[s], y[s], noise[s]) for s in (slice(100), slice(100, None))]
    total = halves[0] + halves[1]
    basis = SeparableBasis.build(covariance, total.frame, total.lower, total.upper, cutoff=1e-15)
    features = basis(x)
    assert (
        features.T @ features - oracle.matern(math.inf, lengthscale, 2.0)(x, x)
    ).abs().max() < 1e-12
    assert (basis.gram(total.precision) - (features / noise) @ features.T).abs().max() < 1e-10
    assert (basis.integrate(total.weighted) - features @ (y / noise)).abs().max() < 1e-10


def test_log_likelihood_and_its_gradient_match_dense():
    x = uniform(400, 2)
    y, kernel = targets(x, 0.05), make_kernel(math.inf, [0.2, 0.4], 1.5)
    noise, constant, *slopes = parameters = (
        torch.tensor([0.05, 0.3, 1.0, -2.0]).double().requires_grad_()
    )
    covariance = read_kernel(kernel, x)
    found = log_likelihood(
        collect(covariance, x, y, x.new_ones(())), covariance, noise, constant, torch.stack(slopes)
    )
    dense = oracle.matern(math.inf, kernel.base_kernel.lengthscale, kernel.outputscale)
    mean = lambda points: constant + points @ torch.stack(slopes)  # noqa: E731
    expected = oracle.DensePosterior(dense, x, y, noise, mean).log_likelihood()
    assert abs(found - expected) < 1e-6
    leaves = [parameters, *kernel.parameters()]
    gradients = (torch.autograd.grad(v, leaves, retain_graph=True) for v in (found, expected))
    for ours, theirs in zip(*gradients, strict=True):
        assert torch.allclose(ours, theirs, atol=1e-4)


def test_tables_interpolate_with_gradients_on_their_edges():
    lower, upper = torch.tensor([0.0, 1.0]).double(), torch.tensor([2.0, 2.0]).double()

    def function(x):
        return torch.stack([torch.sin(x.prod(-1)), x.sum(-1).exp()], dim=-1)

    values = function(chebyshev.grid(lower, upper, (24, 20)))
    table = chebyshev.Table.from_values(lower, upper, (24, 20), values)
    x = torch.cat([lower[None], upper[None], lower + uniform(3000, 2)]).requires_grad_()
    assert torch.allclose(table(x), function(x), atol=1e-12)
    ours, theirs = (torch.autograd.grad(f(x).sum(), x)[0] for f in (table, function))
    assert torch.allclose(ours, theirs, atol=1e-9)


def test_pivoted_cholesky_reaches_its_tolerance_at_low_rank():
    x = uniform(1500, 2)
    covariance = read_kernel(make_kernel(math.inf, 0.3), x).frozen()
    factor, pivots, _ = pivoted_cholesky(covariance, x, tol=1e-13, max_rank=1000)
    assert len(pivots) < 250
    assert (factor @ factor.T - oracle.matern(math.inf, 0.3)(x, x)).abs().max() < 2e-13
    assert not factor[pivots].triu(1).any()
