"""What a route offers the chooser."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, ParamSpec, TypeVar

from .user_code import Undefined

P = ParamSpec("P")
T = TypeVar("T")


class Unsuitable(Exception):
    """A route does not apply. The message says why, for the report."""


class Job(NamedTuple):
    """A use at which a route does badly: its set-up and so many queries take so many seconds."""

    queries: float
    seconds: float
    why: str


class Forecast(NamedTuple):
    """What a route would cost, found before any solve.

    Attributes:
        setup, query: Rough seconds. A query's are given only where they may be many.
        hard_jobs: The chooser compares each with a dense factor, if one fits. They may be lazy.
        linear: Whether the set-up is linear in n for every kernel that the route serves.
    """

    setup: float
    query: float = 0.0
    hard_jobs: Iterable[Job] = ()
    linear: bool = False


def stepping_aside(build: Callable[P, T]) -> Callable[P, T]:
    """A route's builder that declines if the kernel fails at the points that it needs."""

    @functools.wraps(build)
    def attempt(*args: P.args, **options: P.kwargs) -> T:
        try:
            return build(*args, **options)
        except Undefined as error:
            raise Unsuitable(f"the kernel fails at points it needs ({error.args[1]})") from error

    return attempt
