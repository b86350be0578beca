"""Every acquisition function of BoTorch gives the stock model's values, or refuses by name."""

import copy
import importlib
import inspect
import pkgutil
import warnings

import botorch.acquisition
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import logei as multi_logei
from botorch.acquisition.multi_objective.joint_entropy_search import (
    LowerBoundMultiObjectiveEntropySearch,
)
from botorch.acquisition.multi_objective.utils import compute_sample_box_decomposition
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from gpytorch_lc.botorch import CompressedModel
from gpytorch_lc.botorch.baseline import Baseline
from tests.botorch.test_model import sampler, value_and_gradient
from tests.helpers.problems import normal, targets, uniform

pytestmark = pytest.mark.filterwarnings("ignore")

BOUNDS = torch.tensor([[0.0, 0.0], [2.0, 2.0]], dtype=torch.float64)


def acquisition_classes():
    found, package = {}, botorch.acquisition
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        for name, cls in vars(importlib.import_module(module.name)).items():
            is_one = inspect.isclass(cls) and issubclass(cls, AcquisitionFunction)
            if is_one and not inspect.isabstract(cls):
                found[name] = cls
    return found


CLASSES = acquisition_classes()


def make_source(columns=1, normalize=True, **options):
    """Without `normalize`, the same model in raw units."""
    unit, transform = uniform(25, 2), Normalize(2, bounds=BOUNDS) if normalize else None
    y = torch.stack([3 + 2 * targets(unit, 0.05), 3 + targets(1 - unit, 0.05, 2)], -1)[:, :columns]
    model = SingleTaskGP(2 * unit, y, input_transform=transform, **options)
    model.covar_module.lengthscale = 0.2 if normalize else 0.4
    model.likelihood.noise = 0.1
    return model.eval()


def arguments(name, model):
    """The class's arguments after the model, and the points in a call."""
    some, pending, front = 2 * uniform(5, 2, seed=7), 2 * uniform(2, 2, seed=8), 4 + uniform(3, 2)
    reference, one = torch.zeros(2).double(), torch.ones(1).double()
    cells = FastNondominatedPartitioning(reference, front)
    sets, fronts = 2 * uniform(3, 2, 2, seed=9), 6 + uniform(3, 2, 2)
    boxes = compute_sample_box_decomposition(fronts)
    inner = lambda: CLASSES["ExpectedImprovement"](model, 4.0)  # noqa: E731
    first = GenericMCObjective(lambda y, X=None: y[..., 0])
    table = {
        "best_f": 4.0,
        "beta": 2.0,
        "X_baseline": some,
        "X_observed": some,
        "candidate_set": some,
        "mc_points": some,
        "num_fantasies": 2,
        "num_pareto": 2,
        "objective_index": 0,
        "constraints": [lambda y: y[..., 0] - 5] if name.startswith("q") else {1: (None, 4.0)},
        "weights": one,
        "ref_point": reference,
        "partitioning": cells,
        "pareto_sets": sets,
        "pareto_fronts": fronts,
        "hypercell_bounds": boxes,
        "optimal_inputs": some,
        "optimal_outputs": 7 + uniform(5, 1),
        "batch_sizes": [1],
        "proximal_weights": one.repeat(2),
        "regularization_parameter": 0.1,
        "penalty_func": lambda x: x.square().sum((-1, -2)),
        "prior_module": lambda x: x.sum(-1),
        "objective": first,
        "outcome_model": None,
        "target_fidelities": {1: 1.0},
    }
    special = {
        "FixedFeatureAcquisitionFunction": {"d": 3, "columns": [1], "values": [0.7]},
        "qMultiStepLookahead": {"num_fantasies": [2]},
        # A stock model that infers its noise applies a given one to the variance, not the mean.
        "qJointEntropySearch": {"condition_noiseless": False},
        "qLogNParEGO": {"scalarization_weights": one.repeat(2) / 2, "objective": None},
        "MultiOutputAcquisitionFunctionWrapper": {"acqfs": None},
    }.get(name, {})
    parameters = inspect.signature(CLASSES[name]).parameters
    given = {
        key: table[key]
        for key, parameter in parameters.items()
        if key in table and (parameter.default is parameter.empty or key.startswith("num_"))
    }
    given |= {key: model for key in ("model", "pref_model") if key in parameters}
    given |= {key: inner() for key in ("acq_function", "raw_acqf") if key in parameters}
    given |= {"X_pending": pending} if name in WITH_PENDING else {}
    given |= special | ({"acqfs": [inner(), inner()]} if "acqfs" in special else {})
    if name == "FixedFeatureAcquisitionFunction":
        given["d"] = 2
    return given


WITH_PENDING = {
    *("qLowerBoundMaxValueEntropy", "qMaxValueEntropy", "qLogNoisyExpectedImprovement"),
    *("qLogExpectedImprovement", "qKnowledgeGradient", "qNegIntegratedPosteriorVariance"),
}
POINTS = {
    **dict.fromkeys(["qKnowledgeGradient", "qMultiFidelityKnowledgeGradient"], 3),
    **dict.fromkeys(
        ["qHypervolumeKnowledgeGradient", "qMultiFidelityHypervolumeKnowledgeGradient"], 5
    ),
    **dict.fromkeys(["AnalyticExpectedUtilityOfBestOption", "qExpectedUtilityOfBestOption"], 2),
    **dict.fromkeys(
        ["PairwiseBayesianActiveLearningByDisagreement", "PairwiseMCPosteriorVariance"], 2
    ),
    **dict.fromkeys(["qAnalyticProbabilityOfImprovement", "qUpperConfidenceBound"], 2),
    "qMultiStepLookahead": 3,
}
# BoTorch's own refusals, which name the model that it wants.
REFUSED = {
    "NoisyExpectedImprovement": "SingleTaskGP",
    "LogNoisyExpectedImprovement": "SingleTaskGP",
    "qBayesianActiveLearningByDisagreement": "Fully Bayesian",
}
ELSEWHERE = {
    "PathwiseThompsonSampling",  # It is random, and has its own test.
    "ProjectedAcquisitionFunction",  # The knowledge gradient builds it.
    "AnalyticExpectedUtilityOfBestOption",  # It takes only a PairwiseGP.
}
# A stock model's autograd leaves out a part of these gradients, so they come from differences.
PARTIAL_GRADIENTS = {"qNegIntegratedPosteriorVariance", "qMultiStepLookahead"}
# These take a stock model's transformed points for raw ones, so they are right only without one.
MISREAD_TRANSFORMS = ("MaxValueEntropy", "PredictiveEntropySearch", "JointEntropySearch")


def outputs_of(name):
    several = "multi_objective" in CLASSES[name].__module__ or "Constrained" in name
    return (
        2 if several or name in ("LogProbabilityOfFeasibility", "MultiOutputPosteriorMean") else 1
    )


def built(name, model):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        function = CLASSES[name](**arguments(name, model))
        x = 2 * uniform(3, POINTS.get(name, 1), 1 if name.startswith("Fixed") else 2, seed=4)
        if name in PARTIAL_GRADIENTS and isinstance(model, SingleTaskGP):
            steps = 1e-5 * torch.eye(x[0].numel()).double().reshape(-1, *x[0].shape)
            slopes = [(function(x + step) - function(x - step)) / 2e-5 for step in steps]
            return function(x), torch.stack(slopes, dim=-1).reshape(x.shape)
        return value_and_gradient(function, x)


@pytest.mark.parametrize("name", sorted(CLASSES.keys() - ELSEWHERE))
def test_it_matches_the_stock_model(name, monkeypatch):
    monkeypatch.setattr(multi_logei, "_try_load_fused_kernel", lambda: None)
    source = make_source(outputs_of(name))
    ours, stock = CompressedModel(source, BOUNDS, tol=1e-6), source
    if name in REFUSED:
        with pytest.raises((UnsupportedError, RuntimeError, ValueError), match=REFUSED[name]):
            built(name, ours)
        return
    if any(part in name for part in MISREAD_TRANSFORMS):
        stock = make_source(outputs_of(name), normalize=False)
    if name == "qLowerBoundMaxValueEntropy":  # With pending points it calls the model itself.
        ours = CompressedModel(stock, BOUNDS, tol=1e-6)
    if "HypervolumeKnowledge" in name:
        singles = [make_source(), make_source(outcome_transform=None)]
        ours = ModelListGP(*(CompressedModel(single, BOUNDS, tol=1e-6) for single in singles))
        stock = ModelListGP(*singles)
    for found, expected in zip(built(name, ours), built(name, stock), strict=True):
        assert found.shape == expected.shape and expected.isfinite().all()
        assert torch.allclose(found, expected, rtol=1e-3, atol=1e-4 * float(expected.abs().max()))


def test_the_sweep_finds_the_classes():
    assert len(CLASSES) > 50 and LowerBoundMultiObjectiveEntropySearch not in CLASSES.values()


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("transformed", [True, False])
def test_proximal_weights_follow_the_transform_and_new_points(transformed, columns):
    source, x = make_source(columns), 2 * uniform(6, 1, 2, seed=4)
    model, new = CompressedModel(source, BOUNDS, tol=1e-6), (x[0] / 2, 3 + normal(1, columns))
    source.posterior(x)
    for two in [(model, source), [m.condition_on_observations(*new) for m in (model, source)]]:
        first = GenericMCObjective(lambda y, X=None: y[..., 0])
        inners = [CLASSES["qExpectedImprovement"](m, 1.0, sampler(), first) for m in two]
        found, expected = (
            CLASSES["ProximalAcquisitionFunction"](inner, BOUNDS[1] / 4, transformed)(x)
            for inner in inners
        )
        assert torch.allclose(found, expected, rtol=1e-4)


def test_calling_the_model_follows_the_source():
    source, x = make_source(), uniform(3, 4, 2)
    found, expected = CompressedModel(source, BOUNDS, tol=1e-6)(x), source(x)
    assert torch.allclose(found.mean, expected.mean, atol=1e-5)
    assert torch.allclose(found.covariance_matrix, expected.covariance_matrix, atol=1e-5)


@pytest.mark.parametrize("keep", [True, False])
def test_load_state_dict_takes_keep_transforms(keep):
    source, x = make_source(), 2 * uniform(5, 2, seed=4)
    other = SingleTaskGP(
        x,
        9 * normal(5, 1),
        input_transform=Normalize(2, bounds=BOUNDS),
        outcome_transform=Standardize(1),
    )
    model, stock = CompressedModel(source, BOUNDS, tol=1e-6), copy.deepcopy(source).train()
    for each in (model, stock):
        each.load_state_dict(other.state_dict(), keep_transforms=keep)
    assert torch.allclose(model.posterior(x).mean, stock.posterior(x).mean, atol=1e-4)


def last_rows(model, x):
    normal = model.posterior(x).distribution
    rows = normal.lazy_covariance_matrix[..., -2:, :].to_dense()
    return (normal.mean.cos().sum() + (rows * torch.arange(rows.shape[-1])).sum()).exp()


@pytest.mark.parametrize("variable", ["candidates", "baseline", "both", "the concatenation"])
def test_taking_shared_points_for_constants_costs_only_time(variable, monkeypatch):
    source, calls, missing = make_source(), [], Baseline._missing_gradient
    monkeypatch.setattr(Baseline, "_missing_gradient", lambda *a: calls.append(1) or missing(*a))
    gradients = []
    for model in (CompressedModel(source, BOUNDS, tol=1e-6), source):
        shared = (2 * uniform(4, 2)).requires_grad_(variable in ("baseline", "both"))
        own = (2 * uniform(3, 2, 2, seed=3)).requires_grad_(variable != "baseline")
        x = torch.cat([shared.expand(3, -1, -1), own], dim=-2)
        wanted = (
            [x]
            if variable == "the concatenation"
            else [t for t in (shared, own) if t.requires_grad]
        )
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(last_rows(model, x), wanted)])
        )
    assert torch.allclose(*gradients, rtol=1e-4, atol=1e-5 * float(gradients[1].abs().max()))
    assert len(calls) == (variable != "candidates")


def test_shared_points_have_second_derivatives():
    source, found = make_source(), []
    for model in (CompressedModel(source, BOUNDS, tol=1e-7), source):
        shared = (2 * uniform(4, 2)).requires_grad_()
        x = torch.cat([shared.expand(3, -1, -1), 2 * uniform(3, 2, 2, seed=3)], dim=-2)
        (slope,) = torch.autograd.grad(
            model.posterior(x).mean.square().sum(), shared, create_graph=True
        )
        found.append(torch.autograd.grad(slope.square().sum(), shared)[0])
    assert torch.allclose(*found, rtol=1e-3)


def test_a_list_of_wrappers_never_computes_a_baselines_gradient(monkeypatch):
    monkeypatch.setattr(multi_logei, "_try_load_fused_kernel", lambda: None)
    monkeypatch.setattr(Baseline, "_missing_gradient", None)
    noted, original = [], Baseline.noted
    monkeypatch.setattr(
        Baseline, "noted", lambda b, v, row: noted.append(row) or original(b, v, row)
    )
    model = ModelListGP(*(CompressedModel(make_source(), BOUNDS) for _ in range(2)))
    with warnings.catch_warnings():
        gradient = built("qLogNoisyExpectedHypervolumeImprovement", model)[1]
    assert gradient.norm() > 0 and noted.count(None) >= 2
