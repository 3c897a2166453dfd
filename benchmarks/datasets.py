"""The benchmarks' data, in float64. docs/benchmarks/index.md says where each is published."""

import itertools
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import make_moons
from torch import Tensor


def labelled(folder: Path, name: str, rows: int | None = None) -> tuple[Tensor, Tensor]:
    """An .npz of x and y. Pixels are scaled to [0, 1], and letter and diamonds standardised."""
    with np.load(folder / f"{name}.npz") as arrays:
        x, y = arrays["x"][:rows].astype(np.float64), arrays["y"][:rows]
    if name.startswith("mnist"):
        x /= 255
    elif name in ("letter", "diamonds"):
        x = (x - x.mean(0)) / x.std(0)
    y = np.log(y.astype(float)) if name == "diamonds" else np.unique(y, return_inverse=True)[1]
    return torch.from_numpy(x), torch.from_numpy(y)


def split(x: Tensor, y: Tensor, train: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Random training rows and their targets, then the rest."""
    first, rest = torch.from_numpy(np.random.default_rng(0).permutation(len(x))).tensor_split(
        [train]
    )
    return x[first], y[first], x[rest], y[rest]


def abalone(folder: Path) -> Tensor:
    """The eight numeric columns, rings included, unscaled."""
    return torch.from_numpy(np.loadtxt(folder / "abalone.data", delimiter=",", usecols=range(1, 9)))


def moons(n: int, noise: float = 0.05) -> tuple[Tensor, Tensor]:
    """Two interlocking half circles."""
    x, y = make_moons(n, noise=noise, random_state=0)
    return torch.from_numpy(x), torch.from_numpy(y)


def borg() -> Tensor:
    """Thirty points around each corner of the 8-dimensional cube."""
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=8))).repeat(30, 0)
    return torch.from_numpy(
        corners + np.random.default_rng(0).normal(0, 0.1 / 8**0.5, corners.shape)
    )
