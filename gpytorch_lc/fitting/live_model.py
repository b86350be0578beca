"""An exact model as data and live, differentiable pieces, in the units that it is trained in."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor, nn

from ..models.prior import Prior, forward_prior, read_noise, read_prior
from ..models.snapshot import read_observations
from ..numerics.runtime.randomness import Random

_SAMPLE_SIZE = 20_000


def require_exact(model: Any) -> None:
    if not isinstance(model, ExactGP):
        raise TypeError(
            f"model is a {type(model).__name__}; pass a gpytorch ExactGP, such as "
            "lc.GPRegression(x, y) or a BoTorch SingleTaskGP."
        )


class Problem:
    """Read a model, which must stay in eval mode while this is in use.

    In train mode BoTorch's `forward` would fit its transforms to every block of points.

    Attributes:
        sample: Some random rows of x and y.
        raw_noise: The parameter behind a noise variance that all points share, if there is one.
    """

    def __init__(self, model: ExactGP) -> None:
        self.model = model
        x, y, _ = read_observations(model)
        transform = getattr(model, "input_transform", None)
        trains = transform is not None and any(p.requires_grad for p in transform.parameters())
        self.transform = transform if trains else None
        self.x, self.y = (
            (model._original_train_inputs.double() if trains else x).detach(),
            y.detach(),
        )
        self.sample = self.x, self.y
        if len(y) > _SAMPLE_SIZE:
            rows = Random(device=x.device).integers(len(y), _SAMPLE_SIZE)
            self.sample = self.x[rows], self.y[rows]
        noise_model = getattr(model.likelihood, "second_noise_covar", model.likelihood.noise_covar)
        self.raw_noise = getattr(noise_model, "raw_noise", None)

    def prior(self) -> Prior:
        if self.transform is not None:
            return forward_prior(self.model, self.x, self.transform)
        return read_prior(self.model, self.sample[0])

    def noise(self) -> Tensor:
        return read_noise(self.model.likelihood, len(self.x)).to(self.x)

    def log_prior(self) -> Tensor:
        """The log density of the hyperparameters."""
        total = self.x.new_zeros(())
        for _, module, prior, closure, _ in self.model.named_priors():
            total = total + prior.log_prob(closure(module)).sum()
        return total


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode, and afterwards the earlier modes with no cached prediction left over."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        model.train()
        model.train(modes[0][1])
        for module, training in modes:
            module.training = training


@contextmanager
def in_float64(model: nn.Module) -> Iterator[None]:
    """Widen the parameters in place for a while. On any exception their values are restored."""
    tensors = [t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()]
    originals = [tensor.data for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.data = tensor.data.to(torch.float64, copy=True)
        yield
        for tensor, original in zip(tensors, originals, strict=True):
            if tensor.requires_grad:
                original.copy_(tensor.data)
    finally:
        for tensor, original in zip(tensors, originals, strict=True):
            tensor.data = original
