"""Linear functionals of a process: weighted sums of its values, and its slopes.

They come in groups, such as the slopes at one point. Results are (groups, width, ...). Wherever an
`accuracy` is taken, it is that of fast products, and zero asks for direct sums.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..priors.covariance import Covariance, Stationary, sum_of
from ..priors.kernel_blocks import kernel_block
from ..priors.slopes import kernel_slopes, rougher, slope_covariance, slopes_of
from ..runtime.memory import row_blocks
from ..runtime.progress import progress
from .direct_sums import DirectProduct
from .planning import plan_product
from .point_gradients import slope_sums

# Pairs of points that are summed directly in about the time of planning a fast product.
FEW_PAIRS = 2**24
# The points at which a fast product is compared with direct sums, and how much worse the worst is.
_CHECKED, _TAIL = 16, 4.0
# Groups of up to so many points are summed together: with the sites, and for their prior variances.
_SMALL_GROUP, _BATCHED_GROUP = 64, 256
# Direct sums for so many groups at once are quicker than a block of the kernel.
_FEW_GROUPS = 16
_BLOCK_ENTRIES, _BATCH_ENTRIES = 2**20, 2**17

Function = Callable[[Tensor], Tensor]


def product_of(
    kernel: Covariance, x1: Tensor, x2: Tensor, accuracy: float, columns: int, calls: int = 1
) -> Function:
    if not accuracy or len(x1) * len(x2) <= FEW_PAIRS:
        return DirectProduct(kernel, x1, x2, compiled=True)
    return plan_product(kernel, x1, x2, tol=accuracy, columns=columns, calls=calls)


@dataclass(frozen=True, eq=False)
class Functionals(ABC):
    """Each is a sum over its group's points of coefficients times readings of f there.

    Attributes:
        x: (p, d), in the order of their groups.
        coefficients: (p, width, readings).
        sizes: (groups,), the number of points in each.
        terms: The positions of the kernel's terms whose sum is read. None stands for all.
    """

    x: Tensor
    coefficients: Tensor
    sizes: Tensor
    terms: tuple[int, ...] | None = None

    order: ClassVar[int] = 0  # Of the derivative that is read.

    @abstractmethod
    def _read(self, function: Function, x: Tensor) -> Tensor:
        """(c, readings, k), of a function from (c, d) points to (c, k)."""

    @abstractmethod
    def _read_kernel(self, kernel: Covariance, sources: Tensor, x: Tensor) -> Tensor:
        """The same of k(·, sources)."""

    @abstractmethod
    def _read_product(
        self, kernel: Covariance, sources: Tensor, weights: Tensor, accuracy: float
    ) -> Tensor:
        """The same of k(·, sources) weights, at all of the points."""

    @abstractmethod
    def prior(self, kernel: Covariance, accuracy: float) -> Tensor:
        """(groups, width, width): each group's prior covariance."""

    @abstractmethod
    def scales(self, kernel: Covariance) -> Tensor:
        """(groups, width): the prior variances if nothing cancelled, by which rounding goes."""

    @abstractmethod
    def through(self, mapping: Function) -> Self:
        """The same of g, where f = g ∘ mapping."""

    @abstractmethod
    def in_loops(self, kernel: Covariance) -> tuple[Covariance, Tensor] | None:
        """The kernel that compiled loops would sum for `cross`, and its coefficients, if any."""

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def width(self) -> int:
        return self.coefficients.shape[1]

    @property
    def is_pointwise(self) -> bool:
        return len(self.x) == len(self)

    @property
    def is_differentiated(self) -> bool:
        return self.x.requires_grad and torch.is_grad_enabled()

    @cached_property
    def starts(self) -> Tensor:
        return self.sizes.cumsum(0) - self.sizes

    @cached_property
    def groups(self) -> Tensor:
        """(p,): each point's."""
        return torch.repeat_interleave(self.sizes)

    def kernel_in(self, covariance: Covariance) -> Covariance:
        return covariance.of_terms(self.terms)

    def points_of(self, rows: Tensor) -> Tensor:
        if self.is_pointwise:
            return rows
        sizes = self.sizes[rows]
        shifts = (self.starts[rows] - sizes.cumsum(0) + sizes).repeat_interleave(sizes)
        return shifts + torch.arange(len(shifts), device=rows.device)

    def __getitem__(self, rows: Tensor) -> Self:
        points = self.points_of(rows)
        return replace(
            self, x=self.x[points], coefficients=self.coefficients[points], sizes=self.sizes[rows]
        )

    def times(self, factors: Tensor) -> Self:
        """Of f times a function that is constant near each point, with these (p,) values."""
        return replace(self, coefficients=self.coefficients * factors[:, None, None])

    def at_points(self, function: Function, points: slice) -> Tensor:
        """(c, width, k): these points' parts of `of`."""
        return self._weighted(self._read(function, self.x[points]), points)

    def _weighted(self, readings: Tensor, points: slice = slice(None)) -> Tensor:
        own = self.coefficients[points]
        return own * readings if own.shape[2] == 1 else own @ readings

    def summed(self, parts: Tensor) -> Tensor:
        """Each group's sum of (p, ...) values."""
        if self.is_pointwise:
            return parts
        return parts.new_zeros(len(self), *parts.shape[1:]).index_add(0, self.groups, parts)

    def of(self, function: Function, room: int = 1) -> Tensor:
        """(groups, width, k), of a function from (c, d) to (c, k) with so much room for a point."""
        return self._in_blocks(partial(self._read, function), room)

    def _in_blocks(self, read: Function, room: int) -> Tensor:
        room *= self.coefficients.shape[2]
        blocks = list(row_blocks(len(self.x), room, max(_BLOCK_ENTRIES, 16 * room)))
        if len(blocks) == 1:
            return self.summed(self._weighted(read(self.x)))
        total = None
        with progress("Summing over the points", len(self.x), _fewer_points) as bar:
            for points in blocks:
                part = self._weighted(read(self.x[points]), points)
                total = part.new_zeros(len(self), *part.shape[1:]) if total is None else total
                total.index_add_(0, self.groups[points], part)
                bar.update(len(part))
        assert total is not None
        return total

    def cross(self, kernel: Covariance, sources: Tensor, accuracy: float = 0.0) -> Tensor:
        """(groups, width, n): the prior covariances with f at the (n, d) sources."""
        return self._in_blocks(partial(self._read_kernel, kernel, sources), len(sources))

    def sums(self, kernel: Covariance, sources: Tensor, weights: Tensor, accuracy: float) -> Tensor:
        """`cross` times (n, k) weights."""
        if self._is_direct(sources, accuracy):
            return self._in_blocks(partial(self._directly, kernel, sources, weights), len(sources))
        return self.summed(self._weighted(self._read_product(kernel, sources, weights, accuracy)))

    def checked_sums(
        self, kernel: Covariance, sources: Tensor, weights: Tensor, accuracy: float
    ) -> tuple[Tensor, Tensor]:
        """`sums`, and an estimate of their errors."""
        if self._is_direct(sources, accuracy):
            found = self.sums(kernel, sources, weights, accuracy)
            return found, torch.zeros_like(found)
        readings = self._read_product(kernel, sources, weights, accuracy)
        found, gaps = self.summed(self._weighted(readings)), torch.zeros_like(readings[0])
        checked = torch.arange(0, len(self.x), 1 + len(self.x) // _CHECKED, device=self.x.device)
        for rows in row_blocks(len(checked), sources.numel(), _BLOCK_ENTRIES):
            exact = self._directly(kernel, sources, weights, self.x[checked[rows]])
            gaps = gaps.maximum((exact - readings[checked[rows]]).abs().amax(0))
        return found, self.summed(self.coefficients.abs()) @ (_TAIL * gaps)

    def _is_direct(self, sources: Tensor, accuracy: float) -> bool:
        return not accuracy or len(self.x) * len(sources) <= FEW_PAIRS

    def _directly(self, kernel: Covariance, sources: Tensor, weights: Tensor, x: Tensor) -> Tensor:
        return self._read_kernel(kernel, sources, x) @ weights


def _fewer_points(seconds: float) -> str:
    return "Ask at fewer points."


class Averages(Functionals):
    """Weighted sums of values. All but fast products are differentiable in the points."""

    @staticmethod
    def at(x: Tensor) -> "Averages":
        """The values themselves."""
        sizes = torch.ones(len(x), dtype=torch.long, device=x.device)
        return Averages(x, x.new_ones(len(x), 1, 1), sizes)

    def _read(self, function: Function, x: Tensor) -> Tensor:
        return function(x)[:, None]

    def _read_kernel(self, kernel: Covariance, sources: Tensor, x: Tensor) -> Tensor:
        return kernel_block(kernel, x, sources)[:, None]

    def _read_product(
        self, kernel: Covariance, sources: Tensor, weights: Tensor, accuracy: float
    ) -> Tensor:
        return product_of(kernel, self.x, sources, accuracy, weights.shape[1])(weights)[:, None]

    def cross(self, kernel: Covariance, sources: Tensor, accuracy: float = 0.0) -> Tensor:
        if len(self.x) <= _SMALL_GROUP * len(self) or (not accuracy and len(self) > _FEW_GROUPS):
            return super().cross(kernel, sources)
        columns = self.x.new_zeros(len(self.x), len(self))
        columns.scatter_(1, self.groups[:, None], self.coefficients[:, 0])
        return product_of(kernel, sources, self.x, accuracy, len(self))(columns).T[:, None]

    def prior(self, kernel: Covariance, accuracy: float) -> Tensor:
        weights = self.coefficients[:, 0]
        if self.is_pointwise:
            return (kernel.diagonal(self.x) * weights[:, 0].square())[:, None, None]
        found = self.x.new_empty(len(self), 1, 1)
        for size in self.sizes.unique().tolist():
            alike = (self.sizes == size).nonzero()[:, 0]
            is_batched = size <= _BATCHED_GROUP
            for rows in alike.split(1 + _BATCH_ENTRIES // size**2 if is_batched else 1):
                points = self.points_of(rows).reshape(-1, size)
                x, own = self.x[points], weights[points]
                if is_batched:
                    found[rows] = own.mT @ kernel(x, x) @ own
                else:
                    found[rows] = own.mT @ product_of(kernel, x := x[0], x, accuracy, 1)(own[0])
        return found

    def scales(self, kernel: Covariance) -> Tensor:
        sds = kernel.diagonal(self.x.detach()).clamp_min(0).sqrt()
        return self.summed(self.coefficients[:, 0].abs() * sds[:, None]).square()

    def through(self, mapping: Function) -> Self:
        return replace(self, x=mapping(self.x))

    def in_loops(self, kernel: Covariance) -> tuple[Covariance, Tensor]:
        return kernel, self.coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class Slopes(Functionals):
    """Derivatives at one point for each group, along the directions in `coefficients`.

    Attributes:
        widths: (d,), those of the region, which set the scale of a step in the kernel's points.
    """

    widths: Tensor

    order = 1

    @staticmethod
    def at(x: Tensor, count: int, widths: Tensor) -> "Slopes":
        """Along the first so many columns."""
        axes = torch.eye(count, x.shape[1], dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
        return Slopes(x, axes, torch.ones(len(x), dtype=torch.long, device=x.device), widths=widths)

    def _read(self, function: Function, x: Tensor) -> Tensor:
        return slopes_of(function, x)

    def _read_kernel(self, kernel: Covariance, sources: Tensor, x: Tensor) -> Tensor:
        return kernel_slopes(kernel, x, sources)

    def _read_product(
        self, kernel: Covariance, sources: Tensor, weights: Tensor, accuracy: float
    ) -> Tensor:
        total = self.x.new_zeros(*self.x.shape, weights.shape[1])
        for term in kernel.terms:
            if isinstance(term, Stationary):
                total += slope_sums(term, self.x, sources, weights, {"tol": accuracy})
                continue
            with progress("Summing over the points", len(self.x), _fewer_points) as bar:
                for points in row_blocks(len(self.x), math.prod(sources.shape), _BLOCK_ENTRIES):
                    total[points] += kernel_slopes(term, self.x[points], sources) @ weights
                    bar.update(points.stop - points.start)
        return total

    def prior(self, kernel: Covariance, accuracy: float) -> Tensor:
        blocks = [slope_covariance(kernel, x, self.widths)[0] for x in self.x.split(2**14)]
        return self.coefficients @ torch.cat(blocks) @ self.coefficients.mT

    def scales(self, kernel: Covariance) -> Tensor:
        return self.prior(kernel, 0.0).diagonal(dim1=1, dim2=2)

    def through(self, mapping: Function) -> Self:
        return replace(self, x=mapping(self.x), coefficients=self.of(mapping, self.x.shape[1]))

    def in_loops(self, kernel: Covariance) -> tuple[Covariance, Tensor] | None:
        """Each term is to be multiplied by its features' offset along the coefficients."""
        terms = [term for term in kernel.terms if isinstance(term, Stationary)]
        if len(terms) < len(kernel.terms):
            return None
        # The loops' features are √c z, so the two offsets supply `rougher`'s factor of c.
        slopes = [replace(rougher(term), variance=-term.variance) for term in terms]
        return sum_of(slopes), self.coefficients @ torch.cat([s.transform for s in slopes], dim=1)
