"""One pass over the data that is enough for every kernel which a Chebyshev grid resolves.

Regression on features needs only sums over the data of g g' / noise and g y / noise. If a grid
interpolates those functions, each sum is a weighted sum over its nodes. The weights are the
statistics: they depend on no hyperparameter, and they add across batches of data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..interpolation import chebyshev
from ..runtime.memory import row_blocks
from ..runtime.progress import progress
from ..runtime.speeds import SECONDS_PER_FLOP
from .nufft import load_finufft

_POINTS_PER_PASS = 2**20
_NUFFT_WIDTH = 16
# A running sum of like terms rounds the same way each time, so no run is longer than this.
_LONGEST_RUN = 64


@dataclass(frozen=True, eq=False)
class GridStatistics:
    """The data as two quadrature rules on the Chebyshev grid of a box.

    With z = x @ frame and w = 1/noise, for every polynomial q of degree below the grid's sizes,

        Σ w_i q(z_i) = Σ precision · q(node)    and    Σ w_i y_i q(z_i) = Σ weighted · q(node).

    They hold no hyperparameter, and those of separate batches add.
    """

    frame: Tensor  # (d, k)
    lower: Tensor  # (k,)
    upper: Tensor  # (k,)
    precision: Tensor  # the grid's shape
    weighted: Tensor  # the grid's shape
    count: int
    squares: float  # Σ w y²
    log_noise: float  # Σ log noise

    @staticmethod
    @torch.no_grad()
    def collect(
        x: Tensor,
        y: Tensor,
        noise: Tensor,
        *,
        frame: Tensor,
        lower: Tensor,
        upper: Tensor,
        sizes: Sequence[int],
    ) -> "GridStatistics":
        """Read (n, d) points with x @ frame inside the box. `noise` is positive, () or (n,)."""
        noise = noise.expand(len(x))
        moments, squares, log_noise = x.new_zeros(2, *sizes), 0.0, 0.0
        finufft = load_finufft() if x.is_cpu and _nufft_is_faster(len(x), sizes) else None
        with progress("Reading the data", len(x)) as bar:
            for rows in row_blocks(len(x), 1, _POINTS_PER_PASS):
                t = chebyshev.to_unit(x[rows] @ frame, lower, upper).T.contiguous()
                weights = noise[rows].reciprocal()
                weighted = weights * y[rows]
                if finufft is None:
                    moments += _direct_moments(t, weights, weighted, sizes)
                else:
                    moments += _nufft_moments(finufft, t, weights, weighted, sizes)
                squares += float(weighted @ y[rows])
                log_noise -= float(weights.log().sum())
                bar.update(len(weights))
        to_rule = [chebyshev.analysis_matrix(size, x).T for size in sizes]
        precision, weighted = (chebyshev.along_axes(part, to_rule) for part in moments)
        return GridStatistics(frame, lower, upper, precision, weighted, len(x), squares, log_noise)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.precision.shape)

    def __add__(self, other: "GridStatistics") -> "GridStatistics":
        """The statistics of both batches, which must have been collected on the same grid."""
        return replace(
            self,
            precision=self.precision + other.precision,
            weighted=self.weighted + other.weighted,
            count=self.count + other.count,
            squares=self.squares + other.squares,
            log_noise=self.log_noise + other.log_noise,
        )


def _nufft_is_faster(count: int, sizes: Sequence[int]) -> bool:
    dim, cells = len(sizes), math.prod(sizes)
    direct = count * (4 * SECONDS_PER_FLOP * cells + 1e-9 * (2 * cells / sizes[0] + sum(sizes)))
    transforms = math.ceil(count / _POINTS_PER_PASS) * (3e-3 + 3e-8 * 4**dim * cells)
    return transforms + count * (3e-8 + 5e-10 * _NUFFT_WIDTH**dim) < direct


def _direct_moments(t: Tensor, weights: Tensor, weighted: Tensor, sizes: Sequence[int]) -> Tensor:
    moments = t.new_zeros(2 * sizes[0], math.prod(sizes[1:]))
    lost, unit = torch.zeros_like(moments), float(weights.max()) if len(weights) else 1.0
    # Equal weights become ones, whose sums are exact. Points of no weight fill the last run.
    t, weights, weighted = (
        torch.nn.functional.pad(part, (0, -t.shape[1] % _LONGEST_RUN))
        for part in (t, weights / unit, weighted / unit)
    )
    runs = max(1, 2**20 // (max(moments.shape) * _LONGEST_RUN))
    for rows in row_blocks(t.shape[1], 1, runs * _LONGEST_RUN):
        values = chebyshev.polynomials(t[:, rows], max(sizes))
        first, *rest = (values[:size, axis] for axis, size in enumerate(sizes))
        left = torch.cat([first * weights[rows], first * weighted[rows]])
        right = chebyshev.outer_rows(rest or [values[:1, 0]])
        left, right = (
            part.unflatten(1, (-1, _LONGEST_RUN)).transpose(0, 1) for part in (left, right)
        )
        more = (left @ right.mT).sum(0).add_(lost)
        total = moments + more
        lost, moments = more.sub_(total - moments), total  # Kahan's compensated sum.
    return unit * moments.reshape(2, *sizes)


def _nufft_moments(
    finufft: Any, t: Tensor, weights: Tensor, weighted: Tensor, sizes: Sequence[int]
) -> Tensor:
    """T_k(t) = cos(k arccos t), so Chebyshev moments are the even part of a type-1 transform.

    That part is real for real strengths, so one complex transform carries both sums.
    """
    balance = float(weighted.norm() / weights.norm()) or 1.0
    # Without a guard band, the highest modes of a transform are its least accurate.
    modes = tuple(2 * math.ceil(1.15 * size) + 1 for size in sizes)
    plan = finufft.Plan(
        1, modes, eps=1e-15, upsampfac=2.0, nthreads=torch.get_num_threads(), **_PAST_ROUNDING
    )
    plan.setpts(*t.clamp_(-1, 1).acos_().numpy())
    spectrum = plan.execute(torch.complex(weights, weighted / balance).numpy())
    for axis, (size, count) in enumerate(zip(sizes, modes, strict=True)):
        degrees = np.arange(size)
        halves = (spectrum.take(count // 2 + sign * degrees, axis) for sign in (1, -1))
        spectrum = 0.5 * sum(halves)
    return torch.from_numpy(np.stack([spectrum.real, balance * spectrum.imag]))


_PAST_ROUNDING = {"allow_tol_too_small": 1, "showwarn": 0}
