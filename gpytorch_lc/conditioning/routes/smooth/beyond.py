"""The smooth route far from the data, where the posterior is the prior again."""

import torch
from torch import Tensor

from ....numerics.dense.cholesky import solve_lower
from ....numerics.priors.covariance import Covariance
from ...shared.predictor import Predictor, pointwise
from .features import SmoothPredictor

_REACH = 10.0  # lengthscales, at which the RBF kernel is 2e-22


def rbf_reach(covariance: Covariance) -> Tensor:
    """(d,): along each axis, the distance past which a sum of RBF kernels no longer changes."""
    transforms = (term.tensors()[0] for term in covariance.terms)
    return _REACH * torch.stack([torch.linalg.pinv(t).norm(dim=0) for t in transforms]).amax(0)


class BeyondPredictor(Predictor):
    """Valid everywhere, given a predictor on a box that extends `rbf_reach` past the data.

    What the data explain no longer changes at that box's faces, so it is read there.
    """

    route = "smooth"

    def __init__(self, inner: SmoothPredictor) -> None:
        self.inner, self.covariance = inner, inner.covariance
        self.rank, self.errors = inner.rank, inner.errors

    def _nearest(self, x: Tensor) -> Tensor:
        return x.clamp(self.inner.region.lower, self.inner.region.upper)

    def mean(self, x: Tensor) -> Tensor:
        return self.inner.mean(self._nearest(x))

    def variance(self, x: Tensor) -> Tensor:
        return self.inner.variance(self._nearest(x))

    def embed(self, x: Tensor) -> Tensor:
        def roots(part: Tensor) -> Tensor:
            features = self.inner.basis(part)
            return torch.cat([features, solve_lower(self.inner.regression.factor, features)]).T

        return pointwise(roots, self._nearest(x))

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        (prior1, root1), (prior2, root2) = embedded1.chunk(2, -1), embedded2.chunk(2, -1)
        moved1, moved2 = ((self._nearest(x) != x).any(-1) for x in (x1, x2))
        correction = self.covariance(x1, x2) - prior1 @ prior2.mT
        return root1 @ root2.mT + correction * (moved1.unsqueeze(-1) | moved2.unsqueeze(-2))
