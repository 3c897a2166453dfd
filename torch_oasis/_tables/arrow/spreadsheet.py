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
from .cells import decimal_evidence
from .delimited import read_delimited

_CELL_BYTES = 64


def read_xlsx(source: Source, form: Format) -> Table:
    """The only sheet with any content, or that of `--key`. Formulas give their stored values."""
    sheets = _sheets(source)
    name = form.key or (next(iter(sheets)) if len(sheets) == 1 else form.usual("key"))
    if name not in sheets:
        found = f"the sheets {listing(list(sheets))}; choose one with --key"
        raise ValueError(f"{source.path} has {found if sheets else 'no cells; pass a table'}.")
    rows = sheets[name]
    source.require(_CELL_BYTES * len(rows) * max(map(len, rows)))
    columns = list(zip_longest(*rows))
    del columns[: next(i for i, column in enumerate(columns) if _is_filled(column))]
    writer = csv.writer(text := io.StringIO(), delimiter="\t", quoting=csv.QUOTE_ALL)
    writer.writerows(zip(*(_spelt(column, form) for column in columns), strict=True))
    return read_delimited(source.path, text.getvalue().encode(), replace(form, delimiter="\t"))


def _spelt(column: tuple[Any, ...], form: Format) -> list[Any]:
    """True numbers take the decimal mark of those that were typed as text, and leave no doubt."""
    typed = decimal_evidence(pa.array([each for each in column if isinstance(each, str)], "string"))
    mark = form.decimal or ("," if "," in typed else ".")
    floats = decimal_evidence(pa.array([str(c) for c in column if isinstance(c, float)], "string"))
    end = "0" if list(floats) == ["either"] else ""  # 1.234 may be read as 1234, and 1.2340 not
    return [
        str(each).replace(".", mark) + end * ("." in str(each)) if isinstance(each, float) else each
        for each in column
    ]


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
