"""Let a query check tables of a user's kernel, which may have a narrow feature between nodes.

A few functions of the kernel, the sentinels, are tabulated on the nodes of the mean and ψ, and are
cheap to evaluate exactly. What the nodes overlook shows as a gap between the two.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ....numerics.priors.covariance import Covariance
from ....numerics.runtime.randomness import Random
from ...shared.accuracy import VARIANCE_ROUNDING, floored_sd
from ...shared.workspace import Workspace

# The data that the sentinels read, and how many random sums of them are taken.
_ANCHORS, _SUMS = 64, 3
# ψ and the mean can move further than the sentinels do, as they read all of the data.
# The mean's was 50 times at worst, on random problems with narrow features.
_ROOT_SAFETY, _MEAN_SAFETY = 10, 100


@dataclass(frozen=True, eq=False)
class Sentinels:
    """k(x, x)^½, and random sums of k(x, z) over data z beside the region, in prior sds."""

    covariance: Covariance
    anchors: Tensor
    weights: Tensor

    @staticmethod
    def around(workspace: Workspace, nearest: Tensor) -> "Sentinels":
        """`nearest` lists the site nearest each of many points of the region."""
        sites, random = workspace.sites, Random(16, nearest.device)
        rows = nearest.unique()
        rows = torch.cat(
            [rows[random.permutation(len(rows))], random.integers(len(sites), _ANCHORS)]
        )
        anchors = sites.x[rows[:_ANCHORS]]
        sd = (sites.covariance.diagonal(anchors) + sites.noise[rows[:_ANCHORS]]).sqrt()
        weights = random.normal(_ANCHORS, _SUMS) / (sd[:, None] * _ANCHORS**0.5)
        return Sentinels(sites.covariance, anchors, weights)

    def __call__(self, x: Tensor) -> Tensor:
        sd = self.covariance.diagonal(x).clamp_min(0).sqrt()
        return torch.cat([sd[:, None], self.covariance.matrix(x, self.anchors) @ self.weights], 1)


def implied_errors(tabulated: Tensor, exact: Tensor, variance: Tensor) -> Tensor:
    """The error in posterior sds that a like gap in ψ or in the mean would cause."""
    sd = exact[:, 0]
    gap = ((tabulated - exact).norm(dim=1) - VARIANCE_ROUNDING * sd).clamp_min(0)
    posterior_sd = floored_sd(variance, sd.square())
    of_root = _ROOT_SAFETY * sd.maximum(tabulated[:, 0]) / posterior_sd
    return gap / posterior_sd * of_root.clamp_min(_MEAN_SAFETY)
