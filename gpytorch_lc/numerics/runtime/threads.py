"""Threads for work that releases the GIL."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")
U = TypeVar("U")

_SETTING_THREADS = threading.Lock()


def in_slices(function: Callable[[int, int], object], count: int, smallest: int) -> None:
    """Call function(start, stop) on slices that cover range(count), on torch's number of threads.

    No slice is shorter than `smallest`, so that small jobs start no thread.
    """
    threads = torch.get_num_threads()
    pieces = min(4 * threads, count // max(1, smallest))
    if threads == 1 or pieces < 2:
        function(0, count)
        return
    bounds = [count * piece // pieces for piece in range(pieces + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(function, bounds[:-1], bounds[1:]))


def map_in_threads(function: Callable[[T], U], jobs: Iterable[T]) -> Iterator[U]:
    """`map` with one job to a core, which suits many small matrices better than sharing each."""
    threads = torch.get_num_threads()
    if threads == 1:
        yield from map(function, jobs)
        return
    with ThreadPoolExecutor(threads, initializer=_use_one_thread) as pool:
        try:
            yield from pool.map(function, jobs)
        finally:
            pool.shutdown(cancel_futures=True)


def _use_one_thread() -> None:
    """torch's count belongs to a thread, but also sets the count of later threads: undo that."""
    with _SETTING_THREADS:
        inherited = torch.get_num_threads()
        torch.set_num_threads(1)
        restorer = threading.Thread(target=torch.set_num_threads, args=(inherited,))
        restorer.start()
        restorer.join()
