"""Rows from Datasets, DataLoaders and iterators."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, RandomSampler, TensorDataset

from .._runtime import checks
from .._runtime.memory import readable
from .._runtime.precision import HOST, working
from .convert import as_matrix, as_tensor, float_dtype
from .loaders import reordered
from .rows import Rows, in_memory

_BATCH_SIZE = 1024
_END = object()


def open_stream(
    source: Any, width: int | None, room: int, labelled: bool
) -> tuple[Rows, Tensor | None]:
    """Read a source once, and keep its rows if they fit in `room` bytes.

    Returns the rows and, if `labelled`, the second item of its batches.
    """
    if type(source) is TensorDataset:
        x, *rest = source.tensors
        return in_memory(as_matrix(x, width)), rest[0] if rest and labelled else None
    batches = _in_fixed_order(source)
    kept: list[Tensor] = []
    labels: list[Tensor] = []
    rows = StreamRows(batches, width)
    size = 0
    for x, y in _read(batches, width):
        rows.record(x)
        if labelled and y is not None:
            labels.append(torch.as_tensor(y, device=HOST).clone())
        size += x.nbytes
        if size <= room:
            kept.append(x.clone())  # a loader may reuse its buffer, or hold it in shared memory
        elif isinstance(batches, Iterator):
            raise MemoryError(
                f"An iterator can be read only once, and its rows exceed the {readable(room)} "
                "that can be kept; pass a Dataset, a DataLoader or a memory-mapped array."
            )
        else:
            kept.clear()
    targets = torch.cat(labels) if labels else None
    if not kept:
        return rows, targets
    held = in_memory(torch.cat(kept))
    held.held_bytes = size
    return held, targets


class StreamRows(Rows):
    """Batches too large to keep. Every pass must bring the same ones, which checksums verify."""

    def __init__(self, batches: Iterable[Any], width: int | None) -> None:
        self._batches, self._given_width = batches, width
        self._checksums: list[int] = []
        self.count, self.width, self.dtype, self.device = 0, width or 0, torch.float32, HOST

    def record(self, x: Tensor) -> None:
        """Note a batch of the first pass."""
        if self.count:
            checks.width(x.shape[1], self.width)
        self.count, self.width, self.device = self.count + len(x), x.shape[1], x.device
        self.dtype = working(self.dtype, float_dtype(x))
        self._checksums.append(_checksum(x))

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        # Small batches are joined, since the products are only fast on tall tiles.
        waiting: list[Tensor] = []
        start = stop = 0
        for x in self._verified():
            waiting.append(x.to(self.device, self.dtype, copy=True))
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
            taken[first:last] = x[positions[first:last] - start]
            start, first = start + len(x), last
        return taken

    def _verified(self) -> Iterator[Tensor]:
        expected = iter(self._checksums)
        for x, _ in _read(self._batches, self._given_width):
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


def _in_fixed_order(source: Any) -> Iterable[Any]:
    """Batches whose order is the dataset's own, so that indices refer to the dataset."""
    if isinstance(source, Dataset):
        return DataLoader(source, _BATCH_SIZE)
    if not isinstance(source, DataLoader) or type(source.sampler) is not RandomSampler:
        return source
    count = len(source.sampler)
    if source.sampler.replacement or count != len(source.sampler.data_source):
        return source
    if source.batch_size is None:
        return reordered(source, range(count))
    return reordered(source, BatchSampler(range(count), source.batch_size, drop_last=False))


def _read(batches: Iterable[Any], width: int | None) -> Iterator[tuple[Tensor, Any]]:
    for batch in _isolated(batches):
        if isinstance(batch, Mapping):
            raise TypeError(
                f"Batches must be x or (x, y), got a dict with keys {list(batch)}; "
                "give the loader a collate_fn that returns the rows."
            )
        paired = isinstance(batch, tuple | list) and hasattr(batch[0], "shape")
        x, *rest = batch if paired else (batch,)
        matrix = as_tensor(as_matrix(x, width)).detach().to_dense()
        if len(matrix):
            yield matrix, rest[0] if rest else None


def _isolated(batches: Iterable[Any]) -> Iterator[Any]:
    """Loaders draw from the global generator. Each pass gets its own copy, with the same draws."""
    state, iterator = torch.get_rng_state(), None
    while True:
        with torch.random.fork_rng(devices=[]), HOST:
            torch.set_rng_state(state)
            iterator = iter(batches) if iterator is None else iterator
            batch, state = next(iterator, _END), torch.get_rng_state()
        if batch is _END:
            return
        if batch is not None:  # a collate_fn's way to skip a batch
            yield batch


def _checksum(x: Tensor) -> int:
    return zlib.crc32(x.cpu().contiguous().view(torch.uint8).numpy().data)
