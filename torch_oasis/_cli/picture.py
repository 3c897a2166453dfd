"""The picture that `select --plot` writes."""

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
