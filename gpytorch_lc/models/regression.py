"""A ready-made exact GP for users who have data and no model yet."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from torch import Tensor

from ..columns import Names, column_names, model_columns
from ..inputs import (
    as_observations,
    as_tensor,
    like,
    require_few_columns,
    shape_points,
    warn_if_transposed,
)
from ..kernels.named import look_up_columns
from ..kernels.structure import read_kernel
from ..numerics.priors.factors import Tasks
from ..numerics.priors.metric import task_factor
from .multitask import OutputConstants, noise_by_output
from .trend import TrendBasis, trend_basis


class GPRegression(gpytorch.models.ExactGP):
    """An `ExactGP` in float64, with `mean_module`, `covar_module` and `likelihood`.

    Args:
        x: Points, (n, d) or (n,): a tensor, array, data frame or list, in any units. Times
            count in seconds. A frame's column names are kept, and later frames matched by them.
        y: Targets, (n,) or (n, 1).
        kernel: Any GPyTorch kernel. The default is a scaled Matérn 3/2 with one lengthscale
            for each dimension, started from the data's scales.
        noise: A known noise variance, one number or one for each point, which `fit` leaves
            alone. By default it is a hyperparameter. "by_output" makes it one for each output of
            the kernel's `IndexKernel`.
        mean: Any GPyTorch mean, or "constant" (the default, started at the average of y),
            "linear", "zero" or "by_output", which is a constant for each output.
        trend: In place of a mean, a regression whose coefficients are unknown and have a flat
            prior, as in ordinary and universal kriging: "constant", "linear" in all columns of x,
            or a function from (..., n, d) to (..., n, p). Covariates are columns of x that the
            kernel leaves out through `active_dims`.
        drop_missing: Leave out the rows in which x, y or the noise is missing, instead of
            refusing them.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        kernel: Kernel | None = None,
        noise: Any = None,
        mean: Mean | str | None = None,
        trend: str | Callable[[Tensor], Tensor] | None = None,
        drop_missing: bool = False,
    ) -> None:
        if trend is not None and mean is not None:
            raise ValueError("A trend replaces the mean; pass either trend or mean.")
        names = column_names(x)
        own_noises, own_means = (isinstance(v, str) and v == "by_output" for v in (noise, mean))
        x, y, noise = as_observations(
            x, y, None if own_noises else noise, drop_missing=drop_missing
        )
        x, y = x.detach(), y.detach()
        with x.device:  # GPyTorch makes its parameters on the default device.
            kernel = make_kernel(kernel, x, y, names)
            tasks = _outputs_of(kernel, x) if own_noises or own_means else None
            noises = noise_by_output(tasks, x, y) if tasks and own_noises else None
            super().__init__(x, y, noises or make_likelihood(noise, y))
            mean = OutputConstants(tasks, x, y) if tasks and own_means else mean
            self.mean_module = make_mean(mean if trend is None else "zero", x, y)
            self.covar_module = kernel
        self._column_names = names
        self._trend_basis = None if trend is None else TrendBasis.of(trend, x)

    def __call__(self, x: Any, **kwargs: Any) -> MultivariateNormal:
        """GPyTorch's own prior or posterior, in float64. For the tolerance, use `condition`."""
        if trend_basis(self) is not None and not self.training:
            raise ValueError(
                "GPyTorch's own posterior would leave out the trend; use lc.condition(model)."
            )
        if self.train_inputs is not None:
            data = self.train_inputs[0]
            x = as_tensor(x, "x", columns=model_columns(self))
            x = like(shape_points(x, "x", data.shape[-1], batched=True), data)
        normal = super().__call__(x, **kwargs)
        if trend_basis(self) is None:
            return normal
        return _PriorWithTrend(normal.mean, normal.lazy_covariance_matrix)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class _PriorWithTrend(MultivariateNormal):
    """A trend's coefficients have a flat prior, so there is no mean for GPyTorch to use."""

    @property
    def mean(self) -> Tensor:
        raise ValueError(
            "GPyTorch's own likelihoods would leave out the trend. Use lc.fit, or "
            "lc.FastMarginalLogLikelihood in a training loop of your own."
        )

    def log_prob(self, value: Tensor) -> Tensor:
        return self.mean


def _outputs_of(kernel: Kernel, x: Tensor) -> Tasks:
    if (tasks := task_factor(read_kernel(kernel, x))) is None:
        raise ValueError(
            '"by_output" needs several outputs: put their numbers in a column of x, and multiply '
            "the kernel by an IndexKernel on that column."
        )
    return tasks


def _target_variance(y: Tensor) -> Tensor:
    variance = y.var(correction=0)
    return variance if variance > 0 else torch.ones_like(variance)


def make_likelihood(noise: Tensor | None, y: Tensor) -> Likelihood:
    """A Gaussian likelihood without GPyTorch's floors on the noise, which assume unit scales."""
    if noise is not None and noise.ndim:
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise_covar.noise = noise.detach().clone()
        return likelihood
    likelihood = GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).to(y)
    likelihood.noise = 0.1 * _target_variance(y) if noise is None else noise.detach()
    likelihood.raw_noise.requires_grad_(noise is None)
    return likelihood


def make_mean(mean: Mean | str | None, x: Tensor, y: Tensor) -> Mean:
    if isinstance(mean, Mean):
        return mean.to(x)
    if mean is not None and not isinstance(mean, str):
        raise TypeError(
            f"mean is a {type(mean).__name__}; pass a gpytorch.means.Mean, "
            "'constant', 'linear' or 'zero'."
        )
    if mean in (None, "constant"):
        return ConstantMean().to(x).initialize(constant=y.mean())
    if mean == "linear":
        # LinearMean draws its starting weights.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            linear = LinearMean(x.shape[1]).to(x)
        return linear.initialize(weights=x.new_zeros(x.shape[1], 1), bias=y.mean().reshape(1))
    if mean == "zero":
        return ZeroMean()
    raise ValueError(f"mean is {mean!r}; pass 'constant', 'linear', 'zero' or a GPyTorch mean.")


def make_kernel(kernel: Kernel | None, x: Tensor, y: Tensor, names: Names | None) -> Kernel:
    require_few_columns(x)
    warn_if_transposed(x)
    if kernel is not None:
        look_up_columns(kernel, names)
        read_kernel(kernel, x)  # Refuses a kernel that does not suit x.
        return kernel.to(x)
    kernel = ScaleKernel(MaternKernel(nu=1.5, ard_num_dims=x.shape[1])).to(x)
    extent = x.amax(0) - x.amin(0)
    kernel.base_kernel.lengthscale = torch.where(extent > 0, 0.2 * extent, 1.0)
    kernel.outputscale = _target_variance(y)
    return kernel
