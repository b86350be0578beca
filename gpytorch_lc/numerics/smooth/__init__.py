"""Smooth kernels as weighted sums of features, so that the data reduce to a few statistics."""

from .likelihood import log_likelihood
from .separable import SeparableBasis, grid_sizes, separable_frame
from .statistics import GridStatistics

__all__ = ["GridStatistics", "SeparableBasis", "grid_sizes", "log_likelihood", "separable_frame"]
