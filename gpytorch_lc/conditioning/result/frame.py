"""From the points and targets that users pass to those of the zero-mean problem, and back."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...columns import Names
from ...inputs import as_tensor, like, require_coordinates, shape_points
from ...models.links import Link
from ...models.multitask import with_outputs
from ...models.trend import TrendBasis
from ...numerics.priors.covariance import Covariance, Mapped
from ...numerics.priors.mean import MeanFunction
from ...numerics.runtime.randomness import Random
from ...regions import Box, Region, bounding_box, check_region, in_column_order, with_columns
from ..shared.user_code import guarded_call, where_defined

# The points whose images stand for a region's, and the share that is added for those between.
_IMAGES, _MARGIN = 4096, 0.02


@dataclass(frozen=True, eq=False)
class Frame:
    """The problem's points are the model's, less `origin`.

    Attributes:
        covariance: The kernel on the model's points. If it is `Mapped`, the problem has the images.
        dim: The columns of the model's points.
        region: In those columns, if the points are mapped.
        outputs: If the model has several for each point, their number. Its last column is then
            the output's, which users may leave out to mean all of them.
        trend: Its columns, on the model's points.
        is_latent: Whether the problem's targets only stand for observations of another kind.
        link: How the mean of those depends on f.
        site_error: How far a `LatentGP`'s sites are from their fixed point, in sds.
        summands: How many of the covariance's terms each of the user's has, if any has several.
        data_means: The prior mean at the data, where that cannot be found from their images.
        columns: The names of the model's columns, by which frames and regions are matched.
    """

    mean: MeanFunction
    covariance: Covariance
    origin: Tensor
    dim: int
    region: Region | None = None
    outputs: int = 0
    trend: TrendBasis | None = None
    is_latent: bool = False
    link: Link = None
    site_error: float | None = None
    summands: tuple[int, ...] = ()
    data_means: Tensor | None = None
    columns: Names | None = None

    def query(self, x: Any) -> Tensor:
        """Checked points (..., m, dim), in their own dtype and on their own device."""
        query, for_all = as_tensor(x, "x", columns=self.columns), self.is_for_all(x)
        query = shape_points(query, "x", self.dim - for_all, batched=True)
        require_coordinates(query, "x")
        query = with_outputs(query, self.outputs) if for_all else query
        self.covariance.require_defined(query)
        return query

    def is_for_all(self, x: Any) -> bool:
        if not self.outputs:
            return False
        shape = as_tensor(x, "x").shape
        return len(shape) < 2 or shape[-1] != self.dim

    def by_output(self, values: Tensor, x: Any) -> Tensor:
        """Values (..., m) at `query(x)`, as (..., points, outputs) if x stood for all outputs."""
        return values.unflatten(-1, (-1, self.outputs)) if self.is_for_all(x) else values

    def centred(self, query: Tensor) -> Tensor:
        query = like(query, self.origin)
        if isinstance(self.covariance, Mapped):
            query = (
                guarded_call(self.covariance.mapping, query)
                if query.numel()
                else query.new_zeros(*query.shape[:-1], len(self.origin))
            )
        return query - self.origin

    def prior_mean(self, query: Tensor) -> Tensor:
        return self.mean(like(query, self.origin))

    def centred_trend(self) -> TrendBasis | None:
        return self.trend and self.trend.moved(-self.origin)

    def means_at_data(self, x: Tensor) -> Tensor:
        """The prior mean at all of the problem's points x."""
        if not isinstance(self.covariance, Mapped):
            return self.mean(x + self.origin)
        return self.mean.constant if self.data_means is None else self.data_means

    def checked(self, region: Any) -> Region:
        """The user's region in the model's columns."""
        if self.outputs and isinstance(region, Region) and region.dim == self.dim - 1:
            ends = torch.stack([region.lower, region.upper])
            return Box(*torch.column_stack([ends, ends.new_tensor([0, self.outputs - 1])]))
        return check_region(in_column_order(region, self.columns), self.dim)

    def inward(self, region: Region, data: Tensor) -> Region:
        """A checked region for the problem, whose points include `data`."""
        if not isinstance(self.covariance, Mapped):
            return region._moved(-self.origin)
        points = region._moved(self.origin.new_zeros(self.dim))._sample(
            _IMAGES, Random(23, data.device)
        )
        images = self.centred(where_defined(self.centred, points))
        lower, upper = bounding_box(images if len(images) > 1 else data)
        margin = _MARGIN * (upper - lower).clamp_min(1e-9 * float((upper - lower).max() or 1))
        return Box(lower - margin, upper + margin)

    def outward(self, region: Region) -> Region:
        """The user's own, for the problem's region."""
        region = with_columns(self.region or region._moved(self.origin), self.columns)
        return Box(region.lower[:-1], region.upper[:-1]) if self.outputs else region
