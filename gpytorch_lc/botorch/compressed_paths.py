"""Teach BoTorch's `draw_matheron_paths` to draw from a `CompressedModel`."""

from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from ..inputs import like
from .model import CompressedModel


class CompressedPath(SamplePath):
    """As with BoTorch's own paths, the batch shape of x (..., q, d) broadcasts with the paths'.

    That shape is `sample_shape`, followed by the number of outputs if there are several.
    """

    def __init__(self, model: CompressedModel, sample_shape: torch.Size) -> None:
        super().__init__()
        state, self.sample_shape = model._state, torch.Size(sample_shape)
        self._source, self._link = state.source, (state.link(),)  # A tuple is never cast.
        self._paths = [c.sample_paths(self.sample_shape.numel()) for c in state.conditionals]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """There is no ensemble."""

    def forward(self, x: Tensor) -> Tensor:
        tasks = self._source.tasks
        if tasks is not None and x.shape[-1] < self._source.inputs.shape[-1]:
            values, count = self.forward(tasks.added(x, tasks.outputs)), len(tasks.outputs)
            return values if count == 1 else values.unflatten(-1, (count, -1))
        points, count = self._source.warped(x), len(self._paths)
        each = [points] * count
        if count > 1 and x.ndim > 2:
            each = list(points.expand(*x.shape[:-3], count, -1, -1).unbind(-3))
        values = torch.stack([self._values(*pair) for pair in enumerate(each)], dim=-1)
        if (link := self._link[0]) is not None:
            values = link.untransform(values, X=x)[0]
        return like(values.mT if count > 1 else values.squeeze(-1), x)

    def _values(self, output: int, points: Tensor) -> Tensor:
        values = self._paths[output](points.reshape(-1, *points.shape[-2:]))
        path = torch.arange(len(values), device=values.device).reshape(self.sample_shape)
        member = torch.arange(values.shape[1], device=values.device).reshape(points.shape[:-2])
        return values[path, member]


@DrawMatheronPaths.register(CompressedModel)
def draw_compressed_paths(
    model: CompressedModel, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> CompressedPath:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise ValueError(
            "A CompressedModel draws paths by its own method; leave out prior_sampler and "
            "update_strategy."
        )
    return CompressedPath(model, sample_shape)
