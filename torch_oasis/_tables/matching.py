"""Which of a table's columns are those that a model uses."""

from .._preparation import UNKNOWN, Matcher
from .._runtime import checks
from .._runtime.wording import listing
from .schema import Schema
from .table import Table


def match(table: Table, schema: Schema) -> list[str]:
    """The table's name for each used column: found by name, or by place without a header."""
    if table.is_matrix and schema.preparation.levels:
        raise ValueError(
            f"{table.path} has only numbers, but the model encodes text; pass a table."
        )
    if table.is_sparse and table.named:
        return _by_index(table, schema)
    if table.named and schema.named:
        return _by_name(table, schema.preparation.columns)
    used = schema.preparation.columns
    width = len(table.names)
    if width not in schema.places:
        raise ValueError(
            f"{table.path} has {width} columns and they cannot be matched by name, but the model "
            f"uses {len(used)}: {listing(used)}. Pass just those, in order."
        )
    if schema.named and width > len(used):
        checks.warn(
            f"{table.path} has no header, and is read as the training file less its target."
        )
    return [table.names[place] for place in schema.places[width]]


def _by_name(table: Table, used: list[str]) -> list[str]:
    if all(name in table.positions for name in used):
        return used
    places = Matcher(table.names)(used).astype(int).tolist()
    # A loose match may not take a column that is another's by its exact name.
    absent = [
        name
        for name, place in zip(used, places, strict=True)
        if place == UNKNOWN or (table.names[place] != name and table.names[place] in used)
    ]
    if absent:
        raise ValueError(
            f"{table.path} lacks the column {listing(absent)}; it has {listing(table.names)}. "
            "Add or rename it, or check --encoding."
        )
    return [table.names[place] for place in places]


def _by_index(table: Table, schema: Schema) -> list[str]:
    """The index of each column in a LIBSVM file, which may count from 0 or from 1."""
    used = schema.preparation.columns
    if schema.named and all(name.isdecimal() for name in used):
        return used
    width = len(used if schema.named else schema.names)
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
    return [str(first + place) for place in schema.places[width]]
