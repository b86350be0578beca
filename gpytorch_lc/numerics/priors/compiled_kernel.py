"""Kernels whose factors all have a `Form`, as plain arrays that compiled loops can read.

Each point becomes a short row of features: those of each factor, or for a non-stationary term its
coordinates, ℓ²/2 and a(x) ℓ^(d/2). Only making them calls the user's functions.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .covariance import Covariance, Nonstationary
from .factor import Factor
from .families import Matern, Radial
from .radial import TABLE_SHAPE

# The columns of `Terms.layout`: a row's kind of `Form`; its first feature and how many it compares;
# whether two more follow, of a non-stationary term; its term's first row; and its factor's row.
KIND, FIRST, DIM, VARIES, LEAD, OWNER = range(6)


class Terms(NamedTuple):
    """A row for each factor, and after a term's factors one for each derivative in a shape."""

    layout: np.ndarray
    parameters: np.ndarray
    variances: np.ndarray  # of the row's term
    tables: np.ndarray  # empty if no row has one


def is_compilable(covariance: Covariance) -> bool:
    return all(
        all(f.form() for f in term.factors) if term.factors else isinstance(term, Nonstationary)
        for term in covariance.terms
    )


class CompiledKernel:
    """`origin` is any point near the data: removing it first keeps the digits of differences.

    Attributes:
        scalars: By row, each term's variance, and with `by_shape` the shapes that need gradients.
        cost: Of an entry, as the sum of `Form.cost`.
    """

    def __init__(self, covariance: Covariance, origin: Tensor, by_shape: bool = False) -> None:
        self.covariance, self.origin = covariance, origin.detach().clone()
        self.scalars: dict[int, Tensor] = {}
        rows: list[tuple[Any, ...]] = []
        first = 0
        for term in covariance.terms:
            lead, varies = len(rows), isinstance(term, Nonstationary)
            variance, self.scalars[lead] = 1.0 if varies else term.variance.item(), term.variance
            for factor in self.factors(term):
                dim = factor.features(self.origin, self.origin).shape[-1]
                rows.append((factor.form(), variance, first, dim, varies, lead, len(rows)))
                first += dim + 2 * varies
            for row, factor in enumerate(term.factors if by_shape else (), lead):
                if factor.shape is not None and factor.shape.requires_grad:
                    self.scalars[len(rows)] = factor.shape
                    rows.append((factor.form(by_shape=True), *rows[row][1:]))
        forms, variances, *columns = zip(*rows, strict=True)
        kinds, parameters, costs, tables = zip(*forms, strict=True)
        stacked = np.zeros((len(rows) * any(t is not None for t in tables), *TABLE_SHAPE))
        for row, table in enumerate(tables):
            if table is not None:
                stacked[row] = table
        layout, self.cost = np.column_stack([kinds, *columns]), sum(costs)
        self.terms = Terms(layout, np.array(parameters, float), np.array(variances), stacked)

    def factors(self, term: Covariance) -> tuple[Factor, ...]:
        """Those of a term's rows. A non-stationary term is a Matérn factor, modulated."""
        if not isinstance(term, Nonstationary):
            return term.factors
        return (Matern(torch.ones_like(self.origin).diag()[:, list(term.columns)], term.nu),)

    @torch.no_grad()
    def features(self, x: Tensor) -> np.ndarray:
        """(n, d) points give (n, features), on the host."""
        return np.ascontiguousarray(self.differentiable_features(x).cpu().numpy())

    def differentiable_features(self, x: Tensor) -> Tensor:
        parts = []
        for term in self.covariance.terms:
            parts += [factor.features(x, self.origin) for factor in self.factors(term)]
            if isinstance(term, Nonstationary):
                _, scale, amplitude = term.fields(x)
                weight = amplitude * scale ** (len(term.columns) / 2)
                parts.append(torch.column_stack([scale.square() / 2, weight]))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    @torch.no_grad()
    def slopes(self) -> Tensor:
        """(d, features): how those that are coordinates move with x. The others have zeros."""
        identity, parts = torch.ones_like(self.origin).diag(), []
        for term in self.covariance.terms:
            for factor in self.factors(term):
                parts.append(
                    isinstance(factor, Radial) * factor.features(identity, 0 * self.origin)
                )
            parts.append(identity.new_zeros(len(identity), 2 * isinstance(term, Nonstationary)))
        return torch.cat(parts, dim=1)
