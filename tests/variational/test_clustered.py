import copy
import math
import pickle

import gpytorch
import pytest
import torch

import gpytorch_lc as lc
from gpytorch_lc.numerics.solvers.solver import build_solver
from gpytorch_lc.variational import ClusteredDataStrategy, systems
from tests.helpers import oracle
from tests.helpers.clustered import (
    QUERY,
    OwnModel,
    X,
    Y,
    cluster_elbo,
    clustered,
    dense_elbo,
    elbo,
    general,
    gradient,
    moved_posterior,
)
from tests.helpers.problems import make_kernel, normal, uniform


@pytest.fixture
def solvers(monkeypatch):
    """Rules out Cholesky, which would win on problems this small, and lists the solvers built."""
    built = []

    def build(*args, **options):
        built.append(build_solver(*args, **options, direct=False))
        return built[-1]

    monkeypatch.setattr(systems, "build_solver", build)
    return built


@pytest.mark.parametrize("nu", [0.5, 1.5, math.inf])
@pytest.mark.parametrize("noise", [0.05, 0.01 + 0.1 * uniform(400, seed=5)])
def test_it_is_the_exact_posterior_of_the_moved_data(nu, noise, both_settings):
    model = clustered(nu, noise).eval()
    mean, joint = moved_posterior(model, oracle.matern(nu, [0.3, 0.5], 2.0), noise).joint(QUERY)
    for posterior in (model(QUERY), model.train()(QUERY, diag=False)):
        found = posterior.mean, posterior.variance, posterior.covariance_matrix
        torch.testing.assert_close(found, (mean, joint.diagonal(), joint), rtol=0, atol=1e-10)


def test_a_forward_of_its_own_and_an_outside_likelihood():
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    model = OwnModel(
        lambda m: ClusteredDataStrategy.from_data(m, X, Y, 0.1, likelihood=likelihood),
        make_kernel(2.5, 0.3),
        torch.nn.Tanh(),
    ).eval()
    for noise in (0.05, 0.5):
        likelihood.noise = torch.tensor(noise, dtype=torch.float64)
        exact = moved_posterior(
            model, lambda a, b: oracle.matern(2.5, 0.3)(a.tanh(), b.tanh()), noise
        )
        assert max(exact.errors(QUERY, model(QUERY).mean, model(QUERY).variance)) < 1e-9
    objective = gpytorch.mlls.VariationalELBO(likelihood, model.train(), len(X))
    assert gradient(objective(model(X), Y), objective).abs().min() > 0


def test_kl_elbo_and_gradients_match_the_dense_formulas():
    model = clustered()
    expected, kl = cluster_elbo(model)
    torch.testing.assert_close(model.variational_strategy.kl_divergence(), kl, rtol=1e-9, atol=0)
    torch.testing.assert_close(elbo(model), expected, rtol=1e-9, atol=0)
    slope = gradient(expected, model)
    torch.testing.assert_close(gradient(elbo(model), model), slope)
    batches = [gradient(elbo(model, rows), model) for rows in torch.arange(400).split(100)]
    torch.testing.assert_close(torch.stack(batches).mean(0), slope)


def test_gradients_of_the_general_form():
    model = general(lc.cover_tree(X, 0.15).points, learn_inducing_locations=True)
    model.likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    strategy = model.variational_strategy
    z, held = strategy.inducing_points, strategy._variational_distribution
    model(X)
    held.initialize(variational_mean=normal(len(z)), _variational_stddev=0.1 + uniform(len(z)))
    expected = dense_elbo(model, z, held.variational_mean, held.variational_stddev**2, X, Y)[0]
    torch.testing.assert_close(gradient(elbo(model), model), gradient(expected, model))


@pytest.mark.slow
def test_stochastic_gradients_are_unbiased(solvers):
    model = clustered(resolution=0.1)
    model.variational_strategy.dense_limit = 0
    expected, kl = cluster_elbo(model)
    batches = torch.arange(400).split(100) * 15
    draws = torch.stack([gradient(elbo(model, rows), model) for rows in batches])
    epochs = draws.view(15, 4, -1).mean(1)
    error, spread = epochs.mean(0) - gradient(expected, model), epochs.std(0) / 15**0.5
    assert (error.abs() < 4 * spread + 1e-6).all() and 0 < spread.max() < 1e-3
    assert len(solvers) == 60 and all(s.method.startswith("pcg") for s in solvers)
    assert model.variational_strategy.kl_divergence().item() == pytest.approx(kl.item(), rel=0.02)


@pytest.mark.parametrize("iterative", [False, True])
def test_predictions_in_batches_with_gradients(iterative, solvers):
    model = clustered().eval()
    model.variational_strategy.dense_limit = 0 if iterative else 2000
    points = QUERY.reshape(5, 5, 2).clone().requires_grad_()
    exact = moved_posterior(model, oracle.matern(1.5, [0.3, 0.5], 2.0))
    mean, joint = map(torch.stack, zip(*map(exact.joint, points), strict=True))
    (slope,) = torch.autograd.grad(mean.sum() + joint.sum(), points)
    with torch.inference_mode():
        assert model(QUERY).variance.min() > 0
    for _ in range(2):  # The cache must survive a backward pass.
        posterior = model(points)
        found = posterior.mean, posterior.covariance_matrix
        torch.testing.assert_close(found, (mean, joint), rtol=0, atol=1e-8)
        (found_slope,) = torch.autograd.grad(found[0].sum() + found[1].sum(), points)
        torch.testing.assert_close(found_slope, slope, rtol=0, atol=1e-3 if iterative else 1e-8)
    block = posterior.lazy_covariance_matrix[1, :2, 2:].to_dense()
    torch.testing.assert_close(block, joint[1, :2, 2:])
    assert bool(solvers) == iterative


@torch.no_grad()
def test_a_large_map_makes_no_joint_matrix():
    model, points = clustered().eval(), uniform(70_000, 2, seed=4)
    posterior = model.likelihood(model(points))
    exact = moved_posterior(model, oracle.matern(1.5, [0.3, 0.5], 2.0))
    last = slice(-50, None)
    assert (
        max(exact.errors(points[last], posterior.mean[last], posterior.variance[last] - 0.05))
        < 1e-7
    )
    with pytest.raises(MemoryError):
        model(points).rsample()


@pytest.mark.parametrize("noise", [1e-6, 0.1])
@pytest.mark.parametrize(
    "kernel",
    [
        make_kernel(0.5, 0.01),
        make_kernel(math.inf, [0.1, 2.0], 5.0),
        make_kernel(1.5, 0.05) + make_kernel(math.inf, 1.0),
        gpytorch.kernels.PeriodicKernel(),
    ],
)
def test_condition_bound(kernel, noise):
    model = lc.ClusteredGP(X, Y, 0.05, kernel=kernel, noise=noise)
    z, _, variances = model.variational_strategy.pseudo_observations()
    eigenvalues = torch.linalg.eigvalsh(kernel(z).to_dense().detach() + variances.diag())
    assert eigenvalues[-1] / eigenvalues[0] <= model.condition_bound() < math.inf


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
def test_float32_training_where_the_kernel_matrix_is_singular():
    model = clustered(math.inf, resolution=0.02).float()
    z = model.variational_strategy.inducing_points
    assert torch.linalg.cholesky_ex(model.covar_module(z.double()).to_dense()).info > 0
    optimizer, before = torch.optim.Adam(model.parameters(), lr=0.05), elbo(model).item()
    for rows in torch.arange(400).split(200) * 5:
        optimizer.zero_grad()
        (-elbo(model, rows)).backward()
        optimizer.step()
    assert elbo(model) > before and model.eval()(QUERY.float()).variance.dtype == torch.float32


def test_classification_with_the_general_form():
    model, labels = general(lc.cover_tree(X, 0.2).points), (X[:, 0] > X[:, 1]).double()
    likelihood = gpytorch.likelihoods.BernoulliLikelihood().double()
    objective = gpytorch.mlls.VariationalELBO(likelihood, model, len(X))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(40):
        optimizer.zero_grad()
        (-objective(model(X), labels)).backward()
        optimizer.step()
    assert ((likelihood(model.eval()(X)).probs > 0.5) == labels).double().mean() > 0.95


@pytest.mark.parametrize("nu", [0.5, 2.5, math.inf])
def test_paths_have_the_posterior_moments(nu):
    model = clustered(nu)
    paths = model.sample_paths(1500, seed=0)
    mean, joint = moved_posterior(model, oracle.matern(nu, [0.3, 0.5], 2.0)).joint(QUERY)
    draws, sd = paths(QUERY), joint.diagonal().sqrt()
    assert ((draws.mean(0) - mean) / sd).abs().max() < 0.12
    assert ((draws.T.cov() - joint) / sd.outer(sd)).abs().max() < 0.17
    torch.testing.assert_close(paths(QUERY[3:9].reshape(2, 3, 2)).flatten(1), draws[:, 3:9])


def test_fantasy_model_adds_exact_observations():
    model = clustered()
    z, values, noise = model.variational_strategy.pseudo_observations()
    posterior = model.get_fantasy_model(QUERY[:4], Y[:4])(QUERY)
    data = torch.cat([z, QUERY[:4]]), torch.cat([values, Y[:4]])
    noise = torch.cat([noise, noise.new_full((4,), 0.05)])
    exact = oracle.DensePosterior(oracle.matern(1.5, [0.3, 0.5], 2.0), *data, noise, Y.mean())
    assert max(exact.errors(QUERY, posterior.mean.detach(), posterior.variance.detach())) < 1e-7


def test_copies_saved_states_and_stale_caches():
    model = clustered()
    model(X)  # Leaves a graph behind.
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model)), clustered(noise=1.0).eval()]
    copies[-1](QUERY)
    copies[-1].load_state_dict(model.state_dict())
    before = model.eval()(QUERY).mean
    model.covar_module.base_kernel.lengthscale = 0.1
    assert (model(QUERY).mean - before).abs().max() > 0.01
    for other in copies:
        torch.testing.assert_close(other.eval()(QUERY).mean, before)


def test_tiny_units_are_not_floored():
    small, plain = lc.ClusteredGP(X, 1e-6 * Y, 0.1).eval(), lc.ClusteredGP(X, Y, 0.1).eval()
    torch.testing.assert_close(1e12 * small(QUERY).variance, plain(QUERY).variance)


def test_bad_input():
    with pytest.raises(ValueError, match="noise is zero"):
        lc.ClusteredGP(X, Y, 0.1, noise=0.0)
    with pytest.raises(ValueError, match="resolution"):
        lc.ClusteredGP(X, Y, -1)
    with pytest.raises(ValueError, match="x has shape"):
        clustered()(uniform(4, 3))
    with pytest.raises(TypeError, match="MeanFieldVariationalDistribution"):
        ClusteredDataStrategy(None, X, gpytorch.variational.DeltaVariationalDistribution(400))
    with pytest.raises(ValueError, match="no likelihood"):
        OwnModel(lambda m: ClusteredDataStrategy.from_data(m, X, Y, 0.1), make_kernel(0.5, 1))(X)
    with pytest.raises(TypeError, match="rsample"):
        lc.ClusteredGP(X, Y, 0.1, kernel=gpytorch.kernels.PolynomialKernel(2)).sample_paths()
