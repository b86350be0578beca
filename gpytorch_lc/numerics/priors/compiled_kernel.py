"""Sums of Matérn and RBF kernels, stationary or not, as plain arrays that compiled loops can read.

Each point becomes a short row of features: for each term its scaled coordinates, and for a
non-stationary term also ℓ²/2 and a(x) ℓ^(d/2). Only making them calls the user's functions.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .covariance import Covariance, Nonstationary, Stationary
from .radial import CLOSED_FORMS, TABLE_SHAPE, value_table


class Terms(NamedTuple):
    """One entry for each term. Its features are those from `first` up to the next term's."""

    nu: np.ndarray
    variance: np.ndarray
    first: np.ndarray
    dim: np.ndarray  # A term with more features than this is non-stationary.
    tables: np.ndarray  # `radial.value_table`, for a nu with no closed form


def is_compilable(covariance: Covariance) -> bool:
    return all(isinstance(term, Stationary | Nonstationary) for term in covariance.terms)


class CompiledKernel:
    """`origin` is any point near the data: removing it first keeps the digits of differences."""

    @torch.no_grad()
    def __init__(self, covariance: Covariance, origin: Tensor) -> None:
        self.covariance, self.origin = covariance, origin.detach().clone()
        rows = []
        for term in covariance.terms:
            if isinstance(term, Stationary):
                rows.append((term.nu, float(term.variance), term.transform.shape[1], 0))
            else:
                assert isinstance(term, Nonstationary)
                rows.append((term.nu, 1.0, len(term.columns), 2))
        nus, variances, dims, extras = (np.array(column) for column in zip(*rows, strict=True))
        tables = np.zeros((0, *TABLE_SHAPE))
        if not set(nus) <= set(CLOSED_FORMS):
            blank = np.zeros(TABLE_SHAPE)
            tables = np.stack([blank if nu in CLOSED_FORMS else value_table(nu) for nu in nus])
        first = np.append(0, np.cumsum(dims + extras))
        self.terms = Terms(nus.astype(np.float64), variances, first, dims, tables)

    @torch.no_grad()
    def features(self, x: Tensor) -> np.ndarray:
        """(n, d) points give (n, features), on the host."""
        offsets, parts = x - self.origin, []
        for term in self.covariance.terms:
            if isinstance(term, Stationary):
                parts.append(offsets @ term.transform)
            else:
                assert isinstance(term, Nonstationary)
                _, scale, amplitude = term.fields(x)
                coordinates = offsets[:, list(term.columns)]
                weight = amplitude * scale ** (len(term.columns) / 2)
                parts.append(torch.column_stack([coordinates, scale.square() / 2, weight]))
        features = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return np.ascontiguousarray(features.cpu().numpy())
