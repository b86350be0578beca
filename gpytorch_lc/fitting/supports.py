"""Where the priors on the hyperparameters allow them to be."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Values keep a few roundings of float32 from a prior's edge, where its density may be zero.
_ROUNDING = torch.finfo(torch.float32).eps


class Support(NamedTuple):
    """`quantity()`, a function of the parameters, must lie from `lower` to `upper`."""

    name: str
    quantity: Callable[[], Tensor]
    lower: Tensor
    upper: Tensor

    def slack(self) -> Tensor:
        """How far inside each finite edge each entry is."""
        value, lower, upper = torch.broadcast_tensors(self.quantity(), self.lower, self.upper)
        return torch.cat([(value - lower)[lower.isfinite()], (upper - value)[upper.isfinite()]])

    def depends_on(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        with torch.enable_grad():
            total = self.quantity().sum()
        if not total.requires_grad:
            return []
        gradients = torch.autograd.grad(total, parameters, allow_unused=True)
        return [p for p, slope in zip(parameters, gradients, strict=True) if slope is not None]


def bounded_supports(model: Any, like: Tensor) -> Iterator[Support]:
    """One for each prior whose support has an edge, whatever it is named or registered on."""
    for name, module, prior, closure, _ in model.named_priors():
        try:
            support = prior.support
        except NotImplementedError:
            continue
        support = getattr(support, "base_constraint", support)
        lower, upper = (
            torch.as_tensor(getattr(support, edge, default)).detach().to(like)
            for edge, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        if lower.isfinite().any() or upper.isfinite().any():
            quantity = _quantity(module, prior, closure)
            yield Support(name, quantity, lower + _margin(lower), upper - _margin(upper))


def _quantity(module: Any, prior: Any, closure: Callable[[Any], Tensor]) -> Callable[[], Tensor]:
    transform = getattr(prior, "_transform", None) or (lambda value: value)
    return lambda: transform(closure(module))


def _margin(edge: Tensor) -> Tensor:
    # A small value is stored as about its logarithm, whose rounding is that much coarser.
    roundings = 2 - edge.abs().log().clamp_max(0)
    return (_ROUNDING * roundings * edge.abs()).nan_to_num(0.0, 0.0)
