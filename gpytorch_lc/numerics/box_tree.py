"""A binary tree of boxes, and a function tabulated on its leaves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .chebyshev import Table


class Cell:
    """A box, which is either a leaf or cut in two along one axis."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, path: int = 1) -> None:
        self.lower, self.upper = lower, upper
        self.path = path  # The binary digits after the first are the turns from the root.
        self.halves: tuple[Cell, Cell] | None = None
        self.axis = 0

    @property
    def center(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    @property
    def half_widths(self) -> np.ndarray:
        return (self.upper - self.lower) / 2

    def split(self, axis: int, at: float | None = None) -> tuple["Cell", "Cell"]:
        """Cut at the middle by default, which `cuts` takes for granted."""
        first_upper, second_lower = self.upper.copy(), self.lower.copy()
        first_upper[axis] = second_lower[axis] = self.center[axis] if at is None else at
        self.axis = axis
        self.halves = (
            Cell(self.lower, first_upper, 2 * self.path),
            Cell(second_lower, self.upper, 2 * self.path + 1),
        )
        return self.halves

    def assign(
        self, points: np.ndarray, visit: Callable[["Cell"], Any] | None = None
    ) -> Iterator[tuple["Cell", np.ndarray]]:
        """Each leaf that holds points, with their rows. `visit` may split a cell on the way."""
        pending = [(self, np.arange(len(points)))] if len(points) else []
        while pending:
            cell, rows = pending.pop()
            if visit is not None:
                visit(cell)
            if cell.halves is None:
                yield cell, rows
                continue
            second = points[rows, cell.axis] >= cell.halves[1].lower[cell.axis]
            parts = (cell.halves[1], rows[second]), (cell.halves[0], rows[~second])
            pending += [part for part in parts if len(part[1])]

    def cuts(self) -> list[int]:
        """The tree in preorder: each cell's axis, or −1 for a leaf."""
        if self.halves is None:
            return [-1]
        return [self.axis, *self.halves[0].cuts(), *self.halves[1].cuts()]

    def apply_cuts(self, cuts: Iterator[int]) -> "Cell":
        if (axis := next(cuts)) >= 0:
            for half in self.split(axis):
                half.apply_cuts(cuts)
        return self


def in_original_order(rows: list[np.ndarray], parts: list[Tensor]) -> Tensor:
    """Join values that were computed leaf by leaf."""
    if len(parts) == 1:
        return parts[0]
    joined = torch.cat(parts)
    order = torch.from_numpy(np.concatenate(rows)).to(joined.device)
    return torch.empty_like(joined).index_copy_(0, order, joined)


@dataclass(frozen=True, eq=False)
class PiecewiseTable:
    root: Cell
    tables: dict[int, Table]  # by each leaf's path; a leaf that is never read needs none

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) gives (m, r), differentiable in x."""
        if len(self.tables) == 1 or len(x) == 0:
            return next(iter(self.tables.values()))(x)
        leaves = list(self.root.assign(x.detach().cpu().numpy()))
        parts = [self.tables[cell.path](x[rows]) for cell, rows in leaves]
        return in_original_order([rows for _, rows in leaves], parts)
