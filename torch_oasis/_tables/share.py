"""Several tables joined end to end, and the stretch of their rows that is one rank's."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._runtime.comm import Comm
from .table import Table


class Share:
    """Each rank reads only its own rows.

    Attributes:
        numbers: Each of its rows' number in the joined tables. Dropped rows are taken out.
        total: The rows of all tables, dropped or not.
    """

    def __init__(self, tables: list[Table], comm: Comm) -> None:
        if any(table.is_sparse != tables[0].is_sparse for table in tables):
            raise ValueError("The files mix sparse and dense formats; convert them to one kind.")
        self.tables, self.comm = tables, comm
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

    def tally(self, name: str, most: int) -> Counter[str]:
        """How often each text stands in a column, on all ranks. Reading ends at `most` texts."""
        own: Counter[str] = Counter()
        for text, count in self._counts(name):
            own[text] += count
            if len(own) >= most:
                break
        everyone = self.comm.gather_json(own)
        return sum(map(Counter, everyone), Counter())

    def _counts(self, name: str) -> Iterator[tuple[str, int]]:
        for table, rows in self.split(self.numbers):
            for codes, texts in table.texts(rows, name):
                counts = np.bincount(codes + 1, minlength=len(texts) + 1)[1:].tolist()
                yield from (pair for pair in zip(texts, counts, strict=True) if pair[1])
