"""Posterior draws as functions, for maps too large for a joint covariance."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...inputs import answer_dtype, converted
from ...numerics.runtime.memory import require_memory
from ...numerics.runtime.randomness import Random
from ...numerics.runtime.transforms import is_transformed, untransformed
from ..shared.paths import FEWER, Draws, Paths
from ..shared.problem import Observations
from .frame import Frame
from .posterior import Posterior
from .update_policy import with_updates_joined


class SamplePaths:
    """Maps points (..., m, d) to values (count, ..., m): the same functions at every call."""

    def __init__(self, posterior: Posterior, frame: Frame, count: int, seed: int) -> None:
        if posterior.batch_shape:
            raise ValueError(
                "A batched conditional has no sample paths; update with one batch member, "
                "or draw at fixed points with rsample."
            )
        self.count, self._frame = count, frame
        with torch.inference_mode(False), torch.no_grad():
            self._draws = _draw(posterior, count, Random(seed, frame.origin.device))

    def __call__(self, x: Any) -> Tensor:
        frame = self._frame
        query = frame.query(x)
        flat = query.reshape(-1, frame.dim)
        require_memory(
            24.0 * self.count * len(flat), "The values of the paths", FEWER, device=flat.device
        )
        points, draws = frame.centred(flat), self._draws
        own = untransformed(lambda x: [draws(x)], points)[0] if is_transformed() else draws(points)
        values = (own + frame.prior_mean(flat)[:, None]).T
        values = values.reshape(self.count, *query.shape[:-1])
        return converted(frame.by_output(values, x), query.device, answer_dtype(query))


def _draw(posterior: Posterior, count: int, random: Random) -> Paths:
    pending = posterior.pending and Observations(*(part.detach() for part in posterior.pending))
    data = partial(posterior.with_pending_joined, "Drawing sample paths on this route")
    extent = posterior.workspace.problem.extent if posterior.workspace else None
    draws = Draws(count, random, posterior.region, posterior.tol, pending, data, extent)
    return posterior.base.paths(draws) or _draw(with_updates_joined(posterior), count, random)
