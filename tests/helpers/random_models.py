"""Random models on given data: a kernel, units, and perhaps BoTorch's transforms."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, Log10
from botorch.settings import validate_input_scaling

import gpytorch_lc as lc
from tests.helpers import composed
from tests.helpers.problems import normal, uniform
from tests.helpers.random_kernels import (
    DrawnKernel,
    draw_composed,
    draw_nonstationary,
    draw_stationary,
    draw_unrecognised,
)


class DrawnModel(NamedTuple):
    """The model's x is offset + scale · (a point near the unit cube), and its y scales by `height`.

    Attributes:
        code: What `load` needs as `kernel=`.
        reference, mean, data: The prior and (x, y, noise), in the model's units.
        signal, suspects: The function behind y, and points worth a query, near the unit cube.
        lowest: The model is defined where no coordinate is below this, near the unit cube.
    """

    label: str
    model: Any
    code: Any
    reference: Callable
    mean: float
    data: tuple
    signal: Callable
    suspects: torch.Tensor
    scale: float
    offset: float
    height: float
    lowest: float = -math.inf
    last_term: Callable | None = None

    def units(self, points):
        return self.offset + self.scale * points

    def domain(self, points):
        """Points in the model's units, moved to where it is defined."""
        return points.clamp_min(self.units(self.lowest))


def draw_model(choose, x, noise, queries, seed, named=None):
    """`named` is a family that is never drawn by chance: "smooth" or "space and time"."""
    lengthscale = 10 ** choose.uniform(-1.5, 0.5) * (0.5 + uniform(x.shape[1], seed=seed + 3))
    height, surprise = choose.choice([1.0, 1.0, 1e-6, 1e6]), choose.random() < 0.2
    family = choose.choice(
        4 * ["stationary"] + 2 * ["unrecognised", "nonstationary", "transformed"]
    )
    family = named or ("composed" if seed % 4 == 3 else family)
    scale, offset = choose.choice([(1.0, 0.0), (1.0, 0.0), (2.0**12, 5e6), (2.0**20, 1.7e9)])

    def signal(points):
        return torch.cos((points / lengthscale).sum(1))

    # Mostly data that the model could have made, and sometimes data that surprise it.
    scatter = normal(len(x), seed=seed + 5) + surprise * 10 * torch.sin(40 * x[:, 0])
    y, noise = height * (signal(x) + noise.sqrt() * scatter), height**2 * noise
    if family == "transformed":
        return _transformed(choose, x, y, noise, lengthscale, signal, height, scale, offset)
    if family == "stationary":
        drawn = draw_stationary(choose, x, scale * lengthscale, height**2)
        kernel, reference, variance = drawn.kernel, drawn.reference, 1.0
    else:
        scale, offset = 1.0, 0.0
        if family == "composed":
            scale, offset = 2.0, 0.5
            drawn = draw_composed(choose, offset + scale * x, scale * lengthscale)
        elif family == "smooth":
            drawn = DrawnKernel(
                family,
                *composed.matern(math.inf, 0.5 + lengthscale[0].item(), [*range(x.shape[1])]),
            )
        elif family == "space and time":
            drawn = _space_and_time(choose, x.shape[1], lengthscale.tolist())
        elif family == "unrecognised":
            drawn = draw_unrecognised(choose, x, lengthscale)
        else:
            drawn = draw_nonstationary(choose, x, lengthscale, queries, seed)
        kernel = gpytorch.kernels.ScaleKernel(drawn.kernel).double()
        kernel.outputscale = x.new_tensor(height**2)
        variance = kernel.outputscale.item()
        reference = lambda a, b: variance * drawn.reference(a, b)  # noqa: E731
    data, suspects = (offset + scale * x, y, noise), drawn.suspects
    model = lc.GPRegression(*data[:2], kernel=kernel, noise=noise, mean="zero")
    suspects = x[:0] if suspects is None else suspects
    return DrawnModel(
        drawn.label,
        model,
        kernel,
        reference,
        0.0,
        data,
        signal,
        suspects,
        scale,
        offset,
        height,
        drawn.lowest,
        drawn.last_term and (lambda a, b: variance * drawn.last_term(a, b)),
    )


def _space_and_time(choose, dim, lengthscales):
    space, time = choose.choice([0.5, 1.5, 2.5, math.inf]), choose.choice([0.5, 1.5, 2.5])
    pair = composed.matern(space, lengthscales[0], [*range(dim - 1)])
    pair = pair * composed.matern(time, lengthscales[-1], [dim - 1])
    return DrawnKernel(f"{space=} {time=}", *pair)


def _transformed(choose, x, y, noise, lengthscale, signal, height, scale, offset):
    """A `SingleTaskGP` with an input transform, and with `Standardize` where y needs it."""
    dim, kind = x.shape[1], choose.choice(["Normalize", "Warp", "Log10"])
    least, most, lowest = float(x.min()), float(x.max()) + 1e-3, -math.inf
    suspects, columns = x[:0], list(range(dim))
    if kind == "Normalize":
        transform = Normalize(dim, bounds=x.new_tensor([[offset] * dim, [offset + scale] * dim]))
    else:
        # Both are steepest just below the data.
        lowest = least - 10 ** choose.uniform(-5, -1)
        suspects = lowest + 10 ** (-7 * uniform(20, dim))
        scale, offset = 1.0, 1e-6 - lowest
        if kind == "Log10":
            transform, lengthscale = Log10(columns), 4 * lengthscale
        else:
            transform = Warp(dim, columns, bounds=x.new_tensor([[0] * dim, [most + offset] * dim]))
            transform.concentration1.data.fill_(10 ** choose.uniform(-0.7, 0.3))
    if choose.random() < 0.3:
        unchanged = Normalize(dim, bounds=x.new_tensor([[0] * dim, [1] * dim]))
        transform = ChainedInputTransform(first=transform, second=unchanged)
    standardize = height != 1 or choose.random() < 0.5
    drawn, data = draw_stationary(choose, x, lengthscale), (offset + scale * x, y, noise)
    mapping = copy.deepcopy(transform).double().eval().requires_grad_(False)
    outcome = Standardize(1, min_stdv=1e-30) if standardize and len(y) > 1 else None
    with gpytorch.settings.min_fixed_noise(double_value=1e-300), validate_input_scaling(False):
        model = SingleTaskGP(
            data[0],
            y[:, None],
            noise[:, None],
            covar_module=drawn.kernel,
            input_transform=transform,
            outcome_transform=outcome,
        )
    mean, variance = (float(y.mean()), float(y.var())) if outcome else (0.0, 1.0)

    def reference(a, b):
        return variance * drawn.reference(mapping(a), mapping(b))

    label = kind + " Standardize" * standardize + f" {drawn.label}"
    return DrawnModel(
        label, model, model, reference, mean, data, signal, suspects, scale, offset, height, lowest
    )
