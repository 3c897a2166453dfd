"""`farthest_points` equals dense loops on every path."""

import pytest
import torch
from oracles import farthest_first, lattice, normal
from paths import path  # noqa: F401

from torch_oasis import farthest_points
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
