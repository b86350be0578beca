import copy

import gpytorch
import pytest
import torch
from gpytorch import variational

import gpytorch_lc as lc
from gpytorch_lc.errors import NumericalWarning
from gpytorch_lc.fitting.variational import fit_variational
from tests.helpers import oracle
from tests.helpers.clustered import (
    QUERY,
    OwnModel,
    X,
    Y,
    cluster_elbo,
    clustered,
    general,
    gradient,
    moved_posterior,
)
from tests.helpers.problems import make_kernel, normal, uniform

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")


def test_fit_reaches_a_stationary_point_of_the_dense_bound():
    model = clustered()
    before = cluster_elbo(model)[0]
    assert lc.fit(model) is model
    after = cluster_elbo(model)[0]
    assert after > before and gradient(after, model).abs().max() < 5e-3
    assert model.likelihood.noise.item() == pytest.approx(0.05, rel=0.3)


def test_fit_is_repeatable_and_free_of_units():
    state = torch.get_rng_state()
    plain, again = (lc.fit(lc.ClusteredGP(X, Y, 0.1)).eval()(QUERY) for _ in range(2))
    assert torch.equal(plain.mean, again.mean) and torch.equal(state, torch.get_rng_state())
    for unit in (1e-6, 1e6):
        model = lc.fit(lc.ClusteredGP(1e3 * X + 5e6, unit * Y, 100.0)).eval()
        scaled = model(1e3 * QUERY + 5e6)
        assert ((scaled.mean / unit - plain.mean) / plain.stddev).abs().max() < 0.05
        assert (scaled.stddev / unit / plain.stddev - 1).abs().max() < 0.05


def test_known_noise_and_float32_are_kept():
    model = clustered(noise=0.25).float()
    lc.fit(model)
    assert model.likelihood.noise.item() == pytest.approx(0.25)
    assert all(p.dtype == torch.float32 for p in model.parameters())


def test_noise_free_data_do_not_break_cholesky():
    x = torch.linspace(0, 1, 60, dtype=torch.float64)
    model = lc.ClusteredGP(x, x.sin(), 1e-3, kernel=make_kernel(float("inf"), 0.3))
    assert (lc.fit(model).eval()(x + 0.001).mean - (x + 0.001).sin()).abs().max() < 1e-4


@pytest.mark.slow
def test_iterative_fit_agrees_with_the_dense_one():
    x = uniform(1500, 2)
    y = (12 * x[:, 0]).sin() * (9 * x[:, 1]).cos() + 0.1 * normal(1500, seed=1)
    dense = lc.ClusteredGP(x, y, 0.034)
    iterative = copy.deepcopy(dense)
    iterative.variational_strategy.dense_limit = 300
    a, b = (lc.fit(model).eval()(x[:50]) for model in (dense, iterative))
    assert ((a.mean - b.mean) / a.stddev).abs().max() < 0.1
    assert (a.stddev / b.stddev - 1).abs().max() < 0.05


def stock(z):
    distribution = variational.MeanFieldVariationalDistribution(len(z))
    return OwnModel(
        lambda m: variational.VariationalStrategy(m, z, distribution, False), make_kernel(2.5, 1.0)
    ).double()


@pytest.mark.parametrize("make", [general, stock])
@pytest.mark.parametrize("classify", [False, True])
@pytest.mark.slow
def test_other_variational_models(make, classify):
    model = make(lc.cover_tree(X, 0.17).points)
    with pytest.raises(ValueError, match="no training data"):
        lc.fit(model)
    kinds = gpytorch.likelihoods.GaussianLikelihood, gpytorch.likelihoods.BernoulliLikelihood
    model.likelihood = kinds[classify]().double()
    model.train_inputs, model.train_targets = (X,), (Y > 0).double() if classify else Y
    mean = lc.fit(model).eval()(X).mean
    if classify:
        assert ((mean > 0) == (Y > 0)).double().mean() > 0.85
    else:
        assert (mean - Y).std() < 0.3


def test_an_unfinished_fit_warns():
    with pytest.warns(NumericalWarning, match="not converged"):
        fit_variational(clustered(), max_iterations=1)


def test_condition_accepts_a_clustered_model():
    model, points = clustered(), uniform(200, 2, seed=7)
    exact = moved_posterior(model, oracle.matern(1.5, [0.3, 0.5], 2.0))
    model(X)
    assert max(exact.errors(points, *lc.condition(model).predict(points))) < 1e-3
