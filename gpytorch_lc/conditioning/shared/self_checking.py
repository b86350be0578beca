"""Predictors that judge each query where it lies.

Probes cannot vouch for a user's kernel, which may have a narrow feature between them, or be
undefined at them.
"""

from abc import abstractmethod

from torch import Tensor

from .predictor import Predictor, pointwise

# Numbers for each point at least, as a hand-written kernel may build a block for its diagonal.
_ROOM = 256


class SelfChecking(Predictor):
    """`Posterior` sends a query whose own error is too large to the direct route."""

    checks_queries = True

    @abstractmethod
    def checked_moments(self, x: Tensor) -> Tensor:
        """(m, 3) for points (m, d): the mean, the variance, and their error in posterior sds."""

    def judged(self, x: Tensor) -> tuple[Tensor, ...]:
        return pointwise(self.checked_moments, x, max(self.rank, _ROOM)).unbind(-1)

    def query_errors(self, x: Tensor) -> Tensor:
        return self.judged(x)[2]
