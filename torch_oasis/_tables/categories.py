"""The different texts of a column, and how a file's texts are matched with them."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._runtime import checks
from .._runtime.wording import listing
from .share import Share

UNKNOWN = -1

_FEWEST_IDENTIFIERS = 10  # fewer texts may all differ by chance


def categories(share: Share, name: str, most: int) -> Counter[str]:
    """Each category of a column with its count, up to a little more than `most` of them."""
    tally = share.tally(name, 2 * most)
    # Among words, None is one of them, and so is a minus beside a plus.
    words = {"none", "-"} if "+" in tally else {"none"}
    marks = frozenset().union(*(table.marks for table in share.tables)) - words
    counts: Counter[str] = Counter()
    for text, count in tally.items():
        if text.lower() not in marks:
            counts[_normal(text)] += count
    if alike := [each for group in _groups(counts).values() if len(group) > 1 for each in group]:
        checks.warn(
            f"Column {name!r} has values that look alike, but are kept apart: {listing(alike)}."
        )
    return counts


def are_identifiers(counts: Counter[str] | Counter[float]) -> bool:
    """Whether nearly every row has a text of its own."""
    return len(counts) >= max(_FEWEST_IDENTIFIERS, 0.9 * counts.total())


class Matcher:
    """Finds texts among known ones: as they are spelt, or else whatever their case and form.

    Attributes:
        unknown: The first few texts that it has not found.
    """

    def __init__(self, known: list[str], marks: frozenset[str] = frozenset()) -> None:
        self._exact, self._marks = {text: i for i, text in enumerate(known)}, marks
        alone = {key: group[0] for key, group in _groups(known).items() if len(group) == 1}
        self._loose = {key: self._exact[text] for key, text in alone.items()}
        self.unknown: dict[str, None] = {}

    def __call__(self, texts: list[str]) -> Any:
        """Each text's place among the known ones, NaN if it is missing, or `UNKNOWN`."""
        return np.array([self._find(text) for text in texts], np.float64)

    def _find(self, text: str) -> float:
        for spelling in (text, _normal(text)):
            if spelling in self._exact:
                return self._exact[spelling]
        if text.lower() in self._marks:
            return np.nan
        place = self._loose.get(_folded(text), UNKNOWN)
        if place == UNKNOWN and len(self.unknown) < 100:
            self.unknown[text] = None
        return place


def _groups(texts: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for text in sorted(texts):
        groups[_folded(text)].append(text)
    return groups


def _normal(text: str) -> str:
    """One spelling for texts that differ only in their spacing or their Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def _folded(text: str) -> str:
    """Single quotes go too, since stored models may hold them as part of a text."""
    return _normal(unicodedata.normalize("NFKC", text).casefold().strip("'"))
