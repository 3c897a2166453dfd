"""CSV and its relatives, as people really save them."""

import csv
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .._runtime import checks
from .cells import decimal_mark, parse_column
from .dialect import detect_delimiter, records
from .layout import SAMPLE, layout, of_width
from .table import Format, Table, arrow

_CHUNK = 10_000
_TOTALS = ("total", "totals", "grand total", "sum")


def read_delimited(path: Path, text: TextIO, form: Format) -> Table:
    """Read a table, skipping any title above it."""
    pa = arrow()
    skipped = form.skip_rows  # they are blanked, so that line numbers stay true
    lines = chain(["\n"] * skipped, islice(text, skipped, None))
    head = list(islice(lines, skipped + SAMPLE))
    hollow: list[int] = []
    delimiter = form.delimiter or detect_delimiter(
        [line for line in head if line.strip()], form.decimal
    )
    try:
        header, width, rows = layout(path, records(chain(head, lines), delimiter, hollow), form)
        numbers, chunks = [], []
        while chunk := list(islice(rows, _CHUNK)):
            cells = zip(*(of_width(path, record, width) for record in chunk), strict=True)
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
    if inside := [line for line in hollow if numbers[0][0] < line < numbers[-1][-1]]:
        checks.warn(
            f"{path}: {len(inside)} rows with only empty cells are skipped; the first is line "
            f"{inside[0]}. Write NA in one to keep it."
        )
    trim = arrow("pyarrow.compute").utf8_trim_whitespace
    columns = [trim(pa.concat_arrays(parts)) for parts in zip(*chunks, strict=True)]
    return _table(path, header, columns, np.concatenate(numbers), form)


def _table(
    path: Path, header: list[str] | None, columns: list[Any], lines: Any, form: Format
) -> Table:
    last = columns[0][-1].as_py()
    if last.lower().rstrip(":") in _TOTALS and columns[0].index(last).as_py() == len(lines) - 1:
        raise ValueError(f"{path}: line {lines[-1]} holds totals, not a row of data; remove it.")
    decimal = form.decimal or decimal_mark(path, columns, lines, form.usual_decimal)
    names: list[str] = []
    kept, levels, problems = [], {}, {}
    for position, column in enumerate(columns):
        given = header[position] if header else ""
        name = given or str(position)
        values, text, problem = parse_column(
            column, decimal, form.na, name in form.text_columns, lines
        )
        empty = not given and set(column.unique().to_pylist()[:2]) == {""}
        if empty and (header or position in (0, len(columns) - 1)):
            if not header:  # the other columns are matched by place, so this must not be silent
                checks.warn(
                    f"{path}: an empty column at the edge is taken for a stray separator; write "
                    "NA in it if it holds missing values."
                )
            continue
        used = name in form.used_columns and name not in (header or ())
        if header and not (given or position or used) and _are_row_numbers(values):
            checks.warn(f"{path}: the unnamed first column is skipped as row numbers.")
            continue
        names.append(name := name if header else str(len(names)))
        kept.append(form.without_marks(values) if text is None else values)
        if text is not None:
            levels[name] = text
        if problem is not None:
            problems[name] = problem
    return Table(
        path, np.column_stack(kept), names if header else None, levels, problems, lines=lines
    )


def _are_row_numbers(values: Any) -> bool:
    """They need not be in order, since pandas writes its index as shuffling left it."""
    return bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)
