"""The column to predict: values, or classes under the user's own labels."""

from collections import Counter
from typing import Any

import numpy as np

from .categories import Matcher, are_identifiers, categories
from .share import Share

_MOST_LABELS = 100_000
_MOST_CLASSES = 100  # for whole numbers, unless classes are asked for
_FEW_CLASSES = 20
_EXACT = 2**53  # floats tell whole numbers apart up to here


class Target:
    """One rank's targets.

    Attributes:
        values: For each of the share's rows, its number, or the code of its text; NaN if missing.
        is_text: Whether they are codes.
    """

    def __init__(self, share: Share, name: str) -> None:
        self._share, self.name = share, name
        for table in share.tables:
            if name not in table.extras and name not in table.positions:
                raise ValueError(f"{table.path} lacks the target {name!r}; pass matching files.")
        self.is_text = False
        if not any(table.kind(name) in ("text", "dates") for table in share.tables):
            parts = [table.column(rows, name) for table, rows in share.split(share.numbers)]
            self.values = np.concatenate([np.zeros(0), *parts])
            if np.isinf(self.values).any():
                where = share.place(share.numbers[np.isinf(self.values).argmax()])
                raise ValueError(f"{where} has an infinite target {name!r}; mend it.")
            if not self._anywhere(np.abs(self.values) >= _EXACT) or not self._are_codes():
                return
        self.is_text, known = True, sorted(categories(share, name, _MOST_LABELS))
        parts = [np.zeros(0)]
        for table, rows in share.split(share.numbers):
            match = Matcher(known, table.marks)
            parts += [np.append(match(t), np.nan)[codes] for codes, t in table.texts(rows, name)]
        self.values = np.concatenate(parts)

    def has_more_than(self, count: int) -> bool:
        """Whether it takes more different values than that."""
        return len(self._counts(count)) > count

    def may_be_classes(self) -> bool:
        """Whether it is text, or has few different whole numbers."""
        return self.is_text or (self.is_whole() and not self.has_more_than(_MOST_CLASSES))

    def looks_like_classes(self) -> bool:
        """Text does, and whole numbers that are few, or that count off groups of like size."""
        if self.is_text or not self.may_be_classes():
            return self.is_text
        counts = self._counts(_MOST_CLASSES)
        if len(counts) <= _FEW_CLASSES:
            return len(counts) <= 2 or 3 * len(counts) <= counts.total()
        numbered = min(counts) in (0, 1) and max(counts) - min(counts) == len(counts) - 1
        return numbered and min(counts.values()) >= max(2, counts.total() / len(counts) / 5)

    def is_whole(self) -> bool:
        """Whether no value has a fraction."""
        return not self._anywhere(self.values % 1 > 0)

    def numbers(self) -> Any:
        """The values to regress on."""
        if self.is_text:
            raise ValueError(f"The target {self.name!r} is text, so it has classes and no values.")
        return self.values

    def classes(self) -> tuple[Any, list[str]]:
        """Each row's class, and the classes' labels in ascending order, as the files spell them."""
        counts = self._counts(_MOST_LABELS)
        if len(counts) > _MOST_LABELS or are_identifiers(counts):
            raise ValueError(
                f"The target {self.name!r} differs in nearly every row, so it has no classes to "
                "learn; check --target."
            )
        if len(counts) < 2:
            raise ValueError(f"The target {self.name!r} has one class; pass rows of two or more.")
        codes = np.searchsorted(sorted(counts), self.values)
        spellings = self._spellings(codes)
        return codes, [spellings[code] for code in range(len(counts))]

    def _spellings(self, codes: Any) -> dict[int, str]:
        """Each class as its first row has it, such as 007 or +1."""
        share, first = self._share, np.sort(np.unique(codes, return_index=True)[1])
        own = [
            texts[code]
            for table, rows in share.split(share.numbers[first])
            for part, texts in table.texts(rows, self.name)
            for code in part
        ]
        everyone = share.comm.gather_json(list(zip(codes[first].tolist(), own, strict=True)))
        return {code: text for pairs in reversed(everyone) for code, text in pairs}

    def _counts(self, most: int) -> Counter[float]:
        values, counts = np.unique(self.values, return_counts=True)
        own = list(zip(values[: most + 1].tolist(), counts[: most + 1].tolist(), strict=True))
        return sum((Counter(dict(each)) for each in self._share.comm.gather_json(own)), Counter())

    def _are_codes(self) -> bool:
        """Whether long numbers are labels, whose last digits a float would lose."""
        as_text = not any(table.is_matrix for table in self._share.tables)
        return as_text and not self.has_more_than(_MOST_CLASSES)

    def _anywhere(self, mask: Any) -> bool:
        return any(self._share.comm.gather_json(bool(mask.any())))
