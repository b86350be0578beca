"""Cut a product kernel into pieces of simpler kernels, which have fast products of their own.

A factor φ(x) · φ(x') only weights the rows and columns of the rest. A Matérn factor of half-integer
order on one axis, such as time, is such a dot product between points on opposite sides of any cut.
So halving that axis again and again leaves products in space alone, and small blocks in both.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..priors.composed import compose, outer_features
from ..priors.covariance import Covariance, Stationary
from ..priors.factor import Dot, Factor
from ..priors.families import Matern
from ..priors.radial import LARGEST_EXPONENT
from .base import Product

# More features would multiply the columns past what direct sums cost.
_MOST_FEATURES = 32
# The polynomial of each order, in rising powers of √(2ν) r.
_POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}

Points = Callable[[Tensor], Tensor]


class Piece(NamedTuple):
    """Σ_r left_r(x) term(x, x') right_r, from the sources in `rows` to the targets it `serves`."""

    term: Covariance
    rows: Tensor
    serves: Points
    left: Points
    right: Tensor

    def spread(self, weights: Tensor) -> Tensor:
        """(n, k) gives the (rows, k · r) weights for `term`."""
        return (weights[self.rows, :, None] * self.right[:, None]).flatten(1)

    @staticmethod
    def gathered(values: Tensor, left: Tensor) -> Tensor:
        return (values.unflatten(1, (-1, left.shape[1])) * left[:, None]).sum(-1)


def _features(factors: list[Factor], origin: Tensor, x: Tensor) -> Tensor:
    return outer_features([factor.features(x, origin) for factor in factors], x)


def _everything(x: Tensor) -> Tensor:
    return x.new_ones(len(x), dtype=torch.bool)


def _can_grid(factors: list[Factor]) -> bool:
    term = compose(factors, torch.ones(()))
    return isinstance(term, Stationary) and term.transform.shape[1] <= 3


def cut_into_pieces(term: Covariance, x: Tensor, leaf: int) -> list[Piece] | None:
    """For sources x. None if no piece would have a grid. Blocks of `leaf` sources are not cut."""
    dots: list[Factor] = [factor for factor in term.factors if isinstance(factor, Dot)]
    rest = [factor for factor in term.factors if factor not in dots]
    axes = [
        f
        for f in rest
        if isinstance(f, Matern) and f.transform.shape[1] == 1 and f.smoothness in _POLYNOMIALS
    ]
    axes = [axis for axis in axes if _can_grid([factor for factor in rest if factor is not axis])]
    rows = torch.arange(len(x), device=x.device)
    if dots:
        left = partial(_features, dots, x[0].clone())
        if not (axes or _can_grid(rest)) or left(x[:1]).shape[1] > _MOST_FEATURES:
            return None
        return [Piece(compose(rest, term.variance), rows, _everything, left, left(x))]
    if not axes or len(x) <= leaf:
        return None
    space = compose([factor for factor in rest if factor is not axes[0]], term.variance)
    axis = _Axis(axes[0], x[0].clone())
    pieces = list(_halved(term, space, axis, axis.times(x), rows, (-math.inf, math.inf), leaf))
    return pieces if len(pieces) > 1 or pieces[0].term is space else None


class _Axis(NamedTuple):
    factor: Matern
    origin: Tensor

    def times(self, x: Tensor) -> Tensor:
        return self.factor.features(x, self.origin)[:, 0] * math.sqrt(2 * self.factor.smoothness)

    def between(self, lower: float, upper: float, x: Tensor) -> Tensor:
        times = self.times(x)
        return (times > lower) & (times <= upper)

    def correlation(self, time: float, x: Tensor) -> Tensor:
        """(m, 1), with the sources at one time."""
        squared = (self.times(x) - time).square() / (2 * self.factor.smoothness)
        return self.factor.profile(squared)[:, None]

    def powers(self, cut: float, side: int, x: Tensor) -> Tensor:
        """aʲ e⁻ᵃ, at a distance a from the cut."""
        distance = (side * (self.times(x) - cut)).clamp_max(LARGEST_EXPONENT / 2)
        orders = range(len(_POLYNOMIALS[self.factor.smoothness]))
        return torch.stack([distance**j * (-distance).exp() for j in orders], dim=1)

    def taylor(self, distance: Tensor) -> Tensor:
        """Their coefficients in the factor at a + b, for a distance b on the other side."""
        terms = _POLYNOMIALS[self.factor.smoothness]
        distance = distance.clamp_max(LARGEST_EXPONENT / 2)
        columns = [
            sum(math.comb(k, j) * terms[k] * distance ** (k - j) for k in range(j, len(terms)))
            for j in range(len(terms))
        ]
        return torch.stack(columns, dim=1) * (-distance).exp()[:, None]  # type: ignore[arg-type]


def _halved(
    term: Covariance,
    space: Covariance,
    axis: _Axis,
    times: Tensor,
    rows: Tensor,
    span: tuple[float, float],
    leaf: int,
) -> Iterator[Piece]:
    own = times[rows]
    serves, ones, earlier = (
        partial(axis.between, *span),
        torch.ones_like(own)[:, None],
        own < own.max(),
    )
    if len(rows) <= leaf:
        yield Piece(term, rows, serves, partial(_features, [], axis.origin), ones)
        return
    if not bool(earlier.any()):  # As on one day of daily data.
        yield Piece(space, rows, serves, partial(axis.correlation, float(own[0])), ones)
        return
    cut = min(float(own.median()), float(own[earlier].max()))
    early, late = rows[own <= cut], rows[own > cut]
    before, after = (span[0], cut), (cut, span[1])
    for sources, near, far, side in ((early, before, after, 1), (late, after, before, -1)):
        right = axis.taylor(side * (cut - times[sources]))
        yield Piece(
            space, sources, partial(axis.between, *far), partial(axis.powers, cut, side), right
        )
        yield from _halved(term, space, axis, times, sources, near, leaf)


class PiecewiseProduct(Product):
    """`plan(term, x1, x2, features, share)` prepares a piece that has this share of the points."""

    def __init__(
        self, pieces: list[Piece], x1: Tensor, x2: Tensor | None, plan: Callable[..., Product]
    ) -> None:
        self.count, self.parts = len(x1), []
        total = sum(len(piece.rows) for piece in pieces)
        for piece in pieces:
            if len(targets := piece.serves(x1).nonzero()[:, 0]):
                mirrored = x2 is None and torch.equal(targets, piece.rows)
                sources = None if mirrored else (x1 if x2 is None else x2)[piece.rows]
                sizes = piece.right.shape[1], len(piece.rows) / total
                product = plan(piece.term, x1[targets], sources, *sizes)
                self.parts.append((piece, targets, piece.left(x1[targets]), product))
        self.backend = "+".join(sorted({"pieces", *(part[-1].backend for part in self.parts)}))
        self.seconds = sum(left.shape[1] * product.seconds for _, _, left, product in self.parts)

    def __call__(self, rhs: Tensor) -> Tensor:
        result = rhs.new_zeros(self.count, rhs.shape[1])
        for piece, targets, left, product in self.parts:
            result.index_add_(0, targets, piece.gathered(product(piece.spread(rhs)), left))
        return result
