"""LinearOperator subclasses: thin adapters over the numerics."""

from .nystrom import afn, low_rank_plus_sparse
from .selection import predict_selected
from .sketch import SketchOperator

__all__ = ["SketchOperator", "afn", "low_rank_plus_sparse", "predict_selected"]
