"""What every file is read into."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from .._runtime.wording import listing
from .schema import Column, Kind, Schema

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "***", "****", "-", "."]
)

# From a column's different texts to a number for each.
Coder = Callable[[list[str]], Any]
# Each row's place among some different texts, or -1 for a gap, and those texts.
Texts = tuple[Any, list[str]]


@dataclass
class Format:
    """The flags that settle what a file does not say itself. None means detect."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None  # "dmy" or "mdy"
    header: bool | None = None
    skip_rows: int = 0
    title: bool = True  # whether to look for one
    na: list[str] = field(default_factory=list)
    key: str | None = None
    schema: Schema | None = None  # of the model that the file is read for
    verbatim: frozenset[str] = frozenset()  # columns that are needed as they are spelt
    # Which rows of only empty cells count as rows. "inner" ones have a filled row after them.
    empty_rows: Literal["none", "inner", "all"] = "none"

    def usual(self, flag: str) -> Any:
        """A flag's value for the model's own files, to use where this file leaves it open."""
        return self.schema.flags.get(flag) if self.schema else None


class Table(ABC):
    """Named columns, whose rows are read on demand. Rows are always asked for in ascending order.

    Attributes:
        names: Without a header they are the columns' numbers. A column of lists has one for
            each entry.
        extras: Arrays beside the columns, which may be the target.
        marks: The texts, in lower case, that stand for a missing value.
    """

    is_sparse = False
    is_matrix = False  # whether its rows are at hand, with nothing to decode
    held_bytes = 0
    entries = 0  # that a matrix stores
    marks: frozenset[str] = frozenset()
    delimiter: str | None = None

    def __init__(
        self, path: Path, count: int, columns: Mapping[str, list[str]], named: bool
    ) -> None:
        self.path = path
        self.count = count
        self.named = named
        self._spread = list(columns.values())
        self._lists = {name: each for name, each in columns.items() if each != [name]}
        self.names = [name for each in self._spread for name in each]
        self.positions = {name: i for i, name in enumerate(self.names)}
        self.extras: dict[str, Any] = {}
        if not (count and self.names):
            raise ValueError(
                f"{path} holds no data: it has {count} rows of {len(self.names)} columns."
            )

    def __contains__(self, name: str) -> bool:
        return name in self.positions or name in self.extras

    @abstractmethod
    def scan(self, rows: Any, names: list[str], coders: Mapping[str, Coder]) -> Iterator[Any]:
        """Matrices of those rows and columns, with NaN where a value is missing."""

    @abstractmethod
    def texts(self, rows: Any, name: str, verbatim: bool = False) -> Iterator[Texts]:
        """One column in parts. Unless it is `verbatim`, cells are trimmed and `--na` applies."""

    @abstractmethod
    def kind(self, name: str) -> Kind | None:
        """What a column holds, if anything."""

    @abstractmethod
    def dtype(self, names: list[str]) -> torch.dtype:
        """The precision that holds these columns."""

    def settle(self, known: Mapping[str, Column]) -> dict[str, Column]:
        """Decide how the used columns are spelt, from their cells and what is `known` of them."""
        return {}

    def scan_bytes(self, names: list[str]) -> int:
        """The memory that a scan takes while it runs."""
        return 0

    def place(self, row: int) -> str:
        """Where a person would look for a row."""
        return f"{self.path}: row {row}"

    def column(self, rows: Any, name: str) -> Any:
        """One column of numbers, in float64."""
        parts = (part.toarray() if self.is_sparse else part for part in self.scan(rows, [name], {}))
        return np.concatenate([np.zeros(0), *(part[:, 0] for part in parts)])

    def find_one(self, item: str, flag: str) -> str:
        """The one column or other array that a flag's value stands for."""
        names = [item] if item in self.extras else self.find(item)
        if len(names) > 1:
            raise ValueError(f"{flag} {item} is {len(names)} columns; name one of them.")
        return names[0]

    def find(self, item: str) -> list[str]:
        """The columns that a name, a number or a range such as `1-8` stands for."""
        if item in self.positions or item in self._lists:
            return self._lists.get(item, [item])
        first, _, last = item.partition("-")
        if first.isdecimal() and last.isdecimal() and int(first) <= int(last):
            return [name for i in range(int(first), int(last) + 1) for name in self.find(str(i))]
        width = len(self._spread)
        if item.removeprefix("-").isdecimal() and -width <= int(item) < width:
            return self._spread[int(item)]
        choices = list(dict.fromkeys([*self._lists, *self.names, *self.extras]))
        raise ValueError(
            f"{self.path} has no column {item!r}; choose from {listing(choices)}, or give a "
            "number from 0."
        )


def are_row_numbers(column: Any) -> bool:
    """They need not be in order, since pandas writes its index as shuffling left it."""
    values = column[~np.isnan(column)]
    all_different = len(np.unique(values)) == len(values)
    return all_different and 2 * len(values) > len(column) and (values == values.round()).all()


def distinct(names: list[str]) -> list[str]:
    """Names in which the second `note` has become `note (2)`."""
    seen: Counter[str] = Counter()
    taken = set(names)
    result = []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result
