"""Prior mean functions as plain float64 objects."""

from dataclasses import dataclass

from torch import Tensor

from .functions import UserFunction


@dataclass(frozen=True, eq=False)
class MeanFunction:
    """constant + x · weights + scale · function(x), of which the last two are optional."""

    constant: Tensor
    weights: Tensor | None = None
    function: UserFunction | None = None
    scale: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        """(..., n, d) gives (..., n)."""
        values = self.constant.expand(x.shape[:-1])
        if self.weights is not None:
            values = values + x @ self.weights
        if self.function is not None and x.numel():
            values = values + self.scale * self.function(x).reshape(x.shape[:-1])
        return values

    def frozen(self) -> "MeanFunction":
        weights = None if self.weights is None else self.weights.detach().clone()
        function = None if self.function is None else self.function.frozen()
        return MeanFunction(self.constant.detach().clone(), weights, function, self.scale)

    def rescaled(self, scale: float, shift: float) -> "MeanFunction":
        """scale · m + shift."""
        weights = None if self.weights is None else scale * self.weights
        constant = scale * self.constant + shift
        return MeanFunction(constant, weights, self.function, scale * self.scale)
