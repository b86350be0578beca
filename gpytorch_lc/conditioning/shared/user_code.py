"""A user's kernel or mean need only be defined at the data and at the user's own queries.

Such code is wrapped so that any failure, NaN included, raises `Undefined`. A route that meets it at
points of its own choosing steps aside. At the data or at a query, it reaches the user.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.direct_differences import with_direct_differences
from ...numerics.priors.covariance import Covariance, General, Nonstationary, Stationary, Sum
from ...numerics.priors.mean import MeanFunction

# A variance this far below zero, as a share of the prior's, is not rounding.
INDEFINITE = 1e-8


class Undefined(ValueError):
    """The model's own code fails at a point."""

    def __init__(self, part: str, cause: str) -> None:
        super().__init__(part, cause)

    def __str__(self) -> str:
        part, cause = self.args
        return (
            f"The model's {part} is not defined at some of these points: {cause}. "
            f"Leave such points out, or give the model a {part} that is defined there."
        )


def has_user_code(covariance: Covariance) -> bool:
    """Whether the kernel may be undefined, or change abruptly, anywhere that it was not seen."""
    return not all(isinstance(term, Stationary) for term in covariance.terms)


@contextmanager
def _blaming(part: str) -> Iterator[None]:
    try:
        yield
    except (Undefined, MemoryError, Warning):
        raise
    except Exception as error:
        raise Undefined(part, f"{type(error).__name__}: {str(error).rstrip('.')}") from error


def _finite(values: Tensor, part: str) -> Tensor:
    if not bool(values.detach().sum().isfinite()):
        raise Undefined(part, "it gives NaN or infinite values")
    return values


@dataclass(frozen=True, eq=False)
class _GuardedGeneral(General):
    """`as_written` is the term with GPyTorch's own distances, by which files recognise it."""

    as_written: General

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        with _blaming("kernel"):
            return _finite(super().__call__(x1, x2), "kernel")

    def diagonal(self, x: Tensor) -> Tensor:
        with _blaming("kernel"):
            return _finite(super().diagonal(x), "kernel")


class _GuardedNonstationary(Nonstationary):
    def fields(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with _blaming("kernel"):
            return super().fields(x)


class _GuardedMean(MeanFunction):
    def __call__(self, x: Tensor) -> Tensor:
        with _blaming("mean"):
            return _finite(super().__call__(x), "mean")


def _each_term(covariance: Covariance, change: Callable[[Covariance], Covariance]) -> Covariance:
    terms = tuple(map(change, covariance.terms))
    return Sum(terms) if isinstance(covariance, Sum) else terms[0]


def guarded_kernel(covariance: Covariance, x: Tensor) -> Covariance:
    """A frozen covariance, ready for conditioning. It must be defined at the points x."""

    def guarded(term: Covariance) -> Covariance:
        if isinstance(term, Nonstationary):
            return _GuardedNonstationary(**vars(term))
        if not isinstance(term, General):
            return term
        with _blaming("kernel"):
            return _GuardedGeneral(with_direct_differences(term, x), term.variance, term)

    return _each_term(covariance, guarded)


def guarded_call(mapping: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with _blaming("kernel"):
        return _finite(mapping(x), "kernel")


def guarded_mean(mean: MeanFunction) -> MeanFunction:
    return (
        mean
        if mean.function is None or isinstance(mean, _GuardedMean)
        else _GuardedMean(**vars(mean))
    )


def as_written(covariance: Covariance) -> Covariance:
    return _each_term(covariance, lambda term: getattr(term, "as_written", term))


def where_defined(evaluate: Callable[[Tensor], object], points: Tensor) -> Tensor:
    """Those of the (m, d) points at which `evaluate` does not raise `Undefined`."""
    try:
        if len(points):
            evaluate(points)
        return points
    except Undefined:
        if len(points) == 1:
            return points[:0]
    return torch.cat([where_defined(evaluate, half) for half in points.tensor_split(2)])


def usable_points(covariance: Covariance, points: Tensor, data: Tensor) -> Tensor:
    """The points at which the kernel is defined, and a covariance with each of a few data."""
    if not has_user_code(covariance):
        return points
    points = where_defined(lambda part: (covariance(part, data), covariance.diagonal(part)), points)
    if len(points) == 0:
        return points
    prior = covariance.diagonal(points)
    bound = (1 + INDEFINITE) * prior[:, None] * covariance.diagonal(data)
    return points[(prior >= 0) & (covariance(points, data).square() <= bound).all(1)]


def require_semidefinite(variance: Tensor, scale: Tensor | float) -> None:
    """`variance` is what is left of a prior variance of about `scale` by conditioning."""
    if bool((variance < -INDEFINITE * scale).any()):
        raise Undefined("kernel", "it is not positive semi-definite there")
