"""Arrow's columns as numbers, whichever format they came from."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from ..._runtime.wording import quoted
from ..arrays import spelt
from ..table import MISSING, Coder, Format, Kind, Table, distinct
from . import cells, dates
from .kinds import is_dated, is_list, is_narrow, is_numeric, plain, plain_type

SAMPLE = 5000  # cells that decide what a column of text holds
BATCH_ENTRIES = 1 << 20


class _Reading(NamedTuple):
    kind: Kind | None
    parse: Any = None  # from cells of text to floats, with nulls where it fails


class ArrowTable(Table):
    """A column is looked at only when it is used, so that the others cannot get in the way."""

    decimal: str | None = None  # if the whole file has one
    typed = True  # whether the file tells numbers from text

    def __init__(
        self, path: Path, count: int, schema: Any, form: Format, named: bool = True
    ) -> None:
        self.path, self._form = path, form
        self._na = [mark.strip().lower() for mark in form.na]
        self._given = [name.strip() for name in schema.names]
        self._repeated = {name for name, times in Counter(self._given).items() if times > 1}
        self._types = [plain_type(kind) for kind in schema.types]
        lists = [i for i, kind in enumerate(self._types) if is_list(kind)]
        self._widths = {i: self._list_width(i) for i in lists}
        self._origins: dict[str, tuple[int, int]] = {}  # each name's field, and its place in a list
        self._readings: dict[int, _Reading] = {}
        columns = {}
        for i, name in enumerate(distinct(self._given)):
            width = self._widths.get(i)
            columns[name] = [f"{name}[{j} of {width}]" for j in range(width)] if width else [name]
            self._origins |= {each: (i, j) for j, each in enumerate(columns[name])}
        super().__init__(path, count, columns, named)

    @abstractmethod
    def _batches(self, rows: Any, fields: list[int]) -> Iterator[tuple[Any, list[Any]]]:
        """Some of the rows at a time, with those fields' arrays."""

    @abstractmethod
    def _sample(self, field: int) -> Any:
        """Some of a field's cells."""

    def kind(self, name: str) -> Kind | None:
        return self._reading(self._origins[name][0]).kind

    def dtype(self, names: list[str]) -> torch.dtype:
        """Lists keep their precision, like arrays. Plain columns are float64 in every format."""
        narrow = all(is_narrow(self._types[field]) for field in self._fields(names))
        return torch.float32 if narrow else torch.float64

    def scan(self, rows: Any, names: list[str], coders: Mapping[str, Coder]) -> Iterator[Any]:
        fields, dtype = self._fields(names), f"f{self.dtype(names).itemsize}"
        for field in fields:
            self._check_usable(field)
        # Runs of names from one field, so that a list is copied in one step.
        runs = [list(run) for _, run in groupby(names, lambda name: self._origins[name][0])]
        for wanted, arrays in self._batches(rows, fields):
            by_field, parts = dict(zip(fields, arrays, strict=True)), []
            for run in runs:
                field = self._origins[run[0]][0]
                if run[0] in coders:
                    codes, texts = self._texts(by_field[field])
                    parts.append(np.append(coders[run[0]](texts), np.nan)[codes])
                elif self._widths.get(field):
                    entries = self._entries(field, by_field[field], wanted, dtype)
                    places = [self._origins[name][1] for name in run]
                    whole = places == list(range(entries.shape[1]))
                    parts.append(entries if whole else entries[:, places])
                else:
                    parts.append(self._numbers(field, by_field[field], wanted))
            yield _side_by_side(parts, dtype)

    def texts(self, rows: Any, name: str) -> Iterator[tuple[Any, list[str]]]:
        field, _ = self._origins[name]
        self._check_usable(field)
        if field in self._widths:
            raise ValueError(f"{self.path}: {name!r} is part of a list; give it its own column.")
        return (self._texts(array) for _, (array,) in self._batches(rows, [field]))

    def _fields(self, names: list[str]) -> list[int]:
        return list(dict.fromkeys(self._origins[name][0] for name in names))

    def _row_entries(self, fields: list[int]) -> int:
        return sum(self._widths.get(field) or 1 for field in fields)

    def _batch_height(self, fields: list[int]) -> int:
        """How many rows to convert at once."""
        return min(max(BATCH_ENTRIES // self._row_entries(fields), 64), 1 << 16)

    def _list_width(self, field: int) -> int:
        """The length of a column's lists, or 0 if they are not lists of numbers."""
        kind = self._types[field]
        if not is_numeric(kind.value_type):
            return 0
        if pa.types.is_fixed_size_list(kind):
            return kind.list_size
        lengths = pc.list_value_length(plain(self._sample(field))).drop_null()
        return pc.mode(lengths)[0]["mode"].as_py() if len(lengths) else 0

    def _check_usable(self, field: int) -> None:
        name, kind = self._given[field], self._types[field]
        if name in self._repeated:
            raise ValueError(
                f"{self.path} has two columns named {quoted(name)}; rename one, or leave them out "
                "with --columns."
            )
        if pa.types.is_nested(kind) and not self._widths.get(field):
            raise self._bad_column(field, f"holds {kind}; spread it over plain columns")

    def _reading(self, field: int) -> _Reading:
        if field not in self._readings:
            self._readings[field] = self._decide(field)
        return self._readings[field]

    def _decide(self, field: int) -> _Reading:
        kind = self._types[field]
        if pa.types.is_null(kind):
            return _Reading(None)
        if is_dated(kind):
            return _Reading("dates")
        if is_numeric(kind) or pa.types.is_nested(kind):
            return _Reading("numbers")
        try:
            sample = self._cells(self._sample(field)).drop_null()
        except pa.ArrowException:
            return _Reading("text")  # bytes, which can be left out like any text
        decimal = self._form.decimal or self.decimal
        if decimal is None:
            evidence = cells.decimal_evidence([sample])
            decimal = cells.decimal_mark(self.path, evidence, self._form.usual.get("decimal"))
        parse = partial(cells.numbers, decimal=decimal)
        if self.typed and pc.all(pc.utf8_is_digit(sample), min_count=0).as_py():
            return _Reading("text", parse)  # the file keeps them as text, so they are codes
        if 2 * parse(sample).null_count <= len(sample):
            if len(signs := cells.currencies(sample)) > 1:
                return _Reading("numbers", partial(self._refuse_currencies, field, signs))
            return _Reading("numbers" if len(sample) else None, parse)
        first = sample[:100].to_pylist()
        if 2 * sum(map(dates.looks_like_date, first)) <= len(first):
            return _Reading("text", parse)
        return _Reading("dates", self._date_parser(sample.to_pylist()))

    def _date_parser(self, sample: list[str]) -> Any:
        orders, usual = dates.possible_orders(sample), self._form.usual.get("dates")
        order = self._form.dates or (orders[0] if len(orders) == 1 else usual)
        if orders and order:
            self.spelling["dates"] = order
        return partial(dates.from_text, order=order)

    def _refuse_currencies(self, field: int, signs: list[str], _: Any) -> None:
        raise self._bad_column(field, f"mixes {' and '.join(signs)}; convert it to one currency")

    def _cells(self, array: Any) -> Any:
        return cells.without(plain(array).cast(pa.string()), [*MISSING, *self._na])

    def _numbers(self, field: int, array: Any, rows: Any) -> Any:
        array = plain(array)
        if is_numeric(array.type):
            values = array.cast(pa.float64(), safe=False)
        elif self._reading(field).parse is None and self._reading(field).kind == "dates":
            values = dates.from_typed(array)
        else:
            text, parse = self._cells(array), self._reading(field).parse
            values = parse(text) if parse else cells.numbers(text, ".")
            if values.null_count > text.null_count:
                first = pc.index(pc.and_(values.is_null(), text.is_valid()), True).as_py()
                raise self._bad_cell(field, text[first].as_py(), rows[first])
        return self._without_marks(values.to_numpy(zero_copy_only=False))

    def _entries(self, field: int, array: Any, rows: Any, dtype: str) -> Any:
        """A column of lists as a matrix. A missing list is a row of NaN."""
        array, width = plain(array), self._widths[field]
        if array.null_count == len(array):  # its type may be unknown
            return np.full((len(array), width), np.nan, dtype)
        lengths = pc.list_value_length(array).fill_null(width).to_numpy()
        if (odd := lengths != width).any():
            raise ValueError(
                f"{self.place(rows[odd.argmax()])}, column {quoted(self._given[field])}, has "
                f"{lengths[odd.argmax()]} entries where others have {width}; pad or pool the lists."
            )
        flat = array.flatten().cast(pa.from_numpy_dtype(np.dtype(dtype)), safe=False)
        entries = self._without_marks(flat.to_numpy(zero_copy_only=False)).reshape(-1, width)
        if not array.null_count:
            return entries
        padded = np.full((len(array), width), np.nan, dtype)
        padded[array.is_valid().to_numpy(zero_copy_only=False)] = entries
        return padded

    def _texts(self, array: Any) -> tuple[Any, list[str]]:
        array = plain(array)
        if not is_numeric(array.type):
            try:
                array = array.cast(pa.string())
            except pa.ArrowException as error:
                raise ValueError(
                    f"{self.path} has a column of {array.type}, not of numbers or text; leave it "
                    "out with --columns."
                ) from error
        encoded = pc.dictionary_encode(array)
        texts = [spelt(value) for value in encoded.dictionary.to_pylist()]
        texts = texts if self.typed else [text.strip() for text in texts]
        codes = encoded.indices.fill_null(-1).to_numpy()
        marked = [code for code, text in enumerate(texts) if text.lower() in self._na]
        return np.where(np.isin(codes, marked), -1, codes), texts

    def _without_marks(self, values: Any) -> Any:
        """With NaN for the numbers that mark a missing value, however they were spelt."""
        for mark in self._na:
            with suppress(ValueError):
                values = np.where(values == float(mark), np.nan, values)
        return values

    def _bad_cell(self, field: int, text: str, row: int) -> ValueError:
        kind = "dates" if self._reading(field).kind == "dates" else "numbers"
        remedy = (
            "pass --dates dmy if the day comes first, or --dates mdy if the month does"
            if kind == "dates" and dates.looks_like_date(text)
            else "mend it, pass it to --na if it marks a missing value, or use --skip-rows if it "
            "is part of the heading"
        )
        return ValueError(
            f"{self.place(row)}, column {quoted(self._given[field])}, has the text {quoted(text)} "
            f"among its {kind}; {remedy}."
        )

    def _bad_column(self, field: int, problem: str) -> ValueError:
        name = quoted(self._given[field])
        return ValueError(f"{self.path}: column {name} {problem}, or leave it out with --columns.")


class MemoryTable(ArrowTable):
    """A table that has been parsed whole."""

    def __init__(self, path: Path, content: Any, form: Format, named: bool = True) -> None:
        self._content, self.held_bytes = content, content.get_total_buffer_size()
        super().__init__(path, content.num_rows, content.schema, form, named)

    def _batches(self, rows: Any, fields: list[int]) -> Iterator[tuple[Any, list[Any]]]:
        return pick(self._content.select(fields).to_batches(self._batch_height(fields)), 0, rows)

    def _sample(self, field: int) -> Any:
        count = len(self._content)
        rows = np.arange(0, count, max(count // SAMPLE, 1))
        return self._content.column(field).take(rows).combine_chunks()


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
