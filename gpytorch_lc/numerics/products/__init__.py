"""Kernel matrix products that never store the matrix."""

from .base import Product
from .planning import plan_product

__all__ = ["Product", "plan_product"]
