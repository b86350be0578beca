"""Kernel matrix products that never store the matrix.

Start with `planning.plan_product`, which chooses by cost between `direct_sums`, `tree_sums`,
`keops`, an FFT on a `raster` or along the times of `stations`, and the `split` of a kernel into a
`far_field` on a grid and a sparse `near_field`. A `field` keeps one product for any later targets.
For points on a GPU, `host` says which terms leave it; the others are summed directly there.
"""

from .base import Product
from .planning import plan_product

__all__ = ["Product", "plan_product"]
