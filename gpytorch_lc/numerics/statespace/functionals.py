"""Linear functionals of a state-space model: each reads the state, which holds terms and slopes.

The covariance of a later reading with an earlier one is right · (a product of steps) left. So a
run of readings adds up to one step, one left and one right, and a sum costs as much as its points.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..products.functionals import Functionals
from ..runtime.memory import row_blocks
from .matern_states import DRIFTS
from .smoother import BLOCK_ENTRIES, Smoother


class _Runs(NamedTuple):
    """Sums of readings that follow each other in time.

    Attributes:
        step: (r, D, D), from the last point of the run before to its own last.
        left, right: (r, D), at its own last point and at that earlier one.
    """

    group: Tensor
    variance: Tensor
    step: Tensor
    left: Tensor
    right: Tensor


def functional_moments(
    smoother: Smoother, asked: Functionals
) -> tuple[Tensor, Tensor, Callable[[], Tensor]]:
    """The means (groups, width, c), each group's covariance, and a way to that of all of them."""
    reading = partial(_reading, smoother, asked)
    parts = [
        smoother.read(asked.x[rows], asked.at_points(reading, rows).mT)
        for rows in row_blocks(len(asked.x), smoother.kept[0][0].size * asked.width, BLOCK_ENTRIES)
    ]
    means, left, right = (torch.cat([part[i] for part in parts]) for i in range(3))
    blocks = left.mT @ right
    if asked.is_pointwise:
        blocks = (blocks + blocks.mT) / 2
        return means, blocks, lambda: smoother.joint_of(asked.x, left[..., 0], right[..., 0])
    runs = _runs(smoother, asked, left[..., 0], right[..., 0])
    variances = _variances(runs, len(asked))[:, None, None]
    return asked.summed(means), variances, partial(_joint, runs, len(asked))


def _reading(smoother: Smoother, asked: Functionals, x: Tensor) -> Tensor:
    """(m, D): what f, or some of its terms, takes of the state. Its slope in x is that of f."""
    model, chain, terms = smoother.model, smoother.model.chain, asked.terms
    wanted = [terms is None or index in terms for index in range(len(model.parts))]
    loadings = model.loadings(x) * x.new_tensor(np.repeat(wanted, [p.copies for p in model.parts]))
    firsts, drifts = np.zeros((2, len(chain.orders), model.size))
    for process, (order, rate, start) in enumerate(zip(*chain[:2], chain.starts, strict=False)):
        firsts[process, start] = 1
        drifts[process, start : start + order] = rate * DRIFTS[order, 0, :order]
    values = (loadings @ x.new_tensor(firsts)).expand(len(x), -1)
    if not asked.is_differentiated:  # Else autograd follows the state itself along x.
        times = x[:, model.column, None]
        values = values + (times - times.detach()) * (loadings @ x.new_tensor(drifts))
    return values


def _runs(smoother: Smoother, asked: Functionals, left: Tensor, right: Tensor) -> _Runs:
    order = asked.x[:, smoother.model.column].argsort(stable=True)
    times, parts = asked.x[order, smoother.model.column], []
    earlier = torch.cat([times[:1], times[:-1]])
    for rows in row_blocks(len(order), smoother.model.size**2, BLOCK_ENTRIES):
        own, steps = order[rows], smoother.steps(earlier[rows], times[rows])
        variance, back = (left[own] * right[own]).sum(1), (right[own, :, None] * steps).sum(1)
        parts.append(_merged(_Runs(asked.groups[own], variance, steps, left[own], back)))
    return _merged(_Runs(*map(torch.cat, zip(*parts, strict=True))))


def _merged(runs: _Runs) -> _Runs:
    """With neighbours of one group joined, in pairs, until none is left."""
    lengths = runs.group.unique_consecutive(return_counts=True)[1]
    rank = torch.arange(len(runs.group), device=lengths.device)
    rank -= (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
    while len(b := (rank % 2).nonzero()[:, 0]):
        (_, variance, step, left, right), a = runs, b - 1
        variance[a] += variance[b] + 2 * (right[b] * left[a]).sum(1)
        right[a] += (right[b, :, None] * step[a]).sum(1)
        left[a] = (step[b] * left[a, None]).sum(2) + left[b]
        step[a] = step[b] @ step[a]
        even = rank % 2 == 0
        runs, rank = _Runs(*(part[even] for part in runs)), rank[even] // 2
    return runs


def _sweep(runs: _Runs, count: int, record: Callable[[int, np.ndarray], None]) -> None:
    """Give `record` each run's group, and its covariances with all that the groups had before."""
    carried = np.zeros((count, runs.left.shape[1]))
    for group, _, step, left, right in zip(*(part.cpu().numpy() for part in runs), strict=True):
        record(group, carried @ right)
        carried = carried @ step.T
        carried[np.abs(carried) < 1e-100] = 0  # Subnormal numbers are slow.
        carried[group] += left


def _variances(runs: _Runs, count: int) -> Tensor:
    found = np.zeros(count)

    def record(group: int, earlier: np.ndarray) -> None:
        found[group] += 2 * earlier[group]

    if len(runs.group) > count:
        _sweep(runs, count, record)
    return runs.variance.new_tensor(found).index_add_(0, runs.group, runs.variance)


def _joint(runs: _Runs, count: int) -> Tensor:
    found = np.zeros((count, count))

    def record(group: int, earlier: np.ndarray) -> None:
        found[group] += earlier

    _sweep(runs, count, record)
    joint = runs.variance.new_tensor(found + found.T)
    joint.diagonal().index_add_(0, runs.group, runs.variance)
    return joint
