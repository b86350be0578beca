"""Chebyshev tables on the leaves of a tree of boxes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry.box_tree import Cell
from .chebyshev import Table


@dataclass(frozen=True, eq=False)
class PiecewiseTable:
    root: Cell
    tables: dict[int, Table]  # by each leaf's path; a leaf that is never read needs none

    def __call__(self, x: Tensor) -> Tensor:
        """(m, d) gives (m, r), differentiable in x."""
        if len(self.tables) == 1 or len(x) == 0:
            return next(iter(self.tables.values()))(x)
        leaves = list(self.root.assign(x.detach().cpu().numpy()))
        values = torch.cat([self.tables[cell.path](x[rows]) for cell, rows in leaves])
        order = torch.from_numpy(np.concatenate([rows for _, rows in leaves])).to(values.device)
        return torch.empty_like(values).index_copy_(0, order, values)
