"""Which columns of the training files become features, and which categories."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._preparation import Preparation
from .._preparation.learn import are_identifiers, common_levels
from .._runtime import checks
from .._runtime.wording import listing
from .._tables.share import Share
from .._tables.table import Table, are_row_numbers

_MOST_LEVELS = 1000  # under --text encode, where every category gets a feature
_MOST_COUNTED = 100_000
_FIRST_ROWS = 1000  # that tell a counter
_FEWEST_COUNTED = 10
_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|uid|idx|key|n[or]\.?)$|^id[\W_])|[a-z]I[dD]$")
_COUNTER = re.compile(
    r"(?i)i[nd]?de?x|id\b|row|key|\bn[or]\b|num|rec|ser|seq|obs|case|sample|count|#"
)


class Choice:
    """The features' columns, out of all that are not `excluded`, as the target is.

    Attributes:
        preparation: Their names, categories and dates. Its statistics are learnt later.
        left_out: The columns that were passed over, each with a note.
    """

    def __init__(
        self, share: Share, wanted: Sequence[str], excluded: set[str | None], text: str
    ) -> None:
        """`wanted` are the items of `--columns`. `text` is `--text`, or "auto" for no flag."""
        self._share = share
        self.left_out: list[str] = []
        first = share.widest
        named = [name for item in wanted for name in first.find(item)] or _all_columns(share)
        self._names = [name for name in dict.fromkeys(named) if name not in excluded]
        if not wanted:
            indices = [name for name in self._names if _is_pandas_index(first, name)]
            self._leave_out(indices, "is skipped as row numbers")
        self._kinds = {name: share.kind(name) for name in self._names}
        levels = self._levels(text)
        if not self._names:
            raise ValueError(f"{first.path} has no column left to use; check --columns and --text.")
        self.preparation = Preparation(self._names, levels, self._holding("dates"))
        if self.preparation.dates and text != "auto":
            checks.warn(f"The dates in {listing(self._holding('dates'))} are days since 1970.")

    def leave_out_useless(self) -> None:
        """Also drop empty columns, and counters, from which a model would learn the rows' order."""
        first = self._share.tables[0]
        empty = [name for name in self._holding(None) if not self._share.categories(name, 100)]
        numbers = self._holding("numbers")
        counters = []
        if numbers and not first.is_matrix and first.count >= _FEWEST_COUNTED:
            head = first.scan(np.arange(min(first.count, _FIRST_ROWS)), numbers, {})
            columns = zip(numbers, np.concatenate(list(head)).T, strict=True)
            counters = [name for name, values in columns if _is_counter(first, name, values)]
        if len(counters) + len(empty) < len(self._names):
            self._leave_out(empty, "has no values")
            self._leave_out(counters, "only numbers the rows")

    def _holding(self, kind: str | None) -> list[str]:
        return [name for name in self._names if self._kinds[name] == kind]

    def _leave_out(self, names: list[str], reason: str) -> None:
        if names:
            checks.warn(f"Column {listing(names)} {reason}, and is left out.")
            self.left_out += names
            self._names[:] = [name for name in self._names if name not in names]

    def _levels(self, policy: str) -> dict[str, list[str]]:
        """Apply the policy on text, and return the categories of the columns that stay."""
        texts = self._holding("text")
        if texts and policy == "error":
            raise ValueError(
                f"{self._share.tables[0].path} has text in column {listing(texts)}; pass --text "
                "drop or --text encode, or leave it out with --target or --columns."
            )
        if policy in ("drop", "auto"):
            self._leave_out(self._holding("other"), "holds neither numbers nor text")
        if policy == "drop":
            self._leave_out([*texts, *self._holding("dates")], "has text")
            return {}
        most = _MOST_COUNTED if policy == "auto" else 2 * _MOST_LEVELS
        counts = {name: self._share.categories(name, most) for name in texts}
        if policy == "auto":
            levels = common_levels(counts)
        else:
            levels = {name: sorted(each) for name, each in counts.items()}
        unique = [name for name in texts if are_identifiers(counts[name]) or not levels[name]]
        self._leave_out([name for name in unique if not counts[name]], "has no values")
        self._leave_out(
            [name for name in unique if counts[name]], "has a different text in most rows"
        )
        levels = {name: each for name, each in levels.items() if name not in unique}
        if large := [name for name, each in levels.items() if len(each) > _MOST_LEVELS]:
            raise ValueError(
                f"Column {listing(large)} has more than {_MOST_LEVELS:,} different texts, too many "
                "to encode; leave it out with --columns."
            )
        return levels


def _all_columns(share: Share) -> list[str]:
    first = share.widest
    for table in share.tables if not first.is_sparse else ():
        if odd := sorted(set(table.names) ^ set(first.names)):
            raise ValueError(
                f"{table.path} and {first.path} differ in the columns {listing(odd)}; "
                "pass matching files, or choose shared ones with --columns."
            )
    return first.names


def _is_pandas_index(table: Table, name: str) -> bool:
    """Whether a column is an index that pandas has written, read back and written again."""
    if not _PANDAS_INDEX.fullmatch(name) or table.kind(name) != "numbers":
        return False
    return are_row_numbers(table.column(np.arange(min(table.count, _FIRST_ROWS)), name))


def _is_counter(table: Table, name: str, values: Any) -> bool:
    """Whether a column is an identifier. One like `year` or `step` may count rows and be useful."""
    if np.isinf(values).any():
        return False
    counts_by_one = bool((np.abs(np.diff(values)) == 1).all())
    if not (counts_by_one or _IDENTIFIER.search(name)) or not are_row_numbers(values):
        return False
    if (
        _IDENTIFIER.search(name)
        or _COUNTER.search(name)
        or (not table.named and values[0] in (0, 1))
    ):
        return True
    checks.warn(f"Column {name!r} counts the rows; if it is an id, leave it out with --columns.")
    return False
