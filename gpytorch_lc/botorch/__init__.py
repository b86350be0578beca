"""BoTorch adapters. Importing BoTorch changes GPyTorch's settings, so the top level does not."""

from . import clustered_paths, paths  # noqa: F401  They register with draw_matheron_paths.
from .allocator import CoverTreeAllocator
from .model import CompressedModel
from .pruning import prune_baseline

__all__ = ["CompressedModel", "CoverTreeAllocator", "prune_baseline"]
