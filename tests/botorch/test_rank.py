"""`CompressedModel(rank=)`, and the warnings that point to it."""

import math
import pickle
import warnings

import pytest
import torch
from botorch import acquisition as acq
from botorch.sampling.pathwise import draw_matheron_paths

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel, prune_baseline
from gpytorch_lc.conditioning.routes import inducing
from gpytorch_lc.conditioning.shared import costs
from tests.botorch.test_model import sampler, value_and_gradient
from tests.helpers import oracle
from tests.helpers.problems import make_case, targets, uniform


def cube(dim, lower=0.0, upper=1.0):
    return torch.tensor([[lower] * dim, [upper] * dim], dtype=torch.float64)


def moments(model, x):
    posterior = model.posterior(x[:, None])
    return posterior.mean.flatten(), posterior.variance.flatten()


def test_full_rank_is_exact():
    source, exact = make_case(uniform(300, 8), 2.5, 0.9, 0.01)
    model, x = CompressedModel(source, cube(8), rank=1000), uniform(50, 8, seed=3)
    assert max(exact.errors(x, *moments(model, x))) < 1e-8
    report = model.report
    assert (report.route, report.rank, report.constant_time) == ("inducing", 300, True)
    assert not report.enforced and "not enforced" in str(report)
    assert max(report.mean_error, report.sd_error) < 1e-6


def test_it_is_the_fitc_posterior_with_the_missed_prior_covariance():
    x, kernel, points = uniform(900, 6), oracle.matern(math.inf, 0.5), uniform(20, 6, seed=3)
    source, _ = make_case(x, math.inf, 0.5, 0.01)
    model = CompressedModel(source, cube(6), rank=120)
    conditional = model._state.conditionals[0]
    z = conditional._posterior.base.points + conditional._origin
    nystrom = lambda a, b: kernel(a, z) @ torch.linalg.solve(kernel(z, z), kernel(z, b))  # noqa: E731
    matrix = nystrom(x, x)
    matrix += (1.01 - matrix.diagonal()).diag()
    weights = torch.linalg.solve(matrix, nystrom(x, points))
    found = model.posterior(points).distribution
    assert len(z) == 120 and torch.allclose(found.mean, targets(x, 0.01) @ weights, atol=1e-8)
    expected = kernel(points, points) - nystrom(points, x) @ weights
    assert torch.allclose(found.covariance_matrix, expected, atol=1e-8)
    assert torch.linalg.eigvalsh(found.covariance_matrix).min() > 0


@pytest.mark.parametrize(
    ("dim", "nu", "lengthscale", "rank"),
    [
        (6, math.inf, 0.6, 300),
        (6, math.inf, 0.6, 900),
        (4, 2.5, 0.5, 400),
        (20, math.inf, 1.5, 500),
        (10, 2.5, 1.0, 200),
        (3, 1.5, 0.1, 50),
    ],
)
@pytest.mark.slow
def test_the_reported_errors_are_about_the_true_ones(dim, nu, lengthscale, rank):
    source, exact = make_case(uniform(2500, dim), nu, lengthscale, 0.01)
    model, x = CompressedModel(source, cube(dim), rank=rank), uniform(100, dim, seed=3)
    reported = model.report.mean_error, model.report.sd_error
    for found, true in zip(reported, exact.errors(x, *moments(model, x)), strict=True):
        assert true / 3 < found < 4 * true


def test_no_large_matrix_is_formed_and_queries_read_no_data(monkeypatch):
    sizes, block = [], inducing.kernel_block
    monkeypatch.setattr(inducing, "_BLOCK", 500)
    monkeypatch.setattr(
        inducing, "kernel_block", lambda k, a, b: sizes.append(len(a) * len(b)) or block(k, a, b)
    )
    monkeypatch.setattr(inducing, "_measure", lambda *_: inducing.Errors(0, 0))  # A second pass.
    x = uniform(20_000, 10)
    model = CompressedModel(lc.GPRegression(x, targets(x, 0.01)), cube(10), rank=64)
    assert max(sizes) == 500 * 64 and sum(sizes) == 20_000 * 64
    sizes.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Points outside the bounds are as quick.
        assert moments(model, 2 * uniform(5, 10))[1].min() > 0 and not sizes


@pytest.mark.parametrize("count", [3, 1100])
@pytest.mark.slow
def test_updates_fantasies_bounds_and_paths(count):
    x, more, points = uniform(1500, 4), uniform(count, 4, seed=6), uniform(30, 4, seed=3)
    source, exact = make_case(x, math.inf, 0.8, 0.01)
    model = CompressedModel(source, cube(4), rank=400)
    grown = model.condition_on_observations(more, targets(more, 0.01)[:, None])
    exact = exact.with_more(more, targets(more, 0.01), 0.01)
    assert (grown._state.conditionals[0]._posterior.pending is None) == (count > 1024)
    mean, variance = moments(grown, points)
    assert max(exact.errors(points, mean, variance)) < 0.02 and grown.report.sd_error < 0.05
    for twin in (grown.with_bounds(cube(4, 0.2, 0.4)), pickle.loads(pickle.dumps(grown))):
        assert torch.equal(moments(twin, points)[0], mean) and twin.report.route == "inducing"
    with torch.random.fork_rng():
        torch.manual_seed(0)
        scores = (draw_matheron_paths(grown, torch.Size([512]))(points) - mean) / variance.sqrt()
    assert scores.mean(0).abs().max() < 0.2 and (scores.std(0) - 1).abs().max() < 0.2
    kg = [
        acq.qKnowledgeGradient(m, 4, sampler(4)) for m in (model, CompressedModel(source, cube(4)))
    ]
    ours, theirs = (value_and_gradient(f, uniform(2, 5, 4, seed=4)) for f in kg)
    assert torch.allclose(ours[0], theirs[0], atol=2e-3) and torch.allclose(
        ours[1], theirs[1], atol=0.02
    )
    assert len(prune_baseline(model, x)) < 200


def test_paths_keep_the_variance_that_the_features_miss():
    source, _ = make_case(uniform(600, 6), 2.5, 0.5, 0.01)
    model, points = CompressedModel(source, cube(6), rank=40), uniform(20, 6, seed=3)
    mean, variance = moments(model, points)
    scores = (
        model._state.conditionals[0].sample_paths(512, seed=0)(points) - mean
    ) / variance.sqrt()
    assert scores.mean(0).abs().max() < 0.2 and (scores.std(0) - 1).abs().max() < 0.2


def test_a_slow_tolerance_warns_before_it_starts_and_the_advice_works(tmp_path):
    x = uniform(50_000, 6)
    source = lc.GPRegression(x, targets(x, 0.01), noise=0.01)
    source.covar_module.base_kernel.lengthscale = 0.8
    with warnings.catch_warnings():
        warnings.simplefilter("error", lc.PerformanceWarning)
        with pytest.raises(lc.PerformanceWarning, match=r"about [\d,]+ s of set-up.*rank=4000"):
            CompressedModel(source, cube(6))
    post = lc.condition(source, rank=100)
    assert post.report.route == "inducing" and not post.report.enforced
    post.save(tmp_path / "rank.pt")
    loaded = lc.load(tmp_path / "rank.pt").update(x[:2] / 2, x[:2, 0])
    assert torch.allclose(loaded.mean(x[:9]), post.update(x[:2] / 2, x[:2, 0]).mean(x[:9]))
    assert loaded.report.sd_error == post.report.sd_error


def test_bad_ranks_are_refused():
    source, _ = make_case(uniform(30, 4), 2.5, 0.9, 0.01)
    for rank in (0, -1, 2.5, "9"):
        with pytest.raises((ValueError, TypeError), match="rank"):
            CompressedModel(source, rank=rank)


@pytest.mark.parametrize(("side", "constant"), [(0.1, True), (0.25, None)])
@pytest.mark.force(dense=False)
@pytest.mark.slow
def test_a_trust_region_needs_no_dense_factor(side, constant):
    source, exact = make_case(uniform(3100, 5), math.inf, 0.5, 0.01)
    model = CompressedModel(source, cube(5, 0.3, 0.3 + side))
    x = 0.3 + side * (1.2 * uniform(300, 5, seed=3) - 0.1).clamp(0, 1)
    assert max(exact.errors(x, *moments(model, x))) <= 1e-3
    assert "iterative skeleton): taken" in model.report.reasons[-1] and model.report.enforced
    assert constant in (None, model.report.constant_time)
    assert model._state.conditionals[0]._posterior.base.solves.solver.method != "cholesky"


def test_a_skeleton_is_not_tried_where_it_cannot_pay():
    source, _ = make_case(uniform(1500, 6), math.inf, 0.4, 0.01)
    report = CompressedModel(source, cube(6, 0.3, 0.6)).report
    assert report.route == "direct" and costs.FEW_SKELETON < 1500
    assert any(reason.startswith("region (skeleton): passed over") for reason in report.reasons)
