"""Normal expectations of a function that bends sharply in one place, at any variance.

Gauss-Hermite nodes miss a bend that is narrow beside the sd, as for labels that a line separates.
The trapezoid rule in asinh((f − centre) / width) crowds its nodes there.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.memory import row_blocks

# The sds that are covered, the nodes that a plain normal density needs for 1e-12, and the further
# ones for each unit of the new variable.
_REACH, _FEWEST_NODES, _NODES_PER_UNIT = 7.5, 20, 4.0
# In squared widths. At a smaller variance, rounding would swamp the derivatives.
_LEAST_VARIANCE = 1e-8
_ROWS = 4096


def normal_expectation(
    function: Callable[[slice, Tensor], Tensor],
    mean: Tensor,
    variance: Tensor,
    centre: Tensor | float,
    width: float,
) -> Tensor:
    """For (n,) moments, in which it has first derivatives, by Stein's identities.

    Args:
        function: Takes some of the rows, and (nodes, rows) values of f. It must be analytic within
            about `width` of the real line, and ever farther away from the `centre`.
    """
    with torch.no_grad():
        found, centre = mean.new_empty(3, len(mean)), torch.zeros_like(mean) + centre
        sds = variance.clamp_min(_LEAST_VARIANCE * width**2).sqrt()
        for rows in row_blocks(len(mean), 1, _ROWS):
            sd, offset = sds[rows], (mean[rows] - centre[rows]) / width
            low, high = ((offset + side * _REACH * sd / width).asinh() for side in (-1, 1))
            count = _FEWEST_NODES + math.ceil(_NODES_PER_UNIT * float((high - low).max()))
            nodes = low.lerp(high, torch.arange(count).to(low)[:, None] / (count - 1)).sinh_()
            standard = (nodes - offset).mul_(width / sd)
            squares = standard.square()
            weights = (squares / -2).exp_().mul_(nodes.square().add_(1).sqrt_())
            weights /= weights.sum(0)
            values = function(rows, nodes.mul_(width).add_(centre[rows]))
            found[0, rows] = (weights * values).sum(0)
            weights *= values - found[0, rows]
            found[1, rows] = (weights * standard).sum(0) / sd
            found[2, rows] = (weights * squares).sum(0) / sd.square() / 2
    return found[0] + found[1] * (mean - mean.detach()) + found[2] * (variance - variance.detach())
