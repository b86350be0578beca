"""A model's data and prior as frozen float64 tensors, in the user's own units."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor

from ..inputs import as_observations, as_points
from ..kernels.structure import require_values_alone
from ..numerics.likelihoods.laplace import find_mode
from ..numerics.priors.composed import moved
from ..numerics.priors.covariance import Covariance, Mapped, sum_of, unmapped
from ..numerics.priors.factors import TaskValues
from ..numerics.priors.mean import MeanFunction
from .comparison import compare_with_model, without_nugget
from .grids import settle_grids
from .latent import LatentModel
from .links import Link
from .multitask import joint_outputs, task_noise, with_outputs
from .noise import ExtraNoise, learned_noise, require_same_noise
from .overrides import require_plain_call, require_plain_prediction
from .prior import Prior, mapped_prior, model_dtype, read_noise
from .trend import TrendBasis, trend_basis
from .warps import plain_warps

# BoTorch's classes are known by name, because importing it changes GPyTorch's settings.
_AFFINE_INPUTS = {"Normalize", "InputStandardize", "AffineInputTransform"}
_POINTWISE_INPUTS = _AFFINE_INPUTS | {"Warp", "Log10"}
# A nugget below this share of the prior variance, GPyTorch's floor on a noise, is only a jitter.
_JITTER = 1e-4


class Snapshot(NamedTuple):
    """The prior is a private copy. The data may share memory with the model: never write to it."""

    mean: MeanFunction
    covariance: Covariance
    x: Tensor
    y: Tensor
    noise: Tensor


class Reading(NamedTuple):
    """A snapshot, whose noise includes `extra.observed`, and what new points need besides."""

    snapshot: Snapshot
    extra: ExtraNoise
    task_noise: TaskValues | None = None  # With `extra.observed`, as the snapshot's is.
    outputs: int = 0  # As `joint_outputs` gives them.
    trend: TrendBasis | None = None
    is_latent: bool = False  # Whether the targets only stand for observations of another kind.
    link: Link = None  # How the mean of those depends on f.
    site_error: float | None = None  # How far the targets are from their fixed point, in sds.
    summands: tuple[int, ...] = ()  # As for `Sum`.


def take_snapshot(model: Any) -> Snapshot:
    if (reading := read_model(model)).trend is not None:
        raise ValueError(
            "model has a trend, which only lc.condition serves; give it a mean instead."
        )
    return reading.snapshot


def read_model(model: Any) -> Reading:
    """Read an `ExactGP`, a BoTorch `SingleTaskGP` or a clustered-data model without changing it."""
    if isinstance(model, LatentModel):
        return _read_laplace(model)
    return model if isinstance(model, Reading) else read_private(private_copy(model))


@torch.no_grad()
def _read_laplace(model: Any) -> Reading:
    """At the mode, the Laplace posterior is a regression on pseudo-observations."""
    if model.is_variational:
        raise TypeError(
            "model is a LatentGP, which has no Gaussian observations; pass a regression model. "
            "A LatentGP serves in fit, condition, summary and cross_validate."
        )
    reading, observed = read_latent_prior(private_copy(model)), model.observations()
    mean, covariance, x, _, _ = reading.snapshot
    mode = find_mode(observed, *unmapped(covariance, x), mean(x), observed.start)
    pseudo = observed.pseudo(mode.latent, covariance.diagonal(x))
    return reading._replace(snapshot=Snapshot(mean, covariance, x, *pseudo))


def read_latent_prior(model: LatentModel) -> Reading:
    """Of a private copy. The targets and their noise are yet to be found."""
    reading = read_private(model.as_regression().eval())
    if reading.extra.nugget:
        raise ValueError(
            f"The kernel of a {type(model).__name__} cannot add a nugget; take it out."
        )
    return reading._replace(is_latent=True, link=model.outcomes().link)


@torch.no_grad()
def read_private(model: Any) -> Reading:
    """Read a model in eval mode that nothing else is using."""
    x, y, noise = read_observations(model)
    prior, extra = _checked_prior(model, x, noise, fitting=False)
    noise, summands = noise + extra.nugget, prior.covariance.summands
    if isinstance(model, ExactGP):
        extra = extra._replace(learned=learned_noise(model.likelihood))
    if hasattr(model, "input_transform"):
        x, (mean, covariance) = _undo_input_transform(model, x, prior)
        if extra.nugget:
            covariance = without_nugget(covariance)
        prior = Prior(mean.frozen(), covariance.frozen())
    (mean, covariance), scale = prior, 1.0
    if hasattr(model, "outcome_transform"):
        scale, shift = outcome_scaling(model.outcome_transform)
        mean, covariance = mean.rescaled(scale, shift), covariance.scaled(x.new_tensor(scale**2))
        y, noise, extra = scale * y + shift, scale**2 * noise, extra.scaled(scale**2)
    by_task = task_noise(getattr(model, "likelihood", None), x.shape[1])
    if by_task is not None:
        by_task = TaskValues(by_task.column, scale**2 * by_task.values + extra.nugget)
        by_task = by_task if torch.allclose(by_task(x), noise, rtol=1e-12, atol=0) else None
    if (trend := trend_basis(model)) is not None:
        trend.require_independent(x)
    snapshot = Snapshot(mean, covariance, x, y, noise)
    return Reading(snapshot, extra, by_task, joint_outputs(model), trend, summands=summands)


def require_fittable(model: Any) -> None:
    """Refuse an `ExactGP` whose own likelihood is not that of the prior and noise that are read.

    The model is not changed. One without data has nothing to be compared on.
    """
    require_plain_prediction(model)
    if not model.train_inputs or model.train_targets is None:
        return
    with torch.inference_mode(False), torch.no_grad():
        model = private_copy(model)
        x, _, noise = read_observations(model)
        prior, extra = _checked_prior(model, x, noise, fitting=True)
        if extra.nugget and extra.nugget > _JITTER * float(prior.covariance.diagonal(x[:8]).max()):
            raise ValueError(
                f"The model's kernel adds a nugget of {extra.nugget:.3g} to the covariance of a "
                "set of points with itself, which a fit cannot tell from noise. Take it out of "
                "the kernel, and let the likelihood's noise stand for it."
            )


def _checked_prior(model: Any, x: Tensor, noise: Tensor, fitting: bool) -> tuple[Prior, ExtraNoise]:
    require_plain_prediction(model)
    dtype = model_dtype(model, x)
    own = x[:, :-1] if joint_outputs(model) else x
    require_plain_call(model, own[:: 1 + len(x) // 8].to(dtype), fitting)
    if isinstance(model, ExactGP) and task_noise(model.likelihood, x.shape[1]) is None:
        require_same_noise(model.likelihood, model.train_inputs[0], noise)  # type: ignore[index]
    settle_grids(model, lambda: model.forward(own.to(dtype)).lazy_covariance_matrix.diagonal())
    return compare_with_model(model, x, fitting)


def private_copy(model: Any, share_data: bool = True) -> Any:
    """A copy in eval mode."""
    if not isinstance(model, ExactGP | ApproximateGP | LatentModel):
        raise TypeError(
            f"model is a {type(model).__name__}; pass a gpytorch ExactGP, such as "
            "lc.GPRegression(x, y) or a BoTorch SingleTaskGP, or an lc.ClusteredGP."
        )
    require_values_alone(model)
    # Share the data, and any cached tensor whose autograd graph would stop a deep copy.
    shared = [*(getattr(model, "train_inputs", None) or ()), getattr(model, "train_targets", None)]
    for module in model.modules():
        held = [*vars(module).values(), *module.buffers(recurse=False)]
        shared += [t for t in held if isinstance(t, Tensor) and t.grad_fn is not None]
    memo = {
        id(t): t.detach() if share_data else t.detach().clone() for t in shared if t is not None
    }
    return copy.deepcopy(model, memo).eval()


def read_observations(model: Any) -> tuple[Tensor, Tensor, Tensor]:
    if isinstance(model, ApproximateGP):
        strategy = model.variational_strategy
        if not hasattr(strategy, "pseudo_observations"):
            raise TypeError(
                f"model uses a {type(strategy).__name__}, which is not an exact posterior; "
                "pass an ExactGP, or use ClusteredDataStrategy."
            )
        x, y, noise = strategy.pseudo_observations()
        return x.double(), y.double(), noise.double()
    if not model.train_inputs or model.train_targets is None:
        raise ValueError("model has no training data; call model.set_train_data(x, y) first.")
    if len(model.train_inputs) > 1 or model.train_inputs[0].ndim > 2:
        raise ValueError(
            "model has several inputs, several outputs or a batch shape; pass one model with x of "
            "shape (n, d). To predict a SingleTaskGP's outputs, use botorch.CompressedModel."
        )
    if outputs := joint_outputs(model):
        if model.train_targets.shape != (len(model.train_inputs[0]), outputs):
            raise ValueError(
                f"model.train_targets has shape {tuple(model.train_targets.shape)}; pass one "
                f"column for each of the {outputs} outputs, with NaN where one is not observed."
            )
        points = as_points(model.train_inputs[0], "x")  # Only an output may be missing.
        both = with_outputs(points, outputs), model.train_targets.flatten()
        x, y, _ = as_observations(*both, drop_missing=True)
        return x, y, read_noise(model.likelihood, len(x), x)
    noise = read_noise(model.likelihood, len(model.train_inputs[0]), model.train_inputs[0])
    if missing := int(model.train_targets.isnan().sum()):
        raise ValueError(
            f"model.train_targets (y) has {missing} NaN values. Remove those rows, or build "
            "the model with lc.GPRegression(x, y, drop_missing=True)."
        )
    x, y, _ = as_observations(model.train_inputs[0], model.train_targets)
    return x, y, noise.to(x)


def botorch_name(transform: Any) -> str | None:
    cls = type(transform)
    return cls.__name__ if cls.__module__.startswith("botorch.") else None


def is_affine(input_transform: Any) -> bool:
    """Raises a TypeError for a transform that does not map each point to one point."""
    return {botorch_name(step) for step in _input_steps(input_transform)} <= _AFFINE_INPUTS


def _input_steps(transform: Any) -> Iterator[Any]:
    if botorch_name(transform) == "ChainedInputTransform":
        for step in transform.values():
            yield from _input_steps(step)
        return
    always = transform.transform_on_train and transform.transform_on_eval
    if botorch_name(transform) not in _POINTWISE_INPUTS or not always:
        raise TypeError(
            f"model has the input transform {type(transform).__name__}, which cannot be served. "
            f"Use {', '.join(sorted(_POINTWISE_INPUTS))}, applied in training and evaluation alike."
        )
    yield transform


def _undo_input_transform(model: Any, x: Tensor, prior: Prior) -> tuple[Tensor, Prior]:
    transform = model.input_transform
    if any(t.dtype == torch.float32 for t in (*transform.parameters(), *transform.buffers())):
        transform = copy.deepcopy(transform).double()
    steps = list(_input_steps(transform))
    (mean, covariance), raw = mapped_prior(model, x, transform, prior), transform.untransform(x)
    if is_affine(transform):
        slope, shift = torch.ones_like(x[0]), transform(torch.zeros_like(x[:1]))[0]
        for step in steps:
            columns = getattr(step, "indices", slice(None))
            slope[columns] *= step.coefficient.reshape(-1) ** (1 if step.reverse else -1)
        if prior.mean.weights is not None:
            mean = MeanFunction(prior.mean(shift[None])[0], slope * prior.mean.weights)
        if isinstance(by_task := prior.mean.function, TaskValues):
            mean = prior.mean if (slope[by_task.column], shift[by_task.column]) == (1, 0) else mean
        terms = [moved(term, slope, shift) for term in prior.covariance.terms]
        if all(terms):
            return raw, Prior(mean, sum_of(terms))  # type: ignore[arg-type]
    if isinstance(covariance, Mapped) and not isinstance(prior.covariance, Mapped):
        warps = plain_warps(steps, transform, raw[:: 1 + len(raw) // 64])
        if warps is not None:
            covariance = Mapped(warps, covariance.variance, warps, covariance.inner)
    return raw, Prior(mean, covariance)


def outcome_scaling(transform: Any) -> tuple[float, float]:
    """(scale, shift) such that the user's y = scale · the model's y + shift."""
    name = botorch_name(transform)
    if name == "Standardize" and transform.stdvs.numel() > 1:
        raise ValueError(
            "model standardises several outputs; standardise y yourself, or wrap a SingleTaskGP "
            "in gpytorch_lc.botorch.CompressedModel."
        )
    if name == "Standardize":
        return float(transform.stdvs), float(transform.means)
    if name == "ChainedOutcomeTransform":
        scale, shift = 1.0, 0.0
        for inner_scale, inner_shift in map(outcome_scaling, transform.values()):
            scale, shift = scale * inner_scale, scale * inner_shift + shift
        return scale, shift
    raise TypeError(
        f"model has the outcome transform {type(transform).__name__}, under which the posterior "
        "is not Gaussian. Use Standardize, and transform y yourself beforehand."
    )
