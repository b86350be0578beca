"""Smooth kernels as weighted sums of features, so that the data reduce to a few statistics.

Start with `separable`, the features of RBF kernels, and `statistics`, the one pass over the data.
`nystrom_basis` has features for other kernels, and `weight_space` regresses on either kind.
"""

from .grid_likelihood import log_likelihood
from .separable import SeparableBasis, grid_sizes, separable_frame
from .statistics import GridStatistics

__all__ = ["GridStatistics", "SeparableBasis", "grid_sizes", "log_likelihood", "separable_frame"]
