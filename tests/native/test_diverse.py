"""`farthest_points` and `select_batched` equal dense loops on every path."""

import numpy as np
import pytest
import torch
from oracles import farthest_first, greedy_pivots, lattice, normal
from paths import NAMES, exact, make, path  # noqa: F401

from torch_oasis import farthest_points, select_batched
from torch_oasis._selection.farthest import search

pytestmark = pytest.mark.usefixtures("path")
DTYPES = [torch.float32, torch.float64]


def hard_rows():
    x = normal(700, 37)
    return {
        "plain": x,
        "one column": x[:, :1],
        "offset": x + 1e5,
        "unlike columns": x * torch.logspace(-6, 6, 37),
        "distant clusters": x + 1e6 * (torch.arange(700) % 2)[:, None],
        "outlier": torch.cat([x[:300], 1e12 * x[:1], x[300:]]),
        "outlier first": torch.cat([1e25 * x[:1], x]),
        "huge": x * 1e30,
        "tiny": x * 1e-30,
        "duplicates": x[:50].repeat(9, 1),
        "lattice": lattice(20),
        "lattice of tenths": lattice(20) / 10,
    }


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", hard_rows())
def test_farthest_points_are_exact(case, dtype, monkeypatch):
    monkeypatch.setattr(search, "POOL", 64)
    x = hard_rows()[case].to(dtype)
    assert farthest_points(x, 90).tolist() == farthest_first(x, 90)


@pytest.mark.parametrize("width", [3, 40])
def test_rows_catch_up_over_many_bands_of_centres(width, monkeypatch):
    monkeypatch.setattr(search, "POOL", 128)
    x = normal(1500, width, dtype=torch.float32)
    assert farthest_points(x, 600).tolist() == farthest_first(x, 600)


def test_squares_that_would_underflow_in_float64():
    x = normal(200, 5)
    assert farthest_points(x * 2.0**-700, 30).tolist() == farthest_first(x, 30)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("n", "width", "count"), [(30, 45, 19), (90, 11, 6)])
def test_each_set_gets_the_greedy_pivots(name, dtype, n, width, count):
    x = normal(3, n, width, dtype=dtype)
    weights = normal(3, n, seed=1).div(4).exp() * (normal(3, n, seed=2) > -1)
    mask = normal(3, n, seed=3) > -1
    spoilt = x.where(mask[..., None], torch.nan)
    for bandwidth in (width / 3, torch.linspace(2, width, width)):
        picks = select_batched(spoilt, count, make(name, bandwidth), weights=weights, mask=mask)
        for rows, own, found in zip(x, weights * mask, picks, strict=True):
            assert found.tolist() == greedy_pivots(exact(name, bandwidth, rows, rows), count, own)


@pytest.mark.parametrize("dtype", DTYPES)
def test_ties_go_to_the_lowest_index(dtype):
    rotation = torch.linalg.qr(normal(40, 40))[0].to(dtype)
    assert select_batched(rotation, 40).tolist() == list(range(40))
    x = normal(7, 1000, dtype=dtype).abs()
    picks = select_batched(x.repeat(5, 1), 9)
    assert picks.tolist() == greedy_pivots(exact("cosine", None, x, x), 9)


def test_sets_run_out():
    x = normal(5, 12, 4, dtype=torch.float32)
    weights, mask = torch.ones(5, 12), torch.ones(5, 12, dtype=torch.bool)
    mask[1] = False
    weights[2, 2:] = 0
    x[3] = 0
    x[4] = x[4, 0]
    picks = select_batched(x, 15, weights=weights, mask=mask)
    assert picks[0].tolist() == greedy_pivots(exact("cosine", None, x[0], x[0]), 4) + [-1] * 11
    assert picks[1:].tolist() == [[-1] * 15, [0, 1] + [-1] * 13, [-1] * 15, [0] + [-1] * 14]


def test_the_cosine_ignores_lengths_and_weights_may_span_any_range():
    x = normal(40, 30, dtype=torch.float32)
    weights = torch.from_numpy(np.exp(40 * normal(40, seed=1).numpy()))
    expected = greedy_pivots(exact("cosine", None, x, x), 20, weights)
    assert select_batched(x, 20, weights=weights).tolist() == expected
    for lengths in (torch.logspace(-30, 0, 40), torch.logspace(0, 30, 40)):
        assert select_batched(x * lengths[:, None], 20, weights=weights).tolist() == expected


@pytest.mark.parametrize("name", ["gaussian", "matern0.5", "laplacian"])
def test_distances_survive_an_offset(name):
    x = normal(60, 20, dtype=torch.float32) + 1e5
    expected = greedy_pivots(exact(name, 9.0, x, x), 12)
    assert select_batched(x, 12, make(name, 9.0)).tolist() == expected


@pytest.mark.parametrize("name", ["cosine", "linear", "gaussian"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_row_that_is_not_finite_is_named(name, value):
    x = normal(3, 9, 4)
    x[2, 5, 1] = value
    with pytest.raises(ValueError, match="Row 5 of set 2 has NaN or inf.*mask="):
        select_batched(x, 3, name)
