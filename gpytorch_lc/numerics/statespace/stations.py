"""A product of space and time as a state-space model, if the data lie at few places.

Between any point and a station, a kernel in space is the dot product of the stations' Nyström
features. Each feature then weights a process in time of its own, as a task's does.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..dense.cholesky import solve_lower
from ..priors.composed import Composed, compose
from ..priors.covariance import Covariance, Sum
from ..priors.factor import Dot, Factor
from ..priors.families import Matern
from ..priors.kernel_blocks import kernel_block
from .model import StateSpace, state_space_of

# Rows for each allowed station in which stations must already repeat, for all to be searched.
_SAMPLE = 2
# What rounding may take off an eigenvalue of the stations' correlations, for each station.
_ROUNDING = 2e-16
# A periodic factor's series is summed to rounding.
_LEFT_OUT = 1e-15


@dataclass(frozen=True, eq=False)
class AtStations(Dot):
    """`space`, as a dot product that is exact if either point is a station.

    Attributes:
        root: The Cholesky factor of the stations' correlations.
    """

    space: Covariance
    columns: Tensor
    stations: Tensor
    root: Tensor

    def features(self, x: Tensor, origin: Tensor) -> Tensor:
        points = x.reshape(-1, x.shape[-1])
        same = (points[:, None, self.columns] == self.stations[:, self.columns]).all(-1)
        at_station, station = same.max(dim=1)
        # A solve would give these rows too, but with the rounding of an ill-conditioned root.
        features = self.root[station]
        if x.requires_grad or not bool(at_station.all()):
            solved = solve_lower(self.root, kernel_block(self.space, points, self.stations).T).T
            features = solved + (features - solved).detach() * at_station[:, None]
        return features.reshape(*x.shape[:-1], len(self.root))

    def reads(self, dim: int) -> Tensor:
        return torch.isin(torch.arange(dim, device=self.columns.device), self.columns)


def station_model(covariance: Covariance, x: Tensor, largest: int) -> StateSpace | None:
    """With the smallest state that any column gives as time. None if that exceeds `largest`."""
    if not all(term.factors for term in covariance.terms):
        return None
    materns = [f for term in covariance.terms for f in term.factors if isinstance(f, Matern)]
    reads = [factor.reads(x.shape[1]).nonzero()[:, 0].tolist() for factor in materns]
    times = {own[0] for own in reads if len(own) == 1}
    times -= {column for own in reads if len(own) > 1 for column in own}
    models = [_with_time(covariance, x, column, largest) for column in sorted(times)]
    return min((model for model in models if model), key=lambda model: model.size, default=None)


def _with_time(covariance: Covariance, x: Tensor, time: int, largest: int) -> StateSpace | None:
    terms: list[Covariance] = []
    for term in covariance.terms:
        factors = list(term.factors)
        if space := [
            f for f in factors if not isinstance(f, Dot) and not f.reads(x.shape[1])[time]
        ]:
            if (replacement := _at_stations(space, x, largest)) is None:
                return None
            factors = [replacement, *(factor for factor in factors if factor not in space)]
        terms.append(Composed(tuple(factors), term.variance))
    return state_space_of(Sum(tuple(terms)), x[0], _LEFT_OUT, largest)


def _at_stations(factors: list[Factor], x: Tensor, most: int) -> AtStations | None:
    columns = torch.stack([factor.reads(x.shape[1]) for factor in factors]).any(0).nonzero()[:, 0]
    for rows in (x[: _SAMPLE * most], x):
        first = np.unique(rows[:, columns].cpu().numpy(), return_index=True, axis=0)[1]
        if len(first) > most:
            return None
    space, stations = compose(factors, x.new_ones(())), x[torch.from_numpy(first).to(x.device)]
    matrix, rounding = kernel_block(space, stations, stations), _ROUNDING * len(stations)
    root, failed = torch.linalg.cholesky_ex(matrix)
    if bool(failed) or float(root.diagonal().min()) ** 2 < 1e3 * rounding:
        # Undo what rounding took. The route measures the effect against the true kernel.
        matrix.diagonal().add_(4 * rounding)
        root, failed = torch.linalg.cholesky_ex(matrix)
    return None if bool(failed) else AtStations(space, columns, stations, root)
