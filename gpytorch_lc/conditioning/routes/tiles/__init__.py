"""Route 3: among the data, each tile conditions on near points and a few dense combinations."""

from .predictor import TiledPredictor

__all__ = ["TiledPredictor"]
