"""The sketch Σ⁻¹C̃ ≈ QR as a LinearOperator."""

import torch
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from .indexing import IndexedOnDevice


class SketchOperator(IndexedOnDevice, MatmulLinearOperator):
    """Q R, for orthonormal Q (..., n, r) and R (..., r, m). Made by `lc.theory.sketch`.

    Column j holds the kriging weights of node j. A product costs O((n + m) r), and the n × m
    matrix is formed only by `to_dense`. Slices and transposes are plain lazy products, since
    their left factors are not orthonormal.
    """

    @property
    def Q(self) -> Tensor:
        """The combinations: Qᵀy is all that the sketch uses of the data."""
        return self.left_linear_op.to_dense()

    @property
    def R(self) -> Tensor:
        return self.right_linear_op.to_dense()

    @property
    def rank(self) -> int:
        return self.left_linear_op.shape[-1]

    @property
    def singular_values(self) -> Tensor:
        """(..., min(r, m)), the largest first."""
        return torch.linalg.svdvals(self.R)

    def _transpose_nonbatch(self) -> LinearOperator:
        return MatmulLinearOperator(self.right_linear_op.mT, self.left_linear_op.mT)
