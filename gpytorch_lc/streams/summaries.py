"""Reduce a stream to grid statistics, which add across batches, and a small sample of it."""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..columns import model_columns
from ..inputs import require_finite
from ..models.latent import LatentModel
from ..models.trend import trend_basis
from ..numerics.priors.covariance import Covariance, Nonstationary, Stationary
from ..numerics.priors.mean import MeanFunction
from ..numerics.runtime.randomness import Random
from ..numerics.smooth import GridStatistics, separable_frame
from ..regions import Box, Region, around, bounding_box, check_region, projected_bounds
from .batches import Batch, Stream


@dataclass(frozen=True, eq=False)
class _Survey:
    lower: Tensor
    upper: Tensor
    count: int

    @staticmethod
    def of(batch: Batch) -> "_Survey":
        return _Survey(*bounding_box(batch.x), len(batch.x))

    def __add__(self, other: "_Survey") -> "_Survey":
        lower, upper = self.lower.minimum(other.lower), self.upper.maximum(other.upper)
        return _Survey(lower, upper, self.count + other.count)


@dataclass(frozen=True, eq=False)
class Summary:
    """What one pass keeps of the data.

    Attributes:
        sample: Rows of [x, y, noise], drawn evenly from all batches.
        keys: The rows' random priorities. The `size` lowest are kept.
        with_noise: How many points came with a noise of their own.
    """

    statistics: GridStatistics
    sample: Tensor
    keys: Tensor
    size: int
    with_noise: int

    def __add__(self, other: "Summary") -> "Summary":
        keys, rows = torch.cat([self.keys, other.keys]).sort(stable=True)
        return Summary(
            self.statistics + other.statistics,
            torch.cat([self.sample, other.sample])[rows[: self.size]],
            keys[: self.size],
            self.size,
            self.with_noise + other.with_noise,
        )


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a batch into the zero-mean problem about `origin`, or refuses it.

    Attributes:
        box: Where the features hold, in the user's coordinates.
        noise: For batches that bring none.
        learned: The likelihood's additional noise, for batches that bring their own.
    """

    box: Box
    mean: MeanFunction
    noise: Tensor | None
    learned: float

    @property
    def origin(self) -> Tensor:
        return (self.box.lower + self.box.upper) / 2

    def bounds(self, frame: Tensor) -> tuple[Tensor, Tensor]:
        return projected_bounds(self.box._moved(-self.origin), frame)

    def read(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        if not bool(self.box.contains(torch.stack(bounding_box(batch.x))).all()):
            outside = batch.x[~self.box.contains(batch.x)]
            raise ValueError(
                f"data has {len(outside)} points in one batch, such as {outside[0].tolist()}, "
                f"outside {self.box}. Pass extent=lc.Box(lower, upper) round all of the data."
            )
        noise = self.noise if batch.noise is None else batch.noise + self.learned
        if noise is None:
            raise ValueError(
                "noise is needed, since the model has one for each of its own points; "
                "pass data as batches of (x, y, noise)."
            )
        if not float(noise.min()) > 0:
            raise ValueError("noise is zero for some of data; pass a variance above zero.")
        residual = batch.y - self.mean(batch.x)
        require_finite(residual, "The model's mean", "Set or fit its parameters again.")
        return batch.x - self.origin, residual, noise.expand(len(residual))

    @torch.no_grad()
    def summarize(self, frame: Tensor, sizes: tuple[int, ...], size: int, batch: Batch) -> Summary:
        (x, residual, noise), (lower, upper) = self.read(batch), self.bounds(frame)
        statistics = GridStatistics.collect(
            x, residual, noise, frame=frame, lower=lower, upper=upper, sizes=sizes
        )
        random, count, drawn = Random(batch.seed, x.device), len(x), min(size, len(x))
        edges = torch.arange(drawn + 1, device=x.device) * count // drawn
        rows = edges[:-1] + (random.uniform(drawn) * edges.diff()).long()
        sample = torch.column_stack([batch.x[rows], batch.y[rows], noise[rows]])
        keys = random.uniform(drawn) * (drawn / count)
        return Summary(statistics, sample, keys, size, count * (batch.noise is not None))


class StreamedData:
    """A stream, and a box that holds it: `extent`, or one found by a pass, or else `fallback`."""

    def __init__(self, model: Any, data: Any, extent: Any, fallback: Region | None = None) -> None:
        if trend_basis(model) is not None or isinstance(model, LatentModel):
            raise ValueError(
                "data= needs Gaussian noise and no trend; put the data in the model instead."
            )
        if not isinstance(model, ExactGP):
            raise TypeError(
                f"model is a {type(model).__name__}; with data=, pass a gpytorch ExactGP, "
                "such as lc.GPRegression on a few of the points."
            )
        if extent is not None and not isinstance(extent, Box):
            raise TypeError(f"extent is a {type(extent).__name__}; pass lc.Box(lower, upper).")
        own = model.train_inputs[0] if model.train_inputs else None
        like = next(model.parameters(), torch.empty(0, device="cpu") if own is None else own)
        dim = None if own is None else own.shape[-1]
        self.stream = Stream(data, dim, like.device, model_columns(model))
        self._count: int | None = None
        if extent is None and self.stream.once:
            if fallback is None:
                raise ValueError(
                    "data can be read only once, so its bounds must be known beforehand; "
                    "pass extent=lc.Box(lower, upper) round all of the data."
                )
            fallback = self.stream.matched(fallback, "region")
            extent = check_region(fallback, self.stream.dim or getattr(fallback, "dim", 0))
        self.surveyed = extent is None
        if own is not None and extent is not None and extent.dim != own.shape[-1]:
            raise ValueError(
                f"extent has {extent.dim} dimensions but the model's x has {own.shape[-1]}; "
                "make them agree."
            )
        self._extent = self.stream.matched(extent, "extent")
        self.model = model if own is not None else self._with_corners(model)

    @property
    def box(self) -> Box:
        """Without an extent, the first call reads the data, and adds the usual margin."""
        if self._extent is None:
            survey = self.stream.total(_Survey.of)
            self._extent, self._count = around(survey.lower, survey.upper), survey.count
        self.stream.dim, device = self._extent.dim, self.stream.device
        return Box(self._extent.lower.to(device), self._extent.upper.to(device))

    def _with_corners(self, model: Any) -> Any:
        """A model without data, with the same parameters and two points to read its prior at."""
        twin, box = copy.copy(model), self.box
        twin.train_inputs = (torch.stack([box.lower, box.upper]),)
        twin.train_targets = box.lower.new_zeros(2)
        return twin

    def summarize(
        self, reader: Reader, frame: Tensor, sizes: tuple[int, ...], sample_size: int
    ) -> Summary:
        summary = self.stream.total(partial(reader.summarize, frame, sizes, sample_size))
        self.require_same(summary.statistics.count)
        return summary

    def require_same(self, count: int) -> None:
        if self._count not in (None, count):
            raise ValueError(
                f"data gave {self._count} points in one pass and {count} in the next. If it can "
                "be read only once, pass iter(data) and extent=lc.Box(lower, upper)."
            )
        self._count = count


def require_separable(covariance: Covariance) -> Tensor:
    """The kernel's frame, or a refusal that says what the kernel is."""
    frame = separable_frame(covariance)
    if frame is not None:
        return frame
    kind = "an RBF kernel in more than 3 dimensions, or a sum of differently rotated ones"
    for term in covariance.terms:
        if isinstance(term, Stationary) and term.nu < math.inf:
            kind = f"a Matérn kernel with nu={term.nu:g}, which is rough"
        elif isinstance(term, Nonstationary):
            kind = "a NonstationaryMaternKernel"
        elif not isinstance(term, Stationary):
            kind = "a kernel that is not recognised as an RBFKernel"
    raise ValueError(
        f"data= needs an RBF kernel, or a sum of them, in 1 to 3 dimensions, but the model has "
        f"{kind}. Use an RBFKernel, or put the data in the model and leave out data=."
    )
