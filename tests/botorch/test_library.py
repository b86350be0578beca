"""`top_k`, and the work that acquisitions share among their calls."""

from unittest import mock

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    UpperConfidenceBound,
    qNegIntegratedPosteriorVariance,
)
from botorch.models import ModelListGP, SingleTaskGP
from botorch.utils.multi_objective import is_non_dominated
from gpytorch.kernels import RBFKernelGrad

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel, prune_baseline, top_k
from gpytorch_lc.conditioning.result.posterior import Posterior
from gpytorch_lc.errors import NumericalWarning
from tests.helpers.problems import ROUTES, layout, make_kernel, route_case, targets, uniform


def source(x, kernel, noise=0.01, flip=1):
    y = flip * targets(x, noise)[:, None]
    return SingleTaskGP(x, y, torch.full_like(y, noise), covar_module=kernel).eval()


@pytest.mark.parametrize(
    "make",
    [
        lambda model: UpperConfidenceBound(model, 4.0),
        lambda model: UpperConfidenceBound(model, 0.5, maximize=False),
        lambda model: LogExpectedImprovement(model, 1.8),
    ],
)
@pytest.mark.parametrize("dim, count, wrapped", [(6, 600, True), (6, 600, False), (2, 3300, True)])
@pytest.mark.slow
def test_top_k_is_that_of_scoring_everything(make, dim, count, wrapped):
    model = source(
        uniform(count, dim), make_kernel(1.5, 0.05) if dim == 2 else make_kernel(2.5, 1.0)
    )
    acquisition, choices = (
        make(CompressedModel(model) if wrapped else model),
        uniform(6000, dim, seed=4),
    )
    with torch.no_grad():
        every = torch.cat([acquisition(part[:, None]) for part in choices.split(500)]).topk(20)
    scored = []
    acquisition.register_forward_hook(
        lambda own, x, _: scored.append(len(x[0]) * (own is acquisition))
    )
    indices, values = top_k(acquisition, choices, 20)
    assert torch.equal(indices, every.indices) and torch.allclose(values, every.values)
    assert sum(scored) < 2000


def test_any_other_acquisition_is_scored_in_full():
    model, choices = (
        CompressedModel(source(uniform(50, 2), make_kernel(2.5, 0.3))),
        uniform(1500, 2),
    )
    indices, _ = top_k(PosteriorMean(model), choices.numpy(), 3)
    assert torch.equal(indices, model.posterior(choices).mean[:, 0].topk(3).indices)
    with pytest.raises(ValueError, match="only 1500 choices"):
        top_k(PosteriorMean(model), choices, 1501)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_integrated_variance_does_the_targets_work_once(route):
    case, (model, exact, *_) = layout(route), route_case(route)
    with case.forcing():
        wrapped = CompressedModel(model, torch.stack([case.region.lower, case.region.upper]))
    fixed = torch.cat([case.points, case.points.roll(1, 0).lerp(case.points, 0.3)])
    acquisition = qNegIntegratedPosteriorVariance(wrapped, fixed)
    x = case.points[:6].lerp(case.points[6:12], 0.4).reshape(3, 2, -1).requires_grad_()

    def dense(new):
        joint = exact.joint(torch.cat([new, fixed]))[1]
        solved = torch.linalg.solve(joint[:2, :2] + 0.01 * torch.eye(2), joint[:2, 2:])
        return -(joint.diagonal()[2:] - (joint[:2, 2:] * solved).sum(0)).mean()

    found, wanted = acquisition(x), torch.stack([dense(new) for new in x])
    assert torch.allclose(found, wanted, rtol=2e-3)
    ours, theirs = (torch.autograd.grad(value.sum(), x)[0] for value in (found, wanted))
    assert (ours - theirs).norm() < 0.05 * theirs.norm()
    # Fantasies may need a tighter predictor than the model's own.
    base = wrapped.fantasize(x, acquisition.sampler)._state.conditionals[0]._posterior.base
    assert len(list(base.last_targets)) == 1
    with (
        mock.patch.object(type(base), "against") as again,
        mock.patch.object(Posterior, "joint", autospec=True, side_effect=Posterior.joint) as joint,
    ):
        assert torch.allclose(acquisition(x.flip(0)), found.flip(0))
    assert not again.called and all(call.args[1].shape[-2] == 2 for call in joint.call_args_list)
    fantasy = wrapped.fantasize(x.detach(), acquisition.sampler).posterior(fixed)
    variance, covariance = fantasy.variance[..., 0], fantasy.distribution.covariance_matrix
    assert torch.allclose(variance, covariance.diagonal(0, -2, -1), rtol=2e-3)
    assert torch.allclose((fantasy.distribution * 2).variance, 4 * variance, rtol=2e-3)
    assert fantasy.rsample(torch.Size([2])).shape == (2, *fantasy.mean.shape)


def test_a_list_is_wrapped_and_pruned_to_its_front():
    x = uniform(2500, 2)
    second = SingleTaskGP(x, x[:, :1], 1e-4 + 0 * x[:, :1], covar_module=make_kernel(2.5, 1.0))
    stock = ModelListGP(source(x, make_kernel(2.5, 0.5), 1e-4), second).eval()
    model = CompressedModel(stock, torch.tensor([[0.0, 0], [1, 1]]), tol=1e-4)
    ours, theirs = model.posterior(x[:5]), stock.posterior(x[:5])
    assert ((ours.mean - theirs.mean).abs() / theirs.variance.sqrt()).max() < 1e-3
    assert model.with_bounds(torch.tensor([[0.0, 0], [0.5, 1]])).report.tol == 1e-4
    reference, means = torch.tensor([0.0, 0.1]).double(), model.posterior(x).mean
    kept = prune_baseline(model, x, ref_point=reference)
    front = x[is_non_dominated(means) & (means > reference).all(1)]
    assert len(front) <= len(kept) < 300 and torch.cdist(front, kept).amin(1).max() < 1e-6
    with pytest.raises(ValueError, match="2 outputs"):
        prune_baseline(model, x, ref_point=[0.0])


def test_a_rank_that_is_far_off_warns():
    with pytest.warns(NumericalWarning, match="rank=10.* sd from the exact"):
        CompressedModel(source(uniform(400, 4), make_kernel(2.5, 0.4), 1e-4), rank=10)


def test_derivative_observations_are_refused_with_the_right_advice():
    x = uniform(20, 1)
    model = SingleTaskGP(x, x, covar_module=RBFKernelGrad())
    for call in lc.condition, lc.fit, CompressedModel:
        with pytest.raises(ValueError, match="observations of derivatives"):
            call(model)
