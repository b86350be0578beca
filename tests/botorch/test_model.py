"""`CompressedModel` against the model that it wraps, through BoTorch's own consumers."""

import copy
import functools
import math
import pickle
import warnings

import gpytorch
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective import logei as multi_logei
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.generation import MaxPosteriorSampling
from botorch.models import KroneckerMultiTaskGP, ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import gpytorch_lc as lc
from gpytorch_lc.botorch import CompressedModel, prune_baseline
from gpytorch_lc.conditioning.result.posterior import Posterior
from tests.helpers import oracle
from tests.helpers.problems import make_kernel, normal, targets, uniform

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_lc.PerformanceWarning")

TOL = 1e-4
CASES = [(dim, nu) for dim in (2, 6, 12) for nu in (math.inf, 2.5)]


def raw(unit):
    """Far from the unit cube, with another scale in each column."""
    return 1e4 + unit * 50 * (1 + torch.arange(unit.shape[-1]))


def bounds_of(dim, lower=0.0, upper=1.0):
    return raw(torch.tensor([[lower], [upper]], dtype=torch.float64).expand(2, dim))


def outcomes_of(unit, columns=1, seed=1):
    both = [300 + 20 * targets(unit, 0.01, seed), -5 + 2 * targets(1 - unit, 0.01, seed + 1)]
    return torch.stack(both[:columns], dim=-1)


def make_source(dim=2, nu=math.inf, columns=1, fixed=False, count=200, seed=0, **options):
    unit, batch = uniform(count, dim, seed=seed), torch.Size([columns] * (columns > 1))
    y, shapes = outcomes_of(unit, columns), {"ard_num_dims": dim, "batch_shape": batch}
    kernels = gpytorch.kernels
    base = kernels.RBFKernel(**shapes) if nu == math.inf else kernels.MaternKernel(nu, **shapes)
    options.setdefault("input_transform", inputs.Normalize(dim, bounds=bounds_of(dim)))
    model = SingleTaskGP(
        raw(unit),
        y,
        0.02 * y.var(0) * (0.5 + uniform(count, columns)) if fixed else None,
        covar_module=kernels.ScaleKernel(base, batch_shape=batch),
        **options,
    )
    base.lengthscale = 0.2 * dim**0.5 * (1 + 0.3 * uniform(*base.lengthscale.shape))
    model.mean_module.constant = 0.3 * uniform(*batch)
    if not fixed:
        model.likelihood.noise = 0.02 + 0.01 * uniform(*batch, 1)
    return model.eval()


@functools.cache
def pair(dim, nu, seed=0):
    """A source and its wrapper. At d = 6 the bounds are a trust region, which the data exceed."""
    source = make_source(dim, nu, seed=seed)
    return source, CompressedModel(source, bounds_of(dim, *sides(dim)), tol=TOL)


def sides(dim):
    return (0.4, 0.55) if dim == 6 else (0.0, 1.0)


def candidates(*shape, seed=3):
    lower, upper = sides(shape[-1])
    return raw(lower + (upper - lower) * uniform(*shape, seed=seed))


def sampler(count=64):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def assert_same(ours, theirs, x, scale=1.0):
    """Logarithms of improvements amplify an error in sds by about their own size."""
    (value, gradient), (exact, exact_gradient) = (value_and_gradient(f, x) for f in (ours, theirs))
    assert value.shape == exact.shape
    assert ((value - exact).abs() <= 20 * TOL * (scale + (scale == 1) * exact.abs())).all()
    assert (gradient - exact_gradient).norm() <= 100 * TOL * exact_gradient.norm()
    with torch.no_grad():
        assert torch.allclose(ours(x), value, rtol=1e-6)


def assert_same_posterior(ours, theirs):
    assert ours.mean.shape == theirs.mean.shape
    assert ((ours.mean - theirs.mean).abs() <= TOL * theirs.variance.sqrt()).all()
    assert torch.allclose(ours.variance, theirs.variance, rtol=2 * TOL, atol=0)
    found, exact = (p.distribution.covariance_matrix for p in (ours, theirs))
    sd = exact.diagonal(dim1=-2, dim2=-1).sqrt()
    assert ((found - exact).abs() <= 2 * TOL * sd[..., None] * sd[..., None, :]).all()


def test_the_cases_cover_the_routes():
    routes = {case: pair(*case)[1].report.route for case in CASES}
    assert routes[2, math.inf] == "smooth" and pair(2, math.inf)[1].report.constant_time
    assert routes[12, 2.5] == "direct" and not pair(12, 2.5)[1].report.constant_time


@pytest.mark.parametrize(("dim", "nu"), CASES)
@pytest.mark.slow
def test_single_objective_acquisitions(dim, nu):
    models = pair(dim, nu)[::-1]
    sd = float(models[1].posterior(candidates(20, dim)).variance.detach().sqrt().max())
    best = float(models[1].posterior(candidates(20, dim)).mean.detach().median())
    baseline = torch.cat([raw(uniform(8, dim)), candidates(2, dim, seed=8)])
    noisy = {"X_baseline": baseline, "sampler": sampler(), "prune_baseline": False}
    for build, q, scale in [
        (lambda m: acq.LogExpectedImprovement(m, best), 1, 1.0),
        (lambda m: acq.UpperConfidenceBound(m, 4.0), 1, sd / 5),
        (acq.PosteriorMean, 1, sd / 20),
        (lambda m: acq.qLogExpectedImprovement(m, best, sampler()), 3, 1.0),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, **copy.deepcopy(noisy)), 1, 1.0),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, **copy.deepcopy(noisy)), 2, 1.0),
        (lambda m: acq.qKnowledgeGradient(m, 4, sampler(4)), 5, sd / 5),
        (lambda m: acq.qKnowledgeGradient(m, 4, sampler(4)), 6, sd / 5),
    ]:
        ours, theirs = map(build, models)
        assert getattr(ours, "_cache_root", True)
        for batch in (1, 5):
            assert_same(ours, theirs, candidates(batch, q, dim), scale)


@pytest.fixture
def no_compilation(monkeypatch):
    monkeypatch.setattr(multi_logei, "_try_load_fused_kernel", lambda: None)


def hypervolume(model, dim, reference):
    return multi_logei.qLogNoisyExpectedHypervolumeImprovement(
        model, reference, raw(uniform(6, dim)), sampler(16)
    )


@pytest.mark.parametrize(("dim", "nu"), CASES)
def test_hypervolume_in_a_list(dim, nu, no_compilation):
    lists = [ModelListGP(*two) for two in zip(pair(dim, nu), pair(dim, 2.5, seed=1), strict=True)]
    theirs, ours = (hypervolume(model, dim, [200.0, 200.0]) for model in lists)
    assert ours._cache_root
    assert_same(ours, theirs, candidates(4, 2, dim))


@pytest.mark.parametrize(("dim", "nu"), CASES)
@pytest.mark.slow
def test_sampling_and_optimisation(dim, nu):
    source, model = pair(dim, nu)
    points, chosen, found = candidates(30, dim), [], []
    exact = source.posterior(points)
    for each in (source, model):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            chosen.append(MaxPosteriorSampling(each)(points, num_samples=5))
            function = acq.UpperConfidenceBound(each, 4.0)
            found.append(optimize_acqf(function, bounds_of(dim, *sides(dim)), 1, 4, 32)[1])
    assert torch.equal(*chosen)
    assert abs(found[0] - found[1]) < 0.01 * exact.variance.sqrt().max()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        scores = draw_matheron_paths(model, torch.Size([400]))(points) - exact.mean[:, 0]
    scores = scores / exact.variance[:, 0].sqrt()
    assert scores.mean(0).abs().max() < 0.25 and (scores.std(0) - 1).abs().max() < 0.2


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.slow
def test_options_updates_and_fantasies(columns, fixed, no_compilation):
    source = make_source(columns=columns, fixed=fixed)
    model = CompressedModel(source, bounds_of(2), tol=TOL)
    transform = ScalarizedPosteriorTransform(normal(columns), 3.0)
    for x in (candidates(3, 2), candidates(4, 1, 2), candidates(2, 4, 3, 2)):
        for options in [
            {},
            {"observation_noise": True},
            {"observation_noise": uniform(*x.shape[:-1], columns)},
            {"posterior_transform": transform},
        ]:
            assert_same_posterior(model.posterior(x, **options), source.posterior(x, **options))
    last = model.posterior(x, output_indices=[columns - 1], observation_noise=True)
    assert torch.allclose(last.variance, model.posterior(x, None, True).variance[..., -1:])
    assert torch.equal(model.subset_output([columns - 1]).posterior(x).mean, last.mean)

    unit, x = uniform(3, 2, seed=6), candidates(4, 2)
    noise = {"noise": 0.01 + 0.01 * uniform(3, columns)} if fixed else {}
    source.posterior(x)
    grown = [
        m.condition_on_observations(raw(unit), outcomes_of(unit, columns), **noise)
        for m in (model, source)
    ]
    assert_same_posterior(*(m.posterior(x, observation_noise=True) for m in grown))
    assert torch.allclose(grown[0].train_inputs[0], raw(torch.cat([uniform(200, 2), unit])))
    for batch in [(), (3,), (1,)][: 4 - columns]:  # BoTorch's own fails on the last with two.
        fantasies = [m.fantasize(candidates(*batch, 1, 2), sampler(2)) for m in (model, source)]
        assert fantasies[0].batch_shape == fantasies[1].batch_shape == (2, *batch)
        assert_same_posterior(*(m.posterior(x.expand(2, *batch, 4, 2)) for m in fantasies))
    assert_same_posterior(model.fantasize(x[:0], sampler(2)).posterior(x), source.posterior(x))

    for shape, batch in [((), ()), ((3,), ()), ((3,), (5, 3)), ((3,), (5, 1))]:
        points = candidates(*batch, *[1] * (columns > 1), 4, 2)
        ours, theirs = (draw_matheron_paths(m, torch.Size(shape))(points) for m in (model, source))
        assert ours.shape == theirs.shape
    if columns > 1:
        functions = (hypervolume(m, 2, [200.0, -20.0]) for m in (model, source))
        assert_same(*functions, candidates(3, 2, 2))
    else:
        value, gradient = value_and_gradient(PathwiseThompsonSampling(model), candidates(5, 2, 2))
        assert value.shape == (5,) and gradient.norm() > 0


def test_lists_update_and_fantasize():
    sources = [make_source(fixed=True, input_transform=None, seed=seed) for seed in (0, 1)]
    for source in sources:
        source.covar_module.base_kernel.lengthscale = 20.0
    models = [CompressedModel(source, bounds_of(2), tol=TOL) for source in sources]
    lists, x, new = (
        [ModelListGP(*models), ModelListGP(*sources)],
        candidates(4, 2),
        raw(uniform(3, 2)),
    )
    assert_same_posterior(*(m.posterior(x) for m in lists))
    assert_same_posterior(*(m.fantasize(new, sampler(2)).posterior(x) for m in lists))
    y, noise = 300 + normal(3, 2), 1 + uniform(3, 2)
    grown = lists[0].condition_on_observations([new, new], y, noise=noise).posterior(x, [1])
    scaled = noise[:, 1:] / sources[1].outcome_transform.stdvs ** 2
    expected = sources[1].condition_on_observations(new, y[:, 1:], noise=scaled).posterior(x)
    assert_same_posterior(grown, expected)
    lists[0].load_state_dict(lists[1].state_dict())


@pytest.mark.parametrize("columns", [1, 2])
def test_nonlinear_transforms(columns):
    warp = inputs.Warp(2, [0, 1], bounds=bounds_of(2, -0.1, 1.1))
    warp.concentration0.data.fill_(1.4)
    link = outcomes.ChainedOutcomeTransform(a=outcomes.Bilog(), b=outcomes.Standardize(columns))
    source = make_source(nu=2.5, columns=columns, input_transform=warp, outcome_transform=link)
    model, x = CompressedModel(source, bounds_of(2), tol=TOL), candidates(3, 2, 2)
    new = raw(uniform(2, 2, seed=9)), outcomes_of(uniform(2, 2, seed=9), columns)
    source.posterior(x)
    for two in [(model, source), [m.condition_on_observations(*new) for m in (model, source)]]:
        assert_same(*(lambda x, m=m: sampler(8)(m.posterior(x)) for m in two), x, scale=0.1)
    path = draw_matheron_paths(model, torch.Size([200]))(x[0])
    centre = sampler(256)(source.posterior(x[0])).mean(0).T
    assert torch.allclose(path.mean(0), centre, rtol=0.03)


def test_tiny_outcomes_keep_their_variance():
    unit = uniform(50, 2)
    for columns in (1, 2):
        y = outcomes_of(unit, columns)
        small, large = (
            CompressedModel(SingleTaskGP(unit, s * y)).posterior(unit) for s in (1e-6, 1)
        )
        assert torch.allclose(small.variance, 1e-12 * large.variance, rtol=1e-3, atol=0)


@pytest.mark.parametrize("nu", [2.5, math.inf])
def test_it_is_a_snapshot(nu):
    source, x = make_source(nu=nu).train(), candidates(6, 1, 2)
    model = CompressedModel(source, bounds_of(2))
    assert source.training
    function = acq.UpperConfidenceBound(model, 4.0)
    before, moved = function(x), model.with_bounds(bounds_of(2, 0.2, 1.5)).posterior(x).mean
    source.train_inputs[0].add_(7)
    source.train_targets.mul_(2)
    for tensor in (*source.parameters(), *source.buffers()):
        tensor.data.zero_()
    source.float().eval().train()
    assert function(x.float()).dtype == torch.float32
    assert acq.qLogExpectedImprovement(model, 300.0)(x.float()).dtype == torch.float32
    ModelListGP(model).float().train()
    assert torch.equal(function(x), before)
    assert torch.equal(model.with_bounds(bounds_of(2, 0.2, 1.5)).posterior(x).mean, moved)


@pytest.mark.parametrize("dim", [2, 12])
def test_copies_before_and_after_a_backward_pass(dim):
    source, x = make_source(dim), candidates(3, 2, dim).requires_grad_()
    source.posterior(x).mean.sum().backward()
    model = CompressedModel(source)
    for each in (model, model.fantasize(x, sampler(2))):
        early = copy.deepcopy(each), pickle.loads(pickle.dumps(each))
        expected = each.posterior(x).variance
        expected.sum().backward()
        for twin in (*early, copy.deepcopy(each), pickle.loads(pickle.dumps(each))):
            assert torch.allclose(twin.posterior(x).variance, expected)


def test_models_made_in_inference_mode_have_gradients():
    source, x = make_source(), candidates(3, 1, 2)
    with torch.inference_mode():
        model = CompressedModel(source).condition_on_observations(x[0] + 1, x[0, :, :1] / 30)
    assert value_and_gradient(acq.UpperConfidenceBound(model, 1.0), x)[1].norm() > 0


def test_load_state_dict():
    source, other, x = make_source(), make_source(), candidates(4, 2)
    new = raw(uniform(2, 2, seed=9)), outcomes_of(uniform(2, 2, seed=9))
    model = CompressedModel(source, bounds_of(2), tol=TOL).condition_on_observations(*new)
    twin, before = copy.deepcopy(model), model.posterior(x)
    other.covar_module.base_kernel.lengthscale = 0.5
    model.load_state_dict(other.state_dict())
    other.posterior(x)
    assert_same_posterior(model.posterior(x), other.condition_on_observations(*new).posterior(x))
    assert_same_posterior(twin.posterior(x), before)
    acq.PosteriorMean(model).load_state_dict(acq.PosteriorMean(twin).state_dict())
    assert_same_posterior(model.posterior(x), before)
    with pytest.raises(RuntimeError, match="Missing key"):
        model.load_state_dict({})


@pytest.mark.slow
def test_a_trust_region_moves_without_solving_again():
    source = make_source(6, count=1200)
    model = CompressedModel(source, bounds_of(6, 0.4, 0.55), tol=TOL)
    moved = model.with_bounds(bounds_of(6, 0.7, 0.8))
    assert model.report.route == moved.report.route == "region" and moved.report.constant_time
    solvers = [m._state.conditionals[0]._posterior.base.solves.solver for m in (model, moved)]
    assert solvers[0] is solvers[1] and solvers[0].method == "cholesky"
    x = raw(0.7 + 0.1 * uniform(10, 6))
    assert_same_posterior(moved.posterior(x), source.posterior(x))
    options = {"X_baseline": raw(uniform(8, 6)), "prune_baseline": False}
    for build, q, scale in [
        (lambda m: acq.LogExpectedImprovement(m, 310.0), 1, 1.0),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, sampler=sampler(), **options), 2, 1.0),
        (lambda m: acq.qKnowledgeGradient(m, 2, sampler(2)), 3, 0.3),
    ]:
        assert_same(build(model), build(source), candidates(2, q, 6), scale)


def test_a_loop_warns_once_and_reads_its_baseline_once(monkeypatch):
    model, sizes = CompressedModel(make_source(), bounds_of(2, 0.4, 0.6)), []
    x, joint = raw(0.4 + 0.2 * uniform(16, 2, 2)), Posterior.joint
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function = acq.qLogNoisyExpectedImprovement(
            model, raw(uniform(10, 2)), prune_baseline=False
        )
        monkeypatch.setattr(
            Posterior, "joint", lambda p, a, b: sizes.append(b.shape[:-1]) or joint(p, a, b)
        )
        value_and_gradient(function, x)
        function(x)
        assert sizes == [(42,), (42,)]
        model.fantasize(x, sampler(2)).posterior(raw(uniform(1, 2)))
    assert [w.category for w in caught].count(lc.PerformanceWarning) == 1


def test_a_crowded_baseline_leaves_the_acquisition_smooth():
    model = CompressedModel(make_source(), bounds_of(2))
    baseline = raw(0.3 + 0.2 * uniform(40, 2))
    function = acq.qLogNoisyExpectedImprovement(model, baseline, sampler(), prune_baseline=False)
    best = baseline[model.posterior(baseline).mean[:, 0].topk(2).indices]
    values = function(best + 0.1 + 1e-6 * torch.arange(30)[:, None, None])
    assert values.diff(n=3).abs().max() < 1e-5


def test_repeated_candidates_keep_their_gradients():
    source, model = pair(2, 2.5)
    x = candidates(1, 3, 2).repeat(4, 1, 1)
    for read in (lambda p: p.mean, lambda p: p.distribution.lazy_covariance_matrix[..., 1:, :]):
        functions = (lambda x, m=m: read(m.posterior(x)).to_dense() for m in (model, source))  # noqa: B023
        assert_same(*functions, x)


@pytest.mark.parametrize(("dim", "nu"), [(2, math.inf), (6, 2.5)])
def test_pruning_never_takes_a_large_joint_posterior(dim, nu, monkeypatch):
    source, x = make_source(dim, nu, count=1100), raw(uniform(1100, dim))
    model, sizes, joint = CompressedModel(source, bounds_of(dim)), [], Posterior.joint
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        winners = x[source.posterior(x).rsample(torch.Size([1000]))[..., 0].argmax(-1)]
        monkeypatch.setattr(
            Posterior, "joint", lambda p, a, b: sizes.append(len(b)) or joint(p, a, b)
        )
        for options in ({}, {"constraints": [lambda y: y[..., 0] - 1e3]}):
            kept = prune_baseline(model, x, **options)
            assert len(kept) < 100 and max(sizes) <= 1024
            assert (winners[:, None] == kept).all(-1).any(-1).double().mean() > 0.98


@pytest.mark.parametrize("nu", [2.5, math.inf])
@pytest.mark.slow
def test_two_hundred_updates_end_within_tol(nu):
    unit, more = uniform(300, 2), 0.6 + 0.05 * normal(200, 2, seed=2).clamp(-3, 3)
    x = torch.cat([unit, more])
    y = targets(x, 1e-3)
    source = lc.GPRegression(unit, y[:300], kernel=make_kernel(nu, 0.3), noise=1e-3, mean="zero")
    model = CompressedModel(source, [[0, 0], [1, 1]])
    for point, value in zip(more, y[300:], strict=True):
        model = model.condition_on_observations(point[None], value.reshape(1, 1))
    points = torch.cat([uniform(100, 2, seed=4), more])
    found = model.posterior(points[:, None])
    exact = oracle.DensePosterior(oracle.matern(nu, 0.3), x, y, 1e-3)
    assert max(exact.errors(points, found.mean.flatten(), found.variance.flatten())) <= 1e-3
    expected = ("smooth", True) if nu == math.inf else ("direct", False)
    assert (model.report.route, model.report.constant_time) == expected


def test_refusals_name_the_cause():
    x, y = uniform(20, 2), normal(20, 1)
    tasks = torch.cat([x, torch.arange(20)[:, None] % 2], dim=1)
    perturbed = inputs.InputPerturbation(0.01 * normal(3, 2))
    for model, name in [
        (KroneckerMultiTaskGP(x, x), "KroneckerMultiTaskGP"),
        (ModelList(SingleTaskGP(x, y)), "wrap each member"),
        (SingleTaskGP(x, y, input_transform=perturbed), "InputPerturbation"),
        (SingleTaskGP(x.expand(3, -1, -1), y.expand(3, -1, -1)), "batch shape"),
        (SingleTaskGP(x, x, outcome_transform=outcomes.Standardize(2, [0])), "some outputs"),
        (torch.nn.Linear(2, 1), "Linear"),
    ]:
        with pytest.raises((TypeError, ValueError), match=name):
            CompressedModel(model)
    for bounds in ([0, 1], [[1, 1], [0, 0]], [[0, 0], [1, math.inf]]):
        with pytest.raises(ValueError, match="bounds"):
            CompressedModel(SingleTaskGP(x, y), bounds)
    model = CompressedModel(SingleTaskGP(x, y, torch.full_like(y, 0.1)))
    for call, name in [
        (lambda: model.posterior(tasks), "X has shape"),
        (lambda: model.posterior(x, output_indices=[1]), "output_indices"),
        (lambda: model.posterior(x, observation_noise=-y.abs()), "negative"),
        (lambda: model.condition_on_observations(x, y[:3]), "Y has shape"),
        (lambda: model.condition_on_observations(x, y), "noise is needed"),
    ]:
        with pytest.raises(ValueError, match=name):
            call()
