"""The distribution that a `Conditional` returns."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor


class PosteriorNormal(MultivariateNormal):
    """A `MultivariateNormal` without GPyTorch's floor on variances, which assumes unit scales."""

    _find_mean: Callable[[], Tensor]

    @classmethod
    def deferred(
        cls, find_mean: Callable[[], Tensor], covariance: LinearOperator, outputs: int = 0
    ) -> Self:
        """One whose mean is computed when it is first read, in the present gradient mode."""
        blank = torch.empty(covariance.shape[:-1], dtype=covariance.dtype, device=covariance.device)
        normal = cls(blank.unflatten(-1, (-1, outputs)) if outputs else blank, covariance)
        normal._find_mean = partial(_in_mode, torch.is_grad_enabled(), find_mean)
        del normal.loc
        return normal

    @cached_property
    def loc(self) -> Tensor:
        return self._find_mean()

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(self._batch_shape + self._event_shape)

    def of_outputs(self, count: int) -> "MultitaskPosteriorNormal":
        """With each run of `count` entries as the outputs at one point."""
        covariance = self.lazy_covariance_matrix
        if "loc" in vars(self):
            return MultitaskPosteriorNormal(self.loc.unflatten(-1, (-1, count)), covariance)
        return MultitaskPosteriorNormal.deferred(self._find_mean, covariance, count)


class MarginalsFirst(PosteriorNormal):
    """One whose variances and covariance are each computed when first read, in the present mode."""

    _find_variance: Callable[[], Tensor]
    _find_covariance: Callable[[], LinearOperator]

    @classmethod
    def of(
        cls, mean: Tensor, variance: Callable[[], Tensor], covariance: Callable[[], LinearOperator]
    ) -> Self:
        normal, grad = cls(mean, DiagLinearOperator(torch.ones_like(mean))), torch.is_grad_enabled()
        normal._find_variance = partial(_in_mode, grad, variance)
        normal._find_covariance = partial(_in_mode, grad, covariance)
        del normal._covar
        return normal

    @cached_property
    def _covar(self) -> LinearOperator:
        return self._find_covariance()

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        if "_covar" in vars(self):  # As in those that GPyTorch's methods make from this one.
            return super().variance
        return self._find_variance().expand(self._batch_shape + self._event_shape)


class MultitaskPosteriorNormal(MultitaskMultivariateNormal, PosteriorNormal):
    """A `PosteriorNormal` of several outputs."""


def _in_mode(gradients: bool, function: Callable[[], Any]) -> Any:
    with torch.set_grad_enabled(gradients):
        return function()
