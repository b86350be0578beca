"""Posterior sample paths, against the dense posterior's mean and covariance."""

import math
import pickle

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.shared.solves import Solves
from gpytorch_lc.numerics.priors import random_features
from tests.helpers import oracle
from tests.helpers.forcing import forcing
from tests.helpers.problems import make_case, make_kernel, normal, targets, uniform, with_hole

COUNT = 1000


def probes(x):
    """Scattered points, close pairs, data points and the middle of any hole."""
    some = uniform(12, x.shape[1], seed=7)
    return torch.cat([some, some[:4] + 0.003, x[:4], torch.full_like(x[:1], 0.5)])


def assert_moments(values, exact, points):
    """Five Monte Carlo standard errors for each entry, and for the variances' average."""
    mean, covariance = exact.joint(points)
    sd = covariance.diagonal().sqrt()
    scores, correlation = (values - mean) / sd, covariance / torch.outer(sd, sd)
    found = scores.T @ scores / len(values)
    assert scores.mean(0).abs().max() < 5 / len(values) ** 0.5
    assert ((found - correlation).abs() / (1 + correlation**2).sqrt()).max() < 5 / len(
        values
    ) ** 0.5
    error = (2 * correlation.square().mean() / len(values)).sqrt()
    assert abs(found.diagonal().mean() - 1) < 5 * error


@pytest.mark.parametrize(
    ("nu", "dim", "noise", "route"),
    [
        (math.inf, 2, 1e-4, "smooth"),
        (0.5, 2, 1e-2, "direct"),
        (1.5, 1, 1e-6, "state-space"),
        (2.5, 2, 1e-6, "direct"),
        (math.inf, 6, 1e-4, "direct"),
    ],
)
@pytest.mark.slow
def test_moments_among_dense_data(nu, dim, noise, route):
    x = with_hole(600, dim, 0.15)
    model, exact = make_case(x, nu, 0.4 if dim < 3 else 0.8, noise, variance=2.0)
    post, points = lc.condition(model), probes(x)
    assert post.report.route == route
    assert_moments(post.sample_paths(COUNT, seed=0)(points), exact, points)


@pytest.mark.parametrize("nu", [1.5, math.inf])
@pytest.mark.slow
def test_nonstationary_plus_stationary(nu):
    def lengthscale(z):
        return 0.15 + 0.5 * z[..., 0].square()

    def amplitude(z):
        return 1 + z[..., 1]

    x = with_hole(400, 2)
    y, noise = targets(x, 1e-4), 1e-4 * (1 + uniform(len(x)))
    kernel = lc.kernels.NonstationaryMaternKernel(nu, lengthscale, amplitude)
    model = lc.GPRegression(
        x, y, kernel=kernel + make_kernel(2.5, 0.7, 0.1), noise=noise, mean="zero"
    )
    first, second = oracle.nonstationary(nu, lengthscale, amplitude), oracle.matern(2.5, 0.7, 0.1)
    exact = oracle.DensePosterior(lambda a, b: first(a, b) + second(a, b), x, y, noise)
    assert_moments(lc.condition(model).sample_paths(COUNT, seed=1)(probes(x)), exact, probes(x))


@pytest.mark.parametrize("nu", [2.5, math.inf])
def test_updates_are_included(nu):
    x, more = with_hole(300, 2), 0.4 + 0.2 * uniform(5, 2, seed=3)
    model, _ = make_case(x, nu, 0.3, 1e-3)
    y, points = targets(x, 1e-3), torch.cat([probes(x), more])
    post = lc.condition(model).update(more, normal(5).requires_grad_())
    exact = oracle.DensePosterior(
        oracle.matern(nu, 0.3), torch.cat([x, more]), torch.cat([y, normal(5)]), 1e-3
    )
    assert_moments(post.sample_paths(COUNT, seed=2)(points), exact, points)


def test_a_loaded_file_needs_no_data(tmp_path):
    x = uniform(500, 2)
    model, exact = make_case(x, math.inf, 0.3, 1e-2)
    lc.condition(model).save(tmp_path / "post.pt")
    paths = lc.load(tmp_path / "post.pt").sample_paths(COUNT, seed=0)
    assert_moments(paths(probes(x)), exact, probes(x))
    with pytest.raises(ValueError, match="outside the region"):
        paths(x + 5)


@pytest.mark.parametrize("nu", [2.5, math.inf])
def test_paths_are_functions(nu, monkeypatch):
    offset = torch.tensor([5e5, 4e6], dtype=torch.float64)
    unit = uniform(200, 2)
    model, _ = make_case(offset + 1e3 * unit, nu, 300.0, 1e-2, y=targets(unit, 1e-2))
    post, points = lc.condition(model), offset + 1e3 * uniform(3, 200, 2, seed=4)
    state = torch.get_rng_state()
    paths = post.sample_paths(4, seed=5)
    values = paths(points)
    assert torch.equal(state, torch.get_rng_state())
    assert values.shape == (4, 3, 200) and paths(points[:, :0]).shape == (4, 3, 0)
    assert paths(points.float()).dtype == torch.float32
    assert torch.allclose(paths(points[1, 7:9].numpy()), values[:, 1, 7:9], atol=1e-9)
    assert torch.equal(pickle.loads(pickle.dumps(paths))(points), values)
    assert torch.equal(post.sample_paths(4, seed=5)(points), values)
    assert not torch.allclose(post.sample_paths(4)(points), post.sample_paths(4)(points))
    step = points.new_tensor([1e-3, 0])
    slopes = (paths(points + step) - paths(points - step)).sum(0) / 2e-3
    for largest in (random_features._LARGEST_GRAPH, 0):
        monkeypatch.setattr(random_features, "_LARGEST_GRAPH", largest)
        (gradient,) = torch.autograd.grad(paths(points.requires_grad_()).sum(), points)
        assert torch.allclose(gradient[..., 0], slopes, atol=1e-4 * float(slopes.abs().max()))


def test_a_large_map_by_iterative_solves_and_fast_products(monkeypatch):
    model, cells = make_case(uniform(1500, 2), 1.5, 0.2, 1e-2)[0], uniform(25_000, 2, seed=2)
    dense = lc.condition(model).sample_paths(2, seed=0)(cells[:200])
    with forcing(dense=False):
        paths, calls, sums = lc.condition(model).sample_paths(2, seed=0), [], Solves.sums
    assert paths._draws.solves.solver.method != "cholesky"
    monkeypatch.setattr(Solves, "sums", lambda *args: calls.append(1) or sums(*args))
    assert (paths(cells)[:, :200] - dense).abs().max() < 2e-5  # The sd is above 0.02.
    assert calls


def test_refusals():
    x = uniform(60, 2)
    kernel = gpytorch.kernels.PiecewisePolynomialKernel(q=0)
    with pytest.raises(TypeError, match="PiecewisePolynomialKernel"):
        model = lc.GPRegression(uniform(700, 2), normal(700), kernel=kernel, noise=0.1)
        lc.condition(model).sample_paths(1)
    post = lc.condition(make_case(x, 1.5, 0.3, 0.1)[0])
    with pytest.raises(ValueError, match="count"):
        post.sample_paths(0)
    with pytest.raises(MemoryError, match="fewer paths"):
        post.sample_paths(10**9)
    with pytest.raises(ValueError, match="batched"):
        post.update(x[:2], normal(3, 2)).sample_paths(1)
    with pytest.raises(ValueError, match="x holds"):
        post.sample_paths(1)(x * math.nan)
