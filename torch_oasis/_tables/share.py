"""Several tables joined end to end, and the stretch of their rows that is one rank's."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._preparation.categories import look_alikes, normal
from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.wording import listing
from .schema import Column, Kind
from .table import Coder, Table


class Share:
    """Each rank reads only its own rows.

    Attributes:
        numbers: Each of its rows' number in the joined tables. Dropped rows are taken out.
        total: The rows of all tables, dropped or not.
        widest: The table that names the columns. A sparse one ends at the last that it uses.
        marks: The texts that stand for a gap in any of the tables.
    """

    def __init__(self, tables: list[Table], comm: Comm) -> None:
        if any(table.is_sparse != tables[0].is_sparse for table in tables):
            raise ValueError("The files mix sparse and dense formats; convert them to one kind.")
        self.tables = tables
        self.comm = comm
        self.marks = frozenset[str]().union(*(table.marks for table in tables))
        by_width = max(tables, key=lambda table: len(table.names))
        self.widest = by_width if by_width.is_sparse else tables[0]
        self._starts = np.cumsum([0, *(table.count for table in tables)])
        comm.agree(rows=np.diff(self._starts).tolist())
        self.total = int(self._starts[-1])
        first, last = (self.total * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.numbers = np.arange(first, last)

    def split(self, numbers: Any) -> Iterator[tuple[Table, Any]]:
        """The tables that hold some of these ascending rows, each with its own row numbers."""
        parts = np.split(numbers, np.searchsorted(numbers, self._starts[1:-1]))
        for table, part, start in zip(self.tables, parts, self._starts, strict=False):
            if len(part):
                yield table, part - start

    def place(self, number: int) -> str:
        """Where a person would look for a row."""
        ((table, rows),) = self.split(np.array([number]))
        return table.place(int(rows[0]))

    def find(self, item: str, flag: str) -> str:
        """The one column that a flag's value stands for, which every table must have."""
        name = self.widest.find_one(item, flag)
        for table in self.tables:
            if name not in table:
                raise ValueError(f"{table.path} lacks the column {name!r}; pass matching files.")
        return name

    def kind(self, name: str) -> Kind | None:
        """What a column holds. If one file has text in it, the numbers of others are text too."""
        found = {table.kind(name) for table in self.tables if name in table}
        kinds: list[Kind] = ["other", "text", "dates", "numbers"]
        if {"text", "numbers"} <= found:
            checks.warn(f"Column {name!r} has text in some files, and is read as text in all.")
        return next((kind for kind in kinds if kind in found), None)

    def settle(self, names: list[str]) -> dict[str, Column]:
        """How columns of numbers and dates are spelt. Each file is read as earlier ones were."""
        known = {name: Column(self.kind(name) or "numbers") for name in names}
        found: dict[str, Column] = {}
        for table in self.tables:
            found |= table.settle(known | found)
        return found

    def coded(self, name: str, coder: Coder, gap: Any) -> Any:
        """A number for each of this rank's rows, from the text in one column."""
        parts = [
            np.append(coder(texts), gap)[codes]
            for table, rows in self.split(self.numbers)
            for codes, texts in table.texts(rows, name)
        ]
        return np.concatenate([np.full(0, gap), *parts])

    def categories(self, name: str, most: int) -> Counter[str]:
        """The count of each text in a column, on all ranks. Reading ends at `most` texts."""
        own: Counter[str] = Counter()
        for text, count in self._counts(name):
            own[normal(text)] += count
            if len(own) >= most:
                break
        counts = sum(map(Counter, self.comm.gather_json(own)), Counter[str]())
        # Among words, None is one of them, and so is a minus beside a plus.
        marks = self.marks - ({"none", "-"} if "+" in counts else {"none"})
        counts = Counter({text: n for text, n in counts.items() if text.lower() not in marks})
        if alike := [each for group in look_alikes(counts).values() if group[1:] for each in group]:
            checks.warn(
                f"Column {name!r} has values that look alike, but are kept apart: {listing(alike)}."
            )
        return counts

    def _counts(self, name: str) -> Iterator[tuple[str, int]]:
        for table, rows in self.split(self.numbers):
            for codes, texts in table.texts(rows, name):
                counts = np.bincount(codes + 1, minlength=len(texts) + 1)[1:].tolist()
                yield from (pair for pair in zip(texts, counts, strict=True) if pair[1])
