"""What the commands print and draw."""

import json
from pathlib import Path
from typing import Any

from .._runtime import checks, storage
from .._selection.result import Selection
from ..plots import plot_residuals


def blank_figure(path: Path) -> Any:
    """Made before the work, so that a missing library or a bad file name stops it early."""
    figure = checks.extra("matplotlib.figure", "plots").Figure((9, 3.5), layout="constrained")
    checks.choice("picture format", path.suffix[1:].lower(), ["png", "svg", "pdf", "jpg"])
    return figure


def draw(figure: Any, selection: Selection, path: Path) -> None:
    """Write the picture of the residuals."""
    for kind, ax in zip(("max", "trace"), figure.subplots(1, 2), strict=True):
        plot_residuals(selection, kind, ax=ax)
    with storage.atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def summary(selection: Selection, rows: int, width: int, seconds: float) -> dict[str, Any]:
    """The figures of a run."""
    bandwidth = getattr(selection.kernel, "bandwidth", None)
    return {
        "rows": rows,
        "features": width,
        "bandwidth": None if bandwidth is None else float(bandwidth),
        "rank": selection.rank,
        "stop_reason": selection.stop_reason,
        "max_residual": float(selection.max_residuals[-1:].sum()),
        "trace_error": float(selection.trace_errors[-1:].sum()),
        "seconds": round(seconds, 3),
    }


def show(summary: dict[str, Any], out: Path, as_json: bool) -> None:
    """Print a summary, as JSON or as lines of text."""
    if as_json:
        print(json.dumps(summary))
        return
    lines = {name: value for name, value in (summary | {"model": out}).items() if value is not None}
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
