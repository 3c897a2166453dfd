"""One table's columns, matched with a preparation's and turned into features."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data import tile_height
from .._runtime import checks
from .._runtime.linalg import spans
from .._runtime.wording import listing
from .categories import UNKNOWN, Matcher
from .preparation import Preparation
from .table import Table


class Encoder:
    """Gives features as they are before filling and scaling.

    Attributes:
        names: The table's own name for each of the preparation's columns.
    """

    def __init__(self, table: Table, preparation: Preparation) -> None:
        self._table, self._levels = table, [*map(preparation.levels.get, preparation.columns)]
        if table.is_matrix and preparation.levels:
            raise ValueError(
                f"{table.path} has only numbers, but the model encodes text; pass a table."
            )
        self.names = _match(table, preparation)
        self._matchers = {}
        for name, own in zip(preparation.columns, self.names, strict=True):
            if name in preparation.levels:
                self._matchers[own] = Matcher(preparation.levels[name], table.marks)
            elif table.kind(own) == ("numbers" if name in preparation.dates else "dates"):
                raise ValueError(
                    f"{table.path}: column {own!r} holds {table.kind(own)}, unlike that of the "
                    "model's other files; write dates in both or in neither."
                )

    def scan(self, rows: Any) -> Iterator[Any]:
        """Matrices of the features of ascending rows."""
        width = sum(len(levels) if levels else 1 for levels in self._levels)
        for block in self._table.scan(rows, self.names, self._matchers):
            if self._matchers:
                yield from (self._one_hot(block[s]) for s in spans(len(block), tile_height(width)))
            else:
                yield block

    def report(self) -> None:
        """Note the texts that the scans so far did not know."""
        for name, matcher in self._matchers.items():
            if matcher.unknown:
                checks.warn(
                    f"{self._table.path}: column {name!r} has new values, encoded as zeros: "
                    f"{listing(sorted(matcher.unknown))}."
                )

    def _one_hot(self, block: Any) -> Any:
        parts = []
        for column, levels in zip(block.T, self._levels, strict=True):
            if levels is not None:
                members = column == np.arange(len(levels))[:, None]
                column = np.where(np.isnan(column), np.nan, members)
            parts.append(column)
        return np.vstack(parts).T


def _match(table: Table, preparation: Preparation) -> list[str]:
    """Columns are matched by name, or by place if either side has no header."""
    if table.is_sparse and table.named:
        return _indices(table, preparation)
    if not (table.named and preparation.named):
        return [table.names[position] for position in _places(table, preparation)]
    columns = preparation.columns
    if all(name in table.positions for name in columns):
        return columns
    places = Matcher(table.names)(columns).astype(int).tolist()
    # A loose match may not take a column that is another's by its exact name.
    absent = [
        name
        for name, place in zip(columns, places, strict=True)
        if place == UNKNOWN or (table.names[place] != name and table.names[place] in columns)
    ]
    if absent:
        raise ValueError(
            f"{table.path} lacks the column {listing(absent)}; it has {listing(table.names)}. "
            "Add or rename it, or check --encoding."
        )
    return [table.names[place] for place in places]


def _indices(table: Table, preparation: Preparation) -> list[str]:
    """The index of each column in a LIBSVM file, which may count from 0 or from 1."""
    columns, named = preparation.columns, preparation.named
    if named and all(name.isdecimal() for name in columns):
        return columns
    width = len(columns) if named else preparation.source_width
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
    return [str(first + int(place)) for place in (range(width) if named else columns)]


def _places(table: Table, preparation: Preparation) -> list[int]:
    columns, width, target = preparation.columns, len(table.names), preparation.target_position
    if not preparation.named and width == preparation.source_width:
        return [int(name) for name in columns]
    if not preparation.named and target is not None and width == preparation.source_width - 1:
        return [int(name) - (int(name) > target) for name in columns]
    if width == len(columns):
        return list(range(width))
    raise ValueError(
        f"{table.path} has {width} columns and they cannot be matched by name, but the model "
        f"uses {len(columns)}: {listing(columns)}. Pass just those, in order."
    )
