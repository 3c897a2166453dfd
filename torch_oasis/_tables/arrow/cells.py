"""From columns of text to numbers, in whichever way the numbers are spelt."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.wording import quoted

Evidence = dict[str, tuple[str, int]]  # for each mark, a cell and its row

_GROUPS = " '’\u00a0\u202f"
_CURRENCY = "[$¢£¥֏฿₠-⃀]"
_GAP = "[ \u00a0\u202f]?"
_BEFORE = rf"^([-+−]?)(?:R|US)?{_CURRENCY}{_GAP}"
_AFTER = rf"{_GAP}(?:{_CURRENCY}|%)$"
_DEBIT = rf"^\((.*(?:{_CURRENCY}|[.,]).*)\)$"  # as accountants write; a plain (1) is no number
_NUMBER = re.compile(
    r"[-+−]?(?=[.,]?\d)[\d.,'’\u00a0\u202f]+([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
    r"|[-+−]?\d{1,3}( \d{3})+([.,]\d*)?"
)


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in any national spelling."""
    return _NUMBER.fullmatch(cell) is not None


def looks_like_amount(cell: str) -> bool:
    """Whether a cell is a number with a currency or a percent sign."""
    bare = re.sub(_AFTER, "", re.sub(_BEFORE, r"\1", cell.strip("()")))
    return bare != cell.strip("()") and looks_numeric(bare)


def without(cells: Any, marks: Iterable[str]) -> Any:
    """Trimmed cells, with nulls for the given lower-case marks."""
    cells = pc.utf8_trim_whitespace(cells)
    marked = pc.is_in(pc.utf8_lower(cells), pa.array(marks, pa.string()))
    return pc.if_else(marked, pa.scalar(None, pa.string()), cells)


def numbers(cells: Any, decimal: str) -> Any:
    """Numbers, amounts, percentages and booleans as floats, with nulls for all other cells."""
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64())
    plain = _bare(cells)
    plain = pc.if_else(_is_number(plain, decimal), plain, pa.scalar(None, pa.string()))
    plain = pc.replace_substring_regex(plain, f"[{_other(decimal)}{_GROUPS}+]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    values = plain.cast(pa.float64())
    values = pc.if_else(pc.match_substring(cells, "%"), pc.divide(values, 100.0), values)
    truth = pc.index_in(pc.utf8_lower(cells), pa.array(["false", "true"]))
    return pc.coalesce(values, truth.cast(pa.float64()))


def currencies(cells: Any) -> list[str]:
    """The different currency signs in a column."""
    found = pc.extract_regex(cells, f"(?P<sign>{_CURRENCY})").drop_null()
    return pc.unique(pc.struct_field(found, "sign")).to_pylist()


def decimal_evidence(columns: Iterable[Any]) -> Evidence:
    """A cell that needs a decimal point, one that needs a comma, and one that takes either."""
    examples: Evidence = {}
    for column in columns:
        cells = pc.utf8_trim_whitespace(column)
        bare = _bare(cells)
        point, comma = (_is_number(bare, mark) for mark in ".,")
        if 2 * _count(pc.or_(point, comma)) <= _count(pc.match_substring_regex(bare, r"\w")):
            continue  # mostly words
        either = pc.and_(pc.and_(point, comma), pc.match_substring(bare, ","))
        masks = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point), "either": either}
        for kind, mask in masks.items():
            if kind not in examples and _count(mask):
                row = pc.index(mask, True).as_py()
                examples[kind] = cells[row].as_py(), row
    return examples


def decimal_mark(
    path: Path, examples: Evidence, usual: str | None, line: Callable[[int], int] | None = None
) -> str:
    """The mark that `decimal_evidence` shows, or else the usual one."""
    marks = [mark for mark in ".," if mark in examples]
    if len(marks) == 1:
        return marks[0]
    if not marks and (usual or not examples):
        return usual or "."
    shown = {
        kind: quoted(text) + (f" on line {line(row)}" if line else "")
        for kind, (text, row) in examples.items()
    }
    cause = (
        f"{shown['.']} and {shown[',']} disagree" if marks else f"{shown['either']} is ambiguous"
    )
    raise ValueError(
        f"{path}: the decimal mark is unclear, since {cause}; pass --decimal . or --decimal ,"
    )


def _bare(cells: Any) -> Any:
    """Without currency and percent signs."""
    if not _count(pc.match_substring_regex(cells, f"[%(]|{_CURRENCY}")):
        return cells
    for pattern, replacement in ((_DEBIT, r"-\1"), (_BEFORE, r"\1"), (_AFTER, "")):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _is_number(cells: Any, decimal: str) -> Any:
    """Which cells the decimal mark makes numbers of, with or without thousands separators."""
    mark, separator = re.escape(decimal), f"[{_other(decimal)}{_GROUPS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separator}\d{{3}})+)"
    number = rf"({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?"
    return pc.match_substring_regex(cells, rf"^[-+−]?({number}|[iI][nN][fF]|[iI]nfinity)$")


def _other(decimal: str) -> str:
    return "," if decimal == "." else "."


def _count(mask: Any) -> int:
    return pc.sum(mask).as_py() or 0
