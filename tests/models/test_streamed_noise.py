"""Batches that bring their own noise get the likelihood's additional noise on top."""

import pytest
import torch

import gpytorch_lc as lc
from tests.models.test_noise import FIXED, likelihood
from tests.models.written import Written, X, Y, assert_matches, stock

BATCHES = [(X[:50], Y[:50], FIXED[:50]), (X[50:], Y[50:], FIXED[50:])]


def small_model():
    return Written(x=X[:9], y=Y[:9], likelihood=likelihood(FIXED[:9]))


@torch.no_grad()
def dense_log_likelihood(model):
    covariance = model.kernel(X).to_dense() + torch.diag(FIXED + 0.04)
    return float(torch.distributions.MultivariateNormal(model.mean(X), covariance).log_prob(Y))


def test_condition_adds_it():
    post = lc.condition(small_model(), data=BATCHES, tol=1e-5)
    assert_matches(post, stock(Written(likelihood=likelihood(FIXED))))


@pytest.mark.parametrize("entry", [lc.fit, lc.StreamedLikelihood])
def test_learning_it_is_refused(entry):
    with pytest.raises(ValueError, match="learn_additional_noise"):
        entry(small_model(), data=BATCHES)


def test_likelihood_adds_it_when_held():
    model = small_model()
    model.likelihood.second_noise_covar.requires_grad_(False)
    streamed, start = lc.StreamedLikelihood(model, BATCHES), dense_log_likelihood(model)
    assert streamed().item() == pytest.approx(start, abs=1e-4)
    lc.fit(model, data=BATCHES)
    assert streamed().item() == pytest.approx(dense_log_likelihood(model), abs=1e-4)
    assert dense_log_likelihood(model) > start
    model.likelihood.second_noise = 0.1
    with pytest.raises(ValueError, match="second_noise has changed"):
        streamed()
