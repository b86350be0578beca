"""Count what crosses between the host and a device, be it CUDA or the stand-in."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten


class Copies(TorchDispatchMode):
    """Within `with Copies() as copies`, `sizes` gains the bytes of each copy in this thread."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def total(self, at_least=0):
        """The bytes in all copies of at least that size."""
        return sum(size for size in self.sizes if size >= at_least)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if operation is aten._to_copy.default and result.device != args[0].device:
            self.sizes.append(result.nbytes)
        elif operation is aten.copy_.default and args[0].device != args[1].device:
            self.sizes.append(args[1].nbytes)
        elif operation is aten._local_scalar_dense.default and not args[0].is_cpu:
            self.sizes.append(args[0].nbytes)
        elif operation in (aten.index.Tensor, aten.index_put_.default) and not args[0].is_cpu:
            self.sizes += [index.nbytes for index in args[1] if index is not None and index.is_cpu]
        return result
