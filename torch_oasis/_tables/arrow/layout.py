"""Where a text table's title ends, whether it has a header, and how wide it is."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._preparation import UNKNOWN
from ..._runtime import checks
from ..table import MISSING, Format
from .cells import looks_like_amount, looks_numeric
from .dates import looks_like_date

Record = tuple[int, list[str]]  # the line that it ends on, and its cells


class Layout(NamedTuple):
    """The shape of a table."""

    header: list[str] | None
    width: int
    start: int  # the lines above its first row


def detect_layout(path: Path, records: list[Record], form: Format) -> Layout:
    """Judge by the first records that have any content, and by the model if there is one."""
    if not records:
        raise ValueError(f"{path} is empty; pass a file with rows of data.")
    lines = [line for line, _ in records]
    rows = [[cell.strip() for cell in cells] for _, cells in records]
    headers = _known_headers(rows if form.title else rows[:1], form)
    titles = max(headers, key=lambda place: _share_alike(rows[place:]), default=0)
    width = usual_width(rows[titles:])
    while form.title and not headers and titles < len(rows) - 1:
        fits = _fits(rows[titles], form)
        if fits or not _is_title(rows[titles], rows[titles + 1], width):
            break
        if fits is None and _fits(rows[titles + 1], form):
            raise ValueError(
                f"{path}: line {lines[titles]} could be a title or a row of data; pass --skip-rows "
                f"{lines[titles]} or --no-title."
            )
        titles += 1
    line = lines[titles]
    first = rows[titles]
    if titles:
        checks.warn(
            f"{path}: what stands above line {line} is skipped as a title; pass --no-title if it "
            "belongs to the table."
        )
    rest = [cells for cells in rows[titles + 1 :] if len(cells) == width]
    under_a_title = titles and width == 2 and len(rows[titles - 1]) == 1
    if under_a_title and form.header is None and form.delimiter is None and not headers:
        _refuse_split_decimals(path, [first, *rest])
    named = form.header
    if named is None:
        named = bool(headers) or _is_header(path, line, first, rest, form)
    if not named:
        return Layout(None, width, lines[titles - 1] if titles else form.skip_rows)
    first[0] = first[0].lstrip("# ")
    first = first[1:] if len(first) == width + 1 and not first[0] else first
    if len(first) == width - 1 and any(row[-1] for row in rest):  # as R writes its row names
        checks.warn(
            f"{path} has more cells than names, so the first column is taken for row names."
        )
        first = ["", *first]
    elif len(first) == width - 1:  # a separator ends each row
        first = [*first, ""]
    return Layout(of_width(path, (line, first), width), width, line)


def _refuse_split_decimals(path: Path, rows: list[list[str]]) -> None:
    if all(cell.lstrip("-").isdecimal() for row in rows for cell in row):
        raise ValueError(
            f"{path} could be one column with decimal commas or two columns under a title; "
            "pass --decimal , or --delimiter ,"
        )


def usual_width(rows: list[list[str]]) -> int:
    """The most common length of a record. In a tie the later one wins, as titles come first."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def agreement(rows: list[list[str]], form: Format) -> tuple[float, int]:
    """How well some records agree with the model: best with its names above a regular table."""
    if headers := _known_headers(rows, form):
        return max((1 + _share_alike(rows[place:]), len(rows[place])) for place in headers)
    last = rows[-20:]
    return 2 * sum(bool(_fits(cells, form)) for cells in last) > len(last), 0


def _known_headers(rows: list[list[str]], form: Format) -> list[int]:
    """The places of the records that hold all the names that the model knows."""
    if form.schema is None or not form.schema.named or form.header is False:
        return []
    names = {name.casefold() for name in form.schema.preparation.columns}
    return [place for place, cells in enumerate(rows) if names <= _as_names(cells)]


def _as_names(cells: list[str]) -> set[str]:
    """A column without a name goes by its number."""
    return {cell.strip().lstrip("# ").casefold() or str(i) for i, cell in enumerate(cells)}


def _share_alike(rows: list[list[str]]) -> float:
    return sum(len(cells) == len(rows[0]) for cells in rows) / len(rows)


def _fits(cells: list[str], form: Format) -> bool | None:
    """Whether a record is a row for the model. None if it has only gaps and unknown texts."""
    schema = form.schema
    if schema is None or len(cells) not in schema.places:
        return False
    fits = None
    for name, place in zip(schema.preparation.columns, schema.places[len(cells)], strict=True):
        cell = cells[place].strip()
        if name in schema.preparation.levels:
            fits = fits or schema.categories([cell])[0] != UNKNOWN or None
        elif not _is_missing(cell, form):
            if _sort(cell) == "word":
                return False
            fits = True
    return fits


def _is_missing(cell: str, form: Format) -> bool:
    return cell.lower() in MISSING or cell.lower() in map(str.lower, form.na)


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
    """Whether text stands above values."""
    above = []
    words = []
    for cell, *below in zip(first, *rest, strict=False):
        sorts = Counter(_sort(each) for each in below if not _is_missing(each, form))
        if 2 * sorts["word"] < sorts.total():
            above.append(cell)
            # Dates and percentages may head columns of plain numbers.
            own = _sort(cell)
            is_value = own == "number" or (own != "word" and own in sorts)
            if not is_value and not _is_missing(cell, form):
                words.append(cell)
    fits = _fits(first, form)
    counting = _look_like_names([cell for cell in above if cell and cell not in words])
    counting = counting and form.usual("header") is not False
    if fits and not counting:
        return False
    unsure = fits is None and form.schema is not None and not form.schema.named
    if not above and not unsure:
        all_words = set(map(_sort, first)) == {"word"}
        return all_words and not any(first[0] == row[0] for row in rest)
    if words and 2 * len(words) >= len(above):
        return True
    if words or counting or not above:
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
