"""k(x, X) weights for fixed weights, at any later points: a posterior mean, or several at once.

A product is planned for its targets. A field is planned once, so a point's value does not depend
on the others in the call, and its cost does not grow with n wherever a grid or a radius serves.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..priors.compiled_kernel import is_compilable
from ..priors.covariance import Covariance
from ..priors.slopes import weighted_gradient
from ..runtime.memory import memory_budget, row_blocks
from .direct_sums import DirectProduct
from .pieces import Piece, cut_into_pieces
from .planning import SMALLEST_TOL, can_split

# The most sources that a point sums over while its cost still counts as constant.
MOST_DIRECT = 2**16
# The queries expected for each source, in weighing a grid's set-up against direct sums.
_QUERIES_PER_SOURCE = 0.3
# Points that share one differentiable block of the sources near any of them.
_GRADIENT_POINTS = 16
# Sources that a product kernel sums directly. Each further piece would keep grids of its own.
_LEAF_SOURCES = 8192


class _Term:
    """From a grid where that pays and reaches, and otherwise by direct sums."""

    def __init__(
        self, term: Covariance, x: Tensor, weights: Tensor, box: Tensor, tol: float, memory: float
    ) -> None:
        self.term, self.x, self.weights, self.sources = term, x, weights, float(len(x))
        self.split: Any = None
        self.plan = None
        if not is_compilable(term):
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

    def gradient(self, x: Tensor, mix: Tensor) -> Tensor:
        """(m, d), of each point's own combination `mix` of the first column, or of all."""
        result, count = torch.zeros_like(x), mix.shape[1]
        rest = torch.arange(len(x), device=x.device)
        if self.split is not None and bool((served := self.split.serves(x)).any()):
            tangent = partial(self.split.tangent, count=count)
            result[served] = weighted_gradient(tangent, x[served], mix[served])
            rest = rest[~served]
        for rows in rest.split(_GRADIENT_POINTS) if len(rest) else ():
            near: Any = slice(None)
            if self.plan is not None:
                near = torch.from_numpy(self._tree[0].sources_near(x[rows])).to(x.device)
            sources, weights = self.x[near], self.weights[near, :count]
            for part in row_blocks(len(sources), len(rows)):
                entries = partial(self.term, x2=sources[part])
                result[rows] += weighted_gradient(entries, x[rows], mix[rows] @ weights[part].T)
        return result


class _InPieces:
    """A product kernel, from the fields of simpler ones."""

    def __init__(
        self,
        pieces: list[Piece],
        x: Tensor,
        weights: Tensor,
        box: Tensor,
        tol: float,
        memory: float,
    ) -> None:
        total, self.columns = sum(len(piece.rows) for piece in pieces), weights.shape[1]
        self.parts = [
            (p, _term(p.term, x[p.rows], p.spread(weights), box, tol, memory * len(p.rows) / total))
            for p in pieces
        ]
        self.sources: float = max(field.sources for _, field in self.parts)

    def _served(self, x: Tensor) -> Iterator[tuple[Piece, Any, Tensor, Tensor]]:
        """Each piece and its field, the rows that it serves, and the field's values there."""
        for piece, field in self.parts:
            if len(rows := piece.serves(x).nonzero()[:, 0]):
                yield piece, field, rows, field(x[rows], self.columns * piece.right.shape[1])

    def __call__(self, x: Tensor, count: int) -> Tensor:
        result = x.new_zeros(len(x), self.columns)
        for piece, _, rows, values in self._served(x):
            result.index_add_(0, rows, piece.gathered(values, piece.left(x[rows])))
        return result[:, :count]

    def gradient(self, x: Tensor, mix: Tensor) -> Tensor:
        result = torch.zeros_like(x)
        mix = torch.nn.functional.pad(mix, (0, self.columns - mix.shape[1]))
        for piece, field, rows, values in self._served(x):
            inner = (mix[rows, :, None] * piece.left(x[rows])[:, None]).flatten(1)
            by_left = (values.unflatten(1, (self.columns, -1)) * mix[rows, :, None]).sum(1)
            result[rows] += field.gradient(x[rows], inner)
            result[rows] += weighted_gradient(piece.left, x[rows], by_left)
        return result


def _term(
    term: Covariance, x: Tensor, weights: Tensor, box: Tensor, tol: float, memory: float
) -> _Term | _InPieces:
    whole = _Term(term, x, weights, box, tol, memory)
    costly = len(term.factors) > 1 and whole.sources > _LEAF_SOURCES and tol >= SMALLEST_TOL
    pieces = cut_into_pieces(term, x, _LEAF_SOURCES) if costly else None
    return _InPieces(pieces, x, weights, box, tol, memory) if pieces else whole


class Field:
    """Calling it gives no gradients: `first` and `columns` do.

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
        self.terms = [_term(term, x, weights, box, tol, share) for term in covariance.terms]

    @property
    def constant_time(self) -> bool:
        return all(term.sources <= MOST_DIRECT for term in self.terms)

    @property
    def is_gridded(self) -> bool:
        """Whether its values at all of the sources cost less than a new product would."""
        return all(term.sources == 0 for term in self.terms)

    @torch.no_grad()
    def __call__(self, x: Tensor, *, first_only: bool = False) -> Tensor:
        """(m, d) gives (m, k) or (m, 1), without gradients."""
        x, count = x.detach(), 1 if first_only else self.weights.shape[1]
        if not len(x):
            return x.new_empty(0, count)
        first, *others = (term(x, count) for term in self.terms)
        return sum(others, first)

    def first(self, x: Tensor) -> Tensor:
        """The first column (m,), differentiable in x."""
        values = self(x, first_only=True)[:, 0]
        return _Differentiable.apply(x, values[:, None], self)[:, 0] if x.requires_grad else values

    def columns(self, x: Tensor) -> Tensor:
        """All of them (m, k), differentiable in x."""
        return _Differentiable.apply(x, self(x), self) if x.requires_grad else self(x)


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
            values = field.covariance(x, field.x) @ field.weights[:, : grad.shape[1]]
            return torch.autograd.grad(values, x, grad, create_graph=True)[0], None, None
        first, *others = (term.gradient(x.detach(), grad) for term in field.terms)
        return sum(others, first), None, None
