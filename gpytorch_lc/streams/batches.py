"""Observations in batches, from an iterable or from Dask arrays, read in bounded memory."""

import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arrays import as_array
from ..columns import Names, column_names, is_dataset, matching_order, only_columns
from ..inputs import as_numbers, as_observations, as_tensor
from ..masks import as_masked, lists_masks
from ..numerics.runtime.memory import row_blocks
from ..numerics.runtime.progress import progress
from ..regions import Region, in_column_order
from ..times import array_seconds

# Larger batches are cut, and smaller ones joined, since each costs a transform of the grid.
_MOST_ROWS, _FEWEST_ROWS = 2**20, 2**18
_FAN_IN = 8
_EMPTY = "data holds no observations. If it is a generator, it may be used up; pass a new one."
_FORMS = (
    "pass (x, y) or (x, y, noise) as NumPy or Dask arrays, an iterable of such batches, "
    "or a function that returns one."
)


class Batch(NamedTuple):
    """Checked float64 observations. `seed` tells a stream's batches apart."""

    x: Tensor  # (n, d)
    y: Tensor  # (n,)
    noise: Tensor | None  # (n,)
    seed: int


def is_dask(value: Any) -> bool:
    dask = sys.modules.get("dask")  # Whoever holds a Dask array has imported Dask.
    return dask is not None and bool(dask.is_dask_collection(value))


def as_dask_rows(value: Any, columns: Names | None = None) -> Any:
    """A Dask array that is chunked along its rows alone, in the order of any `columns` it has."""
    import dask.array

    order = matching_order(column_names(value), columns, "x")
    if is_dataset(value):
        value = _with_seconds(value).to_dataarray().transpose(..., "variable")
    array = value.to_dask_array() if hasattr(value, "to_dask_array") else value
    if not is_dask(array) and (as_masked(array) is not None or lists_masks(array)):
        array = as_array(array, times=True)
    array = dask.array.asarray(array.detach().cpu().numpy() if torch.is_tensor(array) else array)
    array = array if order is None else array[..., order]
    split = {axis: -1 for axis in range(1, array.ndim) if array.numblocks[axis] > 1}
    return array.rechunk(split) if split else array


def _with_seconds(dataset: Any) -> Any:
    """One array cannot hold both times and numbers."""
    times = {
        name: part.copy(data=as_dask_rows(part).map_blocks(array_seconds, dtype=float))
        for name, part in dataset.data_vars.items()
        if part.dtype.kind in "mM"
    }
    return dataset.assign(times)


class Stream:
    """The `data` argument of `condition` and `fit`.

    Attributes:
        once: Whether it can be read only once, as a generator can.
        columns: The names of the model's columns, or else those of the first batch that has any.
    """

    def __init__(
        self, data: Any, dim: int | None, device: torch.device, columns: Names | None = None
    ) -> None:
        self.dim, self.device, self._blocks = dim, device, None
        self.columns = columns
        self._first_names: Names | None = None
        first = data[0] if isinstance(data, tuple | list) and data else None
        if is_dataset(first) or len(getattr(first, "shape", ())):
            if any(map(is_dask, _parts(data))):
                self._blocks = _dask_blocks(data, self._order_for(first))
            data = [data]
        elif hasattr(data, "shape") or not (isinstance(data, Iterable) or callable(data)):
            raise TypeError(f"data is a {type(data).__name__}; {_FORMS}")
        self._source, self.once = data, isinstance(data, Iterator)
        self._started: Iterator[Batch] | None = None

    def _order_for(self, x: Any) -> Names | None:
        """Batches with other names than the model's are still matched with each other."""
        if (names := column_names(x)) is None:
            return None
        self.columns, self._first_names = self.columns or names, self._first_names or names
        like_first = set(names) == set(self._first_names) != set(self.columns)
        return self._first_names if like_first and names != self._first_names else self.columns

    def matched(self, region: Any, name: str) -> Any:
        """A region in the order of the stream's columns."""
        if isinstance(region, Region) and region._columns and self.columns is None:
            self.peek()
        return in_column_order(region, self.columns, name)

    def peek(self) -> Batch:
        """The first batch, which the next pass still sees."""
        batches = self.batches()
        if (first := next(batches, None)) is None:
            raise ValueError(_EMPTY)
        self._started = None if self._blocks else itertools.chain([first], batches)
        return first

    def batches(self) -> Iterator[Batch]:
        """Each batch in turn, in this process."""
        if (started := self._started) is not None:
            self._started = None
            return started
        if self._blocks is not None:
            import dask

            source: Any = (dask.compute(*block) for block in self._blocks)
        else:
            source = self._source if isinstance(self._source, Iterable) else self._source()
        return _joined(_checked(source, self.dim, self.device, order_for=self._order_for))

    def total(self, function: Callable[[Batch], Any]) -> Any:
        """The sum of `function` over the batches. Dask's blocks are read where they lie."""
        if self._blocks is None:
            total = None
            with progress("Reading the stream") as bar:
                for batch in self.batches():
                    total = _sum(total, function(batch))
                    bar.update(len(batch.y))
        else:
            import dask

            read = dask.delayed(partial(_block_total, function, self.dim, self.device))
            parts = [read(index, *block) for index, block in enumerate(self._blocks)]
            # The tree is fixed, so that rounding does not depend on which worker finishes first.
            while len(parts) > 1:
                parts = [dask.delayed(_sum)(*parts[g]) for g in row_blocks(len(parts), 1, _FAN_IN)]
            total = parts[0].compute()
        if total is None:
            raise ValueError(_EMPTY)
        return total


def _sum(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return reduce(operator.add, present) if present else None


def _block_total(
    function: Callable[[Batch], Any], dim: int | None, device: torch.device, index: int, *block: Any
) -> Any:
    batches = _checked([block], dim, device, first_seed=index << 10)
    return reduce(_sum, map(function, batches), None)


def _parts(batch: Any) -> Sequence[Any]:
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise TypeError(f"data holds a batch that is not (x, y) or (x, y, noise); {_FORMS}")
    return batch


def _dask_blocks(data: Sequence[Any], names: Names | None) -> list[tuple[Any, ...]]:
    """The delayed x, y and noise of each chunk of x's rows."""
    x, columns = as_dask_rows(data[0], names), []
    for name, part in zip(("x", "y", "noise"), (x, *data[1:]), strict=False):
        array = None if part is None else as_dask_rows(part)
        if array is None or (name == "noise" and array.size == 1):
            columns.append([None if array is None else array.compute()] * x.numblocks[0])
            continue
        if array.ndim and array.shape[0] == x.shape[0]:
            array = array.rechunk({0: x.chunks[0]})
        elif not (array.ndim and math.isnan(array.shape[0] + x.shape[0])) or (
            array.numblocks[0] != x.numblocks[0]
        ):
            raise ValueError(
                f"data has x of shape {x.shape} but {name} of shape {array.shape}; pass one value "
                "for each point, and call compute_chunk_sizes() on arrays of unknown length."
            )
        # Optimising each array's graph apart would compute what they share once for each.
        columns.append(list(array.to_delayed(optimize_graph=False).ravel()))
    return list(zip(*columns, strict=True))


def _checked(
    source: Iterable[Any],
    dim: int | None,
    device: torch.device,
    first_seed: int = 0,
    order_for: Callable[[Any], Names | None] = lambda _: None,
) -> Iterator[Batch]:
    seed = first_seed
    for item in source:
        points, *rest = _parts(item)
        points = only_columns(points, names) if (names := order_for(points)) else points
        order = matching_order(column_names(points), names, "x in data")
        for x, y, noise in _pieces(points, *rest):
            y = as_numbers(y, "y in data")
            if missing := int(y.isnan().sum()):
                raise ValueError(
                    f"y has {missing} missing (NaN or masked) values in one batch of data; "
                    "leave those rows out of the batches."
                )
            x = as_tensor(x, "x in data", device)
            x, y, noise = as_observations(x if order is None else x[:, order], y, noise)
            if x.shape[1] != (dim := dim or x.shape[1]):
                raise ValueError(
                    f"data has a batch with x of shape {tuple(x.shape)}; give it {dim} columns, "
                    "like the model's x and the other batches."
                )
            noise = None if noise is None else noise.detach().expand(len(y))
            yield Batch(x.detach(), y.detach(), noise, seed)
            seed += 1


def _pieces(x: Any, y: Any, noise: Any = None) -> Iterator[tuple[Any, Any, Any]]:
    """Slices that are cut before any conversion, so that a memory map is never loaded whole."""
    x, y, noise = (
        part if part is None or hasattr(part, "shape") else read(part, "A batch of data")
        for part, read in ((x, as_tensor), (y, as_numbers), (noise, as_numbers))
    )
    shared = noise is None or math.prod(noise.shape) == 1
    shapes = [tuple(getattr(part, "shape", ())) for part in ((x, y) if shared else (x, y, noise))]
    if not shapes[0] or any(shape[:1] != shapes[0][:1] for shape in shapes):
        raise ValueError(
            f"data has a batch of shapes {', '.join(map(str, shapes))}; pass x of shape (n, d), "
            "with one y and at most one noise for each row."
        )
    for rows in row_blocks(shapes[0][0], 1, _MOST_ROWS):
        first, second, third = (getattr(part, "iloc", part) for part in (x, y, noise))
        yield first[rows], second[rows], noise if shared else third[rows]


def _joined(batches: Iterator[Batch]) -> Iterator[Batch]:
    waiting: list[Batch] = []
    count = 0

    def flush() -> Batch:
        x, y, noise, seeds = zip(*waiting, strict=True)
        waiting.clear()
        return Batch(
            torch.cat(x), torch.cat(y), None if noise[0] is None else torch.cat(noise), seeds[0]
        )

    for batch in batches:
        if len(batch.y) >= _FEWEST_ROWS:
            yield batch
            continue
        if waiting and (batch.noise is None) != (waiting[0].noise is None):
            yield flush()
        count = len(batch.y) + (count if waiting else 0)
        # The source may fill the same buffer again.
        noise = None if batch.noise is None else batch.noise.clone()
        waiting.append(Batch(batch.x.clone(), batch.y.clone(), noise, batch.seed))
        if count >= _FEWEST_ROWS or len(waiting) >= 2**14:
            yield flush()
    if waiting:
        yield flush()
