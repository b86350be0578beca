"""Starting values from the data's own scales, so that the units do not matter."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean, MultitaskMean
from torch import Tensor

from ..kernels import AnisotropicKernel
from ..numerics.priors.factors import Tasks, task_numbers
from .coordinates import Coordinates, Hyperparameter
from .live_model import Problem

_NOISE_SHARES = (1e-3, 0.05, 0.5)
# Each further term of a sum starts this much shorter, since equal terms sit on a saddle.
_STAGGER = 4.0
# Their lengthscales are not distances in x.
_PERIODIC = (kernels.PeriodicKernel, kernels.CosineKernel)


def starting_points(problem: Problem, coordinates: Coordinates) -> Iterator[np.ndarray]:
    """The user's values, then a grid of lengthscales and noise levels. Changes the parameters."""
    coordinates.write(coordinates.read())
    given = [parameter.detach().clone() for parameter in coordinates.parameters]
    x, y = problem.sample
    _start_mean(coordinates, x, y)
    spreads = _start_tasks(problem, coordinates)
    residual = y - problem.prior().mean(x)
    fallback = float(y.square().mean()) or 1.0
    scatter = float(residual.var(correction=0))
    # Data that the mean explains down to rounding give no scale.
    scatter = scatter if scatter > 1e-26 * fallback else fallback
    variance = max(float(residual.square().mean()), scatter)
    spacing = 0.5 * len(problem.x) ** (-1 / x.shape[1])
    count = min(6, max(2, math.ceil(math.log(1 / spacing, 3))))
    for fraction in [None, *np.geomspace(0.5 * max(1, x.shape[1] / 3) ** 0.5, spacing, count)]:
        if fraction is not None:
            _start_lengthscales(coordinates, fraction)
        for share in _NOISE_SHARES:
            _start_variance(problem, coordinates, variance - share * scatter)
            for turn, noise in enumerate(filter(None, map(coordinates.find, problem.raw_noises))):
                by_task = spreads is not None and noise.raw.numel() == len(spreads)
                least = scatter if spreads is None else float(spreads.min()) ** 2
                level = spreads.square() if by_task else y.new_tensor(least if turn else scatter)  # type: ignore[union-attr]
                noise.assign(share * level / (1 + 9 * turn))
            yield coordinates.read()
    for parameter, value in zip(coordinates.parameters, given, strict=True):
        parameter.detach().copy_(value)
    yield coordinates.read()


def _start_mean(coordinates: Coordinates, x: Tensor, y: Tensor) -> None:
    for item in coordinates.items:
        if isinstance(item.module, ConstantMean):
            item.assign(y.mean())
    for weights, bias in coordinates.lines:
        standard = (x - coordinates.centre) / coordinates.spread
        slopes = torch.linalg.pinv(standard, rtol=1e-7) @ (y - y.mean()) / coordinates.spread
        weights.assign(slopes[:, None])
        bias.assign(y.mean() - coordinates.centre @ weights.value)


def _start_tasks(problem: Problem, coordinates: Coordinates) -> Tensor | None:
    """Each task's mean and variance from its own data, and half of that shared. Gives their sds."""
    (x, y), covariance = problem.sample, problem.prior().covariance
    factors = [f for term in covariance.terms for f in term.factors if isinstance(f, Tasks)]
    if not factors:
        return None
    count = len(factors[0].root)
    groups = [y[task_numbers(x, factors[0].column, count) == task] for task in range(count)]
    groups = [group if len(group) > 1 and group.std() > 0 else y for group in groups]
    spreads = y.new_tensor([float(group.std(correction=0)) or 1.0 for group in groups])
    for module in problem.model.modules():
        if isinstance(module, MultitaskMean) and len(module.base_means) == count:
            for mean, group, spread in zip(module.base_means, groups, spreads, strict=True):
                if item := coordinates.find(getattr(mean, "raw_constant", None)):
                    item.assign(group.mean())
                    item.scale = spread
        elif isinstance(module, kernels.IndexKernel) and len(module.raw_var) == count:
            root = coordinates.find(getattr(module, "raw_covar_factor", module.covar_factor))
            if root is not None:
                columns = torch.arange(root.raw.shape[1]).to(y)
                # Equal columns would sit on a saddle.
                angles = 2 * torch.arange(count).to(y).outer(columns)
                pattern = (1.5 + angles.cos()) / (1 + columns)
                root.assign(spreads[:, None] * pattern / pattern.norm(dim=1, keepdim=True) * 0.7)
                root.scale = spreads[:, None]
            if own := coordinates.find(module.raw_var):
                own.assign(spreads.square() / 2)
    return spreads


def _start_lengthscales(coordinates: Coordinates, fraction: float) -> None:
    seen: list[object] = []
    for item in coordinates.items:
        if not _is_lengthscale(item):
            continue
        columns = coordinates.columns(item)
        extent = math.sqrt(12) * coordinates.spread[columns]
        varying = extent.isfinite()
        if item.raw.numel() not in (1, len(extent)) or not varying.any():
            continue
        typical = extent[varying].square().mean().sqrt()
        lengthscale = typical if item.raw.numel() == 1 else extent.where(varying, typical)
        lengthscale = lengthscale * fraction / _STAGGER ** seen.count(columns)
        lengthscale = lengthscale.reshape(item.raw.shape)  # A batch may hold one for each column.
        item.assign(lengthscale if item.name == "raw_lengthscale" else -lengthscale.log())
        seen.append(columns)


def _is_lengthscale(item: Hyperparameter) -> bool:
    if isinstance(item.module, AnisotropicKernel):
        return item.name == "log_scales"
    is_distance = isinstance(item.module, kernels.Kernel) and not isinstance(item.module, _PERIODIC)
    return is_distance and item.name == "raw_lengthscale"


def _start_variance(problem: Problem, coordinates: Coordinates, target: float) -> None:
    """Multiply the output scales by one factor. In a product of kernels it acts several times."""
    scales = [item for item in coordinates.items if item.name == "raw_outputscale"]

    def rescale(factor: float) -> float:
        for item in scales:
            item.assign(item.value * factor)
        return float(problem.prior().covariance.diagonal(problem.sample[0][:256]).mean())

    if scales and (before := rescale(1)) > 0:
        after = rescale(math.e)
        rescale((target / after) ** (1 / max(1, round(math.log(after / before)))))
