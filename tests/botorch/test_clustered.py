import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskVariationalGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import VariationalELBO
from gpytorch.variational import MeanFieldVariationalDistribution

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel, CoverTreeAllocator
from tests.helpers.clustered import QUERY, X, Y, clustered
from tests.helpers.problems import uniform


def allocate(x, count, **options):
    return CoverTreeAllocator(**options).allocate_inducing_points(x, None, count, x.shape[:-2])


@pytest.mark.parametrize("count", [1, 2, 37, 150])
@pytest.mark.parametrize("x", [X, X.float(), (20 * X).round(), uniform(300, 6)])
def test_exactly_the_number_asked_for_and_well_spread(x, count):
    z = allocate(x, count)
    assert z.shape == (count, x.shape[1]) and z.dtype == x.dtype
    assert lc.geometric.separation(z) >= lc.geometric.resolution(x, z)


def test_batches_repeats_and_a_least_separation():
    assert allocate(uniform(2, 3, 80, 2), 20).shape == (2, 3, 20, 2)
    assert allocate(torch.stack([X[:5].repeat(4, 1), X[:20]]), 10).shape == (2, 5, 2)
    for count in (10, 300):
        z = allocate(X, count, resolution=0.1)
        assert len(z) <= count and lc.geometric.separation(z) >= 0.1
    assert lc.geometric.resolution(X, z) <= 0.1


@pytest.mark.slow
def test_in_a_variational_model_with_the_strategy():
    model = SingleTaskVariationalGP(
        X,
        Y[:, None],
        inducing_points=30,
        inducing_point_allocator=CoverTreeAllocator(),
        learn_inducing_points=False,
        variational_strategy=lc.ClusteredDataStrategy,
        variational_distribution=MeanFieldVariationalDistribution(30),
    )
    model.init_inducing_points(X[:200])
    objective = VariationalELBO(model.likelihood, model.model, len(X))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (-objective(model(X), Y)).backward()
        optimizer.step()
    assert (model.posterior(X).mean[:, 0] - Y).std() < 0.35
    assert draw_matheron_paths(model, torch.Size([3]))(QUERY).shape == (3, 25)


def test_compressed_model_accepts_a_clustered_model():
    model = clustered().eval()
    exact, found = model(X[:50]), CompressedModel(model).posterior(X[:50])
    assert ((found.mean[:, 0] - exact.mean) / exact.stddev).abs().max() < 1e-3
    assert (found.variance[:, 0].sqrt() / exact.stddev - 1).abs().max() < 1e-3


def test_acquisitions_and_matheron_paths():
    inner = clustered(2.5)
    model = ApproximateGPyTorchModel(inner, inner.likelihood)
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        acquisition = qLogExpectedImprovement(model, best_f=1.0)
        best = optimize_acqf(acquisition, bounds, 2, 2, 32, options={"maxiter": 10})[0]
        draws = draw_matheron_paths(inner, torch.Size([500]))(QUERY)
    assert model.posterior(best).mean.max() > 1
    posterior = inner(QUERY)
    assert ((draws.mean(0) - posterior.mean) / posterior.stddev).abs().max() < 0.3
    assert (draws.std(0) / posterior.stddev).median().item() == pytest.approx(1, abs=0.15)
