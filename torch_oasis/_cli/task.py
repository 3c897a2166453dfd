"""Whether a target holds classes or values, and whether its labels look right."""

import re
from collections import Counter

from .._runtime import checks
from .._runtime.wording import listing
from .._tables.target import Target

_MOST_CLASSES = 100  # for whole numbers, unless classes are asked for
_FEW_CLASSES = 20
_COMMON = 10  # rows of a class, beside which a class of one row stands out


def classifies(target: Target, task: str | None) -> bool:
    """Whether `train` takes the target for classes. `task` is the flag."""
    if task is not None:
        return task == "classification"
    classes = looks_like_classes(target)
    if not target.is_text and may_be_classes(target) and len(target.counts(2)) > 2:
        taken, other = ("classes", "regression") if classes else ("values", "classification")
        checks.warn(
            f"The whole numbers in {target.name!r} are taken for {taken}; pass --task {other} if "
            "they are not."
        )
    return classes


def may_be_classes(target: Target) -> bool:
    """Whether it is text, or has few different whole numbers."""
    if target.is_text:
        return True
    return target.is_whole() and len(target.counts(_MOST_CLASSES)) <= _MOST_CLASSES


def looks_like_classes(target: Target) -> bool:
    """Text does, and whole numbers that are few, or that count off groups of like size."""
    if target.is_text or not may_be_classes(target):
        return target.is_text
    counts = target.counts(_MOST_CLASSES)
    if len(counts) <= _FEW_CLASSES:
        return len(counts) <= 2 or 3 * len(counts) <= counts.total()
    numbered = min(counts) in (0, 1) and max(counts) - min(counts) == len(counts) - 1
    return numbered and min(counts.values()) >= max(2, counts.total() / len(counts) / 5)


def note_stray_labels(name: str, counts: Counter[str]) -> None:
    """Name the labels that may be slips: those of one row, and near copies of commoner ones."""
    has_common = max(counts.values()) >= _COMMON
    seen = set()
    stray = []
    for label, count in counts.most_common():
        letters = re.sub(r"[\s_]|[.,;:!?'\"]+$", "", label.casefold())
        if letters in seen or (count == 1 and has_common):
            stray.append(label)
        seen.add(letters)
    if stray:
        checks.warn(
            f"In {name!r}, the label {listing(stray)} has one row or is nearly another label. It "
            "is a class of its own; if it is a slip, mend it or pass it to --na."
        )
