"""BoTorch's input transforms as plain numbers, so that a file can hold them without any code."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..numerics.priors.functions import UserFunction

Step = dict[str, Any]


class Warps(UserFunction):
    """Steps that each change some `columns`: "affine", "log10" or "kumaraswamy"."""

    def __init__(self, steps: list[Step]) -> None:
        super().__init__(self.__call__, {})
        self.steps = steps

    def __call__(self, *args: Tensor) -> Tensor:
        (x,) = args
        for step in self.steps:
            x = x.index_copy(-1, step["columns"], _changed(step, x[..., step["columns"]]))
        return x

    def frozen(self) -> "Warps":
        return self


def _changed(step: Step, x: Tensor) -> Tensor:
    if step["type"] == "affine":
        return (x - step["offset"]) / step["coefficient"]
    if step["type"] == "log10":
        return x.log10()
    eps = step["eps"]
    return (
        1 - (1 - (x * (1 - 2 * eps) + eps).clamp(eps, 1 - eps) ** step["first"]) ** step["second"]
    )


@torch.no_grad()
def plain_warps(transforms: Iterable[Any], whole: Any, x: Tensor) -> Warps | None:
    """The steps of the transform `whole`, if they give its values at the (m, d) points."""

    def copied(**tensors: Tensor) -> Step:
        return {key: tensor.to(x).flatten().clone() for key, tensor in tensors.items()}

    steps: list[Step] = []
    every = torch.arange(x.shape[1], device=x.device)
    for transform in transforms:
        name, columns = type(transform).__name__, getattr(transform, "indices", every).clone()
        if name == "Log10":
            steps.append({"type": "log10", "columns": columns})
            continue
        affine = getattr(transform, "_normalize", None) if name == "Warp" else transform
        if affine is None:
            return None
        numbers = copied(offset=affine.offset, coefficient=affine.coefficient)
        steps.append({"type": "affine", "columns": columns, **numbers})
        if name == "Warp":
            shape = copied(first=transform.concentration1, second=transform.concentration0)
            steps.append({"type": "kumaraswamy", "columns": columns, "eps": transform._eps} | shape)
    warps = Warps(steps)
    return warps if torch.allclose(warps(x), whole(x), rtol=1e-13, atol=0) else None
