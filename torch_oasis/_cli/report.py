"""What the commands print."""

import json
from pathlib import Path
from typing import Any


def show(summary: dict[str, Any], out: Path, as_json: bool) -> None:
    """Print a summary, as JSON or as lines of text."""
    if as_json:
        print(json.dumps(summary))
        return
    lines = {name: value for name, value in summary.items() if value is not None}
    lines["model"] = out
    width = max(map(len, lines))
    for name, value in lines.items():
        print(f"{name.replace('_', ' '):<{width}} {printable(_words(value))}")


def printable(text: str) -> str:
    """One line, in which a file's text cannot pass as terminal commands."""
    return "".join(c if c.isprintable() else " " for c in text)


def _words(value: Any) -> str:
    if isinstance(value, list) and len(value) > 8 and isinstance(value[0], float):
        return f"{min(value):.4g} to {max(value):.4g}"
    if isinstance(value, list):
        return " ".join(map(_words, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
