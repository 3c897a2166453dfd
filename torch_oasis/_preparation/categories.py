"""Which texts are the same category."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

UNKNOWN = -1


class Matcher:
    """Finds texts among known ones: as they are spelt, or else whatever their case and form.

    Attributes:
        unknown: The first few texts that it has not found.
    """

    def __init__(self, known: list[str], marks: frozenset[str] = frozenset()) -> None:
        """`marks` are the texts, in lower case, that stand for a gap."""
        self._marks = marks
        self._exact = {text: place for place, text in enumerate(known)}
        groups = look_alikes(known).items()
        self._loose = {key: self._exact[group[0]] for key, group in groups if len(group) == 1}
        self.unknown: dict[str, None] = {}

    def __call__(self, texts: list[str]) -> Any:
        """Each text's place among the known ones, NaN if it is a gap, or `UNKNOWN`."""
        return np.array([self._find(text) for text in texts], np.float64)

    def _find(self, text: str) -> float:
        for spelling in (text, normal(text)):
            if spelling in self._exact:
                return self._exact[spelling]
        if text.lower() in self._marks:
            return np.nan
        place = self._loose.get(_folded(text), UNKNOWN)
        if place == UNKNOWN and len(self.unknown) < 100:
            self.unknown[text] = None
        return place


def spelt(value: Any) -> str:
    """A value as text. A whole number has no fraction, whatever its type."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def normal(text: str) -> str:
    """One spelling for texts that differ only in spacing or Unicode form, or as 1 and 1.0 do."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return text[:-2] if re.fullmatch(r"-?\d+[.,]0", text) else text


def look_alikes(texts: Iterable[str]) -> dict[str, list[str]]:
    """The texts, in groups that differ only in case or form."""
    groups = defaultdict(list)
    for text in sorted(texts):
        groups[_folded(text)].append(text)
    return groups


def _folded(text: str) -> str:
    """Single quotes go too, since stored models may hold them as part of a text."""
    return normal(unicodedata.normalize("NFKC", text).casefold().strip("'"))
