"""LinearOperator subclasses: thin adapters over the numerics.

Start with `kernel`, the matrix-free kernel matrix. `factored`, `nystrom` and `sketch` hold
approximations, and `conditional` and `distribution` present a posterior to GPyTorch.
"""

from .nystrom import afn, low_rank_plus_sparse
from .selection import predict_selected
from .sketch import SketchOperator

__all__ = ["SketchOperator", "afn", "low_rank_plus_sparse", "predict_selected"]
