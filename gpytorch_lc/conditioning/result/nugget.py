"""A posterior covariance plus white noise, which even repeats of one point do not share."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...operators.conditional import CovarianceSource


def numbered(points: Tensor) -> Tensor:
    """The points (..., m, d) with their row numbers as a last column, which survives indexing."""
    rows = torch.arange(points.shape[-2], dtype=points.dtype, device=points.device)
    return torch.cat([points, rows.expand(points.shape[:-1]).unsqueeze(-1)], dim=-1)


@dataclass(frozen=True, eq=False)
class WithNugget:
    """A `CovarianceSource` of `numbered` points."""

    source: CovarianceSource
    nugget: float

    def joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        first = x1[..., :-1]
        joint = self.source.joint(first, first if x2 is x1 else x2[..., :-1])
        return joint + self.nugget * (x1[..., -1:] == x2[..., -1:].mT).to(joint)

    def variance(self, x: Tensor) -> Tensor:
        return self.source.variance(x[..., :-1]) + self.nugget
