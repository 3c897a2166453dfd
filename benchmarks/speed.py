"""Exact oASIS with features, against scikit-learn's uniform sampling and other peers."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel
from torch import Tensor

from torch_oasis import NystromFeatures, kernels
from torch_oasis.sklearn import Nystroem as DropIn

from . import datasets, machine
from .common import in_fresh_process, peak_memory, race, report, run_parts, timed

DTYPES = (torch.float64, torch.float32)
SHAPE_HEADER = ["data", "n", "m", "dtype", "oASIS ms", "sklearn ms", "ratio", "with AVX2"]
# Data, landmarks, and timed runs of each side. Short runs are noisier, so they get more.
HEADLINE = (("MNIST", 1000, 3), ("diamonds", 1000, 4), ("moons", 450, 2), ("Abalone", 450, 20))


def workload(folder: Path, name: str) -> tuple[Tensor, float]:
    """Rows, and the gamma that both sides use."""
    if name == "moons":
        return datasets.moons(10**6)[0], 0.5 / 0.113**2
    if name == "Abalone":
        return datasets.abalone(folder), 0.5 / 1.40427**2
    x = datasets.labelled(folder, *(("mnist_train", 50_000) if name == "MNIST" else (name,)))[0]
    return x, _automatic_gamma(x)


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


def _on(path: str, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    with machine.limited_to(path):
        return function(*arguments)


def fit_transform(options: argparse.Namespace) -> None:
    """The headline tables. The floor is n m (m + 2d) operations at the bare multiply-add rate."""
    errors = []

    def rows() -> Iterator[list[Any]]:
        for name, m, repeats in HEADLINE:
            full, gamma = workload(options.data, name)
            # These runs also have the system map the memory that the timed ones will reuse.
            own, other = (quality(full, side(full, m, gamma), gamma) for side in (ours, theirs))
            errors.append([name, m, own[0], other[0], own[1], other[1]])
            for x in map(full.to, DTYPES):
                job, rate = (x, m, gamma), machine.peak_rate(x.dtype)
                times = race(
                    repeats,
                    ours=partial(ours, *job),
                    peer=partial(theirs, *job),
                    avx2=partial(_on, "avx2", ours, *job),
                    off=partial(_on, "off", ours, *job),
                )
                rate = max(rate, machine.peak_rate(x.dtype))
                floor = len(x) * m * (m + 2 * x.shape[1]) / rate
                ratio, *narrower = (times[key] / times["peer"] for key in ("ours", "avx2", "off"))
                measured = [times["ours"], times["peer"], f"**{ratio:.2f}**", *narrower]
                yield [name, m, str(x.dtype)[6:], *measured, times["ours"] / floor, rate / 1e9]

    header = ["data", "m", "dtype", "oASIS s", "sklearn s", "ratio", "with AVX2", "with torch"]
    report(options.out, "speed", [*header, "× floor", "bare GFLOP/s"], rows())
    header = ["data", "m", "oASIS error", "sklearn error", "oASIS worst row", "sklearn worst row"]
    report(options.out, "quality", header, errors)


def _shape_rows(name: str, full: Tensor, m: int, gamma: float, repeats: int) -> Iterator[list[Any]]:
    """A row for each dtype: both times, and our ratio with every vector width and with AVX2."""
    for x in map(full.to, DTYPES):
        job = (x, m, gamma)
        times = race(
            repeats,
            ours=partial(ours, *job),
            peer=partial(theirs, *job),
            avx2=partial(_on, "avx2", ours, *job),
        )
        own, peer, narrow = times.values()
        ratios = [f"**{own / peer:.2f}**", f"{narrow / peer:.2f}"]
        yield [name, len(x), m, str(x.dtype)[6:], 1000 * own, 1000 * peer, *ratios]


def _automatic_gamma(x: Tensor) -> float:
    return 1 / float(x.var(0, correction=0).sum())


def _normal(n: int, d: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).standard_normal((n, d)))


def smooth(options: argparse.Namespace) -> None:
    """Few columns under a wide kernel, where each pivot lowers nearly every residual."""

    def rows() -> Iterator[list[Any]]:
        for name, x, widening, m, repeats in (
            ("moons", datasets.moons(300_000)[0], 1, 200, 3),
            ("moons", datasets.moons(300_000)[0], 2, 100, 3),
            ("normal, 3 columns", _normal(300_000, 3), 1, 100, 3),
            ("normal, 4 columns", _normal(300_000, 4), 2, 200, 3),
            ("moons", datasets.moons(3_000_000)[0], 2, 100, 2),
        ):
            gamma = _automatic_gamma(x) / widening**2
            yield from _shape_rows(f"{name}; bandwidth × {widening}", x, m, gamma, repeats)

    report(options.out, "smooth", SHAPE_HEADER, rows())


def small(options: argparse.Namespace) -> None:
    """A thousand rows, where the arithmetic takes about as long as the Python around it."""
    sets = {name: workload(options.data, name)[0][:1000] for name in ("Abalone", "letter", "MNIST")}
    rows = (
        row
        for name, x in sets.items()
        for row in _shape_rows(name, x, 100, _automatic_gamma(x), 15)
    )
    report(options.out, "small", SHAPE_HEADER, rows)


def drop_in(options: argparse.Namespace) -> None:
    """Our `Nystroem` against the class that it replaces. On 2,000 rows, nothing is passed."""

    def features(kind: Any, x: Tensor, settings: dict[str, Any]) -> Tensor:
        return torch.from_numpy(kind(random_state=0, **settings).fit_transform(x.numpy()))

    def rows() -> Iterator[list[Any]]:
        for name, n, m, repeats in (
            ("MNIST", 50_000, 1000, 2),
            ("MNIST", 10_000, 300, 8),
            ("MNIST", 2000, None, 15),
            ("letter", 2000, None, 15),
            ("Abalone", 2000, None, 15),
        ):
            full, gamma = workload(options.data, name)
            settings = {"gamma": gamma, "n_components": m} if m else {}
            gamma = settings.get("gamma", 1 / full.shape[1])
            for x in map(full[:n].to, DTYPES):
                own, other = (partial(features, kind, x, settings) for kind in (DropIn, Nystroem))
                errors = [quality(x, side(), gamma)[0] for side in (own, other)]
                times = race(repeats, ours=own, peer=other, avx2=partial(_on, "avx2", own))
                seconds, peer, narrow = times.values()
                ratios = [f"**{seconds / peer:.2f}**", f"{narrow / peer:.2f}"]
                yield [
                    name,
                    n,
                    m or 100,
                    str(x.dtype)[6:],
                    1000 * seconds,
                    1000 * peer,
                    *ratios,
                    *errors,
                ]

    header = [each.replace("oASIS", "our") for each in SHAPE_HEADER]
    report(options.out, "drop_in", [*header, "our error", "sklearn error"], rows())


def laplacian(options: argparse.Namespace) -> None:
    """The 1-norm, which no matrix product serves. scikit-learn gets every core."""
    full = workload(options.data, "MNIST")[0][:10_000]
    gamma = 1 / float(full.std(0).sum())

    def rows() -> Iterator[list[Any]]:
        for x in map(full.to, DTYPES):
            layer = NystromFeatures(784, 1000, kernels.Laplacian(gamma=gamma))
            peer = Nystroem("laplacian", gamma=gamma, n_components=1000, n_jobs=-1)
            seconds, other = race(
                2, ours=partial(layer.fit_transform, x), peer=partial(peer.fit_transform, x.numpy())
            ).values()
            yield [str(x.dtype)[6:], seconds, other, other / seconds]

    report(options.out, "laplacian", ["dtype", "oASIS s", "sklearn s", "times faster"], rows())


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


def forward(options: argparse.Namespace) -> None:
    """The fitted layer."""

    def rows() -> Iterator[list[Any]]:
        for name in ("MNIST", "diamonds"):
            full, gamma = workload(options.data, name)
            for x in map(full[:50_000].to, DTYPES):
                layer = NystromFeatures(x.shape[1], 1000, kernels.Gaussian(gamma=gamma)).fit(
                    x[:5000]
                )
                peer = Nystroem(gamma=gamma, n_components=1000).fit(x.numpy())
                seconds, other = race(
                    3, ours=partial(layer, x), peer=partial(peer.transform, x.numpy())
                ).values()
                yield [name, str(x.dtype)[6:], seconds, other, other / seconds]

    header = ["data", "dtype", "forward s", "sklearn s", "times faster"]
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


def start_up(options: argparse.Namespace) -> None:
    """The import, after torch's."""
    code = "import time, torch; t = time.time(); import torch_oasis; print(time.time() - t)"
    seconds = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    report(options.out, "start_up", ["task", "seconds"], [["import, after torch", seconds]])


if __name__ == "__main__":
    parts = (
        fit_transform,
        smooth,
        small,
        drop_in,
        laplacian,
        greedy_peers,
        time_to_error,
        forward,
        memory,
    )
    run_parts(__doc__, *parts, start_up)
