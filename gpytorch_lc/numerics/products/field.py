"""k(x, X) weights for fixed weights, at any later points: a posterior mean, or several at once.

A product is planned for its targets. A field is planned once, so a point's value does not depend
on the others in the call, and its cost does not grow with n wherever a grid or a radius serves.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..priors.covariance import Covariance, Nonstationary, Stationary
from ..runtime.memory import memory_budget, row_blocks
from .direct_sums import DirectProduct
from .planning import SMALLEST_TOL, can_split

# The most sources that a point sums over while its cost still counts as constant.
MOST_DIRECT = 2**16
# The queries expected for each source, in weighing a grid's set-up against direct sums.
_QUERIES_PER_SOURCE = 0.3
# Points that share one differentiable block of the sources near any of them.
_GRADIENT_POINTS = 16


class _Term:
    """From a grid where that pays and reaches, and otherwise by direct sums."""

    def __init__(
        self, term: Covariance, x: Tensor, weights: Tensor, box: Tensor, tol: float, memory: float
    ) -> None:
        self.term, self.x, self.weights, self.sources = term, x, weights, float(len(x))
        self.split: Any = None
        self.plan = None
        if not isinstance(term, Stationary | Nonstationary):
            return
        from .split import SplitPlan
        from .split_field import SplitField
        from .tree_sums import TreePlan
        from .tuning import Workload

        count = weights.shape[1]
        self.plan = TreePlan(term, x, None, tol, count)
        self.sources = self.plan.neighbours
        seconds = _QUERIES_PER_SOURCE * self.plan.seconds
        if can_split(term) and tol >= SMALLEST_TOL and seconds > 0.03:
            plan = SplitPlan(term, x, None, tol, Workload(count, 1, memory, keeps_grids=True), box)
            if plan.seconds < seconds or self.sources > MOST_DIRECT:
                self.split, self.sources = SplitField(term, x[0], plan, weights), 0.0

    @cached_property
    def _tree(self) -> Any:
        assert self.plan is not None
        product = self.plan.build()
        return product, product.arranged(self.weights[:, :1]), product.arranged(self.weights)

    def __call__(self, x: Tensor, count: int) -> Tensor:
        if self.split is None:
            return self._direct(x, count)
        served = self.split.serves(x)
        if bool(served.all()):
            return self.split(x, count)
        values = x.new_empty(len(x), count)
        values[~served] = self._direct(x[~served], count)
        if bool(served.any()):
            values[served] = self.split(x[served], count)
        return values

    def _direct(self, x: Tensor, count: int) -> Tensor:
        if self.plan is None:
            return DirectProduct(self.term, x, self.x)(self.weights[:, :count])
        product, first, whole = self._tree
        return product.at(x, first if count == 1 else whole, count)

    def gradient(self, x: Tensor) -> Tensor:
        """Of the first column, (m, d)."""
        result, rest = torch.zeros_like(x), torch.arange(len(x), device=x.device)
        if self.split is not None and bool((served := self.split.serves(x)).any()):
            result[served], rest = _gradient(self.split.tangent, x[served]), rest[~served]
        for rows in rest.split(_GRADIENT_POINTS) if len(rest) else ():
            near: Any = slice(None)
            if self.plan is not None:
                near = torch.from_numpy(self._tree[0].sources_near(x[rows])).to(x.device)
            sources, weights = self.x[near], self.weights[near, 0]
            for part in row_blocks(len(sources), len(rows)):
                result[rows] += _gradient(
                    lambda z, a=sources[part], b=weights[part]: self.term(z, a) @ b, x[rows]
                )
        return result


def _gradient(function: Any, x: Tensor) -> Tensor:
    with torch.enable_grad():
        total = function(x := x.clone().requires_grad_()).sum()
    if not total.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(total, x, materialize_grads=True)[0]


class Field:
    """Only the first column is differentiable in the points.

    Args:
        x: The (n, d) sources.
        weights: (n, k).
        box: (2, d), the corners of where points must be quick. Others are summed directly.
        tol: As for `plan_product`. Below `SMALLEST_TOL`, no grid is used.
    """

    @torch.no_grad()
    def __init__(
        self,
        covariance: Covariance,
        x: Tensor,
        weights: Tensor,
        box: Tensor,
        tol: float,
        memory: float | None = None,
    ) -> None:
        self.covariance, self.x, self.weights = covariance, x, weights
        share = memory_budget(memory) / len(covariance.terms)
        self.terms = [_Term(term, x, weights, box, tol, share) for term in covariance.terms]

    @property
    def constant_time(self) -> bool:
        return all(term.sources <= MOST_DIRECT for term in self.terms)

    @torch.no_grad()
    def __call__(self, x: Tensor, *, first_only: bool = False) -> Tensor:
        """(m, d) gives (m, k) or (m, 1), without gradients."""
        x, count = x.detach(), 1 if first_only else self.weights.shape[1]
        if not len(x):
            return x.new_empty(0, count)
        first, *others = (term(x, count) for term in self.terms)
        return sum(others, first)

    def first(self, x: Tensor, known: Tensor | None = None) -> Tensor:
        """The first column (m,), differentiable in x. Its values may be `known` already."""
        values = self(x, first_only=True)[:, 0] if known is None else known
        return _Differentiable.apply(x, values, self) if x.requires_grad else values


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, field: Field) -> Tensor:
        ctx.save_for_backward(x)
        ctx.field = field
        return values.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (x,), field = ctx.saved_tensors, ctx.field
        if torch.is_grad_enabled():  # Higher derivatives need a graph.
            values = field.covariance(x, field.x) @ field.weights[:, 0]
            return torch.autograd.grad(values, x, grad, create_graph=True)[0], None, None
        return grad[:, None] * sum(term.gradient(x.detach()) for term in field.terms), None, None
