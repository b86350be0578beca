"""Chebyshev tables on the leaves of a tree of boxes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry.box_tree import Cell
from .chebyshev import Table


def _in_original_order(rows: list[np.ndarray], parts: list[Tensor]) -> Tensor:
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
        return _in_original_order([rows for _, rows in leaves], parts)
