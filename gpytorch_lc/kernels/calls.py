"""A user's covariance code as a function of pairs of points, whatever shapes it was written for."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

# Code that only gives whole matrices costs this many entries for each variance.
JOINT_BLOCK = 1024
_APART_BLOCK = 128
# A batched call repeats the arithmetic of its members. To miss this only costs speed.
_SAME = 1e-7


class CovarianceCall(nn.Module):
    """The function of a `General` covariance: a block, or the diagonal if x2 is None.

    Attributes:
        apart: Never show the code two sets of one size. That leaves out a nugget, which it adds
            when it takes the two for the same set.
    """

    apart = False
    _takes_batches: bool | None = None

    def _pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The code's own block, for points with equal batch shapes."""
        raise NotImplementedError

    def _variances(self, x: Tensor) -> Tensor:
        """The code's own diagonal, for points (n, d)."""
        raise NotImplementedError

    def kept_apart(self) -> "CovarianceCall":
        twin = copy.copy(self)
        twin.apart, twin._takes_batches = True, None
        return twin

    def forward(self, x1: Tensor, x2: Tensor | None) -> Tensor:
        if x2 is None:
            return self._diagonal(x1.reshape(-1, x1.shape[-1])).reshape(x1.shape[:-1])
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        shape = (*batch, x1.shape[-2], x2.shape[-2])
        if 0 in shape:
            return x1.new_zeros(shape)
        if not batch:
            return self._block(x1, x2)
        x1, x2 = (x.expand(*batch, -1, -1).flatten(0, -3) for x in (x1, x2))
        if self._takes_batches is None:
            self._takes_batches = self._try_batches(x1, x2)
        return (self._block if self._takes_batches else self._one_by_one)(x1, x2).reshape(shape)

    def _diagonal(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_zeros(0)
        if self.apart:
            return torch.cat([self._block(part, part).diagonal() for part in x.split(_APART_BLOCK)])
        return torch.cat([self._variances(part) for part in x.split(JOINT_BLOCK)])

    def _block(self, x1: Tensor, x2: Tensor) -> Tensor:
        if self.apart and x1.shape[-2] == x2.shape[-2]:
            return self._pairs(x1, torch.cat([x2, x2[..., :1, :]], dim=-2))[..., :-1]
        return self._pairs(x1, x2)

    def _one_by_one(self, x1: Tensor, x2: Tensor) -> Tensor:
        return torch.stack([self._block(*pair) for pair in zip(x1, x2, strict=True)])

    @torch.no_grad()
    def _try_batches(self, x1: Tensor, x2: Tensor) -> bool:
        """Code written for (n, d), with `x[:, 0]` or `.T`, fails on a batch or misreads it."""
        # This one would take the points for channels, and pass where their numbers agree.
        if any(isinstance(module, nn.BatchNorm1d) for module in self.modules()):
            return False
        pool = torch.cat([x1[0, :4], x2[0, :4], x1[-1, -4:], x2[-1, -4:]])
        second = pool[torch.arange(14, device=pool.device) % len(pool)].unflatten(0, (2, 7))
        first = second[:, 1:6]
        expected = self._one_by_one(first, second)
        try:
            found = self._block(first, second)
        except (RuntimeError, ValueError, IndexError, TypeError, AssertionError):
            return False
        limit = _SAME * expected.abs().max()
        return found.shape == expected.shape and bool((found - expected).abs().max() <= limit)


class KernelCall(CovarianceCall):
    """A kernel of unknown structure, on some columns."""

    def __init__(self, kernel: Kernel, columns: list[int], through_call: bool) -> None:
        super().__init__()
        self.kernel, self.columns, self.through_call = kernel, columns, through_call

    def _evaluate(self, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
        evaluate = self.kernel if self.through_call else self.kernel.forward
        return to_dense(evaluate(x1, x2, **options))

    def _pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._evaluate(x1[..., self.columns], x2[..., self.columns])

    def _variances(self, x: Tensor) -> Tensor:
        x = x[..., self.columns]
        values = self._evaluate(x, x, diag=True)
        # Many hand-written kernels ignore `diag`.
        return values if values.ndim < 2 else values.diagonal()
