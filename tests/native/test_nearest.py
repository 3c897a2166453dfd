"""The nearest centroid, on every path, against SciPy's distances."""

import numpy as np
import pytest
import torch
from oracles import array, normal
from paths import path  # noqa: F401
from scipy.spatial.distance import cdist

from torch_oasis._selection.centroids import Assignment

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("width", "count"), [(1, 1), (2, 7), (17, 64), (600, 33), (5, 301)])
def test_each_row_gets_its_nearest_centroid(dtype, width, count):
    x = 1000 + normal(211, width, dtype=dtype)
    centroids = 1000 + normal(count, width, seed=1, dtype=dtype)
    squares = cdist(array(x), array(centroids), "sqeuclidean")
    labels = Assignment(centroids)(x).numpy()
    excess = squares[np.arange(211), labels] - squares.min(1)
    assert excess.max() <= 100 * width * torch.finfo(dtype).eps


def test_ties_go_to_the_first_centroid():
    x = torch.eye(16)
    assert Assignment(x.repeat(4, 1))(x).tolist() == [*range(16)]


def test_a_row_of_nan_gets_a_label_in_range():
    x = torch.full((3, 2), torch.nan)
    labels = Assignment(normal(37, 2, dtype=torch.float32))(x)
    assert ((labels >= 0) & (labels < 37)).all()
