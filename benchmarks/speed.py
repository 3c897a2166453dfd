"""Exact oASIS with features, against scikit-learn's uniform sampling and other peers."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel
from torch import Tensor

from torch_oasis import NystromFeatures, kernels
from torch_oasis._tables.read import read_table
from torch_oasis._tables.table import Format

from . import datasets
from .common import in_fresh_process, peak_memory, race, report, run_parts, timed

DTYPES = (torch.float64, torch.float32)
# Data, landmarks, and timed runs beyond the first. Short runs are noisier, so they get more.
HEADLINE = (
    ("MNIST", 1000, 4),
    ("diamonds", 1000, 7),
    ("moons", 450, 2),
    ("MNIST", 4000, 0),
    ("Abalone", 450, 39),
)


def workload(folder: Path, name: str) -> tuple[Tensor, float]:
    """Rows, and the gamma that both sides use."""
    if name == "moons":
        return datasets.moons(10**6)[0], 0.5 / 0.113**2
    if name == "Abalone":
        return datasets.abalone(folder), 0.5 / 1.40427**2
    x = datasets.labelled(folder, *(("mnist_train", 50_000) if name == "MNIST" else (name,)))[0]
    return x, 1 / float(x.var(0, correction=0).sum())


def ours(x: Tensor, m: int, gamma: float, method: str = "oasis") -> Tensor:
    """Our features."""
    return NystromFeatures(
        x.shape[1], m, kernels.Gaussian(gamma=gamma), method=method
    ).fit_transform(x)


def theirs(x: Tensor, m: int, gamma: float, seed: int = 0) -> Tensor:
    """scikit-learn's features."""
    return torch.from_numpy(
        Nystroem(gamma=gamma, n_components=m, random_state=seed).fit_transform(x.numpy())
    )


def quality(x: Tensor, features: Tensor, gamma: float) -> tuple[float, float]:
    """The Frobenius error on 4,000 × 4,000 random entries, and the worst row's residual."""
    left, right = torch.from_numpy(np.random.default_rng(0).integers(len(x), size=(2, 4000)))
    exact = torch.from_numpy(rbf_kernel(x[left].double(), x[right].double(), gamma))
    error = (exact - features[left].double() @ features[right].double().T).norm() / exact.norm()
    return float(error), float((1 - features.norm(dim=1).square()).abs().max())


def _headline(x: Tensor, m: int, gamma: float, repeats: int) -> list[Any]:
    first, features = timed(ours, x, m, gamma)
    rank, own = int(features[:20_000].any(0).sum()), quality(x, features, gamma)
    del features
    first_peer, features = timed(theirs, x, m, gamma)
    other = quality(x, features, gamma)
    del features
    times = race(repeats, ours=partial(ours, x, m, gamma), peer=partial(theirs, x, m, gamma))
    seconds, peer = min(first, times["ours"]), min(first_peer, times["peer"])
    product = partial(torch.mm, *torch.ones(2, 2000, 2000, dtype=x.dtype))
    flop_time = race(8, product=product)["product"] / (2 * 2000**3)
    floor = len(x) * rank * (rank + 2 * x.shape[1]) * flop_time
    errors = [own[0], other[0], own[1], other[1]]
    return [seconds, peer, f"**{seconds / peer:.2f}**", seconds / floor, rank, *errors]


def fit_transform(options: argparse.Namespace) -> None:
    """The headline table. The floor is n m (m + 2d) flops at this run's rate of products."""

    def rows() -> Iterator[list[Any]]:
        for name, m, repeats in HEADLINE:
            full, gamma = workload(options.data, name)
            for x in map(full.to, DTYPES):
                yield [name, m, str(x.dtype)[6:], *_headline(x, m, gamma, repeats)]

    header = ["data", "m", "dtype", "oASIS s", "sklearn s", "ratio", "× floor", "rank"]
    header += ["oASIS error", "sklearn error", "oASIS worst row", "sklearn worst row"]
    report(options.out, "speed", header, rows())


def column_by_column(x: Tensor, m: int, gamma: float) -> Tensor:
    """Plain greedy pivoted Cholesky, with norms cached and the factor laid out for speed."""
    norms, residual = x.square().sum(1), x.new_ones(len(x))
    factor = x.new_empty(m, len(x))
    for k in range(m):
        i = int(residual.argmax())
        column = torch.addmv(norms + norms[i], x, x[i], beta=-gamma, alpha=2 * gamma).exp_()
        column.addmv_(factor[:k].T, factor[:k, i], alpha=-1)
        torch.div(column, residual[i].sqrt(), out=factor[k])
        residual.addcmul_(factor[k], factor[k], value=-1)
    return factor.T


def linear_operator(x: Tensor, m: int, gamma: float) -> Tensor:
    """GPyTorch's pivoted Cholesky, on a lazily evaluated kernel."""
    import gpytorch

    kernel = gpytorch.kernels.RBFKernel().to(x.dtype)
    kernel.lengthscale = (2 * gamma) ** -0.5
    with torch.no_grad():
        return kernel(x).pivoted_cholesky(m, error_tol=0.0)


def greedy_peers(options: argparse.Namespace) -> None:
    """Other ways to the same pivots."""

    def rows() -> Iterator[list[Any]]:
        cases = [
            ("MNIST", 1, 1000, column_by_column),
            ("diamonds", 1, 1000, column_by_column),
            ("diamonds", 3, 300, linear_operator),
        ]
        for name, step, m, peer in cases:
            x, gamma = workload(options.data, name)
            x = x[::step].contiguous()
            peer(x, 5, gamma)
            own, other = (
                race(3, ours=partial(ours, x, m, gamma))["ours"],
                timed(peer, x, m, gamma)[0],
            )
            yield [name, len(x), m, peer.__name__.replace("_by_", " by "), own, other, other / own]

    report(
        options.out,
        "greedy",
        ["data", "n", "m", "peer", "oASIS s", "peer s", "times faster"],
        rows(),
    )


def time_to_error(options: argparse.Namespace) -> None:
    """The first multiple of 25 landmarks at which `trace` matches uniform's mean error at 1,000."""

    def rows() -> Iterator[list[Any]]:
        for name in ("diamonds", "letter"):
            x, gamma = workload(options.data, name)
            goal = float(
                np.mean([quality(x, theirs(x, 1000, gamma, seed), gamma)[0] for seed in range(3)])
            )
            features = ours(x, 1000, gamma, "trace")
            m = next(
                m for m in range(100, 1001, 25) if quality(x, features[:, :m], gamma)[0] <= goal
            )
            while (error := quality(x, ours(x, m, gamma, "trace"), gamma)[0]) > goal:
                m += 25
            times = race(
                4,
                ours=partial(ours, x, m, gamma, "trace"),
                peer=partial(theirs, x, 1000, gamma),
                own=partial(ours, x, 1000, gamma, "uniform"),
            )
            yield [
                name,
                goal,
                times["peer"],
                times["own"],
                m,
                error,
                times["ours"],
                times["peer"] / times["ours"],
            ]

    header = [
        "data",
        "uniform error",
        "sklearn s",
        "our uniform s",
        "trace m",
        "trace error",
        "trace s",
        "times sooner than sklearn",
    ]
    report(options.out, "time_to_error", header, rows())


def _training_step(layer: NystromFeatures, batch: Tensor) -> dict[str, float]:
    landmarks, projection = layer.landmarks.T / (10 * batch.shape[1]), layer.projection

    def steps(function: Any) -> None:
        for _ in range(50):
            function(batch.detach().requires_grad_()).sum().backward()

    bare = partial(steps, lambda x: (x @ landmarks).exp() @ projection)
    return {
        name: each / 50 for name, each in race(7, ours=partial(steps, layer), peer=bare).items()
    }


def forward(options: argparse.Namespace) -> None:
    """The fitted layer."""

    def rows() -> Iterator[list[Any]]:
        for name in ("MNIST", "diamonds"):
            full, gamma = workload(options.data, name)
            for x in map(full[:50_000].to, DTYPES):
                make = partial(NystromFeatures, x.shape[1], kernel=kernels.Gaussian(gamma=gamma))
                layer, peer = (
                    make(1000).fit(x[:5000]),
                    Nystroem(gamma=gamma, n_components=1000).fit(x.numpy()),
                )
                times = race(6, ours=partial(layer, x), peer=partial(peer.transform, x.numpy()))
                step = _training_step(make(512).fit(x[:5000]), x[:256])
                large = [times["ours"], times["peer"], times["peer"] / times["ours"]]
                yield [
                    name,
                    str(x.dtype)[6:],
                    *large,
                    1e3 * step["ours"],
                    1e3 * step["peer"],
                    step["ours"] / step["peer"],
                ]

    header = [
        "data",
        "dtype",
        "forward s",
        "sklearn s",
        "times faster",
        "step ms",
        "bare step ms",
        "step ratio",
    ]
    report(options.out, "forward", header, rows())


def _memory(folder: Path, name: str, fitted: bool) -> float:
    x, gamma = workload(folder, name)
    layer = NystromFeatures(x.shape[1], 1000, kernels.Gaussian(gamma=gamma)).fit(x[:2000])
    before, peak = peak_memory(partial(layer if fitted else layer.fit_transform, x))
    return (peak - before) / (8 * len(x) * 1000)


def memory(options: argparse.Namespace) -> None:
    """Peak anonymous memory beyond the data, over the size of the n × 1,000 result."""
    rows = (
        [name, *(in_fresh_process(_memory, options.data, name, fitted) for fitted in (False, True))]
        for name in ("MNIST", "diamonds")
    )
    report(options.out, "memory", ["data", "fit_transform", "forward"], rows)


def _read_table(path: Path) -> tuple[float, int]:
    path.with_name("small.csv").write_text("a,b\n1,2\n")
    read_table(path.with_name("small.csv"), Format(), 1 << 40)
    read = partial(read_table, path, Format(), 1 << 40)
    before, peak = peak_memory(read)
    return race(2, read=read)["read"], peak - before


def overheads(options: argparse.Namespace) -> None:
    """The import, and reading tables."""
    code = "import time, torch; t = time.time(); import torch_oasis; print(time.time() - t)"
    rows: list[list[Any]] = [
        [
            "import, after torch",
            min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3)),
            None,
        ]
    ]
    with tempfile.TemporaryDirectory() as folder:
        for n in (50_000, 500_000):
            np.savetxt(
                path := Path(folder, "t.csv"), np.random.default_rng(0).random((n, 12)), "%.6f", ","
            )
            seconds, size = in_fresh_process(_read_table, path)
            rows.append([f"read a {n:,} × 12 CSV", seconds, size / 1e6])
    report(options.out, "overheads", ["task", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, fit_transform, greedy_peers, time_to_error, forward, memory, overheads)
