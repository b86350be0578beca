"""An exact model as data and live, differentiable pieces, in the units that it is trained in."""

from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor, nn

from ..models.multitask import joint_outputs
from ..models.prior import Prior, mapped_prior, model_dtype, read_noise, read_prior
from ..models.snapshot import read_observations
from ..models.trend import orthonormal_trend, trend_basis
from ..numerics.runtime.randomness import Random
from .batch_layers import BatchLayers

_SAMPLE_SIZE, _READ_ROWS = 20_000, 256


def require_exact(model: Any) -> None:
    if not isinstance(model, ExactGP):
        raise TypeError(
            f"model is a {type(model).__name__}; pass a gpytorch ExactGP, such as "
            "lc.GPRegression(x, y) or a BoTorch SingleTaskGP."
        )
    for module in model.modules():
        for term in getattr(module, "_added_loss_terms", ()):
            raise TypeError(
                f"model holds {type(module).__name__}, whose objective has the added loss term "
                f"{term!r} and so is not the exact likelihood. Train it with GPyTorch's "
                "ExactMarginalLogLikelihood, or leave that part out: the exact model needs no "
                "inducing points here."
            )


class Problem:
    """Read a model, which must stay `evaluating`, with its `layers` held, while this is in use.

    Attributes:
        sample: Some random rows of x and y.
        raw_noises: The parameter behind the noise of all points, or of each task, if there is one,
            and then any other that is added to it.
        trend: Orthonormal columns for the model's trend. y is then what they leave.
        targets: The model's own, unless they are a stream.
    """

    trend: Tensor | None = None
    targets: Tensor | None = None

    def __init__(self, model: ExactGP, layers: BatchLayers | None = None) -> None:
        self.model, self.layers = model, layers
        x, y, _ = read_observations(model)
        transform = getattr(model, "input_transform", None)
        trains = transform is not None and any(p.requires_grad for p in transform.parameters())
        self.transform = transform if trains else None
        self.x = (model._original_train_inputs.double() if trains else x).detach()
        self.y = self.targets = y.detach()
        if (basis := trend_basis(model)) is not None:
            self.trend, self.y, _ = orthonormal_trend(basis, self.x, self.y)
        self.sample = self.x, self.y
        if len(y) > _SAMPLE_SIZE:
            rows = Random(device=x.device).integers(len(y), _SAMPLE_SIZE)
            self.sample = self.x[rows], self.y[rows]
        likelihood = model.likelihood
        owner = getattr(
            likelihood, "second_noise_covar", getattr(likelihood, "noise_covar", likelihood)
        )
        self.raw_noises = [
            p for name, p in (owner or nn.Module()).named_parameters() if "noise" in name
        ][:2]

    def inputs(self) -> Tensor:
        """All that `forward` is given in training, in the model's present dtype."""
        x = self.x.to(model_dtype(self.model, self.x))
        x = x[:, :-1] if joint_outputs(self.model) else x
        return x if self.transform is None else self.transform(x)

    def prior(self) -> Prior:
        if self.layers is not None:
            self.layers.measure(self.inputs)
        # Every evaluation reads the prior, and torch would share a pass over many rows out.
        x = self.sample[0][:: 1 + len(self.sample[0]) // _READ_ROWS]
        if self.transform is None:
            return read_prior(self.model, x)
        return mapped_prior(
            self.model, x, self.transform, read_prior(self.model, self.transform(x).detach())
        )

    @torch.no_grad()
    def require_finite_prior(self) -> None:
        """Refuse a model that cannot be read, before any search hides the reason."""
        x, (mean, covariance) = self.sample[0], self.prior()
        for name, values in (("mean", mean(x)), ("variance", covariance.diagonal(x))):
            if not bool(values.isfinite().all()):
                raise ValueError(
                    f"model.forward gives a prior {name} that is NaN or infinite at the training "
                    f"input {x[~values.isfinite()][0].tolist()}. Make it finite at every input, "
                    "and check that no parameter is NaN."
                )

    def noise(self) -> Tensor:
        return read_noise(self.model.likelihood, len(self.x), self.x).to(self.x)

    def log_prior(self) -> Tensor:
        """The log density of the hyperparameters."""
        total = self.x.new_zeros(())
        for _, module, prior, closure, _ in self.model.named_priors():
            total = total + prior.log_prob(closure(module)).sum()
        return total
