"""What every route hands back: the posterior of the zero-mean problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from ...numerics.priors.covariance import Covariance
from ...numerics.runtime.memory import row_blocks
from .accuracy import Errors


class Predictor(ABC):
    """All methods take float64 points (..., m, d) in the region, and are differentiable in them.

    Attributes:
        route: Its name in the report.
        rank: The most linear combinations of the data that any point is conditioned on.
        errors: What the route's own check found.
        constant_time: Whether a query's cost is bounded whatever n is.
        everywhere: Whether it serves points outside the region as well.
        enforces_tol: Whether its errors must stay within the tolerance.
        chunk: How many points one call to `moments` should get.
    """

    route: str
    rank: int
    errors: Errors
    covariance: Covariance
    constant_time: bool = True
    checked: str = "measured"
    everywhere: bool = False
    enforces_tol: ClassVar[bool] = True
    chunk: int = 2**16

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def embed(self, x: Tensor) -> Tensor:
        """(..., m, e): the part of a covariance's work that depends on one point alone."""

    def cross(self, x1: Tensor, embedded1: Tensor, x2: Tensor, embedded2: Tensor) -> Tensor:
        """The posterior covariance (..., m1, m2). By default the embedding is ψ in k − ψ·ψ."""
        return self.covariance(x1, x2) - embedded1 @ embedded2.mT

    def variance(self, x: Tensor) -> Tensor:
        explained = pointwise(lambda part: self.embed(part).square().sum(-1), x, self.rank)
        return self.covariance.diagonal(x) - explained

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean(x), self.variance(x)

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        embedded = self.embed(x1)
        return self.cross(x1, embedded, x2, embedded if x2 is x1 else self.embed(x2))


def pointwise(function: Callable[[Tensor], Tensor], x: Tensor, width: int = 1) -> Tensor:
    """Apply a function of (m, d) points to (..., d), if each point needs `width` numbers of room.

    Blocks keep a few hundred points even when wide, since fewer would starve a matrix product.
    """
    points = x.reshape(-1, x.shape[-1])
    blocks = list(row_blocks(len(points), width, max(2**20, min(512 * width, 2**24))))
    if len(blocks) <= 1:
        values = function(points)
    else:
        values = torch.cat([function(points[rows]) for rows in blocks])
    return values.reshape(x.shape[:-1] + values.shape[1:])
