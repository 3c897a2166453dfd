"""One rank's share of several tables, prepared a tile at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import Rows, as_tensor, open_shard, tile_height
from .._data.convert import float_dtype, sparse
from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.linalg import spans
from .._runtime.precision import HOST, working
from .digest import of_rows
from .preparation import Preparation
from .table import Table, listing

_MOST_CLASSES = 100


class TableRows(Rows):
    """The tables are joined end to end, and each rank reads one stretch of the rows.

    Attributes:
        numbers: Each row's number in the joined tables, which skips those that were dropped.
    """

    def __init__(self, tables: list[Table], preparation: Preparation, comm: Comm) -> None:
        self.tables, self._preparation, self._comm = tables, preparation, comm
        self._encoders = [preparation.encoder(table) for table in tables]
        self._starts = np.cumsum([0, *(table.values.shape[0] for table in tables)])
        first, last = (self._starts[-1] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.numbers = np.arange(first, last)
        self.width, self.is_sparse = len(preparation.owners), tables[0].is_sparse
        self.dtype, self.device = working(*(float_dtype(table.values) for table in tables)), HOST
        self.held_bytes = self.numbers.nbytes
        if any(table.is_sparse != self.is_sparse for table in tables):
            raise ValueError("The files mix sparse and dense formats; convert them to one kind.")
        self._adopt()

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.numbers)

    @property
    def entries_per_row(self) -> int:
        if not self.is_sparse:
            return self.width
        return 1 + 3 * sum(table.values.nnz for table in self.tables) // int(self._starts[-1])

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        return (
            (span, self._finish(self._raw(self.numbers[span])))
            for span in spans(self.count, height)
        )

    def take(self, positions: Tensor) -> Tensor:
        return self._finish(self._raw(self.numbers[positions.cpu().numpy()]))

    def survey(self, target: str | None, *, learn: bool) -> int:
        """Apply the policy on missing values, and return a digest of this rank's raw rows.

        Args:
            learn: Work out the values to impute, instead of using the remembered ones.
        """
        policy, digest = self._preparation.missing, 0
        totals = torch.zeros(2, self.width, dtype=torch.float64, device=HOST)
        keep = (
            np.ones(self.count, dtype=bool)
            if target is None
            else ~np.isnan(self._targets(target)[0])
        )
        if not keep.all() and policy != "drop":
            where = self._place(self.numbers[keep.argmin()])
            raise ValueError(
                f"{where} has no value for the target {target!r}; pass --missing drop."
            )
        for span in spans(self.count, tile_height(4 * self.entries_per_row)):
            x = self._raw(self.numbers[span])
            values = x.values() if x.is_sparse else x
            digest += of_rows(x, self.numbers[span])
            if not (bad := ~values.isfinite()).any():
                totals[0] += x.sum(0).to_dense() if policy == "impute" else 0
                continue
            places = x.indices()[:, bad].T if x.is_sparse else bad.nonzero()
            if policy == "error" or x.is_sparse or values.isinf().any():
                self._refuse(self.numbers[span], places, values[bad])
            keep[span] &= ~bad.any(1).numpy() | (policy != "drop")
            totals += torch.stack([x.nansum(0), bad.sum(0)])
        sums, gaps = self._comm.sum(totals)
        if learn and policy == "impute" and not self.is_sparse:
            self._preparation.fill = (sums / (self._starts[-1] - gaps).clamp(min=1)).tolist()
            self._adopt()
        dropped = self._comm.gather(torch.from_numpy(self.numbers[~keep]))
        self.numbers = self.numbers[keep]
        self._report(gaps, dropped)
        return digest

    def standardize(self) -> None:
        """Scale the features to unit variance, and centre them unless they are sparse."""
        dtype, self.dtype = self.dtype, torch.float64
        shard = open_shard(self, self._comm)
        self._preparation.shift = None if self.is_sparse else shard.mean.tolist()
        # A constant column's spread is round-off. Sparse sums are not centred, and have more.
        spread, noise = shard.variance.sqrt(), 1e-6 if self.is_sparse else 1e-12
        self._preparation.scale = spread.where(spread > noise * shard.mean.abs(), 1).tolist()
        self.dtype = dtype
        self._adopt()

    def targets(self, name: str) -> Any:
        """Labels if the column is text or has few whole numbers, and real values otherwise."""
        values, text = self._targets(name)
        whole = all(self._comm.gather_json(bool((values % 1 == 0).all())))
        classes = self._comm.gather(
            torch.from_numpy(np.unique(values)[: _MOST_CLASSES + 1])
        ).unique()
        return (
            values.astype(np.int64) if text or (whole and len(classes) <= _MOST_CLASSES) else values
        )

    def _targets(self, name: str) -> tuple[Any, bool]:
        parts = []
        for table, rows in self._split(self.numbers):
            if name in table.problems:
                raise ValueError(f"{table.path}: column {name!r} {table.problems[name]}.")
            column = (
                table.extras[name][rows]
                if name in table.extras
                else table.values[rows, table.positions[table.find(name)[0]]]
            )
            if name in table.levels:
                known = sorted(
                    {level for each in self.tables for level in each.levels.get(name, [])}
                )
                codes = np.append(np.searchsorted(known, table.levels[name]), np.nan)
                column = codes[np.nan_to_num(column, nan=-1).astype(int)]
            if column.dtype.kind not in "biuf" or column.size != len(rows):
                raise ValueError(
                    f"{table.path}: the target {name!r} must be one number for each row."
                )
            parts.append(column.astype(np.float64).ravel())
        return np.concatenate(parts), any(name in table.levels for table in self.tables)

    def _split(self, numbers: Any) -> Iterator[tuple[Table, Any]]:
        parts = np.split(numbers, np.searchsorted(numbers, self._starts[1:-1]))
        return (
            (t, p - start) for t, p, start in zip(self.tables, parts, self._starts, strict=False)
        )

    def _raw(self, numbers: Any) -> Tensor:
        parts = []
        for (table, rows), encode in zip(self._split(numbers), self._encoders, strict=True):
            if len(rows) or table is self.tables[0]:
                consecutive = len(rows) and (np.diff(rows) == 1).all()  # a slice needs no copy
                chosen = slice(rows[0], rows[-1] + 1) if consecutive else rows
                parts.append(as_tensor(encode(table.values[chosen])))
        joined = parts[0] if len(parts) == 1 else torch.cat(parts)
        return joined.coalesce() if joined.is_sparse else joined

    def _adopt(self) -> None:
        own = (self._preparation.fill, self._preparation.shift, self._preparation.scale)
        self._steps = [
            None if v is None else torch.tensor(v, dtype=torch.float64, device=HOST) for v in own
        ]

    def _finish(self, x: Tensor) -> Tensor:
        fill, shift, scale = self._steps
        if fill is not None and not x.is_sparse:
            x = torch.where(x.isnan(), fill, x)
        if shift is not None:
            x = x.to_dense() - shift
        if scale is not None:
            x = (
                sparse(x.indices(), x.values() / scale[x.indices()[1]], x.shape)
                if x.is_sparse
                else x / scale
            )
        return x.to(self.device, self.dtype)

    def _place(self, number: int) -> str:
        which = int(np.searchsorted(self._starts, number, side="right")) - 1
        return (
            f"{self.tables[which].path}: {self.tables[which].place(number - self._starts[which])}"
        )

    def _refuse(self, numbers: Any, places: Tensor, values: Tensor) -> None:
        infinite = values.isinf()
        row, column = places[int(infinite.byte().argmax())].tolist()
        where = f"{self._place(numbers[row])}, column {self._preparation.owners[column]!r}"
        if infinite.any() or self.is_sparse:
            raise ValueError(f"{where}, is not finite; mend it, or pass --na inf in a text file.")
        names = self._names(places[:, 1].unique())
        others = f" (values are missing in {listing(names)})" if len(names) > 1 else ""
        raise ValueError(
            f"{where}, is missing or NaN{others}; select with --missing drop or --missing impute."
        )

    def _names(self, features: Tensor) -> list[str]:
        owners = self._preparation.owners
        return list(dict.fromkeys(owners[i] for i in features.tolist()))

    def _report(self, gaps: Tensor, dropped: Tensor) -> None:
        names = listing(self._names(gaps.nonzero()[:, 0])) or "the target"
        if len(dropped) == self._starts[-1]:
            raise ValueError(
                f"Every row has a missing value, in {names}; use --missing impute or --columns."
            )
        if len(dropped):
            checks.warn(
                f"{len(dropped)} of {self._starts[-1]} rows are dropped for missing values in "
                f"{names}; the first is {self._place(int(dropped[0]))}."
            )
        elif gaps.any():
            checks.warn(f"Missing values in {names} are filled with the column's mean.")
