import io

import pytest
from matplotlib.figure import Figure
from oracles import close, normal

from torch_oasis import select_landmarks
from torch_oasis.plots import plot_landmarks, plot_residuals


def test_residual_curves_keep_labels_as_text():
    selections = {
        name: select_landmarks(normal(50, 3), m) for name, m in (("_first", 5), (r"$\bad{$", 9))
    }
    ax = plot_residuals(selections, "trace")
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(selections)
    for line, selection in zip(ax.lines, selections.values(), strict=True):
        close(line.get_ydata(), selection.trace_errors)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_landmarks_lie_on_their_rows(width):
    x = normal(50, width)
    selection = select_landmarks(x, 6)
    data, landmarks = plot_landmarks(selection, x, ax=Figure().subplots()).collections
    close(landmarks.get_offsets(), data.get_offsets()[selection.indices.numpy()])


def test_logarithmic_axes_are_kept():
    ax = Figure().subplots(subplot_kw={"xscale": "log"})
    assert plot_residuals(select_landmarks(normal(50, 3), 9), ax=ax).get_xscale() == "log"
