"""The count sketch, on every path, against its dense matrix."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import close, normal
from paths import exact, make, path  # noqa: F401

from torch_oasis._data import open_shard
from torch_oasis._runtime.comm import Comm
from torch_oasis._runtime.linalg import spans
from torch_oasis._selection.sketch import Sketch
from torch_oasis.kernels._expansion import Columns


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize(
    ("name", "width", "points", "outputs", "height", "tile"),
    [
        ("gaussian", 3, 1, 1, 7, 500),
        ("laplacian", 20, 33, 110, 97, 131),
        ("matern1.5", 40, 300, 5, 200, 450),
        ("linear", 5, 17, 9, 1000, 64),
    ],
)
def test_kernel_sums(dtype, tolerance, name, width, points, outputs, height, tile):
    x, weights = normal(500, width, dtype=dtype), normal(500, outputs, seed=1, dtype=dtype)
    shard = replace(open_shard(x, Comm()), offset=123, total=623)
    sketch = Sketch(shard, height, np.random.default_rng(5))
    kernel = Columns(make(name, 4.0), x[:points])
    total = x.new_zeros(sketch.height, points)
    sums = sum(sketch.add_kernel(total, s, kernel, x[s], weights[s]) for s in spans(500, tile))

    rows = np.arange(623)
    matrix = np.zeros((min(height, 623), 623))
    matrix[rows % height, rows] = np.sign(np.random.default_rng(5).random(623) - 0.5)
    values = exact(name, 4.0, x, x[:points])
    close(total, matrix[:, 123:] @ values, tolerance)
    close(sums, weights.double().numpy().T @ values, tolerance)


def test_products_survive_even_if_one_row_holds_them():
    x = 1 + normal(20_000, 3)
    x[777, 0] = 1000
    sketch = Sketch(open_shard(x, Comm()), 1000, np.random.default_rng(0))
    total = x.new_zeros(1000, 3)
    sketch.add(total, slice(0, len(x)), x)
    lengths = x.norm(dim=0)
    close(total.T @ total / lengths.outer(lengths), x.T @ x / lengths.outer(lengths), 0.15)
