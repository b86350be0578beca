"""The exact Gaussian process posterior, to a stated tolerance, in constant time for each query."""

from . import distributed, geometric, kernels, plot, theory
from .conditioning.conditional import Conditional
from .conditioning.entry import condition
from .conditioning.regions import Ball, Box, PointSet
from .conditioning.storage import load
from .errors import PerformanceWarning, ToleranceError
from .fitting.fit import fit
from .fitting.mll import FastMarginalLogLikelihood
from .fitting.streamed import StreamedLikelihood
from .inputs import on_sphere
from .models.regression import GPRegression
from .numerics.cover import cover_tree
from .operators.factored import sparse_cholesky
from .operators.kernel import kernel_operator
from .operators.selection import select
from .variational import ClusteredDataStrategy, ClusteredGP

__all__ = [
    "Ball",
    "Box",
    "ClusteredDataStrategy",
    "ClusteredGP",
    "Conditional",
    "FastMarginalLogLikelihood",
    "GPRegression",
    "PerformanceWarning",
    "PointSet",
    "StreamedLikelihood",
    "ToleranceError",
    "condition",
    "cover_tree",
    "distributed",
    "fit",
    "geometric",
    "kernel_operator",
    "kernels",
    "load",
    "on_sphere",
    "plot",
    "select",
    "sparse_cholesky",
    "theory",
]
