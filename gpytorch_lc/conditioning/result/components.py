"""A posterior's answers on functionals, and the posterior of some terms of its kernel."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from ...numerics.products.functionals import Averages, Functionals
from ...numerics.runtime.memo import remembered
from ...regions import Box, Region, hull
from ..routes.chooser import route_named
from ..shared.inquiries import Answer, Inquiry
from ..shared.predictor import Predictor, corners
from ..shared.workspace import Workspace
from .posterior import Posterior
from .update_policy import with_updates_joined

_WITHOUT_DATA = (
    "Call lc.condition on a model that holds them. From an RBF kernel's stream or file, a smaller "
    "tol serves more averages and gradients in the region, but no component."
)


def answer(posterior: Posterior, asked: Functionals, wanted: str, tol: float) -> Answer:
    """For a posterior with no updates pending. Only `Averages` are differentiated in the points."""
    data = partial(posterior.data, "This average, gradient or component", _WITHOUT_DATA)
    asked = replace(asked, terms=posterior.terms)
    inquiry = Inquiry(asked, wanted, tol, data, partial(_route, posterior.region))
    is_differentiated = asked.is_differentiated
    with torch.inference_mode(False), torch.set_grad_enabled(is_differentiated):
        return posterior.base.functionals(inquiry)


def _route(region: Region, workspace: Workspace, name: str, tol: float) -> Predictor | None:
    return _built(workspace, corners(hull(workspace.problem.extent, region)), name, tol)


@remembered
@torch.no_grad()
def _built(workspace: Workspace, ends: Tensor, name: str, tol: float) -> Predictor | None:
    return route_named(workspace, Box(*ends), name, tol)


@dataclass(frozen=True, eq=False)
class Component(Posterior):
    """`base` is the whole kernel's predictor, and `own_tol` what it leaves for functionals."""

    own_tol: float = field(kw_only=True)

    @staticmethod
    def of(posterior: Posterior, terms: tuple[int, ...], tol: float) -> "Component":
        whole = with_updates_joined(posterior)
        given = whole.base, whole.region, whole.tol, whole.base_tol, whole.workspace
        return Component(*given, reasons=whole.reasons, terms=terms, own_tol=tol)

    def levels(self, x: Tensor) -> None:
        return None

    def _evaluate(self, quantity: str, x: Tensor, levels: Tensor | None) -> tuple[Tensor, ...]:
        if not x.numel():
            return (x[..., 0],) * (1 + (quantity == "moments"))
        asked, wanted = Averages.at(x.flatten(0, -2)), "mean" if quantity == "mean" else "moments"
        means, blocks, _ = answer(self, asked, wanted, self.own_tol)
        parts = (None if quantity == "variance" else means), (None if wanted == "mean" else blocks)
        return tuple(part.reshape(x.shape[:-1]) for part in parts if part is not None)

    def _joint(self, x1: Tensor, x2: Tensor) -> Tensor:
        if not (x1.numel() and x2.numel()):
            return self.kernel(x1, x2)
        points = torch.cat([x.flatten(0, -2) for x in ((x1,) if x2 is x1 else (x1, x2))])
        joint = answer(self, Averages.at(points), "joint", self.own_tol).joint
        assert joint is not None
        rows = torch.arange(len(points), device=points.device)
        first, last = rows[: x1[..., 0].numel()], rows[-x2[..., 0].numel() :]
        return joint()[first.reshape(*x1.shape[:-1], 1), last.reshape(*x2.shape[:-2], 1, -1)]
