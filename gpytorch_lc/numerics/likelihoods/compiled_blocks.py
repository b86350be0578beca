"""The block likelihood of known kernels on the CPU, with its gradient and information.

Whole blocks are shared out between plain threads, which never wait for one another.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import ToleranceError
from ..priors.compiled_kernel import OWNER, CompiledKernel, is_compilable
from ..priors.covariance import Covariance
from ..runtime.threads import in_slices
from .block_pattern import Level, Pattern
from .linearised import with_gradients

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
    by_point: np.ndarray


class Evaluated(NamedTuple):
    value: Tensor  # differentiable
    information: np.ndarray  # in the directions, if there are any
    gram: np.ndarray  # residualsᵀ Σ⁻¹ residuals


def runs_compiled(pattern: Pattern, covariance: Covariance, x: Tensor) -> bool:
    small = len(pattern) > 1 or pattern[0].index.shape[1] <= _LARGEST_SINGLE_BLOCK
    products = all(term.factors for term in covariance.terms)
    return small and x.is_cpu and products and is_compilable(covariance)


def has_closed_gradient(covariance: Covariance) -> bool:
    return all(term.radial for term in covariance.terms)


def compiled_log_likelihood(
    pattern: Pattern,
    covariance: Covariance,
    x: Tensor,
    residual: Tensor,
    noise: Tensor,
    directions: Directions | None = None,
) -> Evaluated:
    """`residual` is (n,) or (n, c). Further columns add their quadratic forms, and get no gradient.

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

    # Otherwise the gradient goes through each point's features, which leaves no information.
    closed = has_closed_gradient(covariance) and not (x.requires_grad and torch.is_grad_enabled())
    compiled = CompiledKernel(covariance, x[0], by_shape=torch.is_grad_enabled())
    kernel, scalars = compiled.terms, compiled.scalars
    transforms = [term.tensors()[0] for term in covariance.terms] if closed else []
    x = x if closed else compiled.differentiable_features(x)
    to_features = _array(torch.cat(transforms, dim=1) if closed else x[:0])
    sources = [residual, noise, *scalars.values(), *(transforms or [x])]
    recording = torch.is_grad_enabled() and any(source.requires_grad for source in sources)
    (count, dim), slots = x.shape, len(kernel.layout)
    data = _array(x), _array(residual.reshape(count, -1)), _array(noise.expand(count))
    pairs, noise_slopes, linear = directions or (np.zeros((0, 2), np.int64), np.zeros(0), False)
    wanted = pairs, noise_slopes, 1 + dim * linear
    extent = slots * (1 + len(pairs)) + 1 + wanted[2] if directions else 0
    jobs = _jobs(pattern, recording or directions is not None, 0 if closed else dim)
    values, by_variance = np.zeros(len(jobs)), np.zeros((len(jobs), slots))
    by_metric, information = blocks(len(jobs), slots, size=1 + dim), blocks(len(jobs), size=extent)
    grams = np.zeros((len(jobs), data[1].shape[1], data[1].shape[1]))

    def run(start: int, stop: int) -> None:
        rooms = [padded(job.level.index.shape[1]) for job in jobs[start:stop]]
        memory = aligned((1 + 2 * slots) * max(rooms) ** 2)
        for i, room in enumerate(rooms, start):
            level, rows, by_entry, by_point = jobs[i]
            values[i] = evaluate_blocks(
                np.ascontiguousarray(level.index.numpy()[rows]),
                level.targets,
                data,
                kernel,
                to_features,
                memory[: (1 + 2 * slots) * room**2].reshape(-1, room // WIDE, room, WIDE),
                (by_entry[rows], by_variance[i], by_metric[i], by_point[rows]),
                wanted,
                information[i],
                grams[i],
            )

    in_slices(run, len(jobs), 1 if _entries(pattern) > 4 * _LEAST_ENTRIES else len(jobs))
    if np.isnan(values).any():
        raise ToleranceError(
            "The kernel matrix plus noise is not positive definite in float64, so no accuracy "
            "can be reached. Raise the noise variance, or merge repeated points."
        )

    def summed(parts: np.ndarray) -> np.ndarray:
        return np.einsum("j,j...->...", [job.level.weight for job in jobs], parts)

    value, variances = x.new_tensor(float(summed(values))), kernel.variances
    if recording:
        by_residual = np.zeros_like(data[1])
        by_first, by_noise = _scattered(jobs, "by_entry", count)
        by_residual[:, 0] = by_first
        is_factor = kernel.layout[:, OWNER] == np.arange(slots)
        by_scalar = summed(by_variance) * np.where(is_factor, 1, variances)
        gradients = [by_residual, by_noise if noise.numel() == count else by_noise.sum()]
        gradients += [by_scalar[slot] for slot in scalars]
        for slot, transform in enumerate(transforms):
            metric = from_block(summed(by_metric[:, slot]), 1 + dim, 1 + dim)[1:, 1:]
            gradients.append(2 * variances[slot] * metric @ _array(transform))
        gradients += [] if transforms else [_scattered(jobs, "by_point", count).T]
        value = with_gradients(value, sources, gradients)
    scales = np.ones(extent)
    if directions:
        scales[: slots * (1 + len(pairs))] = variances.repeat(1 + len(pairs))
    curvature = -from_block(summed(information), extent, extent) * np.outer(scales, scales)
    return Evaluated(value, curvature, summed(grams))


def _array(tensor: Tensor) -> np.ndarray:
    return np.require(tensor.detach().numpy(), np.float64, ["C", "W"])


def _entries(pattern: Pattern) -> int:
    return sum(level.index.numel() * level.index.shape[1] for level in pattern)


def _jobs(pattern: Pattern, with_gradient: bool, features: int) -> list[_Job]:
    """Runs of blocks with about equally many entries."""
    entries, jobs = max(_entries(pattern) // _JOBS, _LEAST_ENTRIES), []
    for level in pattern:
        count, size = level.index.shape
        outputs = [np.zeros((count * with_gradient, size, width)) for width in (2, features)]
        step = max(1, entries // size**2)
        jobs += [_Job(level, slice(at, at + step), *outputs) for at in range(0, count, step)]
    return jobs


def _scattered(jobs: list[_Job], name: str, count: int) -> np.ndarray:
    """(k, n): one of the jobs' outputs for each entry, summed for each point."""
    from .vecchia_loops import scatter

    sums = np.zeros((getattr(jobs[0], name).shape[2], count))
    for job in jobs:
        index = np.ascontiguousarray(job.level.index.numpy()[job.rows])
        scatter(index, getattr(job, name)[job.rows], job.level.weight, sums)
    return sums
