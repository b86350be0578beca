"""Choose a product back end by estimated cost."""

from torch import Tensor

from ..covariance import Covariance
from .base import Product
from .direct import DirectProduct


def plan_product(
    covariance: Covariance,
    x1: Tensor,
    x2: Tensor | None = None,
    *,
    tol: float = 1e-9,
    backend: str = "auto",
    columns: int = 1,
    calls: int = 1,
    memory: float | None = None,
) -> Product:
    """Prepare K(x1, x2) for about `calls` products with `columns` columns each."""
    return DirectProduct(covariance, x1, x1 if x2 is None else x2)
