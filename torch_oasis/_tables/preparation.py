"""The steps from a table's columns to features. A saved model remembers them."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._runtime import checks
from .._runtime.wording import listing
from .categories import are_identifiers, categories
from .share import Share
from .table import Table, are_row_numbers

_MOST_LEVELS = 1000


@dataclass
class Preparation:
    """Numeric columns stay in place, and a text column becomes one 0/1 feature for each level."""

    columns: list[str]
    source_width: int  # of the table that it was made for
    target_position: int | None  # in that table
    named: bool
    missing: str  # "error", "drop" or "impute"
    levels: dict[str, list[str]] = field(default_factory=dict)
    fill: list[float] | None = None  # for each feature, like the two below
    shift: list[float] | None = None
    scale: list[float] | None = None
    dates: list[str] = field(default_factory=list)  # the columns that hold them

    @classmethod
    def plan(
        cls, share: Share, columns: list[str] | None, target: str | None, missing: str, text: str
    ) -> Self:
        """Decide on the columns. The statistics are filled in later, from the rows."""
        first = share.tables[0]
        if first.is_sparse:  # a sparse file ends at the last column that it happens to use
            first = max(share.tables, key=lambda table: len(table.names))
        if columns:
            chosen = list(dict.fromkeys(name for item in columns for name in first.find(item)))
        else:
            chosen = _all_columns(first, share.tables, target)
        chosen = [name for name in chosen if name != target]
        words, dates = (_of_kind(share.tables, chosen, kind) for kind in ("text", "dates"))
        if words and text == "error":
            raise ValueError(
                f"{first.path} has text in column {listing(words)}; pass --text drop or --text "
                "encode, or leave it out with --target or --columns."
            )
        if text == "drop" and (words := [*words, *dates]):
            checks.warn(f"The text in column {listing(words)} is left out.")
        levels = _levels(share, words) if text == "encode" else {}
        left_out = set(words) - set(levels)
        chosen = [name for name in chosen if name not in left_out]
        if not chosen:
            raise ValueError(f"{first.path} has no column left to use; check --columns and --text.")
        if dates := [name for name in dates if name not in left_out]:
            checks.warn(f"The dates in column {listing(dates)} are read as days since 1970.")
        position = first.positions.get(target or "")
        return cls(chosen, len(first.names), position, first.named, missing, levels, dates=dates)

    @property
    def owners(self) -> list[str]:
        """The column that each feature comes from."""
        return [name for name in self.columns for _ in self.levels.get(name, [name])]

    @property
    def alters_values(self) -> bool:
        """Whether features are anything other than some of the table's own columns."""
        return bool(self.levels or self.dates or self.scale) or self.missing == "impute"


def _all_columns(first: Table, tables: list[Table], target: str | None) -> list[str]:
    for table in tables if not first.is_sparse else ():
        if odd := sorted(set(table.names) ^ set(first.names)):
            raise ValueError(
                f"{table.path} and {first.path} differ in the columns {listing(odd)}; "
                "pass matching files, or choose shared ones with --columns."
            )
    counters = [name for name in first.names if name != target and _counts_rows(first, name)]
    if counters:
        checks.warn(f"{first.path}: column {listing(counters)} is skipped as row numbers.")
    return [name for name in first.names if name not in counters]


def _counts_rows(table: Table, name: str) -> bool:
    """Whether a column is an index that pandas has written, read back and written again."""
    if not re.fullmatch(r"Unnamed: 0(\.\d+)*", name) or table.kind(name) != "numbers":
        return False
    return are_row_numbers(table.column(np.arange(min(table.count, 1000)), name))


def _of_kind(tables: list[Table], names: list[str], kind: str) -> list[str]:
    return [
        name
        for name in names
        if any(name in table.positions and table.kind(name) == kind for table in tables)
    ]


def _levels(share: Share, names: list[str]) -> dict[str, list[str]]:
    """The categories of those columns that have any."""
    levels = {}
    for name in names:
        for table in share.tables:
            if name not in table.positions or table.kind(name) not in ("text", None):
                raise ValueError(
                    f"{table.path} has no text in column {name!r}, though other files do; mend "
                    "one, or join them into one file."
                )
        counts = categories(share, name, _MOST_LEVELS)
        if are_identifiers(counts) or not counts:
            cause = "a different text in nearly every row" if counts else "no values"
            checks.warn(f"Column {name!r} has {cause}, and is left out.")
        elif len(counts) > _MOST_LEVELS:
            raise ValueError(
                f"Column {name!r} has more than {_MOST_LEVELS:,} different texts, too many to "
                "encode; leave it out with --columns."
            )
        else:
            levels[name] = sorted(counts)
    return levels
