"""A binary tree of boxes."""

from collections.abc import Iterator

import numpy as np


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

    def assign(self, points: np.ndarray) -> Iterator[tuple["Cell", np.ndarray]]:
        """Each leaf that holds points, with their rows."""
        pending = [(self, np.arange(len(points)))] if len(points) else []
        while pending:
            cell, rows = pending.pop()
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
