"""Read a model's prior from what its `forward` does, whatever its attributes are called."""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from torch import Tensor, nn

from ..inputs import require_variance
from ..kernels.calls import JOINT_BLOCK, CovarianceCall
from ..kernels.structure import behaves_as, read_kernel
from ..numerics.priors.covariance import Covariance, General, Mapped, Nonstationary
from ..numerics.priors.factors import TaskValues
from ..numerics.priors.functions import PointFunction, UserFunction
from ..numerics.priors.mean import MeanFunction
from ..numerics.runtime.memory import row_blocks
from .multitask import (
    OutputConstants,
    OutputMean,
    joint_covariance,
    joint_outputs,
    task_means,
    task_noise,
)
from .tracing import Trace

_FEATURE_ROWS = 2**16
# A hundred roundings in float32, which a network may work in.
_SAME_IMAGE = 1e-5


class Prior(NamedTuple):
    mean: MeanFunction
    covariance: Covariance


class ForwardCall(CovarianceCall):
    """A model's `forward` as a mean, given x alone, or as a `General` covariance's function."""

    _has_members: bool | None = None

    def __init__(self, model: nn.Module, transform: nn.Module | None = None) -> None:
        super().__init__()
        self.model, self.transform = model, transform

    def _prior(self, x: Tensor) -> MultivariateNormal:
        return self.model.forward(x if self.transform is None else self.transform(x))

    def forward(self, x1: Tensor, *others: Tensor | None) -> Tensor:
        if not others:
            parts = x1.reshape(-1, x1.shape[-1]).split(JOINT_BLOCK)
            return torch.cat([self._prior(part).mean for part in parts]).reshape(x1.shape[:-1])
        x2 = others[0]
        if x2 is not None and max(x1.ndim, x2.ndim) > 2 and x1.numel() and self._is_batch(x1):
            batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
            return self._block(x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1))
        return super().forward(x1, x2)

    @torch.no_grad()
    def _is_batch(self, x: Tensor) -> bool:
        """Whether this is a batch of models, among which the points' batch dimensions choose."""
        if self._has_members is None:
            point = x[(0,) * (x.ndim - 1)]
            self._has_members = bool(self._prior(point.repeat(2, 1)).batch_shape)
        return self._has_members

    def _variances(self, x: Tensor) -> Tensor:
        lazy = self._prior(x).lazy_covariance_matrix
        try:
            return lazy.diagonal()
        except RuntimeError:  # Many hand-written kernels ignore `diag`.
            return lazy.to_dense().diagonal()

    def _block(self, x1: Tensor, x2: Tensor) -> Tensor:
        # `forward` only gives joint covariances, and may make them dense: keep each one small.
        result = x1.new_empty(*x1.shape[:-1], x2.shape[-2])
        for rows in row_blocks(x1.shape[-2], 1, JOINT_BLOCK):
            for columns in row_blocks(x2.shape[-2], 1, JOINT_BLOCK):
                result[..., rows, columns] = super()._block(x1[..., rows, :], x2[..., columns, :])
        return result

    def _pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        joint, split = self._prior(torch.cat([x1, x2], dim=-2)), x1.shape[-2]
        return joint.lazy_covariance_matrix[..., :split, split:].to_dense()


class FeatureCall(ForwardCall):
    """The points that a model's kernel is given or, without `to_kernel`, its `forward`."""

    to_kernel = True

    def forward(self, x1: Tensor, *others: Tensor | None) -> Tensor:
        flat = x1.reshape(-1, x1.shape[-1])
        if self.to_kernel:  # In blocks, as the mean may be costly. The covariance stays lazy.
            images = torch.cat(
                [self._prior(part).lazy_covariance_matrix.x1 for part in flat.split(_FEATURE_ROWS)]
            )
        else:
            images = self.transform(flat)  # type: ignore[misc]
        return images.double().reshape(*x1.shape[:-1], images.shape[-1])


def mapped_prior(model: nn.Module, x: Tensor, transform: nn.Module, prior: Prior) -> Prior:
    """The prior in raw points, from that of `forward`, which is given their `transform`."""
    mean, whole = forward_prior(ForwardCall(model, transform), x)
    constant = prior.mean.weights is None and prior.mean.function is None
    call, inner = FeatureCall(model, transform), prior.covariance
    call.to_kernel, inner = (True, inner.inner) if isinstance(inner, Mapped) else (False, inner)
    return Prior(prior.mean if constant else mean, _mapped(whole, call, inner))


def _mapped(whole: Covariance, call: FeatureCall, inner: Covariance) -> Covariance:
    assert isinstance(whole, General)
    if any(isinstance(term, General | Nonstationary) for term in inner.terms):
        return whole
    return Mapped(whole.function, whole.variance, UserFunction(call), inner)


def forward_prior(call: ForwardCall, x: Tensor) -> Prior:
    """The prior with no structure assumed: every evaluation goes through `forward`."""
    function, one = UserFunction(call), x.new_ones((), dtype=torch.float64)
    return Prior(MeanFunction(0 * one, function=function), General(function, one))


def read_prior(model: Any, x: Tensor) -> Prior:
    """The prior of `model.forward` on points like x, differentiable in the model's parameters.

    A mean or kernel is recognised only if `forward` hands it the input and returns its output
    untouched. `forward` is called on a few rows of x, in the model's current mode.
    """
    return read_prior_and_kernel(model, x)[0]


def read_prior_and_kernel(model: Any, x: Tensor) -> tuple[Prior, Kernel | None]:
    """Also the kernel module, unless the covariance has to go through `forward`."""
    grad, outputs = torch.is_grad_enabled(), joint_outputs(model)
    if _is_plain_multitask(model):
        return _multitask_prior(model, x), model.covar_module
    # Inference tensors keep no count of the changes made to them.
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        sample = x[:: 1 + len(x) // 8, : -1 if outputs else None].detach().to(model_dtype(model, x))
        distribution, mean_calls, trace = _traced_forward(model, sample.clone())
    if not isinstance(distribution, MultivariateNormal):
        raise TypeError(
            f"model.forward returned a {type(distribution).__name__}; make it return a "
            "gpytorch.distributions.MultivariateNormal."
        )
    is_joint = isinstance(distribution, MultitaskMultivariateNormal)
    if is_joint != bool(outputs) or len(distribution.batch_shape):
        raise ValueError(
            "model has a batch shape, or several outputs without a MultitaskGaussianLikelihood. "
            "Pass one single-output model at a time, or use that with a MultitaskKernel."
        )
    lazy, zero = distribution.lazy_covariance_matrix, x.new_zeros((), dtype=torch.float64)
    if outputs:
        own = [
            m
            for m, given, returned in mean_calls
            if trace.untouched(given, sample) and torch.equal(returned, distribution.mean)
        ]
        means = task_means(own[-1], x.shape[1] - 1, x) if own else None
        untouched = all(trace.untouched(getattr(lazy, side, None), sample) for side in ("x1", "x2"))
        mean = MeanFunction(zero, function=means or PointFunction(OutputMean(model)))
        return Prior(mean, joint_covariance(lazy, untouched, x)), lazy.kernel
    mean, covariance = forward_prior(ForwardCall(model), x)
    for module, given, returned in mean_calls:
        is_the_mean = returned.data_ptr() == distribution.mean.data_ptr()
        if is_the_mean and trace.untouched(given, sample):
            mean = read_mean(module, x)
        elif is_the_mean and behaves_as(module, ConstantMean, ZeroMean) and not trace.branched:
            mean = read_mean(module, x)  # Whatever it is given.
    if isinstance(lazy, LazyEvaluatedKernelTensor):
        active = lazy.kernel.active_dims
        plain = not lazy.last_dim_is_batch and not lazy.params
        # Active columns that x does not have are those of features that `forward` has made.
        if plain and (active is None or int(active.max()) < sample.shape[1]):
            expected = sample if active is None else sample[:, active.reshape(-1)]
            if trace.untouched(lazy.x1, expected) and trace.untouched(lazy.x2, expected):
                return Prior(mean, read_kernel(lazy.kernel, x)), lazy.kernel
        images = lazy.x1.detach().double()
        mapped = plain and not trace.branched and torch.equal(lazy.x1, lazy.x2)
        if mapped and _maps_each_point(model, sample, images):
            inner = read_kernel(lazy.kernel, images, through_call=False)
            covariance = _mapped(covariance, FeatureCall(model), inner)
    return Prior(mean, covariance), None


@torch.no_grad()
def _maps_each_point(model: Any, sample: Tensor, images: Tensor) -> bool:
    """A stationary kernel may be given x less the batch's mean, which maps no single point."""
    if images.shape[:-1] != sample.shape[:-1]:
        return False
    allowed = _SAME_IMAGE * float(images.abs().max())
    for rows in ([0, 0], [-1, -1]):
        alone = getattr(model.forward(sample[rows]).lazy_covariance_matrix, "x1", None)
        if alone is None or not bool(((alone - images[rows]).abs() <= allowed).all()):
            return False
    return True


def _is_plain_multitask(model: Any) -> bool:
    """BoTorch's, whose `forward` only checks the tasks. It is known by name, to save the import."""
    cls = type(model)
    is_stock = (cls.__module__, cls.__name__) == ("botorch.models.multitask", "MultiTaskGP")
    return is_stock and model._task_mapper is None and not model.training


def _multitask_prior(model: Any, x: Tensor) -> Prior:
    module, zero = model.mean_module, x.new_zeros((), dtype=torch.float64)
    if (means := task_means(module, model._task_feature, x)) is not None:
        mean = MeanFunction(zero, function=means)
    elif behaves_as(module, ConstantMean, ZeroMean):
        mean = read_mean(module, x)
    else:
        mean = forward_prior(ForwardCall(model), x).mean
    return Prior(mean, read_kernel(model.covar_module, x))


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
    if behaves_as(module, OutputConstants):
        return MeanFunction(zero, function=TaskValues(module.column, module.constants.to(zero)))
    return MeanFunction(zero, function=PointFunction(module))


def read_noise(likelihood: Any, count: int, x: Tensor | None = None) -> Tensor:
    """The float64 noise variance, of shape () or (count,), differentiable in its parameters.

    A noise for each task needs the points x.
    """
    if x is not None and (by_task := task_noise(likelihood, x.shape[1])) is not None:
        tasks = x[:, by_task.column]
        if not 0 <= float(tasks.min()) <= float(tasks.max()) < len(by_task.values):
            raise ValueError(
                f"model.likelihood has a noise for tasks 0 to {len(by_task.values) - 1}, but x has "
                f"tasks from {float(tasks.min()):g} to {float(tasks.max()):g}; number them from 0."
            )
        return by_task(x)
    noise_model = getattr(likelihood, "noise_covar", None)
    is_fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    if isinstance(likelihood, GaussianLikelihood) and isinstance(noise_model, HomoskedasticNoise):
        noise = likelihood.noise.double()
    elif is_fixed and isinstance(noise_model, FixedGaussianNoise):
        noise = noise_model.noise.double() + likelihood.second_noise
    else:
        raise TypeError(
            f"model.likelihood is a {type(likelihood).__name__}; the exact posterior needs a "
            "GaussianLikelihood, or a FixedNoiseGaussianLikelihood for per-point noise. For labels "
            "or counts, use lc.LatentGP."
        )
    if noise.numel() not in (1, count):
        raise ValueError(
            f"model.likelihood has noise of shape {tuple(noise.shape)} for {count} observations; "
            "give it one variance, or one for each."
        )
    require_variance(noise)
    return noise.reshape(()) if noise.numel() == 1 else noise.reshape(count)
