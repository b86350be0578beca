"""Distances between points, without losing the digits of close pairs."""

import torch
from torch import Tensor


def squared_distances(x1: Tensor, x2: Tensor) -> Tensor:
    """(..., n, m) from direct differences: expanding the square would lose close pairs."""
    if torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad):
        return (x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1)
    rows, columns = x1.movedim(-1, 0).contiguous(), x2.movedim(-1, 0).contiguous()
    total = (rows[0].unsqueeze(-1) - columns[0].unsqueeze(-2)).square_()
    difference = torch.empty_like(total) if len(rows) > 1 else total
    for row, column in zip(rows[1:], columns[1:], strict=True):
        torch.sub(row.unsqueeze(-1), column.unsqueeze(-2), out=difference)
        total.addcmul_(difference, difference)
    return total


def common_offset(x: Tensor) -> Tensor:
    """The point of their box nearest to zero. Less it none is larger, however far another lies."""
    points = x.detach().flatten(0, -2)
    return points.amin(0).clamp_min_(0).add_(points.amax(0).clamp_max_(0))


def whiten(x1: Tensor, x2: Tensor, transform: Tensor) -> tuple[Tensor, Tensor]:
    # Remove the offset first: scaling UTM metres or epoch seconds would round their differences.
    if x2.numel() == 0:
        return x1 @ transform, x2 @ transform
    origin = common_offset(x2)
    return (x1 - origin) @ transform, (x2 - origin) @ transform
