"""Users' names and texts, as messages show them."""

from collections.abc import Sequence


def listing(names: Sequence[str], most: int = 8) -> str:
    """A few names, quoted, and a count of the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def quoted(text: str) -> str:
    """A text, short enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:60]}…")
