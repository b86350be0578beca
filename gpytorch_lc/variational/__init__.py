"""Variational models that solve only K_zz + Λ, and so need no jitter.

Start with `model.ClusteredGP`. Its `strategy` adapts the linear `systems` to GPyTorch.
"""

from .model import ClusteredGP
from .strategy import ClusteredDataStrategy

__all__ = ["ClusteredDataStrategy", "ClusteredGP"]
