"""One rank's share of several tables, prepared a tile at a time."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import Rows, as_tensor, in_memory, open_shard, tile_height
from .._data.convert import sparse
from .._runtime import checks, memory
from .._runtime.devices import move
from .._runtime.linalg import spans
from .._runtime.precision import HOST, working
from .._runtime.wording import listing
from .digest import of_rows
from .encoder import Encoder
from .preparation import Preparation
from .share import Share
from .target import Target

_HELD_SHARE = 3  # decoded rows are kept if they take at most one part in this many of the room


class TableRows(Rows):
    """Rows that are decoded once if they fit in memory, and otherwise on each pass.

    Attributes:
        digest: Of this rank's rows as they were read, if `survey` was asked for it.
    """

    def __init__(self, share: Share, preparation: Preparation, memory_limit: int) -> None:
        self.share, self.preparation, self.digest = share, preparation, 0
        tables = share.tables
        self._encoders = {table: Encoder(table, preparation) for table in tables}
        used = [(table, encoder.names) for table, encoder in self._encoders.items()]
        self.width, self.is_sparse = len(preparation.owners), tables[0].is_sparse
        self.dtype = self._read_dtype = working(*(table.dtype(names) for table, names in used))
        self.device = HOST
        self.held_bytes = 2 * share.numbers.nbytes + sum(table.held_bytes for table in tables)
        self.held_bytes += max(table.scan_bytes(names) for table, names in used)
        remedy = "raise --memory-limit, add ranks or choose fewer --columns"
        memory.require(self.held_bytes, memory_limit, f"Reading {tables[0].path}", remedy)
        size = self.count * self.width * self.dtype.itemsize
        fits = _HELD_SHARE * size <= memory_limit - self.held_bytes
        self._holds = fits and not all(table.is_matrix for table in tables)
        if self._holds:
            self.held_bytes += size
        self._held: Rows | None = None
        self._adopt()

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.share.numbers)

    @property
    def entries_per_row(self) -> int:
        if not self.is_sparse:
            return self.width
        return 1 + 3 * sum(table.entries for table in self.share.tables) // self.share.total

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        raw = self._held.tiles(height) if self._held else self._read(self.share.numbers, height)
        return ((span, self._finish(x)) for span, x in raw)

    def take(self, positions: Tensor) -> Tensor:
        if self._held:
            return self._finish(self._held.take(positions))
        numbers = self.share.numbers[positions.cpu().numpy()]
        nothing = torch.zeros(0, self.width, device=HOST)
        if not len(numbers):
            return self._finish(nothing.to_sparse() if self.is_sparse else nothing)
        return self._finish(next(self._read(numbers, len(numbers)))[1])

    def survey(self, target: Target | None = None, *, learn: bool, digest: bool = False) -> None:
        """Read every row once, and apply the policy on missing values to them and the target.

        Args:
            learn: Work out the values to impute, instead of using the remembered ones.
        """
        share, policy = self.share, self.preparation.missing
        keep = np.ones(self.count, dtype=bool) if target is None else ~np.isnan(target.values)
        if target is not None and not keep.all() and policy == "error":
            raise ValueError(
                f"{share.place(share.numbers[keep.argmin()])} has no value for the target "
                f"{target.name!r}; pass --missing impute, which drops just the rows without one."
            )
        totals = torch.zeros(2, self.width, dtype=torch.float64, device=HOST)
        room = self._room(self.count) if self._holds else None
        for span, x in self._read(share.numbers, tile_height(4 * self.entries_per_row), room):
            self.digest += of_rows(x, share.numbers[span]) if digest else 0
            complete = self._examine(x, share.numbers[span], totals)
            keep[span] &= complete | (policy != "drop")
        sums, gaps = share.comm.sum(totals)
        if learn and not self.is_sparse:
            self.preparation.fill = (sums / (share.total - gaps).clamp(min=1)).tolist()
            self._adopt()
        self._report(gaps, share.numbers[~keep])
        share.numbers = share.numbers[keep]
        if target is not None:
            target.values = target.values[keep]
        self._held = None if room is None else in_memory(_compacted(room, keep))

    def standardize(self) -> None:
        """Scale the features to unit variance, and centre them unless they are sparse."""
        dtype, self.dtype = self.dtype, torch.float64
        shard = open_shard(self, self.share.comm)
        self.preparation.shift = None if self.is_sparse else shard.mean.tolist()
        # A constant column's spread is round-off. Sparse sums are not centred, and have more.
        spread, noise = shard.variance.sqrt(), 1e-6 if self.is_sparse else 1e-12
        self.preparation.scale = spread.where(spread > noise * shard.mean.abs(), 1).tolist()
        self.dtype = dtype
        self._adopt()

    def _read(
        self, numbers: Any, height: int, room: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Tiles of the given height, from the files' blocks. `room` is a place for them all."""
        blocks = (
            block
            for table, rows in self.share.split(numbers)
            for block in self._encoders[table].scan(rows)
        )
        rest: Any = np.zeros(0)  # of the last block

        def pieces(size: int) -> Iterator[Any]:
            nonlocal rest
            while size:
                block = rest if rest.shape[0] else next(blocks)
                piece, rest = block[:size], block[size:]
                size -= piece.shape[0]
                yield piece

        for span in spans(len(numbers), height):
            size = span.stop - span.start
            yield span, self._joined(pieces(size), size, None if room is None else room[span])

    def _joined(self, pieces: Iterator[Any], size: int, room: Tensor | None) -> Tensor:
        if self.is_sparse:
            return torch.cat([as_tensor(each).to(self._read_dtype) for each in pieces]).coalesce()
        first = next(pieces)
        if room is None and len(first) == size:
            return as_tensor(first)
        # Each piece is let go as soon as it is copied, since a tile may be much of the limit.
        tile, filled = self._room(size) if room is None else room, 0
        for piece in chain([first], pieces):
            tile.numpy()[filled : filled + len(piece)] = piece
            filled += len(piece)
        return tile

    def _room(self, count: int) -> Tensor:
        return memory.zeros(count, self.width, self._read_dtype, HOST)

    def _examine(self, x: Tensor, numbers: Any, totals: Tensor) -> Any:
        """Add a tile to the columns' sums and gaps, and tell which of its rows are complete."""
        if x.is_sparse:
            if (bad := ~x.values().isfinite()).any():
                self._refuse(numbers, x.indices()[:, bad].T, x.values()[bad])
            return True
        sums, complete = x.sum(0, dtype=torch.float64), np.ones(len(x), bool)
        if len(odd := (~sums.isfinite()).nonzero()[:, 0]):
            values = x[:, odd]
            gaps = values.isnan()
            if values.isinf().any() or (gaps.any() and self.preparation.missing == "error"):
                bad = ~x.isfinite()
                self._refuse(numbers, bad.nonzero(), x[bad])
            sums[odd], complete = values.nansum(0, dtype=torch.float64), ~gaps.any(1).numpy()
            totals[1, odd] += gaps.sum(0)
        totals[0] += sums
        return complete

    def _adopt(self) -> None:
        own = self.preparation
        steps = (own.fill if own.missing == "impute" else None, own.shift, own.scale)
        self._steps = [
            None if v is None else torch.tensor(v, dtype=torch.float64, device=HOST) for v in steps
        ]

    def _finish(self, x: Tensor) -> Tensor:
        fill, shift, scale = self._steps
        if fill is not None and not x.is_sparse:
            x = torch.where(x.isnan(), fill, x)
        if shift is not None:
            x = x.to_dense() - shift
        if scale is not None and x.is_sparse:
            x = sparse(x.indices(), x.values() / scale[x.indices()[1]], x.shape)
        elif scale is not None:
            x = x / scale
        return move(x, self.device, self.dtype)

    def _refuse(self, numbers: Any, places: Tensor, values: Tensor) -> None:
        infinite = values.isinf()
        row, column = places[int(infinite.byte().argmax())].tolist()
        where = f"{self.share.place(numbers[row])}, column {self.preparation.owners[column]!r}"
        if infinite.any() or self.is_sparse:
            raise ValueError(f"{where}, is not finite; mend it, or pass --na inf in a text file.")
        names = self._names(places[:, 1].unique())
        others = f" (values are missing in {listing(names)})" if len(names) > 1 else ""
        raise ValueError(
            f"{where}, is missing or NaN{others}; pass --missing impute or --missing drop."
        )

    def _names(self, features: Tensor) -> list[str]:
        owners = self.preparation.owners
        return list(dict.fromkeys(owners[i] for i in features.tolist()))

    def _report(self, gaps: Tensor, dropped: Any) -> None:
        for encoder in self._encoders.values():
            encoder.report()
        share, names = self.share, listing(self._names(gaps.nonzero()[:, 0]))
        imputed = names and self.preparation.missing == "impute"
        cause = "the target" if imputed or not names else names
        everyone = share.comm.gather_json([len(dropped), dropped[:1].tolist()])
        count = sum(size for size, _ in everyone)
        if count == share.total:
            raise ValueError(
                f"Every row has a missing value, in {cause}; use --missing impute or --columns."
            )
        if count:
            first = next(numbers[0] for _, numbers in everyone if numbers)
            checks.warn(
                f"{count} of {share.total} rows are dropped for missing values in {cause}; the "
                f"first is {share.place(first)}."
            )
        if imputed:
            checks.warn(f"Missing values in {names} are filled with the column's mean.")


def _compacted(rows: Tensor, keep: Any) -> Tensor:
    """The kept rows, moved to the front. They ascend, so none is overwritten before it moves."""
    if keep.all():
        return rows
    positions = torch.from_numpy(np.flatnonzero(keep))
    for span in spans(len(positions), tile_height(rows.shape[1])):
        rows[span] = rows[positions[span]]
    return rows[: len(positions)]
