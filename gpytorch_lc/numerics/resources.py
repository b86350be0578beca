"""Memory budgets, private random numbers and progress bars."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

GIB = 2**30
LARGEST_DEFAULT_BUDGET = 8 * GIB

# Rough speeds of one laptop-class processor. Only their ratios matter: they rank methods.
SECONDS_PER_FLOP = 1.5e-11
SECONDS_PER_KERNEL_ENTRY = 3e-9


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


class Random:
    """A seeded stream that leaves the user's random state alone and is equal on all devices."""

    def __init__(self, seed: int = 0, device: torch.device | str = "cpu") -> None:
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.device = device

    def normal(self, *shape: int) -> Tensor:
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return draws.to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        draws = torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return draws.to(self.device)

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device="cpu").to(self.device)

    def integers(self, below: int, count: int) -> Tensor:
        draws = torch.randint(below, (count,), generator=self.generator, device="cpu")
        return draws.to(self.device)


def progress(description: str, total: int | None = None) -> tqdm:
    """A bar that appears after a second of work, and only on a terminal."""
    return tqdm(desc=description, total=total, delay=1.0, leave=False, disable=None)


def row_blocks(rows: int, columns: int, entries: int = 2**18) -> Iterator[slice]:
    """Slices of rows, each making a block of about `entries` entries."""
    step = max(1, entries // max(1, columns))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
