"""What every rung of the ladder gives: a linear predictor from part of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...shared.witnesses import Witnesses

# Queries are answered in compact runs of this many, which bounds the room for their checks.
RUN = 2**17

# Gives the (p, c) covariances of f at (p, d) points with c functionals.
Cross = Callable[[Tensor], Tensor]


class Local(ABC):
    """Both methods take (m, d) points, and are differentiable in them.

    `units` says for each point how much of a nested set it uses, where that can differ.

    Attributes:
        support: The rows of the sites that have weights. A row may be listed twice.
    """

    support: Tensor
    has_proxies = False  # Whether its variances rest on sums through proxies.

    @abstractmethod
    def explained(self, x: Tensor, units: np.ndarray) -> Tensor:
        """(m,): the prior variance less the predictor's error variance."""

    @abstractmethod
    def weights(self, x: Tensor, units: np.ndarray) -> Tensor:
        """(m, support): the kriging weights."""


class Factored(Local):
    """Conditions on numbers whose covariance it has factored, so that it serves any functional."""

    @abstractmethod
    def roots(self, cross: Cross, by_proxies: bool) -> Tensor:
        """ψ (r, c). Any proxies serve only for functionals of f within the tile's box."""

    @abstractmethod
    def unwhiten(self, root: Tensor) -> Tensor:
        """The (support, c) kriging weights, from ψ."""

    @abstractmethod
    def whitened_data(self, witnesses: Witnesses) -> Tensor:
        """(r, s): the numbers for the witnesses' data."""


class Group(NamedTuple):
    """The queries, by their rows in the call, that one predictor answers."""

    local: Local
    rows: np.ndarray
    units: np.ndarray
