"""Inducing points from a cover tree, for BoTorch's variational models."""

from typing import Any, NoReturn

import torch
from botorch.models.utils.inducing_point_allocators import InducingPointAllocator
from torch import Tensor

from ..inputs import as_count, as_points, as_positive
from ..numerics.geometry.cover_tree import cover_tree


class CoverTreeAllocator(InducingPointAllocator):
    """Well-separated inducing points in near-linear time, with no kernel matrix.

    By default it gives exactly `num_inducing` points, as `init_inducing_points` needs, or all the
    distinct inputs if they are fewer. The tree's centres are topped up with the inputs farthest
    from them, so no two points are closer than the farthest input is from its nearest point.
    Distances are Euclidean, in the model's transformed inputs.

    Args:
        resolution: Keep the points at least this far apart, even if that gives fewer of them.
    """

    def __init__(self, *, resolution: float | None = None) -> None:
        self.resolution = None if resolution is None else as_positive(resolution, "resolution")

    def _get_quality_function(self) -> NoReturn:
        raise NotImplementedError("A cover tree uses distances alone.")

    def allocate_inducing_points(
        self, inputs: Tensor, covar_module: Any, num_inducing: int, input_batch_shape: torch.Size
    ) -> Tensor:
        """(..., M, d) points for (..., n, d) inputs. A batch is cut to its smallest member's M."""
        count = as_count(num_inducing, "num_inducing")
        as_points(inputs, "inputs", batched=True)
        members = inputs.detach().reshape(-1, *inputs.shape[-2:])
        chosen = [self._allocate(member, count) for member in members]
        fewest = min(map(len, chosen))
        if any(len(points) > fewest for points in chosen):
            chosen = [self._allocate(member, fewest) for member in members]
            fewest = min(map(len, chosen))
        points = torch.stack([points[:fewest] for points in chosen]).to(inputs)
        points = points.reshape(*inputs.shape[:-2], fewest, inputs.shape[-1])
        batch = torch.broadcast_shapes(points.shape[:-2], input_batch_shape)
        return points.expand(*batch, -1, -1).contiguous()

    def _allocate(self, x: Tensor, count: int) -> Tensor:
        if self.resolution is not None:
            points = cover_tree(x, self.resolution).points
            if len(points) <= count:
                return points
        tree = cover_tree(x, num_points=count)
        if self.resolution is not None and tree.resolution < self.resolution:
            tree = cover_tree(x, self.resolution)
            return next(level.points for level in tree.levels[::-1] if len(level.points) <= count)
        x, chosen = x.double(), [tree.points.double()]
        gaps = (x - chosen[0][tree.assignment]).norm(dim=1)
        for _ in range(count - len(tree.points)):
            gap, farthest = gaps.max(0)
            if gap <= (self.resolution or 0):
                break
            chosen.append(x[farthest][None])
            gaps = gaps.minimum((x - chosen[-1]).norm(dim=1))
        return torch.cat(chosen)
