"""Memory budgets, and slices of rows that keep within them."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

GIB = 2**30
LARGEST_DEFAULT_BUDGET = 8 * GIB


def memory_budget(memory: float | None = None) -> float:
    """Bytes that one structure may take: `memory`, or half of what the process may use."""
    if memory is not None:
        return memory
    return min([LARGEST_DEFAULT_BUDGET, *(limit / 2 for limit in _memory_limits())])


def _memory_limits() -> Iterator[float]:
    if sys.platform == "win32":
        return
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    yield page * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        yield int(text)
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        usage = Path("/proc/self/statm")
        yield address_space - (page * int(usage.read_text().split()[0]) if usage.exists() else 0)


def require_memory(needed: float, what: str, remedy: str, memory: float | None = None) -> None:
    """Refuse an allocation before it is made."""
    budget = memory_budget(memory)
    if needed > budget:
        raise MemoryError(
            f"{what} needs about {needed / GIB:.3g} GiB, over the memory budget of "
            f"{budget / GIB:.3g} GiB. {remedy}"
        )


def row_blocks(rows: int, columns: int, entries: int = 2**18) -> Iterator[slice]:
    """Slices of rows, each making a block of about `entries` entries."""
    step = max(1, entries // max(1, columns))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
