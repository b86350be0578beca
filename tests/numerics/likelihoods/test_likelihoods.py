"""The block likelihood, and FastMarginalLogLikelihood on each of its paths."""

import copy
import math

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.kernels.structure import read_kernel
from gpytorch_lc.numerics.likelihoods import vecchia
from gpytorch_lc.numerics.likelihoods.block_pattern import block_pattern
from gpytorch_lc.numerics.likelihoods.compiled_blocks import (
    Directions,
    compiled_log_likelihood,
    runs_compiled,
)
from gpytorch_lc.numerics.likelihoods.determinant import log_determinant
from gpytorch_lc.numerics.likelihoods.vecchia import block_log_likelihood
from gpytorch_lc.numerics.priors.covariance import Stationary
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform

DIRECT = "donot_use_mm_for_euclid_dist"


def dense_log_likelihood(model, kernel):
    x, y = model.train_inputs[0], model.train_targets
    noise = model.likelihood.noise
    return oracle.DensePosterior(kernel, x, y, noise, model.mean_module).log_likelihood()


def stationary(nu, scaled):
    return oracle.matern(nu, scaled.base_kernel.lengthscale, scaled.outputscale)


def assert_same(found, exact, parameters, tol):
    assert abs(found - exact) < tol * abs(exact)
    ours, theirs = (
        torch.cat([g.flatten() for g in torch.autograd.grad(value, parameters)])
        for value in (found, exact)
    )
    assert (ours - theirs).norm() < tol * theirs.norm()


def total(mll):
    x, y = mll.model.train_inputs[0], mll.model.train_targets
    return mll(mll.model(x), y) * len(y)


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("neighbors", [1, 12, 48])
def test_every_point_is_a_target_once_and_conditions_on_earlier_blocks(dim, neighbors):
    x = torch.cat([uniform(500, dim), 1e-3 * uniform(403, dim)])
    seen = set()
    for level in block_pattern(x, neighbors):
        for row in level.index.tolist():
            given = [i for i in row[: -level.targets] if i >= 0]
            new = {i for i in row[-level.targets :] if i >= 0}
            assert len(set(given)) == len(given) <= neighbors and set(given) <= seen
            assert not new & seen and (given or not seen)
            seen |= new
    assert len(seen) == len(x)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("through_points", [False, True])
def test_blocks_are_conditional_densities(nu, through_points):
    x, kernel = (1e6 + uniform(111, 2)).requires_grad_(through_points), make_kernel(nu, [0.2, 0.4])
    residual, noise = normal(111).requires_grad_(), (0.1 + uniform(111)).requires_grad_()
    pattern, exact = block_pattern(x.detach(), 12), 0

    def density(rows):
        rows, reference = rows[rows >= 0], stationary(nu, kernel)
        return oracle.DensePosterior(
            reference, x[rows], residual[rows], noise[rows]
        ).log_likelihood()

    for level in pattern:
        for row in level.index:
            given = density(row[: -level.targets]) if len(row) > level.targets else 0
            exact = exact + density(row) - given
    found = block_log_likelihood(pattern, read_kernel(kernel, x), x, residual, noise)
    leaves = [residual, noise, *kernel.parameters(), *([x] if through_points else [])]
    assert_same(found, exact, leaves, 1e-9)


def test_any_smoothness_has_the_gradient_of_its_values():
    x, pattern = uniform(90, 2), block_pattern(uniform(90, 2), 9)
    covariance = read_kernel(make_kernel(0.75, 0.3) + make_kernel(3.2, [0.2, 0.5]), x)

    def value(*tensors):
        at = covariance.with_tensors(tensors)
        return block_log_likelihood(pattern, at, x, normal(90), x.new_tensor(0.1))

    assert torch.autograd.gradcheck(
        value, [t.detach().requires_grad_() for t in covariance.tensors()]
    )


def sum_of_kernels():
    tilted = lc.kernels.AnisotropicKernel(3 * torch.eye(9) + 0.5, nu=2.5).double()
    narrow = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(0.5, active_dims=[1, 4]))
    return tilted + narrow.double() + make_kernel(math.inf, 0.7)


@pytest.mark.parametrize("neighbors", [7, 40, 200])
def test_the_compiled_loop_agrees_with_torch_on_sums(neighbors, monkeypatch):
    x, kernel = uniform(211, 9), sum_of_kernels()
    residual, noise = normal(211).requires_grad_(), x.new_tensor(0.1).requires_grad_()
    pattern = tuple(level.sample(60) for level in block_pattern(x, neighbors))
    values, points = [], x.requires_grad_()
    assert runs_compiled(pattern, read_kernel(kernel, x), points)
    for _ in ("compiled", "torch"):
        values.append(
            block_log_likelihood(pattern, read_kernel(kernel, x), points, residual, noise)
        )
        monkeypatch.setattr(vecchia, "runs_compiled", lambda *_: False)
    assert_same(*values, [residual, noise, points, *kernel.parameters()], 1e-10)


def test_the_information_is_fishers_on_average():
    x, noise = uniform(40, 2), 0.1 + 0.2 * uniform(40)
    pattern, pairs = block_pattern(x, 9), np.array([[0, 0], [0, 1], [1, 1]])
    transform, slopes = x.new_tensor([[3.0, 1.0], [0.0, 2.0]]), uniform(40, seed=3)
    covariance, metric = Stationary(2.5, transform, x.new_tensor(1.7)), transform @ transform.T

    def moments(shift):
        moved = metric + torch.stack([shift[1], shift[2] / 2, shift[2] / 2, shift[3]]).reshape(2, 2)
        z = x @ torch.linalg.cholesky(moved)
        signal = 1.7 * shift[0].exp() * oracle.profile(2.5, torch.cdist(z, z, compute_mode=DIRECT))
        return shift[5] + (x - x[0]) @ shift[6:], signal + (noise + shift[4] * slopes).diag()

    matrix = moments(x.new_zeros(8))[1]
    changes = [zip(moments(h), moments(-h), strict=True) for h in 1e-5 * torch.eye(8).double()]
    changes = [[(ahead - behind) / 2e-5 for ahead, behind in pair] for pair in changes]
    by_mean, by_matrix = map(torch.stack, zip(*changes, strict=True))

    def fisher(rows):
        rows = rows[rows >= 0]
        inverse = matrix[rows][:, rows].inverse()
        whitened, means = inverse @ by_matrix[:, rows][:, :, rows], by_mean[:, rows]
        return torch.einsum("pij,qji->pq", whitened, whitened) / 2 + means @ inverse @ means.T

    exact = sum(
        fisher(row) - fisher(row[: -level.targets]) for level in pattern for row in level.index
    )
    # These 80 residuals have exactly the model's mean and covariance, and it is quadratic in them.
    root, directions = torch.linalg.cholesky(40 * matrix), Directions(pairs, slopes.numpy(), True)
    found = sum(
        compiled_log_likelihood(pattern, covariance, x, residual, noise, directions)[1]
        for residual in torch.cat([root.T, -root.T])
    )
    torch.testing.assert_close(torch.from_numpy(found) / 80, exact, rtol=1e-6, atol=1e-6)


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    x = uniform(3000, 2)
    arguments = block_pattern(x, 96), read_kernel(make_kernel(1.5, 0.1), x), x, normal(3000)
    values = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        values.append(block_log_likelihood(*arguments, x.new_tensor(0.1)).item())
    assert values[0] == values[1]


def test_nan_is_refused():
    x = uniform(200, 2)
    with pytest.raises(ValueError, match="NaN or overflow"):
        block_pattern(x.where(x < 0.9, math.nan), 9)
    covariance = Stationary(1.5, x.new_full((2, 2), math.nan), x.new_ones(()))
    with pytest.raises(lc.ToleranceError, match="not positive definite"):
        block_log_likelihood(block_pattern(x, 9), covariance, x, normal(200), x.new_ones(()))
    with pytest.raises(lc.ToleranceError, match="stalled"):
        x = uniform(2100, 2)
        covariance = read_kernel(make_kernel(1.5, 0.1), x)
        log_determinant(covariance, x, x.new_ones(()), lambda columns: math.nan * columns)


def test_small_data_are_exact_with_repeats_and_priors(both_settings):
    x = uniform(500, 2)[torch.arange(700) % 500]
    model = lc.GPRegression(x, targets(x, 0.1), kernel=make_kernel(0.5, 0.3), mean="linear")
    prior = gpytorch.priors.GammaPrior(2.0, 1.0).double()
    model.covar_module.register_prior("outputscale_prior", prior, "outputscale")
    exact = dense_log_likelihood(model, stationary(0.5, model.covar_module))
    exact = exact + prior.log_prob(model.covar_module.outputscale)
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model)
    assert_same(total(mll), exact, list(model.parameters()), 1e-10)
    assert model.training


@pytest.mark.slow
def test_many_data_are_exact_for_rbf_also_after_a_step():
    x = 500 + uniform(2100, 2)
    kernel = make_kernel(math.inf, [0.6, 0.8])
    model = lc.GPRegression(x, 1e4 + targets(x, 0.1), kernel=kernel)
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=1.0)
    (-total(mll)).backward()
    optimizer.step()
    exact = dense_log_likelihood(model, stationary(math.inf, kernel))
    assert_same(total(mll), exact, list(model.parameters()), 1e-7)
    assert mll._blocks is None


def test_a_kernel_that_can_rotate_gets_the_gradient_of_its_shear():
    x = uniform(2100, 2)
    kernel = lc.kernels.AnisotropicKernel(4 * torch.eye(2))
    model = lc.GPRegression(x, targets(x, 0.1), kernel=kernel)
    total(lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=None)).backward()
    assert kernel.shears.grad[1, 0].abs() > 0.1


def test_sparse_likelihood_is_close_for_a_trainable_lengthscale():
    network = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Softplus()).double()
    network.load_state_dict({"0.weight": torch.tensor([[1.0, 0.3]]), "0.bias": -torch.ones(1)})
    x, kernel = uniform(900, 2), lc.kernels.NonstationaryMaternKernel(0.5, network)
    model = lc.GPRegression(x, targets(x, 0.01), kernel=kernel, noise=0.01)
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model, neighbors=60)
    exact = dense_log_likelihood(model, oracle.nonstationary(0.5, lambda z: network(z)[..., 0]))
    assert_same(total(mll), exact, list(network.parameters()), 1e-2)
    assert not mll._blocks.is_exact


def test_follows_new_data_and_can_be_copied():
    x = uniform(60, 2)
    model = lc.GPRegression(x, targets(x, 0.1))
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model)
    total(mll)
    model.set_train_data(x[:40], normal(40), strict=False)
    exact = dense_log_likelihood(model, stationary(1.5, model.covar_module))
    assert abs(total(copy.deepcopy(mll)) - exact) < 1e-9


def test_refuses_what_it_would_get_wrong():
    x, y = uniform(20, 2), normal(20)
    model = lc.GPRegression(x, y)
    mll = lc.FastMarginalLogLikelihood(model.likelihood, model)
    with pytest.raises(ValueError, match="target has shape"):
        mll(model(x), y[:5])
    with pytest.raises(ValueError, match="function_dist is not the prior"):
        mll(model.forward(x[:5]), y[:5])
    with pytest.raises(ValueError, match="model.train"):
        mll(model.eval().forward(x), y)
    with pytest.raises(ValueError, match="model.likelihood"):
        lc.FastMarginalLogLikelihood(gpytorch.likelihoods.GaussianLikelihood(), model)
