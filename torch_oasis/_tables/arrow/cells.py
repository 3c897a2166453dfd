"""From columns of text to numbers, in whichever way the numbers are spelt."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

# A cell that needs a decimal point (under "."), one that needs a comma (","), and one whose value
# depends on the mark ("either"), if there are such.
Evidence = dict[str, str]

_GROUPS = " '’\u00a0\u202f"
_CURRENCY = "[$¢£¥֏฿₠-⃀]"
_UNIT = rf"R\$|{_CURRENCY}|%"
_BOOLEANS = pa.array(["false", "true"])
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


def plain_numbers(cells: Any, decimal: str) -> Any:
    """Floats, if all cells are digits with that decimal mark and nothing else. It is fast."""
    with suppress(pa.ArrowInvalid):
        if decimal == ".":
            return cells.cast(pa.float64())
        if not _count(pc.match_substring(cells, ".")):
            return pc.replace_substring(cells, ",", ".").cast(pa.float64())
    return None


def numbers(cells: Any, decimal: str) -> Any:
    """Numbers, amounts, percentages and booleans as floats, with nulls for all other cells."""
    if (simple := plain_numbers(cells, decimal)) is not None:
        return simple
    plain = _bare(cells)
    plain = pc.if_else(_is_number(plain, decimal), plain, pa.scalar(None, pa.string()))
    plain = pc.replace_substring_regex(plain, f"[{_other(decimal)}{_GROUPS}+]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    values = plain.cast(pa.float64())
    values = pc.if_else(pc.match_substring(cells, "%"), pc.divide(values, 100.0), values)
    truth = pc.index_in(pc.utf8_lower(cells), _BOOLEANS)
    return pc.coalesce(values, truth.cast(pa.float64()))


def are_values(cells: Any) -> Any:
    """Which cells `numbers` reads under one decimal mark or the other."""
    bare = _bare(cells)
    is_boolean = pc.is_in(pc.utf8_lower(cells), _BOOLEANS)
    return pc.or_(is_boolean, pc.or_(_is_number(bare, "."), _is_number(bare, ",")))


def units(cells: Any) -> set[str]:
    """The currency and percent signs of some numbers, and "" if any but 0 is without one."""
    has_unit = pc.match_substring_regex(cells, _UNIT)
    if not _count(has_unit):
        return {""} if cells.null_count < len(cells) else set()
    signs = pc.struct_field(pc.extract_regex(cells.filter(has_unit), f"(?P<sign>{_UNIT})"), "sign")
    bare = pc.match_substring_regex(cells.filter(pc.invert(has_unit)), "[1-9]")
    return {*pc.unique(signs).to_pylist(), *([""] if _count(bare) else [])}


def decimal_evidence(cells: Any) -> Evidence:
    """What the numbers among some cells show of the decimal mark."""
    cells = pc.utf8_trim_whitespace(cells.filter(pc.match_substring_regex(cells, "[.,]")))
    bare = _bare(cells)
    point, comma = (_is_number(bare, mark) for mark in ".,")
    masks = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point)}
    masks["either"] = pc.and_(point, comma)
    return {key: cells.filter(mask)[0].as_py() for key, mask in masks.items() if _count(mask)}


def _bare(cells: Any) -> Any:
    """Without currency and percent signs."""
    if not _count(pc.match_substring_regex(cells, f"[%(]|{_CURRENCY}")):
        return cells
    for pattern, replacement in ((_DEBIT, r"-\1"), (_BEFORE, r"\1"), (_AFTER, "")):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _is_number(cells: Any, decimal: str) -> Any:
    """Which cells the decimal mark makes numbers of, with or without thousands separators."""
    mark = re.escape(decimal)
    separator = f"[{_other(decimal)}{_GROUPS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separator}\d{{3}})+)"
    number = rf"({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?"
    return pc.match_substring_regex(cells, rf"^[-+−]?({number}|[iI][nN][fF]|[iI]nfinity)$")


def _other(decimal: str) -> str:
    return "," if decimal == "." else "."


def _count(mask: Any) -> int:
    return pc.sum(mask).as_py() or 0
