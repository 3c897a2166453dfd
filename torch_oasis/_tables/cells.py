"""From columns of text to numbers, in whichever way the numbers are spelt."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .table import arrow, encode_text

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "***", "****", "-", "."]
)

_GROUPS = " '’\u00a0\u202f"
_EXPONENT = r"([eE][-+]?\d+)?"


def _spelling(decimal: str) -> str:
    """The numbers that a decimal mark allows, with or without thousands separators."""
    other, mark = "," if decimal == "." else ".", re.escape(decimal)
    whole = rf"(\d+|[1-9]\d{{0,2}}([{other}{_GROUPS}]\d{{3}})+)"
    return rf"^[-+−]?({whole}({mark}\d*)?|{mark}\d+){_EXPONENT}$|^[-+]?(?i:inf|infinity)$"


def decimal_mark(path: Path, columns: list[Any], lines: Any, usual: str | None) -> str:
    """The file's decimal mark, going by cells that can be read in only one way, or else `usual`."""
    compute = arrow("pyarrow.compute")
    commas = any(compute.any(compute.match_substring(each, ",")).as_py() for each in columns)
    if not commas and usual != ",":
        return "."
    examples: dict[str, str] = {}
    for column in columns:
        point, comma = (_matches(column, _spelling(mark)) for mark in ".,")
        either = point & comma & _matches(column, ",")
        if 2 * (point | comma).sum() > _matches(column, r"\w").sum():
            for kind, mask in ((".", point & ~comma), (",", comma & ~point), ("either", either)):
                if mask.any():
                    examples.setdefault(
                        kind, f"{column[mask.argmax()].as_py()!r} on line {lines[mask.argmax()]}"
                    )
    marks = [mark for mark in ".," if mark in examples]
    if len(marks) == 1:
        return marks[0]
    if not marks and (usual or not examples):
        return usual or "."
    cause = (
        f"{examples['.']} and {examples[',']} disagree"
        if marks
        else f"{examples['either']} is ambiguous"
    )
    raise ValueError(
        f"{path}: the decimal mark is unclear, since {cause}; pass --decimal . or --decimal ,"
    )


def parse_column(
    column: Any, decimal: str, na: list[str], as_text: bool, lines: Any
) -> tuple[Any, list[str] | None, str | None]:
    """A column's values; its levels, if it is text; and the trouble, if it is neither."""
    pa, compute = arrow(), arrow("pyarrow.compute")
    if decimal == "." and not (as_text or na):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.float64()).to_numpy(), None, None
    tokens = pa.array([*MISSING, *(each.strip().lower() for each in na)])
    missing = compute.is_in(compute.utf8_lower(column), tokens).to_numpy(zero_copy_only=False)
    numeric = _matches(column, _spelling(decimal)) & ~missing
    words = ~(numeric | missing)
    if as_text or words.sum() > numeric.sum():
        return *encode_text(compute.if_else(missing, None, column)), None
    plain = compute.if_else(numeric, column, None)
    for pattern, replacement in (
        (f"[{'.' if decimal == ',' else ','}{_GROUPS}]|^\\+", ""),
        (",", "."),
        ("−", "-"),
    ):
        plain = compute.replace_substring_regex(plain, pattern, replacement)
    problem = None
    if words.any():
        word = column[words.argmax()].as_py()
        problem = (
            f"has the text {word!r} on line {lines[words.argmax()]} among its numbers; "
            "mend it, pass it to --na if it marks a missing value, or use --skip-rows if it is "
            "part of the heading"
        )
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False), None, problem


def _matches(column: Any, pattern: str) -> np.ndarray:
    return (
        arrow("pyarrow.compute")
        .match_substring_regex(column, pattern)
        .to_numpy(zero_copy_only=False)
    )
