"""Variational models that solve only K_zz + Λ, and so need no jitter."""

from .model import ClusteredGP
from .strategy import ClusteredDataStrategy

__all__ = ["ClusteredDataStrategy", "ClusteredGP"]
