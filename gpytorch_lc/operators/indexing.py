"""Indices from any device, as a tensor accepts them."""

from typing import Any

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from torch import Tensor


class IndexedOnDevice(LinearOperator):
    """The base class leaves indices where they are, and makes lists into tensors on the host."""

    def __getitem__(self, index: Any) -> Tensor | LinearOperator:
        items = index if isinstance(index, tuple) else (index,)
        return super().__getitem__(tuple(map(self._on_device, items)))

    def _on_device(self, item: Any) -> Any:
        listed = isinstance(item, Tensor | np.ndarray | list)
        return torch.as_tensor(item, device=self.device) if listed else item
