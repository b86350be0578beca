"""Read a model's prior from what its `forward` does, whatever its attributes are called."""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from torch import Tensor, nn

from ..inputs import require_variance
from ..kernels.structure import behaves_as, read_kernel
from ..numerics.priors.covariance import Covariance, General
from ..numerics.priors.functions import UserFunction
from ..numerics.priors.mean import MeanFunction
from ..numerics.runtime.memory import row_blocks
from .tracing import Trace

_JOINT_BLOCK = 1024


class Prior(NamedTuple):
    mean: MeanFunction
    covariance: Covariance


class ForwardCall(nn.Module):
    """A model's `forward` as a mean, given x alone, or as a `General` covariance's function."""

    def __init__(self, model: nn.Module, transform: nn.Module | None = None) -> None:
        super().__init__()
        self.model, self.transform = model, transform

    def _prior(self, x: Tensor) -> MultivariateNormal:
        return self.model.forward(x if self.transform is None else self.transform(x))

    def forward(self, x1: Tensor, *others: Tensor | None) -> Tensor:
        if others and others[0] is not None:
            return self._blocks(x1, others[0])
        priors = map(self._prior, x1.reshape(-1, x1.shape[-1]).split(_JOINT_BLOCK))
        values = [p.lazy_covariance_matrix.diagonal() if others else p.mean for p in priors]
        return torch.cat(values).reshape(x1.shape[:-1])

    def _blocks(self, x1: Tensor, x2: Tensor) -> Tensor:
        # `forward` only gives joint covariances, and may make them dense: keep each one small.
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        x1, x2 = x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1)
        result = x1.new_empty(*batch, x1.shape[-2], x2.shape[-2])
        for rows in row_blocks(x1.shape[-2], 1, _JOINT_BLOCK):
            split = rows.stop - rows.start
            for columns in row_blocks(x2.shape[-2], 1, _JOINT_BLOCK):
                joint = self._prior(torch.cat([x1[..., rows, :], x2[..., columns, :]], dim=-2))
                block = joint.lazy_covariance_matrix[..., :split, split:]
                result[..., rows, columns] = block.to_dense()
        return result


def forward_prior(model: nn.Module, x: Tensor, transform: nn.Module | None = None) -> Prior:
    """The prior with no structure assumed: every evaluation goes through `forward`."""
    function = UserFunction(ForwardCall(model, transform))
    one = x.new_ones((), dtype=torch.float64)
    return Prior(MeanFunction(0 * one, function=function), General(function, one))


def read_prior(model: Any, x: Tensor) -> Prior:
    """The prior of `model.forward` on points like x, differentiable in the model's parameters.

    A mean or kernel is recognised only if `forward` hands it the input and returns its output
    untouched. `forward` is called once, on a few rows of x, in the model's current mode.
    """
    grad = torch.is_grad_enabled()
    # Inference tensors keep no count of the changes made to them.
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        sample = x[:: 1 + len(x) // 8].detach().to(model_dtype(model, x))
        distribution, mean_calls, trace = _traced_forward(model, sample.clone())
    if not isinstance(distribution, MultivariateNormal):
        raise TypeError(
            f"model.forward returned a {type(distribution).__name__}; make it return a "
            "gpytorch.distributions.MultivariateNormal."
        )
    if isinstance(distribution, MultitaskMultivariateNormal) or len(distribution.batch_shape):
        raise ValueError(
            "model has several outputs or a batch shape; pass one single-output model at a time, "
            "or wrap a BoTorch model in gpytorch_lc.botorch.CompressedModel."
        )
    mean, covariance = forward_prior(model, x)
    for module, given, returned in mean_calls:
        if trace.untouched(given, sample) and returned.data_ptr() == distribution.mean.data_ptr():
            mean = read_mean(module, x)
    lazy = distribution.lazy_covariance_matrix
    if isinstance(lazy, LazyEvaluatedKernelTensor):
        active = lazy.kernel.active_dims
        expected = sample if active is None else sample[:, active.reshape(-1)]
        plain = not lazy.last_dim_is_batch and not lazy.params
        if plain and trace.untouched(lazy.x1, expected) and trace.untouched(lazy.x2, expected):
            covariance = read_kernel(lazy.kernel, x)
    return Prior(mean, covariance)


def model_dtype(model: nn.Module, x: Tensor) -> torch.dtype:
    return next((p.dtype for p in model.parameters() if p.is_floating_point()), x.dtype)


def _traced_forward(
    model: Any, sample: Tensor
) -> tuple[Any, list[tuple[Mean, Tensor, Tensor]], Trace]:
    """The output of `forward`, and each mean module's input and its still unmodified output."""
    calls: list[tuple[Mean, Tensor, Tensor, int]] = []
    trace = Trace(sample)

    def traced(module: Any) -> Any:
        original = module.forward

        def forward(x: Tensor) -> Tensor:
            with trace.allowing_branches():
                values = original(x)
            calls.append((module, x, values, values._version))
            return values

        return forward

    # GPyTorch's modules bypass torch's hooks, so shadow the method for one call.
    means = [m for m in model.modules() if isinstance(m, Mean) and "forward" not in vars(m)]
    for module in means:
        module.forward = traced(module)
    try:
        with trace:
            distribution = model.forward(sample)
    finally:
        for module in means:
            del module.forward
    return distribution, [call[:3] for call in calls if call[2]._version == call[3]], trace


def read_mean(module: Any, x: Tensor) -> MeanFunction:
    zero = x.new_zeros((), dtype=torch.float64)
    if behaves_as(module, ZeroMean):
        return MeanFunction(zero)
    if behaves_as(module, ConstantMean):
        return MeanFunction(module.constant.to(zero).reshape(()))
    if behaves_as(module, LinearMean):
        bias = zero if module.bias is None else module.bias.to(zero).reshape(())
        return MeanFunction(bias, module.weights.to(zero).reshape(-1))
    return MeanFunction(zero, function=UserFunction(module))


def read_noise(likelihood: Any, count: int) -> Tensor:
    """The float64 noise variance, of shape () or (count,), differentiable in its parameters."""
    noise_model = getattr(likelihood, "noise_covar", None)
    if isinstance(likelihood, GaussianLikelihood) and isinstance(noise_model, HomoskedasticNoise):
        noise = likelihood.noise.double()
    elif isinstance(likelihood, FixedNoiseGaussianLikelihood) and isinstance(
        noise_model, FixedGaussianNoise
    ):
        noise = noise_model.noise.double() + likelihood.second_noise
    else:
        raise TypeError(
            f"model.likelihood is a {type(likelihood).__name__}; the exact posterior needs a "
            "GaussianLikelihood, or a FixedNoiseGaussianLikelihood for per-point noise."
        )
    if noise.numel() not in (1, count):
        raise ValueError(
            f"model.likelihood has noise of shape {tuple(noise.shape)} for {count} observations; "
            "give it one variance, or one for each."
        )
    require_variance(noise)
    return noise.reshape(()) if noise.numel() == 1 else noise.reshape(count)
