"""An .xlsx sheet, whose title and header are found like those of any text."""

import csv
import io
import warnings
from dataclasses import replace
from typing import Any

from ..._runtime import checks
from ..source import Source, corrupt
from ..table import Format, Table, listing
from .delimited import read_delimited

_CELL_BYTES = 64


def read_xlsx(source: Source, form: Format) -> Table:
    """The sheet that `--key` names, or the first. Formulas give their stored values."""
    library = checks.extra("openpyxl", "tables")
    with source.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        try:
            book = library.load_workbook(file, read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            name = names[0] if form.key is None else form.key
            rows = _rows(book[name], source) if name in names else None
        except MemoryError:
            raise
        except Exception as error:  # it passes on whatever its XML parser raises
            raise corrupt(source.path, error) from error
    if rows is None:
        raise ValueError(f"{source.path} has the sheets {listing(names)}; choose one with --key.")
    if form.key is None and len(names) > 1:
        checks.warn(f"{source.path}: the first of {listing(names)} is read; --key chooses a sheet.")
    width, text = max(map(len, rows), default=0), io.StringIO()
    source.require(_CELL_BYTES * width * len(rows))
    margin = min((_indent(row) for row in rows if _indent(row) < len(row)), default=0)
    padded = ([*row, *[None] * (width - len(row))][margin:] for row in rows)
    csv.writer(text, delimiter="\t", quoting=csv.QUOTE_NONNUMERIC).writerows(padded)
    stored = replace(form, delimiter="\t", decimal=".")
    return read_delimited(source.path, text.getvalue().encode(), stored)


def _rows(sheet: Any, source: Source) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) + 1
        source.require_so_far(_CELL_BYTES * cells)
        rows.append(row)
    return rows


def _indent(row: tuple[Any, ...]) -> int:
    return next((i for i, cell in enumerate(row) if cell is not None), len(row))
