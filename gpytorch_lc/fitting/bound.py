"""The variational bound of a `LatentGP`, with its gradient.

At the sites' fixed point the bound is stationary in them. So its gradient in the prior is that of
their Gaussian likelihood, and in the likelihood's parameters that of the expected log density.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ..conditioning.latent import sites_of
from ..models.outcomes import Outcomes
from ..models.prior import Prior
from ..numerics.likelihoods.linearised import with_gradients
from ..numerics.likelihoods.variational import Fixed, Marginals
from .likelihoods import BlockLikelihood

# The sites' error in sds, times the root of the degrees of freedom. The estimate is cautious,
# so that this moves the optimum by about a tenth of a standard error.
_ACCURACY, _LOOSEST = 0.5, 0.1
# In sds, for choosing among starts.
_FOR_VALUES = 0.3
# A long step needs only rough sites: the error may stay at this share of the first round's.
_SHARE = 0.15
# A share of a raw parameter of the likelihood, for central differences.
_SHIFT = 1e-3


@dataclass(eq=False)
class BoundLikelihood:
    """`blocks` says how the Gaussian part is found.

    Attributes:
        sites: Those of the last evaluation.
        care: How many times more accurately than usual they are found.
        is_held: Whether they stay as they are.
    """

    blocks: BlockLikelihood
    outcomes: Outcomes
    sites: Fixed | None = None
    care: float = 1.0
    is_held: bool = False

    note = "The likelihood is the variational lower bound."
    # The gain at which a search stops. Steps are dear, and sparse blocks err by more than this.
    sparse_tolerance = 0.25

    def held(self) -> "BoundLikelihood":
        """Its values are rough, since sparse blocks and clipped precisions leave it not quite
        stationary in the sites. With those held, it is smooth and cheap."""
        return replace(self, is_held=True)

    def __call__(self, prior: Prior, _: Tensor) -> Tensor:
        return self._evaluate(prior, lambda blocks, noise: (blocks(prior, noise),))[1]

    def has_information(self, prior: Prior) -> bool:
        return self.blocks.has_information(prior)

    def with_information(
        self, prior: Prior, _: Tensor, parameters: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """That of the Gaussian part, and the scores' squares for the likelihood's parameters."""
        scores, value, quantities, information = self._evaluate(
            prior, lambda blocks, noise: blocks.with_information(prior, noise, parameters)
        )
        own = [raw.flatten() for raw in self._parameters()]
        squares = (scores @ scores.T).cpu().numpy()
        return value, torch.cat([quantities, *own]), block_diag(information, *[squares][: len(own)])

    def _parameters(self) -> list[Tensor]:
        return [raw for raw in self.outcomes.likelihood.parameters() if raw.requires_grad]

    def _sites_for(self, prior: Prior, x: Tensor) -> Fixed:
        last = self.sites
        freedom = float((last.marginals.variance / last.noise).sum()) if last else 0.0
        accuracy = min(_ACCURACY / math.sqrt(1 + freedom), _LOOSEST) / self.care
        if not torch.is_grad_enabled():  # A value alone errs only in the second order.
            accuracy = _FOR_VALUES / self.care
        given = self.outcomes, prior.covariance.frozen(), x, prior.mean(x).detach()
        return sites_of(*given, accuracy, last.marginals if last else None, _SHARE / self.care)

    def _evaluate(self, prior: Prior, gaussian: Callable[[BlockLikelihood, Tensor], Any]) -> Any:
        x = self.blocks.sites.x
        if self.sites is None or not self.is_held:
            self.sites = self._sites_for(prior, x)
        targets, noise, marginals, expected, _ = self.sites
        value, *rest = gaussian(replace(self.blocks, y=targets), noise)
        squares = (targets - marginals.mean).square() + marginals.variance
        value = value + (expected + (squares / noise + (2 * math.pi * noise).log()) / 2).sum()
        raws = self._parameters() if torch.is_grad_enabled() else []
        scores = self._scores(raws, marginals)
        if raws:
            slopes = scores.sum(1).split([raw.numel() for raw in raws])
            value = value + with_gradients(x.new_zeros(()), raws, slopes)
        return scores, value, *rest

    @torch.no_grad()
    def _scores(self, raws: list[Tensor], marginals: Marginals) -> Tensor:
        """(entries, n): the expected log densities' derivatives in each entry of the parameters."""
        rows = [marginals.mean.new_empty(0, len(marginals.mean))]
        for entry in (entry for raw in raws for entry in raw.data.view(-1)):
            present, ends = float(entry), []
            # Softplus is linear above one, and else a logarithm.
            shift = _SHIFT * max(1.0, present)
            try:
                for side in 1, -1:
                    entry.fill_(present + side * shift)
                    ends.append(self.outcomes.expected(*marginals))
            finally:
                entry.fill_(present)
            rows.append((ends[0] - ends[1])[None] / (2 * shift))
        return torch.cat(rows)
