"""Predict a large map on Dask workers. Needs the `dask` extra."""

import io
import pickle
import threading
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .conditioning.result.conditional import Conditional
from .conditioning.shared.solves import Solved, Solves
from .conditioning.shared.witnesses import Draws
from .inputs import answer_dtype, as_count
from .numerics.runtime.memo import Memo
from .streams.batches import as_dask_rows, is_dask

__all__ = ["predict"]

# Enough to even out tiles of unequal cost.
_TASKS_PER_THREAD = 3
_MOST_POINTS_PER_TASK = 2**22


def predict(
    conditional: Conditional, x: Any, *, client: Any = None, tasks: int | None = None
) -> tuple[Any, Any]:
    """`conditional.predict(x)`, with the work spread over Dask's workers.

    The solves with all of the data are made once, here, and sent along. The queries are grouped
    by tile, so that no two tasks build the same one. Every task can be run again, so a worker may
    be lost. Each worker holds a copy of the conditional, with whatever data that holds.

    Args:
        conditional: From `lc.condition`.
        x: Points (..., m, d) in memory, or a Dask array (m, d). A Dask array's chunks of rows are
            the tasks, so each should cover a compact area.
        client: A `dask.distributed.Client`. The default is Dask's current scheduler.
        tasks: How many groups to cut points in memory into. The default is three for each thread.

    Returns:
        The mean and the variance, as tensors (..., m) without gradients, or as lazy Dask arrays
        (m,) if x is a Dask array. Compute those together, with `dask.compute(mean, variance)`.
        Several outputs add a last dimension, as in `predict`.
    """
    try:
        import dask
    except ImportError as error:
        raise ImportError(
            "lc.distributed needs the dask extra: pip install 'dask[array,distributed]'."
        ) from error
    if not isinstance(conditional, Conditional):
        raise TypeError(
            f"conditional is a {type(conditional).__name__}; pass the result of lc.condition."
        )
    if conditional.batch_shape:
        raise ValueError("conditional has a batch shape; update it with one batch member.")
    tasks = _TASKS_PER_THREAD * _threads(client) if tasks is None else as_count(tasks, "tasks")
    if is_dask(x):
        return _predict_lazily(conditional, as_dask_rows(x, conditional.columns))
    query = conditional._query(x).detach()
    flat = query.reshape(-1, query.shape[-1])
    groups = _groups(conditional, flat, max(tasks, len(flat) // _MOST_POINTS_PER_TASK))
    parcel = dask.delayed(_Parcel(conditional), traverse=False)
    jobs = [dask.delayed(_answer)(parcel, flat[rows].cpu().numpy()) for rows in groups]
    with warnings.catch_warnings():
        # Data in the graph can be sent again to any worker. Scattered data die with theirs.
        warnings.filterwarnings("ignore", "Sending large graph")
        answers = dask.compute(*jobs, scheduler=client)
    results = flat.new_empty(2, len(flat), dtype=answer_dtype(query))
    for rows, answer in zip(groups, answers, strict=True):
        results[:, rows] = torch.tensor(answer.T, dtype=results.dtype, device=results.device)
    mean, variance = conditional._frame.by_output(results.reshape(2, *query.shape[:-1]), x)
    return mean, variance


def _threads(client: Any) -> int:
    import dask.base
    import dask.system

    scheduler = getattr(dask.base.get_scheduler(scheduler=client), "__self__", None)
    if hasattr(scheduler, "nthreads"):
        return max(1, sum(scheduler.nthreads().values()))  # type: ignore[union-attr]
    return dask.system.CPU_COUNT


def _groups(conditional: Conditional, query: Tensor, count: int) -> list[Tensor]:
    """The rows of each task: runs of neighbouring tiles, or of rows where there are no tiles."""
    points, posterior = conditional._centred(query), conditional._posterior
    conditional._warn_if_outside(posterior.levels(points), query, stacklevel=4)
    groups = posterior.base.tasks(points, count) if len(points) else []
    return [rows.to(query.device) for rows in groups if len(rows)]


def _predict_lazily(conditional: Conditional, x: Any) -> tuple[Any, Any]:
    import dask
    import dask.array

    x, dim, frame = x[:, None] if x.ndim == 1 else x, conditional.region.dim, conditional._frame
    if x.ndim != 2 or x.shape[1] not in (dim, frame.dim):
        raise ValueError(
            f"x has shape {x.shape}; reshape it to (m, {dim}), one row for each point."
        )
    dtype = np.float32 if x.dtype == np.float32 else np.float64
    parcel = dask.delayed(_Parcel(conditional), traverse=False)
    each = (2,) if x.shape[1] == frame.dim else (2, frame.outputs)
    both = dask.array.concatenate(
        [
            dask.array.from_delayed(dask.delayed(_answer)(parcel, block), (rows, *each), dtype)
            for block, rows in zip(x.to_delayed().ravel(), x.chunks[0], strict=True)
        ]
    )
    return both[:, 0], both[:, 1]


def _answer(parcel: "_Parcel", x: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        return torch.stack(parcel.open().predict(x), dim=1).cpu().numpy()


class _Parcel:
    """A conditional and its solves as bytes, which each worker unpacks once.

    Caches pickle as empty, so a conditional sent plainly would make every worker solve again.
    """

    _lock = threading.Lock()

    def __init__(self, conditional: Conditional) -> None:
        import cloudpickle

        class Packer(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if not isinstance(value, Memo):
                    return super().reducer_override(value)
                entries = ((key, value.peek(key)) for key in value)
                kept = [e for e in entries if isinstance(e[1], Solves | Solved | Draws)]
                return _filled_memo, (value.capacity, kept)

        file = io.BytesIO()
        Packer(file).dump(conditional)
        self._bytes = file.getvalue()
        self._opened: Conditional | None = conditional

    def __getstate__(self) -> dict[str, Any]:
        return {"_bytes": self._bytes, "_opened": None}

    def __sizeof__(self) -> int:
        return len(self._bytes)

    def open(self) -> Conditional:
        with self._lock:
            if self._opened is None:
                self._opened = pickle.loads(self._bytes)
            return self._opened


def _filled_memo(capacity: float, entries: list[tuple[Any, Any]]) -> Memo:
    memo = Memo(capacity)
    for key, value in entries:
        memo.put(key, value)
    return memo
