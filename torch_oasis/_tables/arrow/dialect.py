"""How a text file was saved: its separator and its quotes."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from ..table import Format
from .cells import looks_like_amount, looks_numeric
from .layout import Record, agreement, usual_width

# In order of preference. A comma comes last, since it may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_SAMPLE_LINES = 200
_FEWEST_LINES = 10
_SAMPLE_CHARACTERS = 1 << 17


class Dialect(NamedTuple):
    """A space as the delimiter means any run of blanks."""

    delimiter: str
    quote: str = '"'

    def records(self, lines: Iterable[str], strict: bool = False) -> Iterator[Record]:
        """All records, for sampling and for finding a line. A blank line has no cells."""
        csv.field_size_limit(2**31 - 1)
        if self.delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(
            lines,
            delimiter=self.delimiter,
            quotechar=self.quote,
            skipinitialspace=True,
            strict=strict,
        )
        return ((reader.line_num, cells) for cells in reader)


def is_filled(cells: list[str]) -> bool:
    """Whether a record has any content."""
    return any(cell.strip().strip("\x1a") for cell in cells)


def lines_of(text: bytes, skipped: int = 0) -> Iterator[str]:
    """Lines with their ends. The skipped ones are blank, so that line numbers stay true."""
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")
    return chain(("\n" for _ in islice(lines, skipped)), lines)


def sample_size(text: bytes, skipped: int) -> int:
    """How many lines to judge by: fewer if they are long."""
    characters = 0
    for count, line in enumerate(islice(lines_of(text), skipped, skipped + _SAMPLE_LINES)):
        characters += len(line)
        if characters > _SAMPLE_CHARACTERS:
            return max(count, _FEWEST_LINES)
    return _SAMPLE_LINES


def detect_dialect(text: bytes, form: Format) -> Dialect:
    """The dialect that gives a model its columns, or else the first that gives a regular table."""
    filled = (line for line in lines_of(text, form.skip_rows) if line.strip())
    lines = list(islice(filled, sample_size(text, form.skip_rows)))
    stated = re.fullmatch(r'"?sep=([^"\r\n])"?', lines[0].strip("\r\n")) if lines else None
    lines = [line for line in lines if not line.startswith("#")] or lines
    if delimiter := form.delimiter or (stated and stated[1]):
        return _with_quotes(delimiter, lines)

    def merit(dialect: Dialect) -> tuple[Any, ...]:
        rows = [cells for _, cells in dialect.records(lines) if is_filled(cells)] or [[]]
        fit = agreement(rows, form)
        as_trained = any(fit) and dialect.delimiter == form.usual("delimiter")
        return fit, as_trained, _regularity(dialect, rows, lines)

    delimiters = dict.fromkeys([*_DELIMITERS, form.usual("delimiter") or ","])
    return max(
        (_with_quotes(each, lines) for each in delimiters if each != form.decimal), key=merit
    )


def _regularity(dialect: Dialect, rows: list[list[str]], lines: list[str]) -> int:
    """3 if numbers stand in even columns, 2 if only words do, and 0 if there are no columns."""
    width = usual_width(rows)
    if width < 2 or 2 * sum(len(row) == width for row in rows) < len(rows):
        return 0
    cells = [cell.strip() for row in rows[-20:] for cell in row]
    if dialect.delimiter != " ":
        return 2 + any(looks_numeric(cell) or looks_like_amount(cell) for cell in cells)
    # Blanks may also follow commas or stand inside text, so among many words they come last.
    numeric = sum(map(looks_numeric, cells))
    if any(cell.endswith(",") for cell in rows[-1]) or not numeric:
        return 0
    # So they do where they only part the numbers inside one cell, under a header with commas.
    commas = lines[0].count(",")
    in_one_cell = len(rows[0]) < width and commas > 0 and commas == lines[-1].count(",")
    return 3 if 2 * numeric > len(cells) and not in_one_cell else 1


def _with_quotes(delimiter: str, lines: list[str]) -> Dialect:
    """Single quotes count if they enclose more whole cells than double ones do."""
    edge = f"[^{re.escape(delimiter)}\r\n]"
    text = "".join(lines)

    def enclosed(quote: str) -> int:
        cell = f"{quote}(?:[^{quote}\r\n]|{quote}{quote})*+{quote}"
        return len(re.findall(f"(?<!{edge}) ?{cell} ?(?!{edge})", text)) if quote in text else 0

    quotes = [quote for quote in "\"'" if quote != delimiter]
    return Dialect(delimiter, max(quotes, key=enclosed))
