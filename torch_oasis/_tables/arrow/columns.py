"""Arrow's columns as numbers, whichever format they came from."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..schema import Column, Kind
from ..table import Coder, Format, Table, Texts, distinct
from .field import Field
from .kinds import is_narrow

SAMPLE = 5000  # cells that decide what a column of text holds
BATCH_ENTRIES = 1 << 20


class ArrowTable(Table):
    """A column is looked at only when it is used, so that the others cannot get in the way."""

    typed = True  # whether the file tells numbers from text
    decimal: str | None = None  # of its floats, if they were parsed from text

    def __init__(
        self, path: Path, count: int, schema: Any, form: Format, named: bool = True
    ) -> None:
        self.path = path
        self.form = form
        given = [name.strip() for name in schema.names]
        repeated = {name for name, times in Counter(given).items() if times > 1}
        self._origins: dict[str, tuple[Field, int]] = {}  # each name's field, and place in a list
        columns = {}
        for i, (name, kind) in enumerate(zip(distinct(given), schema.types, strict=True)):
            field = Field(self, i, given[i], kind, given[i] in repeated)
            width = field.width
            columns[name] = [f"{name}[{j} of {width}]" for j in range(width)] if width else [name]
            self._origins |= {each: (field, j) for j, each in enumerate(columns[name])}
        super().__init__(path, count, columns, named)

    @abstractmethod
    def batches(self, rows: Any, fields: list[Field]) -> Iterator[tuple[Any, list[Any]]]:
        """Some of the rows at a time, with those fields' arrays."""

    @abstractmethod
    def sample(self, field: Field, size: float = SAMPLE) -> Any:
        """At least that many of a field's cells, if they are at hand."""

    def kind(self, name: str) -> Kind | None:
        return self._origins[name][0].kind

    def settle(self, known: Mapping[str, Column]) -> dict[str, Column]:
        plain = (name for name, each in known.items() if name in self and each.kind != "text")
        fields = {name: field for name in plain if not (field := self._origins[name][0]).width}
        others = {
            mark
            for name, field in fields.items()
            for mark in field.evidence.keys() - {"either", known[name].decimal}
            if known[name].kind == "numbers"
        }
        return {name: field.settle(known[name], others) for name, field in fields.items()}

    def dtype(self, names: list[str]) -> torch.dtype:
        """Lists keep their precision, like arrays. Plain columns are float64 in every format."""
        narrow = all(is_narrow(field.type) for field in self._fields(names))
        return torch.float32 if narrow else torch.float64

    def scan(self, rows: Any, names: list[str], coders: Mapping[str, Coder]) -> Iterator[Any]:
        fields = self._fields(names)
        dtype = f"f{self.dtype(names).itemsize}"
        for field in fields:
            field.check_usable()
        # Runs of names from one field, so that a list is copied in one step.
        runs = [(f, list(run)) for f, run in groupby(names, lambda name: self._origins[name][0])]
        for wanted, arrays in self.batches(rows, fields):
            by_field = dict(zip(fields, arrays, strict=True))
            parts = []
            for field, run in runs:
                if run[0] in coders:
                    codes, texts = field.texts(by_field[field])
                    parts.append(np.append(coders[run[0]](texts), np.nan)[codes])
                elif field.width:
                    entries = field.entries(by_field[field], wanted, dtype)
                    places = [self._origins[name][1] for name in run]
                    whole = places == list(range(field.width))
                    parts.append(entries if whole else entries[:, places])
                else:
                    parts.append(field.numbers(by_field[field], wanted))
            yield _side_by_side(parts, dtype)

    def texts(self, rows: Any, name: str, verbatim: bool = False) -> Iterator[Texts]:
        field, _ = self._origins[name]
        field.check_usable()
        if field.width:
            raise ValueError(f"{self.path}: {name!r} is part of a list; give it its own column.")
        return (field.texts(array, verbatim) for _, (array,) in self.batches(rows, [field]))

    def _fields(self, names: list[str]) -> list[Field]:
        return list(dict.fromkeys(self._origins[name][0] for name in names))


class MemoryTable(ArrowTable):
    """A table that has been parsed whole."""

    def __init__(self, path: Path, content: Any, form: Format, named: bool = True) -> None:
        self._content = content
        self.held_bytes = content.get_total_buffer_size()
        super().__init__(path, content.num_rows, content.schema, form, named)

    def batches(self, rows: Any, fields: list[Field]) -> Iterator[tuple[Any, list[Any]]]:
        content = self._content.select([field.place for field in fields])
        return pick(content.to_batches(batch_height(fields)), 0, rows)

    def sample(self, field: Field, size: float = SAMPLE) -> Any:
        column = self._content.column(field.place)
        if len(column) > 2 * size:  # at random, since a fixed stride may keep step with the data
            column = column.take(
                np.unique(np.random.default_rng(0).integers(len(column), size=SAMPLE))
            )
        return column.combine_chunks()


def batch_height(fields: list[Field]) -> int:
    """How many rows to convert at once."""
    entries = sum(field.width or 1 for field in fields)
    return min(max(BATCH_ENTRIES // entries, 64), 1 << 16)


def data_fields(schema: Any) -> list[int]:
    """The places of all fields but those of a pandas index."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [i for i, name in enumerate(schema.names) if name not in index]


def pick(batches: Iterable[Any], start: int, rows: Any) -> Iterator[tuple[Any, list[Any]]]:
    """The wanted rows of consecutive batches, the first of which begins with row `start`."""
    for batch in batches:
        first, last = np.searchsorted(rows, [start, start + len(batch)])
        if wanted := last - first:
            part = batch if wanted == len(batch) else batch.take(rows[first:last] - start)
            yield rows[first:last], part.columns
        if last == len(rows):
            return
        start += len(batch)


def _side_by_side(parts: list[Any], dtype: str) -> Any:
    if len(parts) == 1:
        return parts[0].reshape(len(parts[0]), -1)
    if all(part.ndim == 1 for part in parts):  # writing a column at a time would miss the cache
        return np.array(parts, dtype).T
    return np.column_stack(parts).astype(dtype, copy=False)
