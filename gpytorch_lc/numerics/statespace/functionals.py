"""Linear functionals of a state-space model: each reads the state, which holds terms and slopes.

The covariance of a later reading with an earlier one is right · (a product of steps) left. So a
run of readings adds up to one step, one left and one right, and a sum costs as much as its points.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..products.functionals import Functionals
from ..runtime.memory import row_blocks
from ..runtime.threads import in_stages, in_steps
from .matern_states import DRIFTS
from .reading_loops import Readings, Runs, add_to_runs, sweep
from .smoother import BLOCK_ENTRIES, Smoother, time_order


def functional_moments(
    smoother: Smoother, asked: Functionals
) -> tuple[Tensor, Tensor, Callable[[], Tensor]]:
    """The means (groups, width, c), each group's covariance, and a way to that of all of them."""
    if asked.is_pointwise:
        reading = partial(asked.at_points, partial(_reading, smoother, asked))
        blocks = row_blocks(len(asked.x), smoother.kept[0][0].size * asked.width, BLOCK_ENTRIES)
        parts = [smoother.read(asked.x[rows], reading(rows).mT) for rows in blocks]
        means, left, right = (torch.cat([part[i] for part in parts]) for i in range(3))
        own = left.mT @ right
        joint = partial(smoother.joint_of, asked.x, left[..., 0], right[..., 0])
        return means, (own + own.mT) / 2, joint
    groups, runs = _runs(smoother, asked)
    count, as_tensor = len(asked), asked.x.new_tensor
    sums = np.zeros((count, runs.means.shape[1]))
    np.add.at(sums, groups, runs.means)
    within = np.bincount(groups, runs.variance, count)

    def between() -> Tensor:
        found = _with_earlier(groups, runs, count, count)
        return as_tensor(found + found.T + np.diag(within))

    variances = within[:, None] + 2 * _with_earlier(groups, runs, count, 1)
    return as_tensor(sums)[:, None], as_tensor(variances)[:, None], between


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


def _runs(smoother: Smoother, asked: Functionals) -> tuple[np.ndarray, Runs]:
    """With the group of each."""
    x, weights, groups = asked.x, asked.coefficients[:, 0], asked.groups
    if (order := time_order(x[:, smoother.model.column])) is not None:
        x, weights, groups = x[order], weights[order], groups[order]
    groups, numbers = (part.cpu().numpy() for part in groups.unique_consecutive(True))
    times = x[:, smoother.model.column].cpu().numpy()
    after = smoother.after(times := np.append(times[0], times))
    count, (size, width) = len(groups), smoother.kept[0].shape[1:]
    carried = np.tile(np.eye(size, size + 1), (count, 1, 1))
    runs = Runs(np.zeros((count, width - size)), np.zeros(count), carried, np.zeros((count, size)))
    maps = smoother.error_maps(is_far=after[-1] - after[0] > smoother.stride * len(x))
    for rows in in_stages("Averaging", len(x), 1 + BLOCK_ENTRIES // (size * width)):
        loadings = (weights[rows] * _reading(smoother, asked, x[rows])).cpu().numpy()
        ends = slice(rows.start, rows.stop + 1)
        own = after[ends][1:]
        states = smoother.states(own, False), smoother.states(len(smoother) - own, True)
        readings = Readings(times[ends], after[ends], numbers[rows], loadings, *states)
        add_to_runs(*maps, readings, runs)
    return groups, runs


def _with_earlier(groups: np.ndarray, runs: Runs, count: int, columns: int) -> np.ndarray:
    """The covariances of each group's runs with the earlier ones of every group, or of its own."""
    order, found = np.arange(len(groups)), np.zeros((count, columns))
    ends = np.full(count, len(groups) * (columns > 1))
    np.maximum.at(ends, groups, order)
    lefts, held = np.zeros((count, runs.right.shape[1])), np.zeros(1 + count, np.int64)
    for start, stop in in_steps(0, len(groups), 1):
        sweep(groups, runs, ends, lefts, held, found, order[start:stop])
    return found
