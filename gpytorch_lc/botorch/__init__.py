"""BoTorch adapters. Importing BoTorch changes GPyTorch's settings, so the top level does not."""

from . import clustered_paths  # noqa: F401  Registers with draw_matheron_paths.
from .allocator import CoverTreeAllocator

__all__ = ["CoverTreeAllocator"]
