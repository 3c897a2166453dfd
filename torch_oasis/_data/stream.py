"""Rows from Datasets, DataLoaders and iterators."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from .._runtime import checks
from .._runtime.devices import move
from .._runtime.linalg import column_sums
from .._runtime.memory import readable
from .._runtime.precision import HOST, widest, working
from .columns import Names
from .convert import as_named_array, as_tensor, flattened, holds_arrays
from .loaders import ReadOrder, in_dataset_order
from .rows import Rows, in_memory

_BATCH_SIZE = 1024
_END = object()


class Batch(NamedTuple):
    """One batch as a dense matrix."""

    x: Tensor
    y: Any  # its second item, if it has one
    leading: tuple[int, ...]  # the dimensions that were joined to make the rows
    names: Names


def is_stream(data: Any) -> bool:
    """Whether `data` comes in batches or items, rather than as one array."""
    if isinstance(data, list | tuple) and data and holds_arrays(data[0]):  # as from list(loader)
        shapes = {getattr(each, "shape", ()) for each in data[0]}
        return len(shapes) > 1 or (len(data[0]) <= 2 and data[0][0].ndim == 2)
    return isinstance(data, DataLoader | Dataset | Iterator)


def batches_of(source: Any) -> tuple[Iterable[Any], ReadOrder | None]:
    """Batches whose order is the dataset's own, so that indices refer to the dataset."""
    if isinstance(source, DataLoader):
        return in_dataset_order(source)
    lists_items = isinstance(source, list | tuple) and source[0][0].ndim == 1
    if lists_items or isinstance(source, Dataset):
        return DataLoader(source, _BATCH_SIZE, collate_fn=_collated), None
    return source, None


def _collated(items: list[Any]) -> Any:
    """A row that is a list of numbers must not pass for `(x, y)`."""
    first = items[0]
    are_rows = isinstance(first, list) and all(isinstance(each, Number) for each in first)
    return np.array(items) if are_rows else default_collate(items)


def first_pass(
    batches: Iterable[Any],
    width: int | None,
    names: Names,
    room: Callable[[torch.device], int],
    observe: Callable[[Batch], None],
) -> tuple[Rows, Names]:
    """Read the batches once, and keep their rows if they fit in the `room` of their device."""
    kept: list[Tensor] = []
    rows = StreamRows(batches, width, names)
    size = limit = 0
    for batch in _read(batches, width, names):
        x = batch.x
        names = batch.names
        limit = limit if rows.count else room(x.device)
        rows.record(x)
        observe(batch)
        size += x.nbytes
        if size <= limit:
            kept.append(x.clone())  # a loader may reuse its buffer, or hold it in shared memory
        elif isinstance(batches, Iterator):
            raise MemoryError(
                f"An iterator can be read only once, and its rows exceed the {readable(limit)} "
                "that can be kept; pass a Dataset, a DataLoader or a memory-mapped array."
            )
        else:
            kept.clear()
    if not kept:
        return rows, names
    held = in_memory(torch.cat(kept))
    held.held_bytes = size
    return held, names


def items_of(batches: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """The first item of each batch, and its second or None."""
    for batch in _isolated(batches):
        if isinstance(batch, Mapping):
            if len(batch) != 1:
                raise TypeError(
                    f"Batches must be x or (x, y), got a dict with keys {list(batch)}; "
                    "give the loader a collate_fn that returns the rows."
                )
            batch = _as_rows(*batch.values())
        elif isinstance(batch, tuple | list):
            batch = [_as_rows(item) for item in batch]
        paired = isinstance(batch, tuple | list) and len(batch) > 0 and hasattr(batch[0], "shape")
        x, *rest = batch if paired else (batch,)
        yield x, rest[0] if rest else None


def _as_rows(item: Any) -> Any:
    """torch collates rows that are Python lists into a list of columns. This undoes that."""
    are_columns = isinstance(item, list | tuple) and all(
        isinstance(each, Tensor) and each.shape == item[0].shape[:1] for each in item
    )
    return torch.stack(item, 1) if are_columns and item else item


class StreamRows(Rows):
    """Batches too large to keep. Every pass must bring the same ones, which checksums verify."""

    def __init__(self, batches: Iterable[Any], width: int | None, names: Names) -> None:
        self._batches = batches
        self._given_width = width
        self._names = names
        self._checksums: list[int] = []
        self._sums: Tensor | None = None
        self.count = 0
        self.width = width or 0
        self.dtype = torch.float32
        self.device = HOST

    def record(self, x: Tensor) -> None:
        """Note a batch of the first pass."""
        if self.count:
            checks.width(x.shape[1], self.width)
        self.count = self.count + len(x)
        self.width = x.shape[1]
        self.device = x.device
        self.dtype = working(self.dtype, x.dtype)
        self._checksums.append(_checksum(x))
        if self._sums is None:
            self._sums = x.new_zeros(3, self.width, dtype=widest(x.device))
            self._sums[0] = x[0]
        self._sums[1:] += column_sums(x, self._sums[0])
        self._summed_in = self.dtype

    def known_sums(self) -> Tensor | None:
        if self._sums is None or self.dtype.itemsize < self._summed_in.itemsize:
            return None
        return move(self._sums, self.device, widest(self.device))

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        # Small batches are joined, since the products are only fast on tall tiles.
        waiting: list[Tensor] = []
        start = stop = 0
        for x in self._verified():
            waiting.append(move(x, self.device, self.dtype).clone())
            stop += len(x)
            if stop - start >= height or stop == self.count:
                parts = list(torch.cat(waiting).split(height))
                waiting = [parts.pop()] if stop < self.count and len(parts[-1]) < height else []
                for tile in parts:
                    yield slice(start, start + len(tile)), tile
                    start += len(tile)

    def take(self, positions: Tensor) -> Tensor:
        positions = positions.cpu()
        taken = torch.empty(len(positions), self.width, dtype=self.dtype, device=self.device)
        start = first = 0
        for x in self._verified():
            last = int(torch.searchsorted(positions, start + len(x)))
            taken[first:last] = move(x[positions[first:last] - start], self.device, self.dtype)
            start = start + len(x)
            first = last
        return taken

    def _verified(self) -> Iterator[Tensor]:
        expected = iter(self._checksums)
        for x, *_ in _read(self._batches, self._given_width, self._names):
            if _checksum(x) != next(expected, None):
                break
            yield x
        else:
            if next(expected, None) is None:
                return
        raise ValueError(
            "The loader's rows changed between passes, and they are too many to keep in memory; "
            "turn off its shuffling and random augmentation, or raise memory_limit."
        )


def _read(batches: Iterable[Any], width: int | None, names: Names) -> Iterator[Batch]:
    for x, y in items_of(batches):
        array, names = as_named_array(x, names)
        matrix = as_tensor(flattened(array, width)).detach().to_dense()
        if len(matrix):
            yield Batch(matrix, y, tuple(array.shape[:-1]), names)


def _isolated(batches: Iterable[Any]) -> Iterator[Any]:
    """Loaders draw from the global generator. Each pass gets its own copy, with the same draws."""
    state = torch.get_rng_state()
    iterator = None
    while True:
        with torch.random.fork_rng(devices=[]), HOST:
            torch.set_rng_state(state)
            iterator = iter(batches) if iterator is None else iterator
            batch = next(iterator, _END)
            state = torch.get_rng_state()
        if batch is _END:
            return
        if batch is not None:  # a collate_fn's way to skip a batch
            yield batch


def _checksum(x: Tensor) -> int:
    return zlib.crc32(x.cpu().contiguous().view(torch.uint8).numpy().data)
