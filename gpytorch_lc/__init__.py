"""The exact Gaussian process posterior, to a stated tolerance, in constant time for each query."""

from . import geometric, kernels
from .conditioning.conditional import Conditional
from .conditioning.entry import condition
from .conditioning.regions import Ball, Box, PointSet
from .conditioning.storage import load
from .errors import PerformanceWarning, ToleranceError
from .models.regression import GPRegression
from .numerics.cover import cover_tree

__all__ = [
    "Ball",
    "Box",
    "Conditional",
    "PointSet",
    "condition",
    "load",
    "GPRegression",
    "PerformanceWarning",
    "ToleranceError",
    "cover_tree",
    "geometric",
    "kernels",
]
