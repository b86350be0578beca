"""Where predictions are wanted."""

import copy
import itertools
from abc import ABC, abstractmethod
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .columns import Names, column_names, entry_names, matching_order
from .inputs import as_points, as_positive, as_tensor, in_float64, require_coordinates
from .numerics.runtime.randomness import Random

# A point this far outside, relative to the region's size, counts as inside: float32 bounds
# and optimisers that land on an edge are off by about that much.
SLACK = 1e-6
_MARGIN = 0.1


def _as_vector(value: Any, name: str) -> Tensor:
    vector = torch.atleast_1d(in_float64(as_tensor(value, name).detach())).clone()
    if vector.ndim != 1 or len(vector) == 0:
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)}; pass one number for each dimension."
        )
    require_coordinates(vector, name, "Pass finite coordinates.")
    return vector


class Region(ABC):
    """A bounded set of points, inside the box from `lower` to `upper`."""

    lower: Tensor
    upper: Tensor
    _columns: Names | None = None

    @property
    def dim(self) -> int:
        return len(self.lower)

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """(..., d) points give a (...) mask, on their device."""

    @abstractmethod
    def _meets(self, lower: Tensor, upper: Tensor) -> bool:
        """Whether a box may hold a point of the region."""

    @abstractmethod
    def _sample(self, count: int, random: Random) -> Tensor:
        """Points that crowd towards the boundary, where approximations are worst."""

    @abstractmethod
    def _moved(self, shift: Tensor) -> "Region":
        """The region translated by `shift`, on its device."""


class Box(Region):
    """All x with lower ≤ x ≤ upper, each given as one number for each dimension."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = _as_vector(lower, "lower")
        self.upper = _as_vector(upper, "upper").to(self.lower)
        self._columns = entry_names(lower) or entry_names(upper)
        if order := matching_order(entry_names(upper), self._columns, "upper"):
            self.upper = self.upper[order]
        if self.lower.shape != self.upper.shape:
            raise ValueError(
                f"lower has {len(self.lower)} entries and upper has {len(self.upper)}; "
                "pass one number for each dimension in both."
            )
        if bool((self.lower > self.upper).any() or (self.lower == self.upper).all()):
            raise ValueError(
                f"The region is empty: lower is {self.lower.tolist()} and upper is "
                f"{self.upper.tolist()}. Pass a lower that is below upper."
            )

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    def contains(self, x: Tensor) -> Tensor:
        lower, upper = self.lower.to(x.device), self.upper.to(x.device)
        slack = SLACK * (upper - lower)
        return (x.clamp(lower - slack, upper + slack) == x).all(-1)

    def _meets(self, lower: Tensor, upper: Tensor) -> bool:
        return True  # Callers only ask about parts of the bounding box.

    def _sample(self, count: int, random: Random) -> Tensor:
        # Chebyshev's density, stretched so that a share lands exactly on faces and edges.
        unit = (0.5 + 0.52 * (torch.pi * random.uniform(count, self.dim)).cos()).clamp_(0, 1)
        # In many dimensions that density would leave the middle empty.
        unit[2::3] = torch.lerp(
            unit[2::3], unit.new_tensor(0.5), random.uniform(len(unit[2::3]), 1)
        )
        if 2**self.dim <= count // 4:
            corners = unit.new_tensor(list(itertools.product((0, 1), repeat=self.dim)))
        else:
            corners = random.uniform(count // 4, self.dim).round()
        unit[: len(corners)] = corners
        return torch.lerp(self.lower, self.upper, unit)

    def _moved(self, shift: Tensor) -> "Box":
        return Box(self.lower.to(shift) + shift, self.upper.to(shift) + shift)


class Ball(Region):
    """All x within `radius` of `center`."""

    def __init__(self, center: Any, radius: float) -> None:
        self.center, self._columns = _as_vector(center, "center"), entry_names(center)
        self.radius = as_positive(radius, "radius")
        require_coordinates(self.center.new_tensor([self.radius]), "radius")
        self.lower, self.upper = self.center - self.radius, self.center + self.radius

    def __repr__(self) -> str:
        return f"Ball({self.center.tolist()}, {self.radius})"

    def contains(self, x: Tensor) -> Tensor:
        return (x - self.center.to(x.device)).norm(dim=-1) <= self.radius * (1 + 2 * SLACK)

    def _meets(self, lower: Tensor, upper: Tensor) -> bool:
        return bool(self.contains(self.center.clamp(lower, upper)))

    def _sample(self, count: int, random: Random) -> Tensor:
        radii = (1.04 * (torch.pi / 2 * random.uniform(count, 1)).cos()).clamp_(max=1)
        return self.center + self.radius * radii * _directions(count, self.dim, random)

    def _moved(self, shift: Tensor) -> "Ball":
        return Ball(self.center.to(shift) + shift, self.radius)


class PointSet(Region):
    """Any shape, given by dense samples of shape (m, d).

    The region holds the samples and the gaps between them: every point whose nearest sample
    is within `reach`, which is the typical distance from a sample to its 2d-th neighbour.
    """

    def __init__(self, points: Any) -> None:
        self.points = as_points(points, "points").detach().clone()
        self._columns = column_names(points)
        require_coordinates(self.points, "points")
        self._tree = KDTree(self.points.cpu().numpy())
        some = self._tree.data[:: 1 + len(self.points) // 2000]
        neighbour = min(2 * self.points.shape[1] + 1, len(self.points))
        spacing = torch.from_numpy(self._tree.query(some, k=[neighbour])[0])
        self.reach = float(spacing.median())
        self.lower = self.points.amin(0) - self.reach
        self.upper = self.points.amax(0) + self.reach

    def __repr__(self) -> str:
        return f"PointSet({len(self.points)} points, reach {self.reach:.3g})"

    def contains(self, x: Tensor) -> Tensor:
        distances = self._tree.query(x.detach().reshape(-1, self.dim).cpu().numpy())[0]
        return torch.from_numpy(distances <= self.reach).to(x.device).reshape(x.shape[:-1])

    def _meets(self, lower: Tensor, upper: Tensor) -> bool:
        gaps = (self.points - self.points.clamp(lower, upper)).norm(dim=-1)
        return bool(gaps.min() <= self.reach * (1 + SLACK))

    def _sample(self, count: int, random: Random) -> Tensor:
        chosen = self.points[random.integers(len(self.points), count)]
        return chosen + self.reach * (1 - SLACK) * _directions(count, self.dim, random)

    def _moved(self, shift: Tensor) -> "PointSet":
        return PointSet(self.points.to(shift) + shift)


def _directions(count: int, dim: int, random: Random) -> Tensor:
    return torch.nn.functional.normalize(random.normal(count, dim), dim=-1)


def around(lower: Tensor, upper: Tensor) -> Box:
    """The default region: the data's bounding box, with a margin."""
    extent = upper - lower
    widest = float(extent.max()) or 1.0
    margin = _MARGIN * torch.where(extent > 0, extent, widest)
    return Box(lower - margin, upper + margin)


def hull(first: Region, second: Region) -> Box:
    lower, upper = second.lower.to(first.lower), second.upper.to(first.upper)
    return Box(torch.minimum(first.lower, lower), torch.maximum(first.upper, upper))


def projected_bounds(region: Region, frame: Tensor) -> tuple[Tensor, Tensor]:
    """A box that holds x @ frame for every x in the region, its slack included."""
    center = (region.lower + region.upper) / 2 @ frame
    half = (region.upper - region.lower) @ frame.abs() * (0.5 + 4 * SLACK)
    # A flat region still needs a box with an inside.
    half = torch.where(half > 0, half, SLACK * center.abs().clamp_min(float(half.max()) or 1.0))
    return center - half, center + half


def check_region(region: Any, dim: int) -> Region:
    if not isinstance(region, Region):
        raise TypeError(
            f"region is a {type(region).__name__}; pass lc.Box(lower, upper), "
            "lc.Ball(center, radius), lc.PointSet(points) or None."
        )
    if region.dim != dim:
        raise ValueError(
            f"region has {region.dim} dimensions but the model's x has {dim}; make them agree."
        )
    return region


def in_column_order(region: Any, columns: Names | None, name: str = "region") -> Any:
    """The region with its named axes in the order of `columns`. Anything else is left as it is."""
    order = matching_order(region._columns, columns, name) if isinstance(region, Region) else None
    if order is None:
        return region
    if isinstance(region, Ball):
        return with_columns(Ball(region.center[order], region.radius), columns)
    if isinstance(region, PointSet):
        return with_columns(PointSet(region.points[:, order]), columns)
    return with_columns(Box(region.lower[order], region.upper[order]), columns)


def with_columns(region: Region, columns: Names | None) -> Region:
    if region._columns != columns:
        region = copy.copy(region)
        region._columns = columns
    return region


def bounding_box(x: Tensor) -> tuple[Tensor, Tensor]:
    # One column at a time: torch reduces a tall, narrow array along its rows very slowly.
    ends = x.new_tensor([[float(end) for end in column.aminmax()] for column in x.unbind(1)])
    return ends[:, 0], ends[:, 1]
