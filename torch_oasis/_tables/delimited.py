"""CSV and its relatives, as people really save them."""

import csv
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .. import _checks
from .cells import MISSING, decimal_mark, parse_column
from .dialect import detect_delimiter, looks_numeric, records
from .table import Format, Table, arrow

Record = tuple[int, list[str]]

_SAMPLE = 200
_CHUNK = 10_000
_TOTALS = ("total", "totals", "grand total", "sum")


def read_delimited(path: Path, text: TextIO, form: Format) -> Table:
    """Read a table, skipping any title above it."""
    pa = arrow()
    lines = chain(["\n"] * form.skip_rows, islice(text, form.skip_rows, None))
    head = list(islice(lines, form.skip_rows + _SAMPLE))
    delimiter = form.delimiter or detect_delimiter(
        [line for line in head if line.strip()], form.decimal
    )
    try:
        header, width, rows = _layout(path, records(chain(head, lines), delimiter), form)
        numbers, chunks = [], []
        while chunk := list(islice(rows, _CHUNK)):
            cells = zip(*(_of_width(path, record, width) for record in chunk), strict=True)
            numbers.append(np.array([line for line, _ in chunk]))
            chunks.append([pa.array(column, pa.string()) for column in cells])
    except csv.Error as error:
        raise ValueError(
            f"{path} cannot be split into cells ({error}); look for an unclosed quote."
        ) from error
    if not chunks:
        raise ValueError(
            f"{path} holds no rows of data; check the file, --skip-rows and --no-header."
        )
    trim = arrow("pyarrow.compute").utf8_trim_whitespace
    columns = [trim(pa.concat_arrays(parts)) for parts in zip(*chunks, strict=True)]
    return _table(path, header, columns, np.concatenate(numbers), form)


def _layout(
    path: Path, rows: Iterator[Record], form: Format
) -> tuple[list[str] | None, int, Iterator[Record]]:
    """The header if there is one, the number of columns, and the records of data."""
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _SAMPLE)]
    if not sample:
        raise ValueError(f"{path} is empty; pass a file with rows of data.")
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    titles = 0
    while titles + 1 < len(sample) and _is_title(sample[titles][1], sample[titles + 1][1], width):
        titles += 1
    if titles:
        _checks.warn(f"{path}: what stands above line {sample[titles][0]} is skipped as a title.")
    line, first = sample[titles]
    rest = [cells for _, cells in sample[titles + 1 :] if len(cells) == width]
    if form.header is None and form.delimiter is None and titles and width == 2:
        above = sample[titles - 1][1]
        if len(above) == 1 and all(
            cell.lstrip("-").isdecimal() for row in (first, *rest) for cell in row
        ):
            raise ValueError(
                f"{path} could be one column with decimal commas or two columns under a title; "
                "pass --decimal , or --delimiter ,"
            )
    named = _is_header(path, line, first, rest, form) if form.header is None else form.header
    if not named:
        return None, width, chain(sample[titles:], rows)
    first[0] = first[0].lstrip("# ")
    first = first[1:] if len(first) == width + 1 and not first[0] else first
    # R leaves out the name of its column of row names. Otherwise a separator ends each row.
    if len(first) == width - 1:
        first = ["", *first] if any(row[-1] for row in rest) else [*first, ""]
    return _of_width(path, (line, first), width), width, chain(sample[titles + 1 :], rows)


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    words_follow = not any(map(looks_numeric, following)) and sum(map(bool, following)) > 1
    if filled[0].startswith("#"):  # a comment, unless it is the header that NumPy writes
        return (
            words_follow or following[0].startswith("#") or len(cells) - (cells[0] == "#") != width
        )
    if looks_numeric(filled[0]) and not words_follow:
        return False
    if len(filled) == 1:
        stated = filled[0].startswith("sep=")
        return (width > 1 and (words_follow or len(cells) != width or width > 2)) or stated
    return words_follow and (len(cells) != width or len(filled) < sum(map(bool, following)))


def _is_header(
    path: Path, line: int, first: list[str], rest: list[list[str]], form: Format
) -> bool:
    """Whether text stands above numbers."""
    missing = MISSING | {each.lower() for each in form.na}
    above = []
    for cell, *below in zip(first, *rest, strict=False):
        present = [each for each in below if each.lower() not in missing]
        if 2 * sum(map(looks_numeric, present)) > len(present):
            above.append(cell)
    if not rest or not above:
        return not any(map(looks_numeric, first)) and not any(first[0] == row[0] for row in rest)
    words = [cell for cell in above if not looks_numeric(cell) and cell.lower() not in missing]
    if 2 * len(words) >= len(above) and words:
        return True
    counts = [int(cell) for cell in above if cell.isdecimal()]
    counting = len(counts) > 1 and len(counts) == len(above) - above.count("") - len(words)
    counting = counting and len(set(np.diff(counts))) == 1 and counts[1] > counts[0]
    if words or (counting and (counts[:2] == [0, 1] or len(counts) > 3 or counts[0] > 1800)):
        raise ValueError(
            f"{path}: line {line} could be column names or data; pass --header or --no-header."
        )
    return False


def _of_width(path: Path, record: Record, width: int) -> list[str]:
    line, cells = record
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise ValueError(
            f"{path}: line {line} has {len(cells)} cells where the table has {width}; mend it, "
            "or check --delimiter and --skip-rows."
        )
    return cells[:width]


def _table(
    path: Path, header: list[str] | None, columns: list[Any], lines: Any, form: Format
) -> Table:
    if (last := columns[0][-1].as_py()).lower().rstrip(":") in _TOTALS and columns[0].index(
        last
    ).as_py() == len(lines) - 1:
        raise ValueError(f"{path}: line {lines[-1]} holds totals, not a row of data; remove it.")
    decimal = form.decimal or decimal_mark(path, columns, lines)
    names: list[str] = []
    kept, levels, problems = [], {}, {}
    for position, column in enumerate(columns):
        given = header[position] if header else ""
        name = given or str(position)
        values, text, problem = parse_column(
            column, decimal, form.na, name in form.text_columns, lines
        )
        if (
            not given
            and set(column.unique().to_pylist()[:2]) == {""}
            and (header or position in (0, len(columns) - 1))
        ):
            continue  # left by a separator at the edge of each line
        if (
            header
            and not given
            and not position
            and (np.diff(values) > 0).all()
            and (values % 1 == 0).all()
        ):
            _checks.warn(f"{path}: the unnamed first column is skipped as row numbers.")
            continue
        names.append(name := name if header else str(len(names)))
        kept.append(values)
        if text is not None:
            levels[name] = text
        if problem is not None:
            problems[name] = problem
    return Table(
        path, np.column_stack(kept), names if header else None, levels, problems, lines=lines
    )
