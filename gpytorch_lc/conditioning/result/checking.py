"""Checks of each query against a user's kernel, for which probes cannot vouch.

A query that fails the check of the predictor at its level moves to `EXACT_LEVEL`. A recognised
kernel needs no checks, and then every method here is free.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..shared.predictor import Predictor
from .outside import EXACT_LEVEL


@dataclass(frozen=True)
class QueryChecks:
    """`predictor` gives the one at a level, and `needed` says whether the kernel is a user's."""

    predictor: Callable[[int], Predictor]
    tol: float
    needed: bool

    @torch.no_grad()
    def any_fails(self, predictor: Predictor, *points: Tensor) -> bool:
        return self.needed and not all(
            bool((predictor.query_errors(x) <= self.tol).all()) for x in points
        )

    def levels(self, x: Tensor, levels: Tensor | None) -> Tensor | None:
        """`levels`, with the points that fail moved to the exact level. None stands for zeros."""
        if not self.needed or x.numel() == 0:
            return levels
        found = x.new_zeros(x.shape[:-1], dtype=torch.long) if levels is None else levels.clone()
        for level in found.unique().tolist():
            mask, predictor = found == level, self.predictor(level)
            with torch.no_grad():
                passed = predictor.query_errors(x[mask]) <= self.tol
            found[mask] = torch.where(passed, level, EXACT_LEVEL)
        return found if bool(found.any()) else None

    def common_level(self, highest: int, *points: Tensor) -> int:
        """One level for all of the points, which must also pass the check of its predictor."""
        if highest and self.needed and self.any_fails(self.predictor(highest), *points):
            return EXACT_LEVEL
        return highest

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """At points of level 0, by a predictor whose check shares its work with the answer."""
        mean, variance, error = self.predictor(0).judged(x)
        if not bool((failed := ~(error <= self.tol)).any()):
            return mean, variance
        exact = self.predictor(EXACT_LEVEL).moments(x[failed])
        return mean.masked_scatter(failed, exact[0]), variance.masked_scatter(failed, exact[1])
