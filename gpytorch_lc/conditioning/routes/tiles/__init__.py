"""The tiled route: each query conditions on the sites around it, and is checked where it lies.

Start with `tiling`, the predictor. `screening` measures how many sites a query will need, and the
`ladder` gives more to those that fail their check: from `compiled` tiles where the kernel allows,
and last from `wide` ones. Each is a `local` predictor, from which `joint` makes covariances.
"""

from .tiling import TiledPredictor

__all__ = ["TiledPredictor"]
