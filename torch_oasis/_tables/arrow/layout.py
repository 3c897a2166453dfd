"""Where a text table's title ends, whether it has a header, and how wide it is."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._runtime import checks
from ..table import MISSING, Format
from .cells import looks_like_amount, looks_numeric
from .dates import looks_like_date
from .dialect import Record, usual_width


class Layout(NamedTuple):
    """The shape of a table."""

    header: list[str] | None
    width: int
    start: int  # the lines above its first row


def detect_layout(path: Path, records: list[Record], form: Format) -> Layout:
    """Judge by the first records that have any content."""
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in records]
    if not sample:
        raise ValueError(f"{path} is empty; pass a file with rows of data.")
    width = usual_width([cells for _, cells in sample])
    titles = 0
    most = len(sample) - 1 if form.title else 0
    while titles < most and _is_title(sample[titles][1], sample[titles + 1][1], width):
        titles += 1
    if titles:
        checks.warn(
            f"{path}: what stands above line {sample[titles][0]} is skipped as a title; pass "
            "--no-title if it belongs to the table."
        )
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
        return Layout(None, width, sample[titles - 1][0] if titles else form.skip_rows)
    first[0] = first[0].lstrip("# ")
    first = first[1:] if len(first) == width + 1 and not first[0] else first
    # R leaves out the name of its column of row names. Otherwise a separator ends each row.
    if len(first) == width - 1:
        first = ["", *first] if any(row[-1] for row in rest) else [*first, ""]
    return Layout(of_width(path, (line, first), width), width, line)


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    """Whether a record is a comment, or is shaped unlike the table or the names below it."""
    filled = [cell for cell in cells if cell]
    words_follow = set(map(_sort, following)) == {"word"} and sum(map(bool, following)) > 1
    if filled[0].startswith("#"):  # a comment, unless it is the header that NumPy writes
        names = cells[1:] if cells[0] == "#" else cells
        return words_follow or following[0].startswith("#") or len(names) != width
    if _sort(filled[0]) != "word" and not words_follow:
        return False
    if len(filled) == 1:
        stated = filled[0].startswith("sep=")
        return (width > 1 and (words_follow or len(cells) != width or width > 2)) or stated
    return words_follow and (len(cells) != width or len(filled) < sum(map(bool, following)))


def _is_header(
    path: Path, line: int, first: list[str], rest: list[list[str]], form: Format
) -> bool:
    """Whether text stands above values, or the names that a model knows stand here."""
    if form.used_columns and form.used_columns <= set(first):
        return True
    missing = MISSING | {each.lower() for each in form.na}
    above, words = [], []
    for cell, *below in zip(first, *rest, strict=False):
        sorts = Counter(_sort(each) for each in below if each.lower() not in missing)
        if 2 * sorts["word"] < sorts.total():
            above.append(cell)
            # Dates and percentages may head columns of plain numbers.
            own = _sort(cell)
            is_value = own == "number" or (own != "word" and own in sorts)
            if not is_value and cell.lower() not in missing:
                words.append(cell)
    if not rest or not above:
        all_words = set(map(_sort, first)) == {"word"}
        return all_words and not any(first[0] == row[0] for row in rest)
    if 2 * len(words) >= len(above) and words:
        return True
    counting = _look_like_names([cell for cell in above if cell and cell not in words])
    if words or (counting and form.usual.get("header") is not False):
        raise ValueError(
            f"{path}: line {line} could be column names or data; pass --header or --no-header."
        )
    return False


def _look_like_names(numbers: list[str]) -> bool:
    """Evenly rising whole numbers may be names: pandas' 0, 1, 2, or years."""
    if len(numbers) < 2 or not all(cell.isdecimal() and len(cell) < 10 for cell in numbers):
        return False
    values = [int(cell) for cell in numbers]
    evenly_rising = values[1] > values[0] and len(set(np.diff(values))) == 1
    return evenly_rising and (values[:2] == [0, 1] or len(values) > 3 or values[0] > 1800)


def _sort(cell: str) -> str:
    if looks_numeric(cell):
        return "number"
    if cell.lower() in ("true", "false"):
        return "boolean"
    return "amount" if looks_like_amount(cell) else "date" if looks_like_date(cell) else "word"


def of_width(path: Path, record: Record, width: int) -> list[str]:
    """A record's cells. Only empty ones may lie beyond the table's width."""
    line, cells = record
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        raise ValueError(
            f"{path}: line {line} has {len(cells)} cells where the table has {width}; mend it, "
            "or check --delimiter and --skip-rows."
        )
    return cells[:width]
