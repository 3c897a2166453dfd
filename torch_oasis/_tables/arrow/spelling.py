"""What a column of text holds, and which way its numbers are to be read."""

import re
from collections import Counter
from typing import Any

import pyarrow.compute as pc

from ..schema import Column, Kind
from . import cells, dates

_FEW_CODES = 20
_QUANTITY = re.compile(r"[<>≤≥~≈=\s]*[-+]?[\d.,]+ ?[a-zµ°/*]*")  # such as <5 or 12 kg


def kind_of(sample: Any) -> tuple[Kind | None, str | None]:
    """The kind of some cells that are not missing, and an example if they are codes.

    Codes are mostly numbers with some text, like `0`, `1`, `2`, `3+`, or ticket numbers of which
    some have letters. Other text among numbers is taken for a slip, which reading points out.
    """
    if not len(sample):
        return None, None
    odd = sample.filter(pc.invert(cells.are_values(sample))).to_pylist()
    if 2 * len(odd) > len(sample):
        first = sample[:100].to_pylist()
        return "dates" if 2 * sum(map(dates.looks_like_date, first)) > len(first) else "text", None
    if len(odd) < 2:
        return "numbers", None
    counts = Counter(sample.to_pylist())
    few = len(counts) <= min(_FEW_CODES, len(sample) / 2)
    lettered = [cell for cell in odd if re.search(r"\d", cell) and not _QUANTITY.fullmatch(cell)]
    tickets = len(lettered) > 2 and all(map(str.isdecimal, counts.keys() - set(odd)))
    return ("text", odd[0]) if few or tickets else ("numbers", None)


def decimal_mark(found: cells.Evidence, others: set[str], known: Column) -> tuple[str | None, bool]:
    """A column's decimal mark, and whether that is in doubt. None and a doubt mean: ask.

    Only a cell such as 1,234 or 1.234 leaves a choice. It is read with the mark that another cell
    of the column needs. Failing that, the training file's mark holds, unless the file's other
    columns show that it is spelt differently. The size of the training values checks the choice.

    Args:
        found: The evidence of the column's own cells, which need at most one mark.
        others: The marks that the used columns need, where they differ from those in training.
    """
    own = next((mark for mark in ".," if mark in found), None)
    shown = next(iter(others)) if len(others) == 1 else None
    usual = known.decimal
    cell = found.get("either")
    if cell is None:
        return own or usual or shown, False
    likely = _likelier(cell, known.largest) if known.largest else None
    if own:
        return own, usual is not None and own != usual == likely
    if shown and shown != usual:
        if usual and usual == likely:
            return usual, True
        return shown, shown == "," and usual is None
    mark = usual or ("." if "." in cell else likely)
    if mark is None or (likely not in (None, mark) and (usual is None or mark not in cell)):
        return None, True
    return mark, False


def _likelier(cell: str, largest: float) -> str:
    """The mark that suits a cell such as 1,234: it has thousands if the training values had."""
    separator, other = (".", ",") if "." in cell else (",", ".")
    whole = int(re.sub(r"[^0-9]", "", cell))
    return other if largest >= min(1000, whole / 2) else separator
