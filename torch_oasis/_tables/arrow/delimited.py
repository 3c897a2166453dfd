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
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._preparation import UNKNOWN
from ..._runtime import checks
from ..table import MISSING, Format, Table, are_row_numbers
from . import cells
from .columns import MemoryTable
from .dialect import Dialect, detect_dialect, is_filled, lines_of, sample_size
from .layout import Record, detect_layout, of_width

_TOTALS = ("total", "totals", "grand total", "sum")
# Numbers that lose nothing by being parsed. Codes such as 007, +1 or of 16 digits may be labels.
_PLAIN = r"(?!-?0\d|-?\d{16,}$)-?(\d+M?\d*|M\d+)([eE][-+]?\d+)?"
_EITHER = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")  # whose value depends on the decimal mark
_LARGEST_BLOCK = 2**31 - 1


def read_delimited(path: Path, text: bytes, form: Format) -> Table:
    """Read a table of UTF-8 text, skipping any title above it."""
    if b"\r\r\n" in text[: 1 << 16]:  # as csv.writer ends its lines in a text file on Windows
        text = text.replace(b"\r\r\n", b"\r\n")
    return _TextTable(_Text(path, text, form), form)


class _Text:
    """A file's text, with what its first lines show."""

    def __init__(self, path: Path, text: bytes, form: Format) -> None:
        self.path = path
        self.text = text
        self._form = form
        self.dialect = detect_dialect(text, form)
        filled = (record for record in self._records(form.skip_rows) if is_filled(record[1]))
        head = list(islice(filled, sample_size(text, form.skip_rows)))
        self.header, self._width, self._start = detect_layout(path, head, form)
        rows = [of_width(path, record, self._width) for record in head if record[0] > self._start]
        if not rows and next(self._rows([]), None) is None:
            raise ValueError(
                f"{path} holds no rows of data; check the file, --skip-rows and --no-header."
            )
        self._offset = sum(len(line.encode()) for line in islice(lines_of(text), self._start))
        self._has_quotes = text.find(self.dialect.quote.encode(), self._offset) >= 0
        self._types, self.decimal = _plain_columns(rows, self.header or [], form)

    def line(self, row: int) -> int:
        """The line that a row ends on. It is searched for, since only messages need it."""
        return next(islice(self._rows([]), row, None))[0]

    def columns(self) -> list[Any]:
        """Each column as numbers or as text."""
        if not self._has_odd_separators():
            with suppress(pa.ArrowInvalid):
                columns = self._parse(pa.py_buffer(self.text)[self._offset :], self.dialect)
                # pyarrow takes a quote after a space for part of the cell.
                spaced_quote = self._has_quotes and _has(columns, f"^ +{self.dialect.quote}")
                keeps_all = self._form.empty_rows == "all" and self._width > 1
                if not spaced_quote and (keeps_all or not _has_empty_row(columns)):
                    return self._checked(columns)
        return self._checked(self._parse(self._rewritten(), Dialect(","), whole=True))

    def _has_odd_separators(self) -> bool:
        if self.dialect.delimiter != " ":
            return not self.dialect.delimiter.isascii()
        blanks = (b"\t", b"  ", b"\n ", b"\r ", b" \n", b" \r")
        at_ends = self.text.startswith(b" ") or self.text.endswith(b" ")
        return at_ends or any(each in self.text for each in blanks)

    def _parse(self, body: Any, dialect: Dialect, whole: bool = False) -> list[Any]:
        """Parse as numbers the columns that begin with plain ones, if they all go on that way."""
        floats = {place: kind for place, kind in self._types.items() if kind == "float64"}
        for types in (self._types, floats) if floats != self._types else (floats,):
            with suppress(pa.ArrowInvalid):
                return self._split(body, dialect, types, whole)
        return self._split(body, dialect, {}, whole)

    def _split(self, body: Any, dialect: Dialect, plain: dict[int, str], whole: bool) -> list[Any]:
        types = {str(place): plain.get(place, "string") for place in range(self._width)}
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
                ignore_empty_lines=self._width > 1 or self._form.empty_rows == "none",
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=[*marks, *self._form.na],
                decimal_point=self.decimal,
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
            for line, record in self.dialect.records(lines_of(self.text, skipped), strict):
                if line > skipped:
                    yield line, record
        except csv.Error as error:
            raise ValueError(
                f"{self.path} cannot be split into cells after line {line} ({error}); look for "
                "an unclosed quote."
            ) from error

    def _rows(self, skipped: list[int]) -> Iterator[Record]:
        """The records of data. The lines of empty rows that do not count are added to `skipped`.

        A blank line is no row, except inside a table of one column, where it is a gap.
        """
        policy = self._form.empty_rows
        waiting: list[Record] = []
        for line, record in self._records(self._start):
            if is_filled(record):
                if policy == "none":
                    skipped += [place for place, empty in waiting if empty]
                else:
                    yield from ((place, [""] * self._width) for place, _ in waiting)
                waiting = []
                yield line, record
            elif len(record) > 1 or (self._width == 1 and record != ["\x1a"]):
                waiting.append((line, record))
        last = [line for line, empty in waiting if empty]
        if policy == "all":
            yield from ((line, [""] * self._width) for line, _ in waiting if [line] <= last[-1:])
        elif policy == "inner":
            skipped += last

    def _checked(self, columns: list[Any]) -> list[Any]:
        """Refuse a stray quote that has swallowed rows, and a row of totals."""
        if self._has_quotes and _has(columns, "[\r\n]"):
            for _ in self._records(self._start, strict=True):
                pass
        last = len(columns[0]) - 1
        name = str(columns[0][last].as_py())
        schema = self._form.schema
        is_known = schema is not None and schema.categories([name])[0] != UNKNOWN
        is_total = name.strip().lower().rstrip(":") in _TOTALS and not is_known
        if is_total and columns[0].index(name).as_py() == last:
            raise ValueError(
                f"{self.path}: line {self.line(last)} holds totals, not a row of data; remove it."
            )
        return columns


class _TextTable(MemoryTable):
    typed = False
    marks = MISSING

    def __init__(self, text: _Text, form: Format) -> None:
        self._text = text
        self.decimal = text.decimal
        self.delimiter = text.dialect.delimiter
        columns = text.columns()
        if text.header is None:
            named = _numbered(text.path, columns, form)
        else:
            named = _under_header(text.path, columns, text.header, form)
        content = pa.table([column for _, column in named], [name for name, _ in named])
        super().__init__(text.path, content, form, text.header is not None)
        self.held_bytes += len(text.text)

    def place(self, row: int) -> str:
        return f"{self.path}: line {self._text.line(row)}"


def _numbered(path: Path, columns: list[Any], form: Format) -> list[tuple[str, Any]]:
    """Columns without a header. An empty one at the edge goes, unless the model has room for it."""
    widths = form.schema.places if form.schema else {}
    for edge in (-1, 0):
        is_needed = len(columns) in widths and len(columns) - 1 not in widths
        if len(columns) > 1 and not is_needed and _is_blank(columns[edge]):
            del columns[edge]
            checks.warn(
                f"{path}: an empty column at the edge is taken for a stray separator; write NA in "
                "it if it holds missing values."
            )
    return [(str(place), column) for place, column in enumerate(columns)]


def _under_header(
    path: Path, columns: list[Any], header: list[str], form: Format
) -> list[tuple[str, Any]]:
    """Columns with their names. One without a name goes if it is empty, or holds row numbers."""
    named = []
    used = form.schema.preparation.columns if form.schema and form.schema.named else []
    is_wanted = "0" in (*used, *form.verbatim) and "0" not in header
    for place, (name, column) in enumerate(zip(header, columns, strict=True)):
        if not name and _is_blank(column):
            continue
        if not name and place == 0 and not is_wanted and _holds_row_numbers(column):
            checks.warn(f"{path}: the unnamed first column is skipped as row numbers.")
            continue
        named.append((name or str(place), column))
    return named


def _plain_columns(
    rows: list[list[str]], header: list[str], form: Format
) -> tuple[dict[int, str], str]:
    """The types of the columns that pyarrow can parse for us, and the decimal mark of the floats.

    They are those whose first cells are plain numbers that leave no doubt about the mark.
    """
    known = {each.decimal for each in form.schema.columns.values()} if form.schema else set()
    found: dict[str, dict[int, str]] = {"": {}, ".": {}, ",": {}}
    patterns = {mark: re.compile(_PLAIN.replace("M", f"[{mark}]"), re.ASCII) for mark in ".,"}
    for place, column in enumerate(zip(*rows, strict=True) if form.verbatim <= set(header) else ()):
        present = [cell.strip() for cell in column if cell.strip().lower() not in MISSING]
        fractions = [cell for cell in present if not cell.lstrip("-").isdecimal()]
        mark = "," if "," in "".join(fractions) else "."
        is_wanted = header and header[place] in form.verbatim
        if not present or is_wanted or not all(map(patterns[mark].fullmatch, present)):
            continue
        if not fractions:
            found[""][place] = "int64"
        elif known <= {mark, None} and any(
            mark in c and not _EITHER.fullmatch(c) for c in fractions
        ):
            found[mark][place] = "float64"
    decimal = form.decimal or max(".,", key=lambda mark: len(found[mark]))
    return found[""] | found[decimal], decimal


def _has(columns: list[Any], pattern: str) -> bool:
    texts = (column.unique() for column in columns if column.type == pa.string())
    return any(pc.any(pc.match_substring_regex(each, pattern)).as_py() for each in texts)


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
