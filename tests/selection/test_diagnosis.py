"""A selection says when it cannot serve the data."""

import warnings

import numpy as np
import pytest
import torch
from oracles import normal
from sklearn.linear_model import LinearRegression

from torch_oasis import NystromFeatures, select_landmarks
from torch_oasis.sklearn import Nystroem

LOPSIDED = (normal(500, 3) * torch.tensor([1000, 1, 1])).float()


def test_an_adjacency_matrix_is_named():
    ring = torch.eye(8).roll(1, 0)
    with pytest.warns(UserWarning, match="diagonal entry .* is zero.*adjacency"):
        assert select_landmarks(ring + ring.T, 4, "precomputed").rank == 0
    assert select_landmarks(ring + ring.T + 2 * torch.eye(8), 4, "precomputed").rank == 4


@pytest.mark.parametrize("kernel", ["linear", "polynomial", "cosine"])
def test_directions_lost_to_round_off_are_reported(kernel):
    with pytest.warns(UserWarning, match="round-off hides some directions"):
        NystromFeatures(3, 100, kernel).fit(LOPSIDED + torch.tensor([5000, 0, 0]))


def test_data_of_low_rank_gets_no_such_warning():
    with warnings.catch_warnings(action="error"):
        assert select_landmarks((normal(500, 3) @ normal(3, 40)).float(), 20, "linear").rank == 3
        assert select_landmarks(LOPSIDED.double(), 20, "linear").rank == 3


def test_the_drop_in_class_keeps_those_directions():
    x, y = LOPSIDED.numpy(), LOPSIDED[:, 1].numpy()
    with warnings.catch_warnings(action="error"):
        model = Nystroem("linear", random_state=0)
        features = model.fit_transform(x)
    for each in (features, model.transform(x)):
        assert each.dtype == np.float32
        assert LinearRegression().fit(each.astype(float), y).score(each, y) > 0.999
