"""Short polynomials in a matrix whose spectrum is known."""

import numpy as np
from numpy.polynomial import Chebyshev
from torch import Tensor

from .pcg import Map


def inverse_root_polynomial(
    lowest: float, highest: float, roughness: float, most: int
) -> tuple[Chebyshev, float] | None:
    """A polynomial p near t^(-1/2) on that range, and the factor that lifts t p(t)² to at least 1.

    It has the lowest degree, up to `most`, at which the lifted t p(t)² is within `roughness` near
    t = 1, where most eigenvalues are. The degree is even, so p grows beyond the range.
    """
    ends = lowest, 1.02 * highest
    t = np.geomspace(*ends, 200)
    usual = np.exp(-np.square(np.log(t) / np.log(ends[1] / lowest) * 6)) + 1e-300
    for degree in range(0, most + 1, 2):
        polynomial = Chebyshev.fit(t, t**-0.5, degree, w=t**0.5)
        variances = t * polynomial(t).clip(0) ** 2
        if np.average(variances, weights=usual) <= roughness * variances.min():
            return polynomial, float(1 / variances.min())
    return None


def polynomial_times(polynomial: Chebyshev, matmul: Map, rhs: Tensor) -> Tensor:
    """p(A) rhs, by the recurrence of Chebyshev's polynomials."""
    shift, scale = polynomial.mapparms()
    result, previous = rhs * polynomial.coef[0], None
    for coefficient in polynomial.coef[1:]:
        image = matmul(rhs).mul_(scale).add_(rhs, alpha=shift)
        previous, rhs = rhs, image if previous is None else image.mul_(2).sub_(previous)
        result.add_(rhs, alpha=coefficient)
    return result
