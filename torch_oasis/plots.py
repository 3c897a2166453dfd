"""Pictures of a selection. They need the `plots` extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ._data import open_input
from ._runtime import checks
from ._runtime.precision import HOST
from ._selection.result import Selection

__all__ = ["plot_landmarks", "plot_residuals"]

_FIGURES = {
    "max": ("max_residuals", "largest residual (relative)"),
    "trace": ("trace_errors", "residual trace (relative)"),
}
_MOST_POINTS = 20_000
_MOST_ENTRIES = 2**24  # of the drawn rows, which become dense


def plot_residuals(
    selections: Selection | Sequence[Selection] | Mapping[str, Selection],
    kind: str = "max",
    *,
    ax: Any = None,
) -> Any:
    """Draw the residual against the number of landmarks, and return the matplotlib axes.

    Args:
        selections: One, several, or a dict of them by label.
        kind: `"max"` for the worst row, or `"trace"` for the sum over rows.
        ax: Axes to draw on. By default a new figure is made.

    Example:
        >>> from torch_oasis.plots import plot_residuals
        >>> axes = plot_residuals(select_landmarks(torch.randn(200, 3), 20))
        >>> axes.figure.savefig("residuals.png")
    """
    attribute, label = _FIGURES[checks.choice("kind", kind, _FIGURES)]
    if isinstance(selections, Selection):
        selections = [selections]
    legend = isinstance(selections, Mapping) or len(selections) > 1
    if not isinstance(selections, Mapping):
        selections = {f"selection {i + 1}": each for i, each in enumerate(selections)}
    ax = _axes(ax)
    lines = []
    for selection in selections.values():
        values = getattr(selection, attribute).cpu()
        values = values.clamp(min=torch.finfo(values.dtype).eps)  # a log axis cannot show zero
        marker = "o" if len(values) < 30 else None
        lines += ax.semilogy(np.arange(1, len(values) + 1), values.numpy(), marker=marker)
    ax.set(xlabel="landmarks", ylabel=label)
    if ax.get_xscale() == "linear":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    if legend:
        # Labels are set afterwards, since older matplotlib drops those that start with "_".
        texts = ax.legend(lines, ["label"] * len(lines)).get_texts()
        for text, name in zip(texts, selections, strict=True):
            text.set(text=str(name), parse_math=False)
    return ax


def plot_landmarks(selection: Selection, data: Any, *, ax: Any = None) -> Any:
    """Draw the landmarks over up to 20,000 rows of the data, and return the matplotlib axes.

    Rows of more than two features are shown by their first two principal components.

    Example:
        >>> from torch_oasis.plots import plot_landmarks
        >>> x = torch.randn(200, 2)
        >>> plot_landmarks(select_landmarks(x, 20), x).figure.savefig("landmarks.png")
    """
    landmarks = selection.landmarks.cpu().double()
    rows = open_input(data, landmarks.shape[1], HOST, selection._column_names, finite=True).rows
    count = min(rows.count, _MOST_POINTS, max(_MOST_ENTRIES // rows.width, 2))
    drawn = np.sort(np.random.default_rng(0).choice(rows.count, count, replace=False))
    points = rows.take(torch.from_numpy(drawn)).to_dense().cpu().double()
    names = ["feature 0", "feature 1" if rows.width > 1 else ""]
    if rows.width > 2:
        mean = points.mean(0)
        directions = torch.linalg.svd(points - mean, full_matrices=False).Vh[:2].T
        points = (points - mean) @ directions
        landmarks = (landmarks - mean) @ directions
        names = ["principal component 1", "principal component 2"]
    ax = _axes(ax)
    ax.scatter(*_coordinates(points), s=4, c="0.7", linewidths=0, label="data", rasterized=True)
    ax.scatter(*_coordinates(landmarks), s=16, c="C3", linewidths=0, label="landmarks")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend()
    return ax


def _coordinates(points: torch.Tensor) -> Any:
    """`(2, n)`. Points of one feature lie on the horizontal axis."""
    return torch.nn.functional.pad(points, (0, 2 - points.shape[1])).T.numpy()


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return checks.extra("matplotlib.pyplot", "plots").subplots(layout="constrained")[1]
