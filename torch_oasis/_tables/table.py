"""What every file is read into."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._runtime import checks


@dataclass
class Format:
    """The flags that settle what a file does not say itself. None means detect."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    title: bool = True  # whether to look for one
    na: list[str] = field(default_factory=list)
    key: str | None = None
    text_columns: frozenset[str] = frozenset()  # known to be text, whatever they look like
    used_columns: frozenset[str] = frozenset()  # known to be features
    usual_decimal: str | None = None  # known from other files, for one that leaves it open

    def without_marks(self, values: Any) -> Any:
        """A numeric column, with NaN for the marks of a missing value however they were spelt."""
        for mark in self.na:
            with suppress(ValueError):
                values = np.where(values == float(mark), np.nan, values)
        return values


@dataclass
class Table:
    """A matrix of numbers, with NaN where a value is missing and a code where it is text."""

    path: Path
    values: Any  # (n, d): an array, a memory map or a SciPy CSR matrix
    header: list[str] | None = None  # without one, the columns are known by their numbers
    levels: dict[str, list[str]] = field(default_factory=dict)  # the text that codes stand for
    problems: dict[str, str] = field(default_factory=dict)  # raised only if the column is used
    extras: dict[str, Any] = field(default_factory=dict)  # possible targets beside the matrix
    lines: Any = None  # each row's line in a text file

    def __post_init__(self) -> None:
        self.names = self.header or [str(i) for i in range(self.values.shape[1])]
        self.positions = {name: i for i, name in enumerate(self.names)}
        if len(self.positions) < len(self.names):
            twice = next(name for i, name in enumerate(self.names) if self.positions[name] != i)
            raise ValueError(f"{self.path} has two columns named {twice!r}; rename one.")
        if not all(self.values.shape):
            raise ValueError(f"{self.path} holds no data: its shape is {self.values.shape}.")

    @property
    def is_sparse(self) -> bool:
        """Whether absent entries are zeros."""
        return hasattr(self.values, "tocsr")

    def place(self, row: int) -> str:
        """Where a person would look for a row."""
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def target(self, item: str) -> str:
        """The one column or other array that `--target` stands for."""
        names = [item] if item in self.extras else self.find(item)
        if len(names) > 1:
            raise ValueError(f"The target {item!r} is {len(names)} columns; name one of them.")
        return names[0]

    def find(self, item: str) -> list[str]:
        """The columns that a name, a number or a range such as `1-8` stands for."""
        if item in self.positions:
            return [item]
        first, _, last = item.partition("-")
        if first.isdecimal() and last.isdecimal() and int(first) <= int(last):
            return [name for i in range(int(first), int(last) + 1) for name in self.find(str(i))]
        if item.removeprefix("-").isdecimal() and -len(self.names) <= int(item) < len(self.names):
            return [self.names[int(item)]]
        raise ValueError(
            f"{self.path} has no column {item!r}; choose from "
            f"{listing([*self.names, *self.extras])}, or give a number from 0."
        )


def listing(names: list[str], most: int = 8) -> str:
    """A few names, quoted, and a count of the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def encode_text(column: Any) -> tuple[Any, list[str]]:
    """The codes and levels of an Arrow array of strings."""
    encoded = column.dictionary_encode()
    return encoded.indices.to_numpy(zero_copy_only=False).astype(
        np.float64
    ), encoded.dictionary.to_pylist()


def arrow(module: str = "pyarrow") -> Any:
    """Arrow, from the extra that reads tables."""
    return checks.extra(module, "tables")
