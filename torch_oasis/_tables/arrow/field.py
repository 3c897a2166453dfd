"""One of Arrow's columns as numbers or texts, whichever format it came from."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._preparation.categories import spelt
from ..._runtime import checks
from ..._runtime.wording import quoted
from ..schema import Column, Kind
from ..table import MISSING, Texts
from . import cells, dates, spelling
from .kinds import is_dated, is_list, is_numeric, plain, plain_type

if TYPE_CHECKING:
    from .columns import ArrowTable


class Field:
    """A column of a file, which `settle` gives its spelling before it is read.

    Attributes:
        width: The length of its lists, or 0 if its cells are not lists of numbers.
    """

    def __init__(self, table: "ArrowTable", place: int, name: str, kind: Any, twice: bool) -> None:
        self._table = table
        self._name = quoted(name)
        self._is_named_twice = twice
        self._na = [mark.strip().lower() for mark in table.form.na]
        self._column = Column()
        self._units: set[str] = set()  # that its cells, and those in training, have had
        self.place = place
        self.type = plain_type(kind)
        self.width = self._list_width() if is_list(self.type) else 0

    @cached_property
    def kind(self) -> Kind | None:
        """What a sample of its cells holds, if anything."""
        if pa.types.is_null(self.type):
            return None
        if is_numeric(self.type) or self.width:
            return "numbers"
        if is_dated(self.type):
            return "dates"
        if self._sample is None:
            return "other"
        if self._table.typed and pc.all(pc.utf8_is_digit(self._sample), min_count=0).as_py():
            return "text"  # the file keeps them as text, so they are codes
        kind, code = spelling.kind_of(self._sample)
        if code is not None:
            self._note(f"has {quoted(code)} among numbers, so it is text; for a gap, pass --na")
        return kind

    @cached_property
    def evidence(self) -> cells.Evidence:
        """What its cells show of the decimal mark. If a sample shows none, all are searched."""
        if pa.types.is_floating(self.type) and self._table.decimal:
            return {self._table.decimal: ""}
        if self._sample is None:
            return {}
        found = cells.decimal_evidence(self._sample)
        if found.keys() <= {"either"}:
            found = cells.decimal_evidence(self._cells(self._table.sample(self, math.inf)))
        return found

    def settle(self, known: Column, others: set[str]) -> Column:
        """Decide on the spelling. The arguments are those of `spelling.decimal_mark`."""
        form = self._table.form
        self._column = column = replace(known)
        if {known.kind, self.kind} == {"numbers", "dates"}:
            raise ValueError(
                f"{self._table.path}: column {self._name} holds {self.kind}, unlike that of the "
                "model's other files; write dates in both or in neither."
            )
        if known.kind == "dates" and self._sample is not None:
            column.order = form.dates or dates.order_of(self._sample.to_pylist()) or known.order
        elif known.kind == "numbers":
            column.decimal = form.decimal or self._decimal_mark(known, others)
            if pa.types.is_floating(self.type):
                column.decimal = column.decimal or "."
            self._units = set() if known.unit is None else {known.unit}
            if self.kind == "numbers":
                self._check_units({""} if self._sample is None else cells.units(self._sample))
        return column

    def check_usable(self) -> None:
        """Refuse a column that cannot be told from another, or that holds no plain cells."""
        if self._is_named_twice:
            raise ValueError(
                f"{self._table.path} has two columns named {self._name}; rename one, or leave them "
                "out with --columns."
            )
        if pa.types.is_nested(self.type) and not self.width:
            raise self._unusable()

    def numbers(self, array: Any, rows: Any) -> Any:
        """Some of its cells as floats, with NaN for a gap. `rows` are their numbers."""
        array = plain(array)
        if is_numeric(array.type):
            values = array.cast(pa.float64(), safe=False)
        elif is_dated(array.type):
            values = dates.from_typed(array)
        else:
            values = self._parsed(self._cells(array), rows)
        return self._without_marks(values.to_numpy(zero_copy_only=False))

    def entries(self, array: Any, rows: Any, dtype: str) -> Any:
        """Some of its lists as a matrix. A missing list is a row of NaN."""
        array = plain(array)
        width = self.width
        if array.null_count == len(array):  # its type may be unknown
            return np.full((len(array), width), np.nan, dtype)
        lengths = pc.list_value_length(array).fill_null(width).to_numpy()
        if (odd := lengths != width).any():
            raise ValueError(
                f"{self._table.place(rows[odd.argmax()])}, column {self._name}, has "
                f"{lengths[odd.argmax()]} entries where others have {width}; pad or pool the lists."
            )
        flat = array.flatten().cast(pa.from_numpy_dtype(np.dtype(dtype)), safe=False)
        entries = self._without_marks(flat.to_numpy(zero_copy_only=False)).reshape(-1, width)
        if not array.null_count:
            return entries
        padded = np.full((len(array), width), np.nan, dtype)
        padded[array.is_valid().to_numpy(zero_copy_only=False)] = entries
        return padded

    def texts(self, array: Any, verbatim: bool = False) -> Texts:
        """Some of its cells as texts."""
        array = plain(array)
        as_number = is_numeric(array.type) and not (verbatim and array.type == pa.float32())
        encoded = pc.dictionary_encode(array if as_number else self._strings(array))
        texts = [spelt(value) for value in encoded.dictionary.to_pylist()]
        codes = encoded.indices.fill_null(-1).to_numpy()
        if verbatim:
            return codes, texts
        texts = texts if self._table.typed else [text.strip() for text in texts]
        marked = [code for code, text in enumerate(texts) if text.lower() in self._na]
        return np.where(np.isin(codes, marked), -1, codes) if marked else codes, texts

    @cached_property
    def _sample(self) -> Any:
        """Some cells that are not missing, or None if they are not text."""
        if is_numeric(self.type) or is_dated(self.type) or pa.types.is_nested(self.type):
            return None
        with suppress(ValueError):
            found = self._cells(self._table.sample(self)).drop_null()
            return (
                found if len(found) else self._cells(self._table.sample(self, math.inf)).drop_null()
            )
        return None

    def _list_width(self) -> int:
        if not is_numeric(self.type.value_type):
            return 0
        if pa.types.is_fixed_size_list(self.type):
            return self.type.list_size
        lengths = pc.list_value_length(plain(self._table.sample(self))).drop_null()
        return pc.mode(lengths)[0]["mode"].as_py() if len(lengths) else 0

    def _decimal_mark(self, known: Column, others: set[str]) -> str | None:
        found = self.evidence
        if "." in found and "," in found:
            cause = f"{self._shown(found['.'])} and {self._shown(found[','])} disagree"
        else:
            mark, in_doubt = spelling.decimal_mark(found, others, known)
            if not in_doubt:
                return mark
            cause = f"{self._shown(found['either'])} is ambiguous"
            if mark:
                self._note(
                    f"is read with --decimal {mark} though {cause}; pass the flag to be sure"
                )
                return mark
        raise ValueError(
            f"{self._table.path}: the decimal mark of column {self._name} is unclear, since "
            f"{cause}; pass --decimal . or --decimal ,"
        )

    def _shown(self, cell: str) -> str:
        """A cell of the column, with the place where it first stands."""
        for rows, (array,) in self._table.batches(np.arange(self._table.count), [self]):
            if (first := pc.index(self._cells(array), cell).as_py()) >= 0:
                return f"{quoted(cell)} on {self._table.place(rows[first]).rpartition(': ')[2]}"
        return quoted(cell)

    def _parsed(self, text: Any, rows: Any) -> Any:
        column = self._column
        if column.kind == "dates":
            values = dates.from_text(text, column.order)
        else:
            values = cells.numbers(text, column.decimal or ".")
        if values.null_count > text.null_count:
            first = pc.index(pc.and_(values.is_null(), text.is_valid()), True).as_py()
            raise self._bad_cell(text[first].as_py(), rows[first])
        if column.kind == "numbers":
            self._check_units(cells.units(text))
        return values

    def _check_units(self, found: set[str]) -> None:
        """All cells, here and in training, must have one unit. Leaving it off gets a note."""
        if found <= self._units:
            return
        self._units |= found
        signs = sorted(self._units - {""})
        where = "with the model's files" if self._table.form.schema else "its cells"
        if len(signs) > 1:
            raise ValueError(
                f"{self._table.path}: column {self._name} mixes {' and '.join(signs)}, counting "
                f"{where}; convert it to one unit, or leave it out with --columns."
            )
        self._column.unit = "".join(signs)
        if len(self._units) > 1:
            scale = "5% is read as 0.05, and 5 as 5" if signs == ["%"] else "they are read alike"
            self._note(f"has numbers with and without {signs[0]}, counting {where}; {scale}")

    def _strings(self, array: Any) -> Any:
        try:
            return plain(array).cast(pa.string())
        except pa.ArrowException as error:
            raise self._unusable() from error

    def _cells(self, array: Any) -> Any:
        return cells.without(self._strings(array), [*MISSING, *self._na])

    def _without_marks(self, values: Any) -> Any:
        """With NaN for the numbers that mark a missing value, however they were spelt."""
        for mark in self._na:
            with suppress(ValueError):
                values = np.where(values == float(mark), np.nan, values)
        return values

    def _note(self, text: str) -> None:
        checks.warn(f"{self._table.path}: column {self._name} {text}.")

    def _bad_cell(self, text: str, row: int) -> ValueError:
        kind = self._column.kind
        remedy = (
            "pass it to --na if it marks a missing value, or leave the column out with --columns"
        )
        if kind == "dates" and dates.looks_like_date(text):
            remedy = "or pass --dates dmy if the day comes first, or --dates mdy if the month does"
        elif kind == "numbers" and cells.looks_numeric(text):
            remedy = "or check --decimal"
        return ValueError(
            f"{self._table.place(row)}, column {self._name}, has the text {quoted(text)} among its "
            f"{kind}; mend it, {remedy}."
        )

    def _unusable(self) -> ValueError:
        return ValueError(
            f"{self._table.path}: column {self._name} holds {self.type}, not numbers or text; "
            "spread it over plain columns, or leave it out with --columns."
        )
