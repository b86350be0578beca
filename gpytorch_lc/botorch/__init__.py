"""BoTorch adapters. Importing BoTorch changes GPyTorch's settings, so the top level does not.

Start with `model.CompressedModel`, which reads the user's model through `source`.
"""

from . import clustered_paths, compressed_paths  # noqa: F401  They register with BoTorch.
from .allocator import CoverTreeAllocator
from .library import top_k
from .model import CompressedModel
from .pruning import prune_baseline

__all__ = ["CompressedModel", "CoverTreeAllocator", "prune_baseline", "top_k"]
