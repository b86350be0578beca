"""Memory budgets, and slices of rows that keep within them."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path, PurePosixPath

import psutil
import torch
from torch import Tensor

GIB = 2**30
LARGEST_DEFAULT_BUDGET = 8 * GIB


def memory_budget(memory: float | None = None, device: torch.device | None = None) -> float:
    """Bytes that one structure may take: `memory`, or half of what the process may use.

    For a structure on a GPU, that is half of what is free on the `device`.
    """
    if memory is not None:
        return memory
    free = _free_on(device)
    limits = _memory_limits() if free is None else [free]
    return min([LARGEST_DEFAULT_BUDGET, *(limit / 2 for limit in limits)])


def _free_on(device: torch.device | None) -> float | None:
    """None for the host, and for a device that does not say."""
    if device is None or device.type == "cpu":
        return None
    runtime = torch.get_device_module(device)
    if not hasattr(runtime, "mem_get_info"):
        return None
    # The driver counts torch's cache of freed blocks as used.
    cached = runtime.memory_reserved(device) - runtime.memory_allocated(device)
    return runtime.mem_get_info(device)[0] + cached


def _memory_limits() -> Iterator[float]:
    yield _installed_memory()
    yield from control_group_limits(Path("/"))
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            yield address_space - process.memory_info().vms


@cache
def _installed_memory() -> float:
    return psutil.virtual_memory().total


def control_group_limits(root: Path) -> Iterator[int]:
    """Of Linux's cgroups, v1 or v2. Containers and Slurm's jobs also obey their parents' limits."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        own = PurePosixPath(group.lstrip("/"))
        for folder, name in product((own, *own.parents), names):
            if (limit := _text(root / "sys/fs/cgroup" / controllers / folder / name)).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def require_memory(
    needed: float,
    what: str,
    remedy: str,
    memory: float | None = None,
    device: torch.device | None = None,
) -> None:
    """Refuse an allocation before it is made."""
    budget = memory_budget(memory, device)
    if needed > budget:
        where = "" if memory is not None or _free_on(device) is None else f" on {device}"
        raise MemoryError(
            f"{what} needs about {needed / GIB:.3g} GiB, over the memory budget of "
            f"{budget / GIB:.3g} GiB{where}. {remedy}"
        )


def reserve_rows(like: Tensor, most: int, width: int) -> Tensor:
    """An array that may come to hold `most` rows. Call `with_room` before writing to it.

    On the host, pages that are never written take no memory. A GPU charges for all of them.
    """
    return like.new_empty(most if like.is_cpu else 0, width)


def with_room(rows: Tensor, needed: int, most: int) -> Tensor:
    """The array, or a longer one that starts with it, of at least `needed` rows."""
    if needed <= len(rows):
        return rows
    free, row_bytes = _free_on(rows.device), rows.shape[1] * rows.element_size()
    fitting = most if free is None else int(free // row_bytes)
    if needed > fitting:
        raise MemoryError(
            f"A factor of rank {needed} needs about {needed * row_bytes / GIB:.3g} GiB, more than "
            f"is free on {rows.device}. Lower the rank, raise tol, or move the data to the CPU."
        )
    longer = rows.new_empty(max(needed, min(2 * len(rows), most, fitting // 2)), rows.shape[1])
    longer[: len(rows)] = rows
    return longer


def row_blocks(rows: int, columns: int, entries: int = 2**18) -> Iterator[slice]:
    """Slices of rows, each making a block of about `entries` entries."""
    step = max(1, entries // max(1, columns))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
