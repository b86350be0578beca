"""Threads for compiled loops, which release the GIL, and short steps, so that Ctrl-C is heard.

Nothing here calls `torch.set_num_threads`: it has a lasting effect on MKL that cannot be undone.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing

import torch

from .memory import row_blocks
from .progress import progress

# A step that takes less than this is followed by a longer one.
_SHORT_SECONDS = 0.1

_worker = threading.local()


def _stop_if_abandoned() -> None:
    if (abandoned := getattr(_worker, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def in_steps(start: int, stop: int, smallest: int) -> Iterator[tuple[int, int]]:
    """Ranges that cover start:stop, and take a fraction of a second each. Results must not depend
    on where they are cut. In a worker, this raises once the call has been abandoned."""
    size = max(1, smallest)
    while start < stop:
        _stop_if_abandoned()
        end, began = start + size if start + size + smallest <= stop else stop, time.perf_counter()
        yield start, end
        start, seconds = end, time.perf_counter() - began
        size = max(1, smallest, size // 2) if seconds > 4 * _SHORT_SECONDS else size
        size *= 2 if seconds < _SHORT_SECONDS else 1


def in_stages(description: str, count: int, size: int) -> Iterator[slice]:
    """Slices of a fixed size, for sums whose rounding depends on the cuts, with a progress bar."""
    if count <= max(1, size):
        yield slice(0, count)
        return
    with closing(progress(description, count).bar) as bar:
        for rows in row_blocks(count, 1, size):
            _stop_if_abandoned()
            yield rows
            bar.update(rows.stop - rows.start)


def in_slices(function: Callable[[int, int], object], count: int, smallest: int) -> None:
    """Call function(start, stop) on slices that cover range(count), on torch's number of threads.

    No slice is shorter than `smallest`, so that small jobs start no thread.
    """
    threads, abandoned = torch.get_num_threads(), threading.Event()
    pieces = min(4 * threads, count // max(1, smallest))
    if threads == 1 or pieces < 2:
        for start, stop in in_steps(0, count, smallest) if count else [(0, 0)]:
            function(start, stop)
        return

    def work(first: int, last: int) -> None:
        _worker.abandoned = abandoned
        for start, stop in in_steps(first, last, smallest):
            function(start, stop)

    bounds = [count * piece // pieces for piece in range(pieces + 1)]
    with ThreadPoolExecutor(threads) as pool:
        try:
            list(pool.map(work, bounds[:-1], bounds[1:]))
        finally:
            abandoned.set()
