"""Progress bars and notices, and a warning as soon as work is seen to be slow."""

import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from ...errors import PerformanceWarning

# The seconds that no user should have to wait unwarned.
SLOW_SECONDS = 10.0
# A pace is trusted after so many seconds and steps. The first step may compile, so it is left out.
_WATCHED_SECONDS, _WATCHED_STEPS = 0.7, 2

_running = threading.local()


class Progress:
    """Use it in a `with`. Any thread may `update` it."""

    def __init__(
        self, description: str, total: int | None, advice: Callable[[float], str] | None
    ) -> None:
        self.bar = tqdm(desc=description, total=total, delay=1.0, leave=False, disable=None)
        self.description, self.left, self.advice = description, total or 0, advice
        self.outer: Progress | None = None
        self.has_warned, self.steps, self.done, self.start = False, -1, 0, 0.0

    def __enter__(self) -> "Progress":
        self.outer, _running.inner = getattr(_running, "inner", None), self
        return self

    def __exit__(self, *_: Any) -> None:
        _running.inner = self.outer
        self.bar.close()

    def update(self, count: int = 1) -> None:
        self.bar.update(count)
        self.left, self.steps, now = self.left - count, self.steps + 1, time.perf_counter()
        self.start, self.done = (self.start, self.done + count) if self.steps else (now, 0)
        if self.steps >= _WATCHED_STEPS and self.done and now - self.start > _WATCHED_SECONDS:
            self.expect((now - self.start) * self.left / self.done)

    def expect(self, seconds: float) -> None:
        """Warn if that is long, once for this work and all that it is a part of."""
        if self.advice is None or seconds <= SLOW_SECONDS:
            return
        outermost = self
        while outermost.outer is not None:
            outermost = outermost.outer
        if not outermost.has_warned:
            outermost.has_warned = True
            message = f"{self.description} will take about {seconds:,.0f} s. {self.advice(seconds)}"
            warnings.warn(message, PerformanceWarning, stacklevel=2)


def progress(
    description: str, total: int | None = None, advice: Callable[[float], str] | None = None
) -> Progress:
    """A bar that appears after a second of work, and only on a terminal.

    With `advice`, it warns if the rest will be slow, with that remedy for so many seconds.
    """
    return Progress(description, total, advice)


def say(message: str) -> None:
    """Print a line above any bar, and only on a terminal."""
    if getattr(sys.stderr, "isatty", bool)():
        tqdm.write(message, sys.stderr)
