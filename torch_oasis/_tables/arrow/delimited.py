"""CSV and its relatives, as people really save them.

pyarrow parses a regular file as it is. One with aligned columns, stray separators or empty rows
is first written again in a regular form, which also finds the line that is at fault.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._runtime import checks
from ..table import MISSING, Format, Table, are_row_numbers
from . import cells
from .columns import MemoryTable
from .dialect import Dialect, Record, detect_dialect, is_filled, lines_of, sample_size
from .layout import detect_layout, of_width

_TOTALS = ("total", "totals", "grand total", "sum")
# Numbers that lose nothing as floats. Codes such as 007, +1 or of 16 digits may be labels.
_PLAIN = r"(?!-?0\d|-?\d{16,}$)-?(\d+M?\d*|M\d+)([eE][-+]?\d+)?"
_LARGEST_BLOCK = 2**31 - 1


def read_delimited(path: Path, text: bytes, form: Format) -> Table:
    """Read a table of UTF-8 text, skipping any title above it."""
    return _TextTable(_Text(path, text, form), form)


class _Parsed(NamedTuple):
    columns: list[Any]
    texts: list[Any]  # the cells of those that are not floats, perhaps without repeats
    decimal: str


class _Text:
    """A file's text, with what its first lines show."""

    def __init__(self, path: Path, text: bytes, form: Format) -> None:
        self.path, self.text, self._form = path, text, form
        self._dialect, size = detect_dialect(text, form), sample_size(text, form.skip_rows)
        filled = (record for record in self._records(form.skip_rows) if is_filled(record[1]))
        head = list(islice(filled, size))
        self.header, self._width, self._start = detect_layout(path, head, form)
        rows = [of_width(path, record, self._width) for record in head if record[0] > self._start]
        if not rows:
            raise ValueError(
                f"{path} holds no rows of data; check the file, --skip-rows and --no-header."
            )
        self._offset = sum(len(line.encode()) for line in islice(lines_of(text), self._start))
        self._has_quotes = text.find(self._dialect.quote.encode(), self._offset) >= 0
        self._sample = [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]

    def line(self, row: int) -> int:
        """The line that a row ends on. It is searched for, since only messages need it."""
        return next(islice(self._rows([]), row, None))[0]

    def columns(self) -> tuple[list[Any], str]:
        """Each column as floats or as text, and the decimal mark."""
        if not self._has_odd_separators():
            # pyarrow takes a quote after a space for part of the cell.
            spaced_quote = f"^ +{self._dialect.quote}"
            with suppress(pa.ArrowInvalid):
                parsed = self._parse(pa.py_buffer(self.text)[self._offset :], self._dialect)
                if not (_has_empty_row(parsed.columns) or _has(parsed.texts, spaced_quote)):
                    return self._checked(parsed)
        return self._checked(self._parse(self._rewritten(), Dialect(","), whole=True))

    def _has_odd_separators(self) -> bool:
        if self._dialect.delimiter != " ":
            return not self._dialect.delimiter.isascii()
        blanks = (b"\t", b"  ", b"\n ", b"\r ", b" \n", b" \r")
        at_ends = self.text.startswith(b" ") or self.text.endswith(b" ")
        return at_ends or any(each in self.text for each in blanks)

    def _parse(self, body: Any, dialect: Dialect, whole: bool = False) -> _Parsed:
        """Parse as floats the columns that begin with plain numbers, if all goes on that way."""
        form, usual = self._form, self._form.usual.get("decimal")
        head = _evidence([pa.array(column, pa.string()) for column in self._sample], usual)
        shown = "," if "," in head else "."
        guess = form.decimal or (shown if head else usual) or "."
        with suppress(pa.ArrowInvalid):
            columns = self._split(body, dialect, self._plain_columns(guess), guess, whole)
            texts = [column.unique() for column in columns if column.type == pa.string()]
            if form.decimal or set(_evidence(texts, guess)) <= {guess}:
                return _Parsed(columns, texts, guess)
        columns = self._split(body, dialect, set(), ".", whole)
        evidence = {} if form.decimal else _evidence(columns, usual)
        decimal = cells.decimal_mark(self.path, evidence, form.decimal or usual, self.line)
        return _Parsed(columns, columns, decimal)

    def _plain_columns(self, decimal: str) -> set[int]:
        names, texts = self.header or [], self._form.text_columns
        if not texts <= set(names):  # a model's text may be in any column
            return set()
        plain = re.compile(_PLAIN.replace("M", re.escape(decimal)), re.ASCII)
        found = set()
        for position, column in enumerate(self._sample):
            present = [cell for cell in column if cell.lower() not in MISSING]
            if present and all(map(plain.fullmatch, present)):
                found.add(position)
        return found - {position for position, name in enumerate(names) if name in texts}

    def _split(
        self, body: Any, dialect: Dialect, floats: set[int], decimal: str, whole: bool
    ) -> list[Any]:
        types = {str(i): pa.float64() if i in floats else pa.string() for i in range(self._width)}
        marks = {case(mark) for mark in MISSING for case in (str.lower, str.upper, str.title)}
        # A block must hold the longest row, and should hold many.
        block = len(body) + 1 if whole else max(1 << 21, self._width << 14)
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=types, block_size=min(block, _LARGEST_BLOCK)),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote,
                newlines_in_values=self._has_quotes,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=[*marks, *self._form.na],
                decimal_point=decimal,
            ),
        )
        return table.columns

    def _rewritten(self) -> bytes:
        empty: list[int] = []
        with io.TextIOWrapper(regular := io.BytesIO(), "utf-8", newline="") as file:
            rows = (of_width(self.path, record, self._width) for record in self._rows(empty))
            csv.writer(file).writerows(rows)
            file.flush()
            if empty:
                checks.warn(
                    f"{self.path}: {len(empty)} rows with only empty cells are skipped; the first "
                    f"is line {empty[0]}. Write NA in one to keep it."
                )
            return regular.getvalue()

    def _records(self, skipped: int, strict: bool = False) -> Iterator[Record]:
        line = skipped
        try:
            for line, record in self._dialect.records(lines_of(self.text, skipped), strict):
                yield line, record
        except csv.Error as error:
            raise ValueError(
                f"{self.path} cannot be split into cells after line {line} ({error}); look for "
                "an unclosed quote."
            ) from error

    def _rows(self, skipped: list[int]) -> Iterator[Record]:
        """The records of data. The lines of empty rows between them are added to `skipped`."""
        waiting: list[int] = []
        begun = self._form.keep_empty
        for record in self._records(self._start):
            if not is_filled(record[1]):
                if begun:
                    waiting.append(record[0])
                continue
            if self._form.keep_empty:
                yield from ((line, [""] * self._width) for line in waiting)
            else:
                skipped += waiting
            waiting, begun = [], True
            yield record

    def _checked(self, parsed: _Parsed) -> tuple[list[Any], str]:
        """Refuse a stray quote that has swallowed rows, and a row of totals."""
        if self._has_quotes and _has(parsed.texts, "[\r\n]"):
            for _ in self._records(self._start, strict=True):
                pass
        first, last = parsed.columns[0], len(parsed.columns[0]) - 1
        name = str(first[last].as_py())
        if name.strip().lower().rstrip(":") in _TOTALS and first.index(name).as_py() == last:
            raise ValueError(
                f"{self.path}: line {self.line(last)} holds totals, not a row of data; remove it."
            )
        return parsed.columns, parsed.decimal


class _TextTable(MemoryTable):
    typed, marks = False, MISSING

    def __init__(self, text: _Text, form: Format) -> None:
        columns, self.decimal = text.columns()
        header, path = text.header, text.path
        names: list[str] = []
        kept = []
        for position, column in enumerate(columns):
            given = header[position] if header else ""
            at_edge = position in (0, len(columns) - 1)
            if not given and (header or at_edge) and _is_blank(column):
                if not header:  # the other columns are matched by place, so this must not be silent
                    checks.warn(
                        f"{path}: an empty column at the edge is taken for a stray separator; "
                        "write NA in it if it holds missing values."
                    )
                continue
            in_model = "0" in form.used_columns and "0" not in (header or ())
            unnamed_first = header and position == 0 and not given
            if unnamed_first and not in_model and _holds_row_numbers(column):
                checks.warn(f"{path}: the unnamed first column is skipped as row numbers.")
                continue
            names.append(given or str(position if header else len(names)))
            kept.append(column)
        super().__init__(path, pa.table(kept, names), form, header is not None)
        self._text, self.spelling = text, {"decimal": self.decimal} if self.decimal == "," else {}
        self.held_bytes += len(text.text)

    def place(self, row: int) -> str:
        return f"{self.path}: line {self._text.line(row)}"


def _evidence(texts: list[Any], usual: str | None) -> cells.Evidence:
    """What columns of text show of the decimal mark, if there is any doubt."""
    return cells.decimal_evidence(texts) if usual == "," or _has(texts, r",\d|\d,") else {}


def _has(texts: list[Any], pattern: str) -> bool:
    return any(pc.any(pc.match_substring_regex(column, pattern)).as_py() for column in texts)


def _blanks(column: Any) -> Any:
    if column.type != pa.string():
        return column.is_null()
    return pc.equal(pc.utf8_trim(pc.utf8_trim_whitespace(column), "\x1a"), "")


def _is_blank(column: Any) -> bool:
    return pc.all(_blanks(column)).as_py()


def _has_empty_row(columns: list[Any]) -> bool:
    if any(column.type != pa.string() and not column.null_count for column in columns):
        return False
    return pc.any(reduce(pc.and_, map(_blanks, columns))).as_py()


def _holds_row_numbers(column: Any) -> bool:
    if column.type == pa.string():
        text = cells.without(column, [""])
        column = cells.numbers(text, ".")
        if column.null_count > text.null_count:
            return False
    return are_row_numbers(column.to_numpy(zero_copy_only=False))
