"""A kernel as independent Matérn processes in one column, each weighted by a function of x.

Cosine, linear and task factors are dot products of features, so each feature weights a process of
its own. A periodic factor is a series of cosines. A term without a Matérn factor never changes.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..priors.composed import outer_features
from ..priors.covariance import Covariance
from ..priors.factor import Dot, Factor
from ..priors.factors import Periodic, harmonic_variances
from ..priors.families import Matern

_ORDERS = {0.5: 1, 1.5: 2, 2.5: 3}
# Past so many numbers in the state, a query takes milliseconds.
LARGEST_STATE = 128


class Part(NamedTuple):
    """One term: `copies` processes of one order and rate, with their weights' factors."""

    order: int
    rate: Tensor
    copies: int
    scale: Tensor
    factors: tuple[tuple[Factor, int], ...]  # each with its number of harmonics, if it is periodic


class Chain(NamedTuple):
    """For the loops: each process's order and rate, and where in the state it starts."""

    orders: np.ndarray
    rates: np.ndarray
    starts: np.ndarray  # with the state's size last


@dataclass(frozen=True, eq=False)
class StateSpace:
    """f(x) = Σ loadings(x) · the processes at the time x[column].

    Attributes:
        left_out: The most prior variance, as a share, that the periodic factors' series omit.
    """

    column: int
    parts: tuple[Part, ...]
    origin: Tensor
    left_out: float

    @cached_property
    def chain(self) -> Chain:
        counts = [part.copies for part in self.parts]
        orders = np.repeat([part.order for part in self.parts], counts)
        rates = np.repeat([float(part.rate.detach()) for part in self.parts], counts)
        return Chain(orders, rates, np.append(0, orders.cumsum()))

    @property
    def size(self) -> int:
        return sum(part.order * part.copies for part in self.parts)

    def loadings(self, x: Tensor) -> Tensor:
        """(n, processes) for (n, d) points, or one row if they are the same for all."""
        x = x if any(part.factors for part in self.parts) else x[:1]
        columns = [
            part.scale * outer_features([self._features(*pair, x) for pair in part.factors], x)
            for part in self.parts
        ]
        return torch.cat(columns, dim=-1)

    def _features(self, factor: Factor, harmonics: int, x: Tensor) -> Tensor:
        if not isinstance(factor, Periodic):
            return factor.features(x, self.origin)
        # The trapezoid rule is exact for the series, and differentiable in the width.
        nodes = torch.arange(4 * harmonics + 32).to(x) * (2 * math.pi / (4 * harmonics + 32))
        orders = torch.arange(harmonics).to(x)
        variances = ((nodes.cos() - 1) / factor.widths).exp() @ nodes.outer(orders).cos()
        sds = (variances * (1 + (orders > 0)) / len(nodes)).clamp_min(1e-20).sqrt()
        angles = factor.angles(x, self.origin) * orders
        return torch.cat([sds * angles.cos(), (sds * angles.sin())[..., 1:]], dim=-1)


def state_space_of(
    covariance: Covariance, origin: Tensor, left_out: float, largest: int = LARGEST_STATE
) -> StateSpace | None:
    """None if the kernel has no such form. `origin` is any point near the data."""
    parts, columns, omitted = [], set(), 0.0
    for term in covariance.terms:
        if not (factors := term.factors):
            return None
        materns = [factor for factor in factors if isinstance(factor, Matern)]
        order, rate = 1, origin.new_zeros(())
        for matern in materns:
            rows, nu = matern.reads(len(origin)).nonzero()[:, 0].tolist(), matern.smoothness
            if len(materns) > 1 or len(rows) != 1 or matern.shape is not None or nu not in _ORDERS:
                return None
            order, rate = _ORDERS[nu], matern.transform.norm() * math.sqrt(2 * nu)
            columns.add(rows[0])
        weights, count = [], 1
        for factor in (factor for factor in factors if factor not in materns):
            if isinstance(factor, Periodic) and len(factor.widths) == 1:
                harmonics = len(harmonic_variances(float(factor.widths.detach()), left_out))
                count, omitted = count * (2 * harmonics - 1), omitted + left_out
            elif isinstance(factor, Dot):
                harmonics, count = 0, count * factor.features(origin, origin).shape[-1]
            else:
                return None
            weights.append((factor, harmonics))
        parts.append(Part(order, rate, count, term.variance.sqrt(), tuple(weights)))
    if len(columns) != 1:
        return None
    model = StateSpace(columns.pop(), tuple(parts), origin, omitted)
    return model if model.size <= largest else None
