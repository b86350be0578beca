"""Predictors that judge each query where it lies.

Probes cannot vouch for a user's kernel, which may have a narrow feature between them, or be
undefined at them.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from ...regions import Region
from .predictor import Predictor, pointwise
from .route import Unsuitable
from .user_code import Undefined
from .workspace import Workspace

# Numbers for each point at least, as a hand-written kernel may build a block for its diagonal.
_ROOM = 256

Builder = Callable[[Workspace, Region, float], Predictor | None]


class SelfChecking(Predictor):
    """`Posterior` sends a query whose own error is too large to the direct route."""

    @abstractmethod
    def checked_moments(self, x: Tensor) -> Tensor:
        """(m, 3) for points (m, d): the mean, the variance, and their error in posterior sds."""

    def judged(self, x: Tensor) -> tuple[Tensor, ...]:
        """The same three, each (...), for any number of points (..., d)."""
        return pointwise(self.checked_moments, x, max(self.rank, _ROOM)).unbind(-1)


def stepping_aside(build: Builder) -> Builder:
    """A route's builder that declines if the kernel fails at the points that it needs."""

    @functools.wraps(build)
    def attempt(workspace: Workspace, region: Region, tol: float) -> Predictor | None:
        try:
            return build(workspace, region, tol)
        except Undefined as error:
            raise Unsuitable(f"the kernel fails at points it needs ({error.args[1]})") from error

    return attempt
