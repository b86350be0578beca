"""Threads for compiled loops, which release the GIL.

Nothing here calls `torch.set_num_threads`: it has a lasting effect on MKL that cannot be undone.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch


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
