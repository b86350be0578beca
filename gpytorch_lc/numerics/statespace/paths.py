"""Exact draws from a state-space prior as functions, by Lévy's construction.

The state is drawn at the ends of long cells, then at each midpoint given its two ends, down to the
resolution of float64. The normal numbers are hashes of the place, so nothing is stored, and a path
has one value at a point whatever else is asked.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..runtime.randomness import Random
from ..runtime.threads import in_slices
from .matern_states import DRIFTS, gains, moves
from .model import StateSpace
from .path_loops import bridge

# In units of 1/rate. States this far apart are independent to 1e-24.
_CELL = 64.0
# By order, the halvings after which a tangent is right to 1e-7 prior sds or better.
_LEVELS = {1: 54, 2: 34, 3: 26}
_POINTS_PER_THREAD = 256


@cache
def _midpoint_maps(order: int) -> np.ndarray:
    halves = _CELL / 2 ** torch.arange(1, _LEVELS[order] + 1, dtype=torch.float64, device="cpu")
    move, gain = moves(order, halves), gains(order, halves)
    # Q is graded over many orders of magnitude, which Cholesky factors do not mind.
    toward = torch.cholesky_solve(move @ gain, torch.linalg.cholesky(gains(order, 2 * halves))).mT
    root = torch.linalg.cholesky(gain - toward @ move @ gain)
    return torch.cat([move - toward @ move @ move, toward, root], dim=-1).contiguous().numpy()


class MarkovPaths:
    """`count` functions whose distribution is exactly the model's prior."""

    def __init__(self, model: StateSpace, count: int, random: Random) -> None:
        self.model, self.count, self.seed = model, count, int(random.integers(2**62, 1))

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) gives (m, count), with as many derivatives in x as its order has."""
        model, total, first = self.model, x.new_zeros(len(x), self.count), 0
        times = x[:, model.column] - model.origin[model.column]
        loadings = model.loadings(x).split([part.copies for part in model.parts], dim=1)
        for part, weights in zip(model.parts, loadings, strict=True):
            paths = part.copies * self.count
            values = self._process(part.order, times * part.rate, first, paths)
            total = total + (values.unflatten(1, (-1, part.copies)) * weights[:, None]).sum(-1)
            first += paths
        return total

    def _process(self, order: int, times: Tensor, first: int, paths: int) -> Tensor:
        own = times.detach().cpu().numpy() / _CELL
        rising, steps, maps = own.argsort(), 2.0 ** _LEVELS[order], _midpoint_maps(order)
        cells = np.floor(own)
        places = np.minimum(np.floor((own - cells) * steps), steps - 1)
        keys = [part[rising].astype(np.int64) for part in (cells, places)]
        found = np.empty((len(own), paths, order))

        def work(start: int, stop: int) -> None:
            bridge(
                self.seed, first, keys[0][start:stop], keys[1][start:stop], maps, found[start:stop]
            )

        in_slices(work, len(own), _POINTS_PER_THREAD)
        states = torch.from_numpy(found[rising.argsort()]).to(times.device)
        if order == 1:
            return states[..., 0]
        beyond = times - times.new_tensor((cells + places / steps) * _CELL)
        slopes = DRIFTS[order, 0, 1] * states[..., 1]
        if order == 3:
            bends = states @ states.new_tensor(DRIFTS[order, 0] @ DRIFTS[order])
            slopes = slopes + beyond[:, None] / 2 * bends
        return states[..., 0] + beyond[:, None] * slopes
