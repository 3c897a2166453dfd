"""The column to predict: values, or classes under the user's own labels."""

from collections import Counter
from typing import Any

import numpy as np

from .._preparation import Matcher
from .._preparation.learn import are_identifiers
from .share import Share

_MOST_LABELS = 100_000
_MOST_CODES = 100
_EXACT = 2**53  # floats tell whole numbers apart up to here


class Target:
    """One rank's targets.

    Attributes:
        values: For each of the share's rows, its number, or the code of its text; NaN if missing.
        is_text: Whether they are codes.
    """

    def __init__(self, share: Share, name: str) -> None:
        self._share = share
        self.name = name
        self.is_text = share.kind(name) not in ("numbers", None)
        if not self.is_text:
            parts = [table.column(rows, name) for table, rows in share.split(share.numbers)]
            self.values = np.concatenate([np.zeros(0), *parts])
            if np.isinf(self.values).any():
                where = share.place(share.numbers[np.isinf(self.values).argmax()])
                raise ValueError(f"{where} has an infinite target {name!r}; mend it.")
            self.is_text = self._anywhere(np.abs(self.values) >= _EXACT) and self._are_codes()
        if self.is_text:
            known = sorted(share.categories(name, _MOST_LABELS))
            self.values = share.coded(name, Matcher(known, share.marks), np.nan)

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
        counts = self.counts(_MOST_LABELS)
        if len(counts) >= _MOST_LABELS or are_identifiers(counts):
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
        share = self._share
        first = np.sort(np.unique(codes, return_index=True)[1])
        own = [
            texts[code]
            for table, rows in share.split(share.numbers[first])
            for part, texts in table.texts(rows, self.name)
            for code in part
        ]
        everyone = share.comm.gather_json(list(zip(codes[first].tolist(), own, strict=True)))
        return {code: text for pairs in reversed(everyone) for code, text in pairs}

    def counts(self, most: int) -> Counter[float]:
        """How often each value stands on all ranks. Counting ends past `most` values."""
        values, counts = np.unique(self.values, return_counts=True)
        own = list(zip(values[: most + 1].tolist(), counts[: most + 1].tolist(), strict=True))
        return sum((Counter(dict(each)) for each in self._share.comm.gather_json(own)), Counter())

    def _are_codes(self) -> bool:
        """Whether long numbers are labels, whose last digits a float would lose."""
        as_text = not any(table.is_matrix for table in self._share.tables)
        return as_text and len(self.counts(_MOST_CODES)) <= _MOST_CODES

    def _anywhere(self, mask: Any) -> bool:
        return any(self._share.comm.gather_json(bool(mask.any())))
