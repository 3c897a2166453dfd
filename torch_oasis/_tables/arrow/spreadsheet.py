"""An .xlsx sheet, whose title and header are found like those of any text."""

import csv
import io
import warnings
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import pyarrow as pa

from ..._runtime import checks
from ..._runtime.wording import listing
from ..source import Source, corrupt
from ..table import Format, Table
from .cells import decimal_evidence, decimal_mark
from .delimited import read_delimited

_CELL_BYTES = 64


def read_xlsx(source: Source, form: Format) -> Table:
    """The only sheet with any content, or that of `--key`. Formulas give their stored values."""
    sheets = _sheets(source)
    name = form.key or (next(iter(sheets)) if len(sheets) == 1 else form.usual.get("key"))
    if name not in sheets:
        found = f"the sheets {listing(list(sheets))}; choose one with --key"
        raise ValueError(f"{source.path} has {found if sheets else 'no cells; pass a table'}.")
    rows = sheets[name]
    source.require(_CELL_BYTES * len(rows) * max(map(len, rows)))
    columns = list(zip_longest(*rows))
    del columns[: next(i for i, column in enumerate(columns) if _is_filled(column))]
    # Numbers that were typed as text decide the decimal mark, and the true ones are given it too.
    texts = ([cell for cell in column if isinstance(cell, str)] for column in columns)
    evidence = decimal_evidence(pa.array(each, pa.string()) for each in texts)
    decimal = form.decimal or decimal_mark(source.path, evidence, form.usual.get("decimal"))
    writer = csv.writer(text := io.StringIO(), delimiter="\t", quoting=csv.QUOTE_ALL)
    for row in zip(*columns, strict=True):
        writer.writerow(repr(c).replace(".", decimal) if isinstance(c, float) else c for c in row)
    spelling = replace(form, delimiter="\t", decimal=decimal)
    return read_delimited(source.path, text.getvalue().encode(), spelling)


def _sheets(source: Source) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of each sheet that has any content."""
    library = checks.extra("openpyxl", "tables")
    sheets: dict[str, list[tuple[Any, ...]]] = {}
    cells = 0
    with source.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        try:
            for sheet in library.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state a wrong size
                for row in sheet.iter_rows(values_only=True):
                    cells += len(row) + 1
                    source.require_so_far(_CELL_BYTES * cells)
                    sheets.setdefault(sheet.title, []).append(row)
        except MemoryError:
            raise
        except Exception as error:  # it passes on whatever its XML parser raises
            raise corrupt(source.path, error) from error
    return {name: rows for name, rows in sheets.items() if any(map(_is_filled, rows))}


def _is_filled(cells: tuple[Any, ...]) -> bool:
    return any(cell is not None for cell in cells)
