"""The distribution that a `Conditional` returns."""

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor


class PosteriorNormal(MultivariateNormal):
    """A `MultivariateNormal` without GPyTorch's floor on variances, which assumes unit scales."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(self._batch_shape + self._event_shape)


class MultitaskPosteriorNormal(MultitaskMultivariateNormal, PosteriorNormal):
    """A `PosteriorNormal` of several outputs."""
