"""Known kernels as plain arrays that compiled loops can read.

Each point becomes a short row of features: those of each factor, or for a non-stationary term its
coordinates, ℓ²/2 and a(x) ℓ^(d/2). Only making them calls the user's functions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .composed import Composed, factors_of
from .covariance import Covariance, Nonstationary, Stationary
from .factors import Matern, RationalQuadratic
from .radial import CLOSED_FORMS, TABLE_SHAPE, tables


class Terms(NamedTuple):
    """One entry for each factor. Its features are those from `first` up to the next factor's."""

    nu: np.ndarray  # its `Factor.code`
    variance: np.ndarray
    first: np.ndarray
    dim: np.ndarray  # A factor with more features than this is non-stationary.
    joins: np.ndarray  # whether it multiplies the one before, and so starts no term
    tables: np.ndarray  # the values of `radial.tables`, for a nu with no closed form


def is_compilable(covariance: Covariance) -> bool:
    return all(isinstance(term, Stationary | Nonstationary | Composed) for term in covariance.terms)


def stacked_tables(codes: Sequence[float], kinds: Sequence[int]) -> np.ndarray:
    """For each code that needs one, the table of that kind. Empty if none does."""
    stacked = np.zeros((0, *TABLE_SHAPE))
    for index, (code, kind) in enumerate(zip(codes, kinds, strict=True)):
        if code > 0 and (kind or code not in CLOSED_FORMS):
            stacked = stacked if len(stacked) else np.zeros((len(codes), *TABLE_SHAPE))
            stacked[index] = tables(code)[kind]
    return stacked


class CompiledKernel:
    """`origin` is any point near the data: removing it first keeps the digits of differences."""

    @torch.no_grad()
    def __init__(self, covariance: Covariance, origin: Tensor) -> None:
        self.covariance, self.origin = covariance, origin.detach().clone()
        rows = []
        for term in covariance.terms:
            if isinstance(term, Nonstationary):
                rows.append((term.nu, 1.0, len(term.columns), 2, False))
            for index, factor in enumerate(factors_of(term) or ()):
                width = factor.features(self.origin[None], self.origin).shape[1]
                variance = 1.0 if index else float(term.variance)  # type: ignore[attr-defined]
                rows.append((factor.code, variance, width, 0, index > 0))
        nus, variances, dims, extras, joins = (
            np.array(column) for column in zip(*rows, strict=True)
        )
        first, values = (
            np.append(0, np.cumsum(dims + extras)),
            stacked_tables(list(nus), [0] * len(nus)),
        )
        self.terms = Terms(nus.astype(np.float64), variances, first, dims, joins, values)

    @torch.no_grad()
    def features(self, x: Tensor) -> np.ndarray:
        """(n, d) points give (n, features), on the host."""
        parts = []
        for term in self.covariance.terms:
            if isinstance(term, Nonstationary):
                _, scale, amplitude = term.fields(x)
                coordinates = (x - self.origin)[:, list(term.columns)]
                weight = amplitude * scale ** (len(term.columns) / 2)
                parts.append(torch.column_stack([coordinates, scale.square() / 2, weight]))
            parts += [factor.features(x, self.origin) for factor in factors_of(term) or ()]
        features = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return np.ascontiguousarray(features.cpu().numpy())

    @torch.no_grad()
    def slopes(self) -> Tensor:
        """(d, features): how those that are coordinates move with x. The others have zeros."""
        identity, parts = torch.ones_like(self.origin).diag(), []
        for term in self.covariance.terms:
            if isinstance(term, Nonstationary):
                parts.append(torch.nn.functional.pad(identity[:, list(term.columns)], (0, 2)))
            for factor in factors_of(term) or ():
                linear = isinstance(factor, Matern | RationalQuadratic)
                parts.append(linear * factor.features(identity, 0 * self.origin))
        return torch.cat(parts, dim=1)
