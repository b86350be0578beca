"""The exact Gaussian process posterior, to a stated tolerance, in constant time for each query."""

from . import distributed, geometric, kernels, plot, theory
from .conditioning.entry import condition
from .conditioning.loading import load
from .conditioning.result.conditional import Conditional
from .designs import design
from .errors import PerformanceWarning, ToleranceError
from .fitting.fit import fit
from .fitting.mll import FastMarginalLogLikelihood
from .fitting.streamed import StreamedLikelihood
from .fitting.summary import summary
from .inputs import on_sphere
from .models.laplace import LaplaceGP
from .models.latent import LatentGP
from .models.regression import GPRegression
from .numerics.geometry.cover_tree import cover_tree
from .operators.factored import sparse_cholesky
from .operators.kernel import kernel_operator
from .operators.selection import select
from .rasters import fill_gaps
from .regions import Ball, Box, PointSet
from .scoring import scores
from .validation import cross_validate
from .variational import ClusteredDataStrategy, ClusteredGP
from .variograms import variogram

__all__ = [
    "Ball",
    "Box",
    "ClusteredDataStrategy",
    "ClusteredGP",
    "Conditional",
    "FastMarginalLogLikelihood",
    "GPRegression",
    "LaplaceGP",
    "LatentGP",
    "PerformanceWarning",
    "PointSet",
    "StreamedLikelihood",
    "ToleranceError",
    "condition",
    "cover_tree",
    "cross_validate",
    "design",
    "distributed",
    "fill_gaps",
    "fit",
    "geometric",
    "kernel_operator",
    "kernels",
    "load",
    "on_sphere",
    "plot",
    "scores",
    "select",
    "sparse_cholesky",
    "summary",
    "theory",
    "variogram",
]
