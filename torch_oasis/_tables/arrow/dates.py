"""Dates and times, as days since the start of 1970."""

import re
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_SECONDS = 86_400
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AP]M)?"
    r" ?(?:UTC|(?P<zone>Z|[-+]\d\d(?::?\d\d)?))?)?"
)
_DATES = [
    re.compile(date + _TIME, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|(?<=\d\d\.\d\d\.)\d\d)",
        rf"(?P<first>\d\d?)([-/])(?P<second>\d\d?)\2{_YEAR}",
        rf"(?P<day>\d\d?)[- ](?P<month>{_MONTH})[- ]{_YEAR}",
        rf"(?P<month>{_MONTH})\.? (?P<day>\d\d?),? {_YEAR}",
    )
]


def looks_like_date(cell: str) -> bool:
    """Whether a cell is a date in either order of day and month."""
    return _days(cell, "dmy") is not None or _days(cell, "mdy") is not None


def order_of(cells: list[str]) -> str | None:
    """The order of day and month that reads more of the cells, if one does."""
    dmy, mdy = (sum(_days(cell, order) is None for cell in set(cells)) for order in ("dmy", "mdy"))
    return None if dmy == mdy else "dmy" if dmy < mdy else "mdy"


def from_text(cells: Any, order: str | None) -> Any:
    """Floats, with nulls for cells that are no dates, or whose order would have to be guessed."""
    encoded = pc.dictionary_encode(cells)
    days = [_days(cell, order) for cell in encoded.dictionary.to_pylist()]
    return pa.array(days, pa.float64()).take(encoded.indices)


def from_typed(column: Any) -> Any:
    """Floats, from Arrow's dates, timestamps or durations."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
    return pc.divide(pc.divide(ticks, float(_TICKS[column.type.unit])), float(_SECONDS))


def _days(cell: str, order: str | None) -> float | None:
    match = next(filter(None, (pattern.fullmatch(cell) for pattern in _DATES)), None)
    if match is None:
        return None
    parts = match.groupdict("")
    if "first" not in parts:
        day, month = parts["day"], parts["month"]
    elif order is None and int(parts["first"]) != int(parts["second"]):
        return None
    else:
        day, month = match.group(*(("first", "second") if order == "dmy" else ("second", "first")))
    year = int(parts["year"])
    hour = int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 1900 if year > 68 else 2000  # as POSIX has it
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    number = int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) + 1
    time = f"{hour:02}{parts['rest']}{parts['zone'].upper()}"
    try:
        moment = datetime.fromisoformat(f"{year:04}-{number:02}-{int(day):02}T{time}")
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / _SECONDS
