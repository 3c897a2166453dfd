"""The steps from a table's columns to features. A saved model remembers them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._runtime import checks
from .table import Table, listing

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

    @classmethod
    def plan(
        cls,
        tables: list[Table],
        columns: list[str] | None,
        target: str | None,
        missing: str,
        text: str,
    ) -> Self:
        """Decide on the columns. The statistics are filled in later, from the rows."""
        first = tables[0]
        if first.is_sparse:  # a sparse file ends at the last column that it happens to use
            first = max(tables, key=lambda table: len(table.names))
        elif columns is None:
            for table in tables[1:]:
                if odd := sorted(set(table.names) ^ set(first.names)):
                    raise ValueError(
                        f"{table.path} and {first.path} differ in the columns {listing(odd)}; "
                        "pass matching files, or choose shared ones with --columns."
                    )
        chosen = [name for item in columns for name in first.find(item)] if columns else first.names
        chosen = [name for name in dict.fromkeys(chosen) if name != target]
        words = [name for name in chosen if any(name in table.levels for table in tables)]
        if words and text == "error":
            raise ValueError(
                f"{first.path} has text in column {listing(words)}; pass --text drop or --text "
                "encode, or leave it out with --target or --columns."
            )
        levels = {name: _levels(tables, name) for name in words if text == "encode"}
        if text == "drop" and words:
            checks.warn(f"The text in column {listing(words)} is left out.")
            chosen = [name for name in chosen if name not in words]
        if not chosen:
            raise ValueError(f"{first.path} has no column left to use; check --columns and --text.")
        position = first.positions.get(target or "")
        return cls(chosen, len(first.names), position, first.header is not None, missing, levels)

    @property
    def owners(self) -> list[str]:
        """The column that each feature comes from."""
        return [name for name in self.columns for _ in self.levels.get(name, [name])]

    @property
    def alters_values(self) -> bool:
        """Whether features are anything other than some of the table's own columns."""
        return bool(self.levels) or self.fill is not None or self.scale is not None

    def encoder(self, table: Table) -> Callable[[Any], Any]:
        """From rows of the table's values to features, before filling and scaling."""
        positions = self._positions(table)
        if table.is_sparse and self.levels:
            raise ValueError(f"{table.path} is sparse, but the model encodes text; pass a table.")
        if table.is_sparse:
            width = max(len(table.names), *positions) + 1
            return lambda rows: _widened(rows, width)[:, positions]
        if not self.levels:
            whole = positions == list(range(len(table.names)))
            return (lambda rows: rows) if whole else (lambda rows: rows[:, positions])
        lookups = [
            self._lookup(table, name, i) for name, i in zip(self.columns, positions, strict=True)
        ]

        def encode(rows: Any) -> Any:
            parts = [
                rows[:, i]
                if lookup is None
                else lookup[np.nan_to_num(rows[:, i], nan=-1).astype(int)]
                for i, lookup in zip(positions, lookups, strict=True)
            ]
            return np.column_stack(parts)

        return encode

    def _positions(self, table: Table) -> list[int]:
        """Columns are matched by name, or by place if either side has no header."""
        if table.is_sparse and table.header is not None:
            return [table.positions.get(name, len(table.names)) for name in self._indices(table)]
        if self.named and table.header is not None:
            if absent := [name for name in self.columns if name not in table.positions]:
                raise ValueError(
                    f"{table.path} lacks the column {listing(absent)}; it has "
                    f"{listing(table.names)}. Add or rename it, or check --encoding."
                )
            positions = [table.positions[name] for name in self.columns]
        else:
            positions = self._by_place(table)
        for name, position in zip(self.columns, positions, strict=True):
            own = table.names[position]
            problem = table.problems.get(own)
            if own in table.levels and name not in self.levels:
                problem = f"has text such as {table.levels[own][0]!r} in place of numbers; mend it"
            if problem:
                raise ValueError(f"{table.path}: column {own!r} {problem}.")
        return positions

    def _indices(self, table: Table) -> list[str]:
        """The index of each column in a LIBSVM file, which may count from 0 or from 1."""
        if self.named and all(name.isdecimal() for name in self.columns):
            return self.columns
        width = len(self.columns) if self.named else self.source_width
        first, last = int(table.names[0]), int(table.names[-1])
        if last - first >= width:
            raise ValueError(
                f"{table.path} has indices up to {last}, but the model takes {width} columns; "
                "pass rows of that width."
            )
        if first and last < width:
            first = 0
            checks.warn(
                f"{table.path} is taken to count its columns from 0; if it counts from 1, add "
                f"{width}:0 to the end of one line."
            )
        return [str(first + int(place)) for place in (range(width) if self.named else self.columns)]

    def _by_place(self, table: Table) -> list[int]:
        width, target = len(table.names), self.target_position
        if not self.named and width == self.source_width:
            return [int(name) for name in self.columns]
        if not self.named and target is not None and width == self.source_width - 1:
            return [int(name) - (int(name) > target) for name in self.columns]
        if width == len(self.columns):
            return list(range(width))
        raise ValueError(
            f"{table.path} has {width} columns and they cannot be matched by name, but the model "
            f"uses {len(self.columns)}: {listing(self.columns)}. Pass just those, in order."
        )

    def _lookup(self, table: Table, name: str, position: int) -> Any:
        """A row of features for each of the table's codes, and a last one for missing values."""
        if name not in self.levels:
            return None
        known, own = self.levels[name], table.levels.get(table.names[position])
        if own is None:
            raise ValueError(
                f"{table.path}: column {name!r} holds numbers, but is text elsewhere; mend one."
            )
        if unknown := sorted(set(own) - set(known)):
            checks.warn(
                f"{table.path}: column {name!r} has new values, encoded as zeros: "
                f"{listing(unknown)}."
            )
        members = np.array(own, dtype=object)[:, None] == np.array(known, dtype=object)
        return np.vstack([members, np.full(len(known), np.nan)])


def _levels(tables: list[Table], name: str) -> list[str]:
    levels = sorted({level for table in tables for level in table.levels.get(name, [])})
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(levels):,} different texts, too many to encode; leave it "
            "out with --columns."
        )
    return levels


def _widened(rows: Any, width: int) -> Any:
    return type(rows)((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], width))
