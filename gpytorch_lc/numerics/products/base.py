"""What every product back end provides."""

from abc import ABC, abstractmethod

from torch import Tensor


class Product(ABC):
    """K(x1, x2) applied to columns, in float64 and without autograd.

    Attributes:
        backend: The method's name.
        seconds: A rough cost of one column, for choosing between methods.
    """

    backend: str
    seconds: float

    @abstractmethod
    def __call__(self, rhs: Tensor) -> Tensor:
        """(m, k) gives (n, k)."""


class SumProduct(Product):
    """Its `backend` names those of its parts, joined by "+"."""

    def __init__(self, parts: list[Product]) -> None:
        self.parts = parts
        self.backend = "+".join(sorted({part.backend for part in parts}))
        self.seconds = sum(part.seconds for part in parts)

    def __call__(self, rhs: Tensor) -> Tensor:
        return sum((part(rhs) for part in self.parts[1:]), self.parts[0](rhs))
