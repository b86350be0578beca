"""What a route offers the chooser."""

from collections.abc import Callable
from typing import NamedTuple

from ...regions import Region
from .predictor import Predictor
from .workspace import Workspace


class Unsuitable(Exception):
    """A route does not apply. The message says why, for the report."""


class Route(NamedTuple):
    """One way to build a predictor.

    Attributes:
        name: The report's name for the route, and the method in brackets.
        forecast: The rough seconds of set-up, found at next to no cost. Raises `Unsuitable`.
        build: A checked predictor, or None if an attempt cannot meet `tol` within its limits.
    """

    name: str
    forecast: Callable[[Workspace, Region], float]
    build: Callable[[Workspace, Region, float], Predictor | None]
