"""The tiled route: among the data, each small box of space conditions on what lies around it.

Start with `tiling`, which cuts space and answers queries, and then `tile`.
"""

from .tiling import TiledPredictor

__all__ = ["TiledPredictor"]
