"""All that a `CompressedModel` knows, which never changes once it is made."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..conditioning.entry import check_tolerance, condition_on_own_data
from ..conditioning.result.conditional import Conditional
from ..inputs import as_count
from .source import Source


@dataclass(frozen=True, eq=False)
class State:
    """Kept out of torch's module tree, where one float32 query would cast it for good.

    Attributes:
        outputs: The source's output behind each conditional.
        noise: (..., 1, m) the default noise in the model's units, without the source's `learned`.
        count: The number of observations.
        added: The arguments of each `condition_on_observations` so far.
    """

    source: Source
    bounds: Tensor | None
    tol: float
    rank: int | None
    outputs: list[int]
    conditionals: tuple[Conditional, ...]
    noise: Tensor
    count: int
    added: tuple[tuple[Tensor, Tensor, Tensor | None], ...] = ()

    @staticmethod
    def build(
        source: Source, bounds: Any, tol: float, rank: int | None, outputs: list[int]
    ) -> "State":
        tol, rank = check_tolerance(tol), None if rank is None else as_count(rank, "rank")
        bounds = None if bounds is None else source.as_bounds(bounds)
        region = source.region(bounds)
        readings = (source.read(index, tol) for index in outputs)
        conditionals = tuple(
            condition_on_own_data(reading, region, tol, rank, inducing=True) for reading in readings
        )
        noise, count = source.noise[:, outputs], len(source.inputs)
        return State(source, bounds, tol, rank, outputs, conditionals, noise, count)

    def __deepcopy__(self, memo: dict[int, Any]) -> "State":
        return self

    @property
    def noise_scale(self) -> Tensor:
        return self.source.noise_scale[self.outputs]

    @property
    def inputs(self) -> Tensor:
        """(n, d): the observed points in raw units, without any fantasies."""
        inputs = self.source.inputs
        return torch.cat([inputs, *(x.to(inputs) for x, _, _ in self.added if x.ndim == 2)])

    @property
    def targets(self) -> Tensor:
        """(..., n, m) in the model's units, fantasies included."""
        source = self.source
        scale, shift = source.scaling[:, self.outputs]
        own = source.targets[:, self.outputs]
        parts = [own, *(((y - shift) / scale).to(own) for _, y, _ in self.added)]
        batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], dim=-2)

    def link(self, indices: list[int] | None = None) -> Any:
        """The non-linear outcome transform of some outputs, or None."""
        outputs = self.outputs if indices is None else [self.outputs[i] for i in indices]
        link = self.source.link
        if link is None or outputs == list(range(self.source.num_outputs)):
            return link
        return link.subset_output(outputs).eval()

    def observed(self, x: Tensor, y: Tensor, noise: Tensor | None) -> "State":
        """With y (..., q, m), past any `link`, at x (..., q, d), and noise in the model's units."""
        if y.shape[-2] == 0:
            return self
        count, mean_noise = self.count + y.shape[-2], self.noise
        if noise is not None and self.source.has_fixed_noise:
            mean_noise = (self.count * mean_noise + noise.detach().sum(-2, keepdim=True)) / count
        default = self.noise if self.source.tasks is None else self.source.tasks.noise_at(x)
        raw_noise = (default if noise is None else noise) * self.noise_scale
        # With as many dimensions each, no batch dimension can be mistaken for the points'.
        parts = self.source.warped(x), y, raw_noise.expand(*raw_noise.shape[:-2], *y.shape[-2:])
        ndim = max(part.ndim for part in parts)
        points, values, variances = (part[(None,) * (ndim - part.ndim)] for part in parts)
        conditionals = tuple(
            conditional.update(points, values[..., i, None], noise=variances[..., i, None])
            for i, conditional in enumerate(self.conditionals)
        )
        kept_noise = None if noise is None else noise.detach().clone()
        added = (*self.added, (x.detach().clone(), y.detach().clone(), kept_noise))
        return replace(self, conditionals=conditionals, noise=mean_noise, count=count, added=added)
