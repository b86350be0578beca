"""The exact log likelihood of a state-space model, with its gradient, in O(n)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.linearised import with_gradients
from ..runtime.threads import in_stages
from . import filter_loops
from .filter_loops import STRETCH, Series
from .model import StateSpace
from .smoother import STAGE_ENTRIES, Filtered, as_series, filtered


class Slopes(NamedTuple):
    by_rate: np.ndarray
    by_loading: np.ndarray
    precisions: np.ndarray  # the diagonal of Σ⁻¹
    solved: np.ndarray  # Σ⁻¹y


def slopes(model: StateSpace, series: Series, forward: Filtered) -> Slopes:
    by_rate, by_loading = np.zeros(len(model.chain.rates)), np.zeros_like(series.loadings)
    by_site = np.empty((len(series.y), 1 + series.y.shape[1]))
    later, count = np.zeros_like(forward.kept[0]), len(forward.kept) - 1
    fixed = model.chain, series, forward.kept, by_rate, by_loading, by_site, later
    for done in in_stages("Kalman smoother", count, STAGE_ENTRIES // (4 * STRETCH * later.size)):
        filter_loops.adjoint(*fixed, count - done.stop, count - done.start)
    return Slopes(by_rate, by_loading, by_site[:, 0], by_site[:, 1:])


def gram(model: StateSpace, x: Tensor, columns: Tensor, noise: Tensor) -> Tensor:
    """columnsᵀ Σ⁻¹ columns, for points in rising order of time."""
    return columns.new_tensor(filtered(model, as_series(model, x, columns, noise)).gram)


def log_likelihood(model: StateSpace, x: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
    """For points in rising order of time, differentiable in the rest.

    `residual` is (n,) or (n, c). Further columns add their quadratic forms.
    """
    series = as_series(model, x, residual.reshape(len(x), -1), noise)
    forward = filtered(model, series)
    value = -(forward.log_determinant + np.trace(forward.gram) + len(x) * math.log(2 * math.pi)) / 2
    rates = torch.cat([part.rate.expand(part.copies) for part in model.parts])
    sources = rates, model.loadings(x), residual, noise
    if not (torch.is_grad_enabled() and any(source.requires_grad for source in sources)):
        return x.new_tensor(value)
    found = slopes(model, series, forward)
    by_noise = (np.einsum("ij,ij->i", found.solved, found.solved) - found.precisions) / 2
    by_noise = by_noise if noise.ndim else by_noise.sum()
    gradients = found.by_rate, found.by_loading, -found.solved, by_noise
    return with_gradients(x.new_tensor(value), sources, gradients)
