"""A BoTorch model whose posterior costs the same whatever the number of observations."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelListGP
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel, GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..columns import model_columns
from ..conditioning.result.conditional import Conditional
from ..conditioning.result.report import Report, worst_of
from ..inputs import (
    answer_dtype,
    as_tensor,
    converted,
    has_float64,
    like,
    require_coordinates,
    require_finite,
    require_variance,
    shape_points,
)
from ..numerics.runtime.transforms import is_transformed
from ..operators.conditional import DenseCovarianceOperator
from ..operators.distribution import MultitaskPosteriorNormal, PosteriorNormal
from .baseline import Baseline
from .offsets import AnchoredTransform
from .source import source_of
from .state import State


class CompressedModel(BatchedMultiOutputGPyTorchModel, FantasizeMixin):
    """A fitted model's exact posterior, to a tolerance, for BoTorch's acquisition functions.

    It is a snapshot: changing, training or casting `model` afterwards does not change it. It
    computes in float64, and answers in the query's dtype.

    Args:
        model: A `SingleTaskGP` with one or several outputs, a `MultiTaskGP`, another `ExactGP`,
            a `ClusteredGP`, or a `LatentGP` with Student-t noise. A `ModelListGP` gives a list of
            wrapped members, which has `report` and `with_bounds` too.
        bounds: (2, d), in raw units: where queries must be fast. Others are answered by a slower
            path, with one warning. The default covers the data with a margin.
        tol: The error allowed in the mean and in the sd, in posterior sds.
        rank: Summarise the data at this many inducing points instead. Queries then take constant
            time in any dimension and everywhere, after a set-up that is linear in n. The report
            gives the errors within the bounds, and `tol` is not enforced.
    """

    def __new__(
        cls,
        model: Any = None,
        bounds: Any = None,
        *_: Any,
        tol: float = 1e-3,
        rank: int | None = None,
        **__: Any,
    ) -> Any:
        if isinstance(model, ModelListGP):
            return CompressedList(*(cls(own, bounds, tol=tol, rank=rank) for own in model.models))
        return super().__new__(cls)

    def __init__(
        self, model: Any, bounds: Any = None, *, tol: float = 1e-3, rank: int | None = None
    ) -> None:
        super().__init__()
        with torch.inference_mode(False), torch.no_grad():
            source = source_of(model)
            self._state = State.build(source, bounds, tol, rank, list(range(source.num_outputs)))
        # Models made from this one share the list, so that a whole loop warns once.
        self._warned = [False]

    @property
    def num_outputs(self) -> int:
        tasks = self._state.source.tasks
        return len(self._state.outputs if tasks is None else tasks.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return self._state.conditionals[0].batch_shape

    @cached_property
    def likelihood(self) -> Any:  # type: ignore[override]
        """A copy of the source's, for BoTorch to inspect. Changing it changes nothing."""
        return copy.deepcopy(self._state.source.model.likelihood)

    @property
    def outcome_transform(self) -> Any:
        """Present only if it is not linear, which is how BoTorch tells that f is not Gaussian."""
        if (link := self._state.link()) is None:
            raise AttributeError("outcome_transform")
        return link

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The observed points in raw units, without any fantasies: (n, d), or (m, n, d)."""
        inputs, count = self._state.inputs, len(self._state.outputs)
        return (inputs if count == 1 else inputs.expand(count, -1, -1),)

    @property
    def train_targets(self) -> Tensor:
        """In the units of the source's transformed outcomes: (..., n), or (..., m, n)."""
        targets = self._state.targets
        return targets[..., 0] if targets.shape[-1] == 1 else targets.mT

    @property
    def input_transform(self) -> AnchoredTransform:
        """For BoTorch to measure distances by. All of this model's methods take raw points."""
        if (transform := self._state.source.input_transform) is None:
            raise AttributeError("input_transform")
        return AnchoredTransform(transform, self._state.inputs[-1:].double())

    def transform_inputs(self, X: Tensor, input_transform: nn.Module | None = None) -> Tensor:
        return X if input_transform is None else super().transform_inputs(X, input_transform)

    def _set_transformed_inputs(self) -> None:
        """`train_inputs` stay raw in every mode."""

    def forward(self, X: Tensor) -> PosteriorNormal:
        """As for the source in eval mode: f at transformed points, in transformed outcomes."""
        state, X = self._state, self._points(X)
        if len(state.outputs) > 1:
            raise ValueError("Calling a CompressedModel takes one output; use posterior.")
        points, transform = like(X, state.noise), state.source.input_transform
        if transform is not None and state.source.warp is None:
            points = transform.untransform(points)
        normal = self._normal(state.conditionals[0], points, None, X)
        scale, shift = state.source.scaling[:, state.outputs[0]].tolist()
        covariance = DenseCovarianceOperator(normal.covariance_matrix / scale**2, tol=state.tol)
        return PosteriorNormal((normal.mean - shift) / scale, covariance)

    @property
    def report(self) -> Report:
        """The route taken and the errors found. With several outputs, the worst of them."""
        return worst_of([conditional.report for conditional in self._state.conditionals])

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at X (..., q, d), in raw units, differentiable in X.

        As in BoTorch, a tensor `observation_noise` (..., q, m) is in the units of the source's
        transformed outcomes, and `True` adds the inferred noise, or the mean of the fixed noise.
        Noise that the likelihood learns on top of a fixed one is added once, in either case.
        """
        state, X = self._state, as_tensor(X, "X", columns=self._column_names)
        if state.source.tasks is None:
            X, indices = self._points(X), self._indices(output_indices, "output_indices")
            joint = self._by_output(X, indices, observation_noise)
        else:
            joint, indices = self._by_task(X, output_indices, observation_noise), [0]
        posterior: Posterior = GPyTorchPosterior(joint)
        if (link := state.link(indices)) is not None:
            posterior = copy.deepcopy(link).to(joint.loc).untransform_posterior(posterior, X=X)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> "CompressedModel":
        """A new model with Y (..., q, m) at X (..., q, d) as well, at a cost independent of n.

        Batched, and differentiable in X and Y. As in BoTorch, Y is in raw units and `noise` in
        those of the source's transformed outcomes. Any `learn_additional_noise` is added to it.
        """
        X, state = self._points(X), self._state
        Y = like(as_tensor(Y, "Y"), state.noise)
        if Y.shape[-2:] != (X.shape[-2], len(state.outputs)):
            raise ValueError(
                f"Y has shape {tuple(Y.shape)} but X has shape {tuple(X.shape)}; "
                f"reshape Y to (..., {X.shape[-2]}, {len(state.outputs)})."
            )
        if (link := state.link()) is not None:
            Y = link(Y, X=X)[0]
        require_finite(Y, "Y")
        return self._observed(X, Y, noise)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> "CompressedModel":
        """What `ModelListGP.condition_on_observations` calls, with its noise in raw units."""
        if len(self._state.outputs) > 1:
            raise ValueError("get_fantasy_model takes one output; call condition_on_observations.")
        state = self._state
        if noise is not None:
            noise = like(noise, state.noise).unsqueeze(-1) / state.noise_scale
        return self._observed(self._points(inputs), like(targets, state.noise).unsqueeze(-1), noise)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> "CompressedModel":
        """The batch of models that have seen `sampler`'s draws at X."""
        tasks = self._state.source.tasks
        X = X if tasks is None else self._points(X)
        if observation_noise is None and self._state.source.has_fixed_noise:
            observation_noise = self._state.noise if tasks is None else tasks.noise_at(X)
        kwargs.pop("propagate_grads", None)  # Gradients always propagate.
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def with_bounds(self, bounds: Any) -> "CompressedModel":
        """The same posterior, fast in other bounds. Work that no bounds affect is reused."""
        state, bounds = self._state, self._state.source.as_bounds(bounds)
        region = state.source.region(bounds)
        assert region is not None
        moved = tuple(conditional.with_region(region) for conditional in state.conditionals)
        return self._successor(replace(state, bounds=bounds, conditionals=moved))

    def subset_output(self, idcs: list[int]) -> "CompressedModel":
        state, idcs = self._state, self._indices(idcs, "idcs")
        if state.source.tasks is not None:
            raise ValueError(
                "The tasks of a MultiTaskGP cannot be taken apart; set its output_tasks."
            )
        return self._successor(
            replace(
                state,
                outputs=[state.outputs[i] for i in idcs],
                conditionals=tuple(state.conditionals[i] for i in idcs),
                noise=state.noise[..., idcs],
                added=tuple(
                    (x, y[..., idcs], None if noise is None else noise[..., idcs])
                    for x, y, noise in state.added
                ),
            )
        )

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        assign: bool = False,
        *,
        keep_transforms: bool = True,
    ) -> Any:
        """Take the hyperparameters of a wrapper or of a source model, and keep the data.

        `keep_transforms` is passed on to the source, for which False leaves the targets as they
        were transformed before.
        """
        self._keep_transforms = keep_transforms
        try:
            return nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)
        finally:
            del self._keep_transforms

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, value in self._state.source.model.state_dict().items():
            destination[prefix + name] = value.clone()

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        old = self._state
        own = old.source.model.state_dict()
        given = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        missing += [prefix + name for name in own if name not in given]
        unexpected += [prefix + name for name in given if name not in own]
        wanted = {name: given.get(name, value).to(value) for name, value in own.items()}
        if all(torch.equal(wanted[name], value) for name, value in own.items()):
            return
        model = copy.deepcopy(old.source.model).train()
        if isinstance(model, GPyTorchModel):
            model.load_state_dict(wanted, keep_transforms=vars(self).get("_keep_transforms", True))
        else:
            model.load_state_dict(wanted)
        state = State.build(source_of(model), old.bounds, old.tol, old.rank, old.outputs)
        for x, y, noise in old.added:
            if old.source.link is not None:
                y = state.link()(old.link().untransform(y, X=x)[0], X=x)[0]
            state = state.observed(x, y, noise)
        self._state = state
        self.__dict__.pop("likelihood", None)

    def _successor(self, state: State) -> "CompressedModel":
        model = type(self).__new__(type(self))
        nn.Module.__init__(model)
        model._state, model._warned = state, self._warned
        return model

    def _observed(self, x: Tensor, y: Tensor, noise: Tensor | None) -> "CompressedModel":
        if noise is not None:
            noise = self._noise_tensor(noise, "noise", len(self._state.outputs))
            noise = noise.expand(*noise.shape[:-2], *y.shape[-2:])
        elif self._state.source.has_fixed_noise:
            raise ValueError(f"noise is needed, since {self._state.source.needs_noise}.")
        return self._successor(self._state.observed(x, y, noise))

    @property
    def _column_names(self) -> tuple[str, ...] | None:
        return model_columns(self._state.source.model)

    def _points(self, x: Any) -> Tensor:
        dim = self._state.conditionals[0]._frame.dim
        x, tasks = as_tensor(x, "X", columns=self._column_names), self._state.source.tasks
        if tasks is not None and len(tasks.outputs) == 1 and x.ndim > 1 and x.shape[-1] == dim - 1:
            x = tasks.added(x, tasks.outputs)
        x = shape_points(x, "X", dim, batched=True)
        require_coordinates(x, "X")
        return x if has_float64(x.device) else x.to(self._state.noise.device)

    def _indices(self, indices: list[int] | None, name: str) -> list[int]:
        count = self.num_outputs
        if indices is None:
            return list(range(count))
        if not len(indices) or not all(-count <= index < count for index in indices):
            raise ValueError(f"{name} is {indices}; pass a list of indices below {count}.")
        return [index % count for index in indices]

    def _noise_tensor(self, value: Any, name: str, *columns: int) -> Tensor:
        noise = torch.atleast_2d(like(as_tensor(value, name), self._state.noise))
        if noise.shape[-1] not in (1, *columns):
            raise ValueError(
                f"{name} has shape {tuple(noise.shape)}; reshape it to (..., q, {columns[0]})."
            )
        require_variance(noise)
        return noise

    def _added_noise(self, given: bool | Tensor, indices: list[int]) -> Tensor:
        """(..., q or 1, len(indices)), in the posterior's units."""
        noise, count = self._state.noise, len(self._state.outputs)
        if given is not True:
            noise = self._noise_tensor(given, "observation_noise", count, len(indices))
        chosen = noise[..., indices] if noise.shape[-1] == count else noise
        learned = self._state.source.learned[self._state.outputs]
        return (chosen + learned[indices]) * self._state.noise_scale[indices]

    def _by_output(self, X: Tensor, indices: list[int], given: bool | Tensor) -> PosteriorNormal:
        normals = [self._latent(self._state.conditionals[i], X) for i in indices]
        if given is not False and given is not None:
            noise = self._added_noise(given, indices).unbind(-1)
            normals = [_with_noise(*pair) for pair in zip(normals, noise, strict=True)]
        several = len(normals) > 1
        return MultitaskPosteriorNormal.from_independent_mvns(normals) if several else normals[0]

    def _by_task(
        self, X: Tensor, wanted: list[int] | None, given: bool | Tensor
    ) -> PosteriorNormal:
        """As in BoTorch, X may hold the task, and `wanted` lists tasks by their own numbers."""
        tasks, count = self._state.source.tasks, 1
        assert tasks is not None
        if X.ndim > 1 and X.shape[-1] == self._state.inputs.shape[-1] - 1:
            X, count = tasks.added(X, wanted or tasks.outputs), len(wanted or tasks.outputs)
        elif wanted is not None:
            raise ValueError("X holds the task, so leave out output_indices.")
        X = self._points(X)
        noise, normal = tasks.noise_at(X), self._latent(self._state.conditionals[0], X)
        if isinstance(given, Tensor):
            noise = self._noise_tensor(given, "observation_noise", count)
            noise = noise.expand(*noise.shape[:-2], X.shape[-2] // count, count)
            noise = noise.mT.flatten(-2)[..., None]
        if given is not False and given is not None:
            normal = _with_noise(normal, self._added_noise(noise, [0])[..., 0])
        if count == 1:
            return normal
        mean = normal.mean.unflatten(-1, (count, -1)).mT
        return MultitaskPosteriorNormal(mean, normal.lazy_covariance_matrix, interleaved=False)

    def _latent(self, conditional: Conditional, X: Tensor) -> PosteriorNormal:
        warped, pending = self._state.source.warped, conditional._posterior.pending or ()

        def plain(x: Tensor) -> PosteriorNormal:
            return self._normal(conditional, warped(x), None, x)

        fixed = not conditional.batch_shape and not any(part.requires_grad for part in pending)
        if (baseline := Baseline.of(X, plain) if fixed and not is_transformed() else None) is None:
            return plain(X)
        return self._normal(conditional, warped(baseline.entered(X)), baseline, X)

    def _normal(
        self, conditional: Conditional, points: Tensor, shared: Baseline | None, query: Tensor
    ) -> PosteriorNormal:
        posterior, warned, dtype = conditional._posterior, self._warned, answer_dtype(query)
        if points.shape[-2] == 1 and posterior.base.constant_time and points.numel():
            # One pass gives both moments. Elsewhere the variance is costly, so it stays lazy.
            (mean, variance), outside = conditional._evaluate("moments", points, not warned[0])
            covariance = DenseCovarianceOperator(
                converted(variance, query.device, dtype).unsqueeze(-1), tol=posterior.tol
            )
            normal = PosteriorNormal(converted(mean, query.device, dtype), covariance)
        else:
            levels = None if warned[0] else posterior.levels(conditional._centred(points))
            outside = conditional._warn_if_outside(levels, points, stacklevel=6)
            normal = conditional._distribution(points.to(query.device), dtype, shared)
        warned[0] |= outside
        return normal


class CompressedList(ModelListGP):
    """What `CompressedModel` makes of a `ModelListGP`."""

    @property
    def report(self) -> Report:
        """The worst of the members'."""
        return worst_of([member.report for member in self.models])

    def with_bounds(self, bounds: Any) -> "CompressedList":
        return CompressedList(*(member.with_bounds(bounds) for member in self.models))


def _with_noise(normal: PosteriorNormal, noise: Tensor) -> PosteriorNormal:
    mean, noise = torch.broadcast_tensors(normal.mean, like(noise, normal.mean))
    return PosteriorNormal(mean, normal.lazy_covariance_matrix + DiagLinearOperator(noise))
