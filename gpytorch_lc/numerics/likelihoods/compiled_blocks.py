"""The block likelihood of Matérn and RBF kernels on the CPU, with its gradient and information.

Whole blocks are shared out between plain threads, which never wait for one another.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.covariance import Covariance, Stationary
from ..runtime.threads import in_slices
from .block_pattern import Level, Pattern
from .linearised import with_gradients

_CLOSED_FORMS = (0.5, 1.5, 2.5, math.inf)
# One block has one thread here. Past about this size it outgrows the caches, and LAPACK is quicker.
_LARGEST_SINGLE_BLOCK = 2048
# The jobs do not depend on the number of threads, and so neither does the rounding. One with fewer
# matrix entries than this takes under a millisecond, which is what starting a thread costs.
_JOBS, _LEAST_ENTRIES = 64, 2**18


class Directions(NamedTuple):
    """The quantities to measure the information in.

    In order: for each term the log of its variance, then for each pair (a, b) the coefficient of
    Δxₐ Δx_b in its r²; a shift of the noise; the mean at x[0]; and the mean's slopes, if `linear`.
    """

    pairs: np.ndarray  # (count, 2)
    noise_slopes: np.ndarray  # (n,), how far each point's noise moves with the shift
    linear: bool


class _Job(NamedTuple):
    level: Level
    rows: slice
    by_entry: np.ndarray


def runs_compiled(pattern: Pattern, covariance: Covariance, x: Tensor) -> bool:
    closed = all(isinstance(t, Stationary) and t.nu in _CLOSED_FORMS for t in covariance.terms)
    small = len(pattern) > 1 or pattern[0].index.shape[1] <= _LARGEST_SINGLE_BLOCK
    return closed and small and x.is_cpu and not (x.requires_grad and torch.is_grad_enabled())


def compiled_log_likelihood(
    pattern: Pattern,
    covariance: Covariance,
    x: Tensor,
    residual: Tensor,
    noise: Tensor,
    directions: Directions | None = None,
) -> tuple[Tensor, np.ndarray]:
    """The differentiable value, and the information in the directions, if there are any.

    The information is the sum over blocks of the squares of Uᵀ(dΣ (β + γ/√2) + d mean), in the
    terms of `vecchia_loops`. Its expectation is Fisher's, and it needs no product of two matrices
    for each direction.
    """
    from ..dense.block_loops import from_block
    from .vecchia_loops import WIDE, aligned, evaluate_blocks

    def padded(size: int) -> int:
        return -(-size // WIDE) * WIDE

    def blocks(*shape: int, size: int) -> np.ndarray:
        return np.zeros((*shape, padded(size) // WIDE, padded(size), WIDE))

    sources = residual, noise, *covariance.tensors()
    recording = torch.is_grad_enabled() and any(source.requires_grad for source in sources)
    (count, dim), terms = x.shape, len(covariance.terms)
    data = _array(x), _array(residual), _array(noise.expand(count))
    kernel = _kernel_arrays(covariance)
    pairs, noise_slopes, linear = directions or (np.zeros((0, 2), np.int64), np.zeros(0), False)
    wanted = pairs, noise_slopes, 1 + dim * linear
    extent = terms * (1 + len(pairs)) + 1 + wanted[2] if directions else 0
    jobs = _jobs(pattern, recording or directions is not None)
    values, by_variance = np.zeros(len(jobs)), np.zeros((len(jobs), terms))
    by_metric, information = blocks(len(jobs), terms, size=1 + dim), blocks(len(jobs), size=extent)

    def run(start: int, stop: int) -> None:
        rooms = [padded(job.level.index.shape[1]) for job in jobs[start:stop]]
        memory = aligned((1 + 2 * terms) * max(rooms) ** 2)
        for i, room in enumerate(rooms, start):
            level, rows, by_entry = jobs[i]
            values[i] = evaluate_blocks(
                np.ascontiguousarray(level.index.numpy()[rows]),
                level.targets,
                data,
                kernel,
                memory[: (1 + 2 * terms) * room**2].reshape(-1, room // WIDE, room, WIDE),
                (by_entry[rows], by_variance[i], by_metric[i]),
                wanted,
                information[i],
            )

    in_slices(run, len(jobs), 1 if _entries(pattern) > 4 * _LEAST_ENTRIES else len(jobs))
    if np.isnan(values).any():
        raise ToleranceError(
            "The kernel matrix plus noise is not positive definite in float64, so no accuracy "
            "can be reached. Raise the noise variance, or merge repeated points."
        )

    def summed(parts: np.ndarray) -> np.ndarray:
        return np.einsum("j,j...->...", [job.level.weight for job in jobs], parts)

    value, (_, variances, transforms) = x.new_tensor(float(summed(values))), kernel
    if recording:
        by_residual, by_noise = _scattered(jobs, count)
        gradients = [by_residual, by_noise if noise.numel() == count else by_noise.sum()]
        for term, (block, slope) in enumerate(
            zip(*map(summed, (by_metric, by_variance)), strict=True)
        ):
            metric = from_block(block, 1 + dim, 1 + dim)[1:, 1:]
            columns = covariance.terms[term].tensors()[0].shape[1]
            gradients += [2 * variances[term] * metric @ transforms[term, :, :columns], slope]
        shaped = [
            torch.from_numpy(np.asarray(gradient)).reshape(source.shape)
            for gradient, source in zip(gradients, sources, strict=True)
        ]
        value = with_gradients(value, sources, shaped)
    scales = np.ones(extent)
    if directions:
        scales[: terms * (1 + len(pairs))] = variances.repeat(1 + len(pairs))
    return value, -from_block(summed(information), extent, extent) * np.outer(scales, scales)


def _array(tensor: Tensor) -> np.ndarray:
    return np.require(tensor.detach().numpy(), np.float64, ["C", "W"])


def _kernel_arrays(covariance: Covariance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms' smoothness, variance and transform, the last padded with zero columns."""
    terms = [term for term in covariance.terms if isinstance(term, Stationary)]
    dim, widest = terms[0].transform.shape[0], max(term.transform.shape[1] for term in terms)
    transforms = np.zeros((len(terms), dim, widest))
    for transform, term in zip(transforms, terms, strict=True):
        transform[:, : term.transform.shape[1]] = _array(term.transform)
    variances = np.array([term.variance.item() for term in terms])
    return np.array([float(term.nu) for term in terms]), variances, transforms


def _entries(pattern: Pattern) -> int:
    return sum(level.index.numel() * level.index.shape[1] for level in pattern)


def _jobs(pattern: Pattern, with_gradient: bool) -> list[_Job]:
    """Runs of blocks with about equally many entries."""
    entries, jobs = max(_entries(pattern) // _JOBS, _LEAST_ENTRIES), []
    for level in pattern:
        count, size = level.index.shape
        by_entry = np.zeros((count if with_gradient else 0, size, 2))
        step = max(1, entries // size**2)
        jobs += [_Job(level, slice(at, at + step), by_entry) for at in range(0, count, step)]
    return jobs


def _scattered(jobs: list[_Job], count: int) -> np.ndarray:
    """(2, n): the derivatives in each point's residual and noise."""
    from .vecchia_loops import scatter

    sums = np.zeros((2, count))
    for level, rows, by_entry in jobs:
        scatter(np.ascontiguousarray(level.index.numpy()[rows]), by_entry[rows], level.weight, sums)
    return sums
