"""The exact Gaussian process posterior, to a stated tolerance, in constant time for each query."""

from . import kernels
from .errors import PerformanceWarning, ToleranceError
from .models.regression import GPRegression

__all__ = [
    "GPRegression",
    "PerformanceWarning",
    "ToleranceError",
    "kernels",
]
