"""One output of a BoTorch model that keeps several in a batch dimension."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import LinearMean
from torch import nn


def batched_outputs(model: Any) -> int:
    """How many there are. A multi-task model's are not a batch, and count as one."""
    return model._num_outputs if getattr(model, "_aug_batch_shape", None) is not None else 1


def keep_output(model: Any, index: int, count: int) -> None:
    """BoTorch's own `subset_output` knows only its default kernel, mean and likelihood."""
    model.train_inputs = (model.train_inputs[0][index],)
    if getattr(model, "_has_transformed_inputs", False):
        model._original_train_inputs = model._original_train_inputs[index]
    model.train_targets, model._num_outputs = model.train_targets[index], 1
    if hasattr(model, "outcome_transform"):
        model.outcome_transform = model.outcome_transform.subset_output([index]).eval()
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        model.likelihood.noise_covar.noise = model.likelihood.noise_covar.noise[index]
    for module in model.modules():
        attribute = "_batch_shape" if isinstance(module, Kernel) else "batch_shape"
        batched = vars(module).get(attribute) == (count,)
        if batched:
            setattr(module, attribute, torch.Size())
        elif isinstance(module, HomoskedasticNoise):
            batched = module.raw_noise.shape == (count, 1)
        elif isinstance(module, LinearMean):
            batched = module.weights.shape[:-2] == (count,)
        for name, value in list(module.named_parameters(recurse=False)):
            if batched and value.shape[:1] == (count,):
                setattr(
                    module, name, nn.Parameter(value[index].detach().clone(), value.requires_grad)
                )


@torch.no_grad()
def require_same_prior(model: Any, member: Any, index: int) -> None:
    x = member.train_inputs[0][:8]
    whole = model.forward(x.expand(model._num_outputs, -1, -1))
    try:
        part = member.forward(x)
        pairs = (whole.mean, part.mean), (whole.covariance_matrix, part.covariance_matrix)
        same = all(
            a.shape[1:] == b.shape and torch.allclose(a[index], b, rtol=1e-4, atol=1e-6)
            for a, b in pairs
        )
    except (RuntimeError, IndexError):
        same = False
    if not same:
        raise TypeError(
            f"The mean or kernel of this {type(model).__name__} cannot be split by output. Use "
            "one single-output model for each, and join them in a ModelListGP."
        )
