"""A private copy of the user's model, read as one plain single-output model for each output."""

import copy
from typing import Any

import torch
from botorch.models.gpytorch import (
    BatchedMultiOutputGPyTorchModel,
    GPyTorchModel,
    MultiTaskGPyTorchModel,
)
from botorch.models.model import ModelList
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, StudentTLikelihood
from torch import Tensor

from ..columns import model_columns
from ..conditioning.latent import read_to_tolerance
from ..inputs import as_tensor, like, require_coordinates
from ..kernels.structure import require_values_alone
from ..models.latent import LatentModel
from ..models.multitask import joint_outputs
from ..models.noise import learned_noise
from ..models.outputs import batched_outputs, keep_output, require_same_prior
from ..models.prior import read_noise
from ..models.snapshot import (
    Reading,
    botorch_name,
    is_affine,
    outcome_scaling,
    private_copy,
    read_observations,
    read_private,
)
from ..regions import Box, around, bounding_box, hull
from .tasks import TaskColumn

_PLAIN_POSTERIORS = (
    None,
    GPyTorchModel.posterior,
    BatchedMultiOutputGPyTorchModel.posterior,
    MultiTaskGPyTorchModel.posterior,
)
_POINTWISE_OUTCOMES = {"Standardize", "Log", "Power", "Bilog"}


class Source:
    """Affine transforms are left for `condition` to undo. The others stay outside the posterior.

    Attributes:
        model: The copy, which nothing may change.
        input_transform: In float64, or None.
        warp: That, if it is not affine.
        link: The outcome transform in float64, if it is not affine.
        scaling: (2, m) the scales and shifts that turn the model's outcomes into the posterior's.
        noise_scale: (m,) what turns the model's noise into the posterior's units.
        noise: (1, m) the model's noise, averaged if it is fixed for each point, without `learned`.
        learned: (m,) what the likelihood adds to any fixed noise, in the model's units.
    """

    # Why new observations need a noise, if they do.
    needs_noise = "the model's noise is fixed; pass noise="

    def __init__(self, model: Any) -> None:
        _require_plain(model)
        self.model = model = private_copy(model, share_data=False).requires_grad_(False)
        self.num_outputs: int = batched_outputs(model)
        self.warp = self.link = None
        several = isinstance(model, MultiTaskGPyTorchModel)
        self.tasks = TaskColumn.of(model, self.inputs) if several else None
        self.input_transform = None
        if hasattr(model, "input_transform"):
            self.input_transform = copy.deepcopy(model.input_transform).double()
            self.warp = None if is_affine(model.input_transform) else self.input_transform
        if hasattr(model, "outcome_transform") and not _is_affine_outcome(model.outcome_transform):
            self.link = copy.deepcopy(model.outcome_transform).double()
        self.members = [self._member(index) for index in range(self.num_outputs)]
        self.has_fixed_noise = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
        self.noise = torch.stack([self._own_noise(m.likelihood) for m in self.members])[None]
        self.learned = self.noise.new_tensor([learned_noise(m.likelihood) for m in self.members])
        transforms = [getattr(member, "outcome_transform", None) for member in self.members]
        scalings = [(1.0, 0.0) if t is None else outcome_scaling(t) for t in transforms]
        self.scaling = self.noise.new_tensor(scalings).T
        self.noise_scale = self.scaling[0].square()

    def read(self, index: int, tol: float) -> Reading:
        return read_private(self.members[index])

    @property
    def inputs(self) -> Tensor:
        """(n, d), in the user's units."""
        model = self.model
        if hasattr(model, "variational_strategy"):
            return model.variational_strategy.inducing_points
        if not model.train_inputs:
            raise ValueError("model has no training data; call model.set_train_data(x, y) first.")
        transformed = getattr(model, "_has_transformed_inputs", False)
        x = model._original_train_inputs if transformed else model.train_inputs[0]
        return x[0] if self.num_outputs > 1 else x

    @property
    def targets(self) -> Tensor:
        """(n, m), in the model's units."""
        return torch.stack([read_observations(member)[1] for member in self.members], dim=-1)

    def warped(self, x: Tensor) -> Tensor:
        """Points as the posterior takes them, in float64."""
        x = like(x, self.noise)
        if self.warp is None:
            return x
        points = self.warp(x)
        if not bool(points.isfinite().all()):
            raise ValueError(
                "The model's input transform is not defined at some of these points: it gives "
                "NaN or infinite values. Leave such points out."
            )
        return points

    def as_bounds(self, bounds: Any) -> Tensor:
        """A private copy, with the model's order of columns."""
        return as_tensor(bounds, "bounds", columns=model_columns(self.model)).detach().clone()

    def region(self, bounds: Tensor | None) -> Box | None:
        """Without bounds: the data with a margin, and whatever a `Normalize` was told to expect."""
        dim = self.inputs.shape[-1]
        if bounds is None:
            declared = getattr(getattr(self.model, "input_transform", None), "bounds", None)
            if declared is None or declared.shape != (2, dim) or self.warp is not None:
                return None
            return hull(around(*bounding_box(self.inputs.double())), Box(*declared))
        if self.tasks is not None and bounds.shape == (2, dim - 1):
            bounds = self.tasks.widened(bounds)
        require_coordinates(bounds, "bounds", "Pass finite bounds, or None.")
        if bounds.shape != (2, dim) or bool((bounds[0] > bounds[1]).any()):
            raise ValueError(
                f"bounds is {bounds.tolist()}; pass shape (2, {dim}), with the lower bounds in "
                "the first row and the upper bounds in the second."
            )
        corners = like(bounds, self.noise)
        if self.warp is not None:
            corners = self.warp(corners)  # Every warp is monotone in each column.
        if not bool(corners.isfinite().all()):
            # Where a warp is not defined at a bound, as Log10 is not at 0, the data set that side.
            data = around(*bounding_box(self.warped(self.inputs)))
            corners = corners.where(corners.isfinite(), torch.stack([data.lower, data.upper]))
        return Box(*corners.aminmax(dim=0))

    def _own_noise(self, likelihood: Any) -> Tensor:
        total = read_noise(likelihood, len(self.inputs), self.inputs)
        return (likelihood.noise_covar.noise.double() if self.has_fixed_noise else total).mean()

    def _member(self, index: int) -> Any:
        if self.num_outputs == 1 and self.warp is None and self.link is None:
            return self.model
        member = private_copy(self.model)
        if self.warp is not None:
            del member.input_transform
        if self.link is not None:
            del member.outcome_transform
        if self.num_outputs > 1:
            keep_output(member, index, self.num_outputs)
            require_same_prior(self.model, member, index)
        return member


class RobustSource(Source):
    """A `LatentGP` with Student-t noise. A fantasy has the Gaussian noise that tells as much."""

    needs_noise = (
        "a new value may be an outlier; build a LatentGP with it, or pass noise= to take it as "
        "Gaussian"
    )

    def __init__(self, model: Any) -> None:
        if type(model.likelihood) is not StudentTLikelihood:
            raise TypeError(
                f"model has a {type(model.likelihood).__name__}, under which y is not f plus "
                "noise; pass a LatentGP with 'student_t', or use lc.condition."
            )
        self.model = model = private_copy(model, share_data=False).requires_grad_(False)
        self.num_outputs, self.members, self.has_fixed_noise = 1, [model], True
        self.warp = self.link = self.tasks = self.input_transform = None
        free, square = model.likelihood.deg_free.double(), model.likelihood.noise.double()
        self.noise = (square * (free + 3) / (free + 1)).reshape(1, 1)
        self.learned, self.noise_scale = self.noise.new_zeros(1), self.noise.new_ones(1)
        self.scaling = torch.stack([self.noise_scale, self.learned])

    def read(self, index: int, tol: float) -> Reading:
        return read_to_tolerance(self.model, tol)._replace(is_latent=False)

    @property
    def targets(self) -> Tensor:
        return self.model.train_targets[:, None]


def source_of(model: Any) -> Source:
    return RobustSource(model) if isinstance(model, LatentModel) else Source(model)


def _require_plain(model: Any) -> None:
    name = type(model).__name__
    if isinstance(model, ModelList):
        raise TypeError(
            f"model is a {name}; wrap each member instead: "
            f"{name}(*(CompressedModel(m, bounds=bounds) for m in model.models))."
        )
    if isinstance(model, torch.nn.Module):
        require_values_alone(model)
    if joint_outputs(model):
        raise TypeError(
            f"model is a {name} with joint outputs; use a MultiTaskGP, or lc.condition."
        )
    if getattr(type(model), "posterior", None) not in _PLAIN_POSTERIORS:
        raise TypeError(
            f"model is a {name}, which has a posterior of its own that cannot be served. "
            "Pass a SingleTaskGP, a MultiTaskGP, another ExactGP, or an lc.ClusteredGP."
        )
    if isinstance(model, GPyTorchModel) and len(model.batch_shape):
        raise ValueError(
            f"model is a {name} with batch shape {tuple(model.batch_shape)}; wrap one member at a "
            "time. For fantasies, wrap first and call fantasize on the wrapper."
        )


def _is_affine_outcome(transform: Any) -> bool:
    name = botorch_name(transform)
    if name == "ChainedOutcomeTransform":
        return False not in [_is_affine_outcome(step) for step in transform.values()]
    if name not in _POINTWISE_OUTCOMES:
        raise TypeError(
            f"model has the outcome transform {type(transform).__name__}, which cannot be served. "
            f"Use {', '.join(sorted(_POINTWISE_OUTCOMES))}, or transform y yourself beforehand."
        )
    if transform._outputs is not None:
        raise TypeError(
            f"model has the outcome transform {name} on some outputs only, which cannot be served. "
            "Leave out outputs=, or use one model for each output in a ModelListGP."
        )
    return name == "Standardize"
