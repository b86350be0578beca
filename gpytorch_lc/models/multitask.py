"""Models with several outputs, read as one output with a column that says which is meant."""

from typing import Any

import torch
from gpytorch import kernels
from gpytorch.constraints import Positive
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import HadamardGaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from torch import Tensor, nn

from ..kernels.structure import behaves_as, multiplied, read_kernel, read_tasks
from ..numerics.priors.composed import Composed
from ..numerics.priors.covariance import Covariance, Sum
from ..numerics.priors.factors import Tasks, TaskValues, task_numbers


def joint_outputs(model: Any) -> int:
    """How many outputs each point has in a model with a `MultitaskKernel`; 0 for other models."""
    likelihood = getattr(model, "likelihood", None)
    return likelihood.num_tasks if isinstance(likelihood, MultitaskGaussianLikelihood) else 0


def with_outputs(x: Tensor, count: int) -> Tensor:
    """(..., m, d) as (..., m · count, d + 1): each point once for each output."""
    points = x.repeat_interleave(count, dim=-2)
    outputs = (
        torch.arange(count, dtype=x.dtype, device=x.device)
        .repeat(x.shape[-2])
        .expand(points.shape[:-1])
    )
    return torch.cat([points, outputs.unsqueeze(-1)], dim=-1)


def task_noise(likelihood: Any, dim: int) -> TaskValues | None:
    """The noise of points with so many columns, if it is one number for each task."""
    if type(likelihood) is HadamardGaussianLikelihood:
        if likelihood.task_feature_index is None:
            raise ValueError(
                "model.likelihood does not know which column of x holds the task; give the "
                "HadamardGaussianLikelihood a task_feature_index."
            )
        return TaskValues(likelihood.task_feature_index % dim, likelihood.noise.double().flatten())
    if type(likelihood) is not MultitaskGaussianLikelihood:
        return None
    if likelihood.has_task_noise and likelihood.rank:
        raise ValueError(
            "model.likelihood correlates the outputs' noise, which cannot be served; give the "
            "MultitaskGaussianLikelihood rank=0."
        )
    shared = likelihood.noise.double() if likelihood.has_global_noise else 0.0
    own = likelihood.task_noises.double() if likelihood.has_task_noise else 0.0
    return TaskValues(dim - 1, torch.as_tensor(shared + own).expand(likelihood.num_tasks))


def task_means(module: Any, column: int, like: Tensor) -> TaskValues | None:
    """For a `MultitaskMean` of constants."""
    if not behaves_as(module, MultitaskMean):
        return None
    if not all(behaves_as(mean, ConstantMean, ZeroMean) for mean in module.base_means):
        return None
    zero = like.new_zeros((), dtype=torch.float64)
    constants = [getattr(mean, "constant", zero).to(zero).reshape(()) for mean in module.base_means]
    return TaskValues(column, torch.stack(constants))


def targets_by_output(tasks: Tasks, x: Tensor, y: Tensor) -> list[Tensor]:
    """Each output's targets, or all of them for one that has too few to vary."""
    numbers = task_numbers(x, tasks.column, len(tasks.root))
    groups = (y[numbers == task] for task in range(len(tasks.root)))
    return [group if len(group) > 1 and group.std() > 0 else y for group in groups]


class OutputConstants(Mean):
    """A constant mean for each output."""

    def __init__(self, tasks: Tasks, x: Tensor, y: Tensor) -> None:
        super().__init__()
        self.column = tasks.column
        self.constants = nn.Parameter(
            torch.stack([own.mean() for own in targets_by_output(tasks, x, y)])
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.constants[task_numbers(x, self.column, len(self.constants))]


def noise_by_output(tasks: Tasks, x: Tensor, y: Tensor) -> HadamardGaussianLikelihood:
    options = {"noise_constraint": Positive(), "task_feature_index": tasks.column}
    likelihood = HadamardGaussianLikelihood(len(tasks.root), **options).to(y)
    variances = [float(own.var(correction=0)) or 1.0 for own in targets_by_output(tasks, x, y)]
    likelihood.noise = 0.1 * y.new_tensor(variances)
    return likelihood


class OutputMean(nn.Module):
    """Any mean of a model with joint outputs, at points whose last column is the output."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        means = self.model.forward(x[:, :-1]).mean
        return means.gather(1, task_numbers(x, -1, means.shape[1])[:, None])[:, 0]


def joint_covariance(lazy: Any, untouched: bool, x: Tensor) -> Covariance:
    """From the covariance that such a model's `forward` returns, for points with an output."""
    kernel: Any = lazy.kernel if isinstance(lazy, LazyEvaluatedKernelTensor) and untouched else None
    parts = kernel.covar_module_list if behaves_as(kernel, kernels.LCMKernel) else [kernel]
    terms: list[Covariance] = []
    sizes = []
    for part in parts:
        product = None
        if behaves_as(part, kernels.MultitaskKernel) and kernel.active_dims is None:
            one, dim = x.new_ones((), dtype=torch.float64), x.shape[1] - 1
            tasks = read_tasks(part.task_covar_module, dim, one)
            space = read_kernel(part.data_covar_module, x, through_call=False, columns=dim)
            product = tasks and multiplied([space, Composed((tasks,), one)])
        if not product:
            raise TypeError(
                "model has several outputs, but forward does not return a MultitaskKernel or an "
                "LCMKernel of recognised kernels on its input. Use one, or add a column for the "
                "output to x and multiply the kernel by an IndexKernel."
            )
        terms += product.terms
        sizes.append(len(product.terms))
    if len(terms) == 1:
        return terms[0]
    return Sum(tuple(terms), tuple(sizes) if len(sizes) > 1 else space.summands)
