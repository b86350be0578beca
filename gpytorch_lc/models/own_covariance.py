"""The covariances that a model computes by itself, and how far rounding can move them."""

from functools import partial
from typing import Any, cast

import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_dense
from torch import Tensor, nn

from ..kernels.structure import behaves_as
from ..numerics.priors.functions import UserFunction
from .overrides import is_user_written

ROUNDING = 100 * torch.finfo(torch.float64).eps
# An estimate that may be far too large is cut here, since real faults are of order one.
_MOST_GUESSED = 1e-2
# The most data on which a dense matrix, or else one `forward`, costs little beside conditioning.
_MOST_DENSE, _MOST_AT_ONCE = 1024, 4096


class OwnCovariance:
    """A model's or a kernel's covariances in float64, asked for as GPyTorch's prediction does."""

    def __init__(self, source: nn.Module, x: Tensor, training: bool) -> None:
        self._source = cast(Any, UserFunction(source).frozen().function)
        self._kernels = [m for m in self._source.modules() if isinstance(m, Kernel)]
        self._written = [kernel for kernel in self._kernels if is_user_written(kernel.forward)]
        self._knows_the_data = any(_holds_size(kernel, len(x)) for kernel in self._written)
        for kernel in self._written:  # Some add their nugget only in training.
            kernel.training = training
        for kernel in self._kernels:
            if behaves_as(kernel, AdditiveKernel):
                kernel.forward = partial(_dense_sum, kernel.kernels)

    def _lazy(self, x: Tensor) -> LinearOperator:
        if isinstance(self._source, Kernel):
            return self._source(x.clone())
        return self._source.forward(x.clone()).lazy_covariance_matrix

    def __call__(self, x: Tensor) -> Tensor:
        return self._lazy(x).to_dense()

    def nuggets(self, point: Tensor) -> Tensor:
        """The variance, and how far it exceeds the covariance of repeats, in data and in queries.

        Repeats of one point have no distance to round, so that even a small nugget shows.
        """
        observed = self(point.repeat(2, 1))
        queried = self._lazy(point.repeat(6, 1))[4:, 4:].to_dense()
        return torch.stack([observed[0, 0], *(k[0, 0] - k[0, 1] for k in (observed, queried))])

    def corner(self, x: Tensor, size: int) -> Tensor | None:
        """The first rows and columns of the covariance of all the data, if that is cheap."""
        if len(x) > (_MOST_DENSE if self._written and not self._knows_the_data else _MOST_AT_ONCE):
            return None
        # A lazy slice would hide the other rows from the kernel.
        return self(x)[:size, :size] if self._written else self._lazy(x)[:size, :size].to_dense()

    def rounding(self, points: Tensor, matrix: Tensor, pool: Tensor) -> tuple[float, float]:
        """How far rounding can move a correlation, between distinct points and between repeats.

        A kernel that expands squared distances has them wrong by eps times the squared
        coordinates, and a distance near zero by the root of that. The kernels' lengths give those
        coordinates. For code that has none, `matrix` shows how fast it changes among `points`.
        """
        lower, upper = pool.aminmax(dim=0)
        extent = torch.where(upper > lower, upper - lower, torch.inf)
        squared = ((points[:, None] - points) / extent).square().sum(-1)
        total = matrix.diagonal()[:, None] + matrix.diagonal()
        slopes = (1 - 2 * matrix / total).abs() / squared
        centred = ROUNDING * float(slopes.where((squared > 0) & (total > 0), 0).max())
        shown = centred + min(centred * float((upper / extent).square().sum()), _MOST_GUESSED)
        declared = self._rounding_from_lengths(points)
        return shown + declared, min(shown**0.5, _MOST_GUESSED)

    def _rounding_from_lengths(self, points: Tensor) -> float:
        lazy, span = self._lazy(points), 0.0
        known = isinstance(lazy, LazyEvaluatedKernelTensor)
        inputs = lazy.x1 if known else points
        extent = (inputs.amax(-2) - inputs.amin(-2)).flatten()
        for kernel in self._kernels:
            for name in ("lengthscale", "period_length"):
                if isinstance(length := getattr(kernel, name, None), Tensor):
                    length = length.flatten() if length.numel() == len(extent) else length.min()
                    span = max(span, float((extent / length).max()))
        error = ROUNDING**0.5 * span
        return error if known else min(error, _MOST_GUESSED)


def _dense_sum(kernels: nn.ModuleList, x1: Tensor, x2: Tensor, **options: Any) -> Any:
    """GPyTorch factorises a sum that has a low-rank term, which may fail on repeated points."""
    return sum(to_dense(kernel(x1, x2, **options)) for kernel in kernels)


def _holds_size(module: nn.Module, count: int) -> bool:
    held = [*vars(module).values(), *module.parameters(False), *module.buffers(False)]
    return any(
        count in value.shape if isinstance(value, Tensor) else type(value) is int and value == count
        for value in held
    )
