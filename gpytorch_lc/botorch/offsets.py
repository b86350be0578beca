"""What `ProximalAcquisitionFunction` reads as a model's input transform."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class AnchoredTransform:
    """The source's input transform, shifted so that the last observed point keeps its raw place.

    BoTorch subtracts that row of `train_inputs` from transformed points. A wrapper's `train_inputs`
    are raw, so with this shift the differences are the source's own.
    """

    source: Any
    anchor: Tensor

    def transform(self, X: Tensor) -> Tensor:
        return (self.source.transform(X.to(self.anchor)) + self._shift).to(X)

    def untransform(self, X: Tensor) -> Tensor:
        return self.source.untransform(X.to(self.anchor) - self._shift).to(X)

    @property
    def _shift(self) -> Tensor:
        return self.anchor - self.source.transform(self.anchor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AnchoredTransform) and self.source.equals(other.source)
