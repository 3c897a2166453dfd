"""One rank's share of several tables, in the coded form that a `Preparation` takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import Rows, as_tensor, in_memory, tile_height
from .._preparation import Matcher
from .._runtime import memory
from .._runtime.linalg import spans
from .._runtime.precision import HOST, working
from .matching import match
from .schema import Schema
from .share import Share

_HELD_SHARE = 3  # decoded rows are kept if they take at most one part in this many of the room


class TableRows(Rows):
    """Rows that are decoded once if they fit in memory, and otherwise on each pass.

    Attributes:
        names: For each table, its own names of the schema's columns.
        matchers: For each table, what finds the categories in its columns of text.
    """

    def __init__(self, share: Share, schema: Schema, memory_limit: int) -> None:
        self.share = share
        self.schema = schema
        self.names = {table: match(table, schema) for table in share.tables}
        used = self.names.items()
        levels = schema.preparation.levels
        self.matchers = {
            table: {
                own: Matcher(levels[name], table.marks)
                for name, own in zip(schema.preparation.columns, names, strict=True)
                if name in levels
            }
            for table, names in used
        }
        self.width = len(schema.preparation.columns)
        self.is_sparse = share.tables[0].is_sparse
        self.dtype = working(*(table.dtype(names) for table, names in used))
        self.device = HOST
        self.held_bytes = 2 * share.numbers.nbytes + sum(table.held_bytes for table in self.names)
        self.held_bytes += max(table.scan_bytes(names) for table, names in used)
        remedy = "raise --memory-limit, add ranks or choose fewer --columns"
        memory.require(self.held_bytes, memory_limit, f"Reading {share.tables[0].path}", remedy)
        size = self.count * self.width * self.dtype.itemsize
        fits = _HELD_SHARE * size <= memory_limit - self.held_bytes
        self._room = None
        self._held: Rows | None = None
        if fits and not all(table.is_matrix for table in share.tables):
            self.held_bytes += size
            self._room = memory.zeros(self.count, self.width, self.dtype, HOST)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.share.numbers)

    @property
    def entries_per_row(self) -> int:
        if not self.is_sparse:
            return self.width
        return 1 + 3 * sum(table.entries for table in self.share.tables) // self.share.total

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        if self._held:
            return self._held.tiles(height)
        return self._read(self.share.numbers, height, self._room)

    def take(self, positions: Tensor) -> Tensor:
        if self._held:
            return self._held.take(positions)
        numbers = self.share.numbers[positions.numpy()]
        size = 0 if self.is_sparse else len(numbers)
        taken = memory.zeros(size, self.width, self.dtype, HOST)
        tiles = [x for _, x in self._read(numbers, len(numbers), None if self.is_sparse else taken)]
        return torch.cat([taken.to_sparse(), *tiles]).coalesce() if self.is_sparse else taken

    def keep(self, kept: Any) -> None:
        """After one whole pass of `tiles`, go on with only the rows of this mask."""
        self.share.numbers = self.share.numbers[kept]
        if self._room is None:
            return
        if not kept.all():  # the rows ascend, so none is overwritten before it has moved
            positions = torch.from_numpy(np.flatnonzero(kept))
            for span in spans(self.count, tile_height(self.width)):
                self._room[span] = self._room[positions[span]]
        self._held = in_memory(self._room[: self.count])

    def _read(
        self, numbers: Any, height: int, room: Tensor | None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of those rows. If there is `room` for them all, the tiles are views of it."""
        start = 0
        for table, rows in self.share.split(numbers):
            for block in table.scan(rows, self.names[table], self.matchers[table]):
                for part in spans(block.shape[0], height):
                    span = slice(start + part.start, start + part.stop)
                    if room is None:
                        yield span, as_tensor(block[part]).to(self.dtype)
                    else:
                        room.numpy()[span] = block[part]
                        yield span, room[span]
                start += block.shape[0]
