"""The spherical kernel, as a GPyTorch kernel and on the fast paths."""

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.conditioning.routes.tiles.compiled import CompiledTiles
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods import vecchia
from gpytorch_lc.numerics.likelihoods.block_pattern import dense_pattern
from gpytorch_lc.numerics.priors.compiled_kernel import is_compilable
from gpytorch_lc.numerics.priors.kernel_blocks import kernel_block
from gpytorch_lc.numerics.priors.random_features import PriorPaths
from gpytorch_lc.numerics.products import plan_product
from gpytorch_lc.numerics.runtime.randomness import Random
from tests.helpers import oracle
from tests.helpers.composed import cosine, matern, spherical
from tests.helpers.problems import assert_joint_meets, assert_meets, in_box, normal, uniform

KERNELS = {
    "one column": lambda: spherical(0.2, (1,)),
    "ard": lambda: spherical([0.2, 0.3, 0.4], (2, 0, 1)) * 1.7,
    "nested": lambda: spherical(0.1, (0, 1)) + spherical(0.4, (0, 1)) * 0.5,
    "two ranges": lambda: spherical(0.2, (0, 1)) * spherical(0.3, (2,)),
    "product": lambda: spherical(0.2, (0, 1)) * matern(1.5, 0.02, (2,)) * cosine(0.4),
}


@pytest.mark.parametrize("name", KERNELS)
def test_entries_by_gpytorch_by_torch_and_by_compiled_loops(name):
    pair, x = KERNELS[name](), uniform(300, 3)
    covariance, exact = read_kernel(pair.kernel, x).frozen(), pair.formula(x, x).detach()
    assert is_compilable(covariance) and (exact == 0).any()
    for found in (covariance(x, x), kernel_block(covariance, x, x)):
        assert torch.allclose(found, exact, rtol=1e-12, atol=1e-13)
    assert torch.allclose(pair.kernel(x[:50], x).to_dense(), exact[:50])
    assert torch.allclose(pair.kernel(x, diag=True), exact.diagonal())


def test_it_trains_as_a_batch_of_float32_gpytorch_kernels():
    kernel, x = lc.kernels.SphericalKernel(batch_shape=torch.Size([2])), uniform(30, 2).float()
    kernel.lengthscale = torch.tensor([0.3, 0.6])[:, None, None]
    found = kernel(x).to_dense()
    exact = torch.stack(
        [oracle.spherical(own)(x.double(), x.double()) for own in kernel.lengthscale]
    )
    assert found.dtype == torch.float32 and torch.allclose(found.double(), exact, atol=1e-6)
    slopes = [torch.autograd.grad(k.sum(), kernel.raw_lengthscale)[0] for k in (found, exact)]
    assert torch.allclose(*slopes, rtol=1e-4)


def test_more_than_three_columns_are_refused():
    x, kernel = uniform(20, 4), lc.kernels.SphericalKernel().double()
    for call in (
        lambda: kernel(x).to_dense(),
        lambda: lc.kernel_operator(kernel, x),
        lambda: lc.condition(lc.GPRegression(x, x[:, 0], kernel=kernel)),
        lambda: lc.fit(lc.GPRegression(x, x[:, 0], kernel=kernel)),
    ):
        with pytest.raises(ValueError, match="4 columns.*active_dims"):
            call()


@pytest.mark.parametrize("name", KERNELS)
def test_products_skip_only_the_pairs_out_of_range(name):
    pair, x, weights = KERNELS[name](), uniform(1500, 3), normal(1500, 2)
    covariance = read_kernel(pair.kernel.requires_grad_(False), x).frozen()
    for points in (x, uniform(700, 3, seed=3)):
        product = plan_product(covariance, points, x, tol=1e-10, backend="tree")
        assert torch.allclose(product(weights), pair.formula(points, x) @ weights, atol=1e-9)
        radius = max(part.radius for part in getattr(product, "parts", [product]))
        assert radius < {"product": 30, "two ranges": 1.5}.get(name, 1.01)


def test_a_grid_takes_the_fft_with_its_gradient():
    x = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 30, dtype=torch.float64)])[5:]
    pair, weights = spherical([0.2, 0.5], (0, 1)) * 2.0, normal(895, 2)
    found = lc.kernel_operator(pair.kernel, x, backend="fft") @ weights
    exact, parameters = pair.formula(x, x) @ weights, list(pair.kernel.parameters())
    assert torch.allclose(found, exact)
    slopes = [torch.autograd.grad((image * weights).sum(), parameters) for image in (found, exact)]
    assert all(map(torch.allclose, *slopes))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("compiled", [True, False])
def test_the_likelihood_and_its_gradient(name, compiled, monkeypatch):
    pair, x, y = KERNELS[name](), uniform(150, 3), normal(150)
    pattern, covariance = dense_pattern(150, x.device), read_kernel(pair.kernel, x)
    assert vecchia.runs_compiled(pattern, covariance, x)
    monkeypatch.setattr(vecchia, "runs_compiled", lambda *_: compiled)
    found = vecchia.block_log_likelihood(pattern, covariance, x, y, x.new_tensor(0.1))
    exact = oracle.DensePosterior(pair.formula, x, y, 0.1).log_likelihood()
    slopes = [torch.autograd.grad(v, list(pair.kernel.parameters())) for v in (found, exact)]
    assert torch.allclose(found, exact) and all(map(torch.allclose, *slopes))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_paths_have_the_variogram_at_every_scale(dim):
    lags = torch.tensor([0, 1e-4, 1e-2, 0.05, 0.15, 0.3, 0.6], dtype=torch.float64)
    pair, x = spherical(0.3, range(dim)), lags[:, None].expand(-1, dim) / dim**0.5
    covariance = read_kernel(pair.kernel.requires_grad_(False), x).frozen()
    paths = PriorPaths(covariance, x, 4096, 1e-5, Random(0))(x)
    variogram = (paths[1:] - paths[0]).square().mean(1) / 2
    assert torch.allclose(variogram, 1 - pair.formula(x[1:], x[:1])[:, 0], rtol=0.1, atol=0)


@pytest.mark.slow
@pytest.mark.force("tiles", dense=False)
def test_compiled_tiles_meet_tol_and_files_need_no_code(tmp_path, monkeypatch):
    calls, answer = [], CompiledTiles.answer
    monkeypatch.setattr(CompiledTiles, "answer", lambda *a: calls.append(1) or answer(*a))
    model, exact = (spherical([0.06, 0.09], (0, 1)) * 1.5).case(uniform(3100, 2), 0.01)
    post, points = lc.condition(model), in_box(0.3, 0.7, 100, 2)
    assert_meets(post, exact, points, 1e-3)
    assert post.report.route == "tiles" and post.report.constant_time and calls
    assert_joint_meets(post, exact, points[::7], 1e-3, 0.1)
    post.save(tmp_path / "post.pt")
    assert_meets(loaded := lc.load(tmp_path / "post.pt"), exact, points[:10], 1e-3)
    mean, variance = exact.predict(points[:10])
    scores = (loaded.sample_paths(256, seed=0)(points[:10]) - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() < 0.25 and (scores.std(0) - 1).abs().max() < 0.2


@pytest.mark.slow
def test_fit_finds_the_ranges():
    x, truth = uniform(2500, 2), oracle.spherical([0.1, 0.2], 2.0)
    y = torch.linalg.cholesky(truth(x, x) + 0.05 * torch.eye(2500)) @ normal(2500, seed=1)
    kernel = gpytorch.kernels.ScaleKernel(lc.kernels.SphericalKernel(ard_num_dims=2))
    model = lc.fit(lc.GPRegression(x, y, kernel=kernel, mean="zero")).requires_grad_(False)
    fitted = oracle.spherical(kernel.base_kernel.lengthscale, kernel.outputscale)
    found = oracle.DensePosterior(fitted, x, y, model.likelihood.noise).log_likelihood()
    assert found > oracle.DensePosterior(truth, x, y, 0.05).log_likelihood() - 1
