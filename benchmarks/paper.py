"""The experiments of the oASIS paper, with its own figures beside ours."""

import argparse
from collections.abc import Callable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from sklearn.metrics.pairwise import rbf_kernel
from torch import Tensor

from torch_oasis import Selection, approximation_error, kernels, select_landmarks

from . import datasets
from .common import report, run_parts, timed
from .distributed import on_ranks

METHODS = ("oasis", "uniform", "leverage", "kmeans", "farahat")
WHOLE_MATRIX = ("leverage", "farahat")
TABLE_I = {
    ("two moons", "Gaussian"): (1.00e-6, 2.14e-3, 9.46e-4, 1.05e-3, 8.31e-7),
    ("two moons", "diffusion"): (1.10e-6, 1.22e-2, 7.45e-3, 5.49e-3, 1.11e-6),
    ("Abalone", "Gaussian"): (1.23e-6, 2.65e-3, 5.23e-4, 1.73e-3, 2.85e-7),
    ("Abalone", "diffusion"): (1.62e-6, 3.76e-1, 1.47e-1, 3.24e-1, 5.61e-7),
    ("BORG", "Gaussian"): (5.30e-2, 3.90e-1, 4.31e-1, 8.89e-2, 2.75e-2),
    ("BORG", "diffusion"): (6.29e-2, 3.90e-1, 4.23e-1, 7.70e-2, 2.78e-2),
}
TABLE_II = {"MNIST": (1.53e-6, 7.48e-5, 7.30e-7), "Salinas-A": (2.22e-5, 1.61e-4, 1.33e-5)}
TABLE_III = (5.10e-6, 5.90e-4)
SEEDS, ENTRIES = 10, 100_000


def small_set(folder: Path, name: str) -> tuple[Tensor, kernels.Gaussian]:
    """A set of Table I, and its kernel."""
    if name == "two moons":
        return datasets.moons(2000, 0.1)[0], kernels.Gaussian(0.177)
    return (
        (datasets.borg(), kernels.Gaussian(0.380))
        if name == "BORG"
        else (datasets.abalone(folder), kernels.Gaussian(1.40427))
    )


def select(x: Tensor, m: int, kernel: kernels.Kernel, method: str, seed: int = 0) -> Selection:
    """Our rule, but for `uniform`: the paper's baseline does not replace dependent rows."""
    if method == "uniform" and not isinstance(kernel, kernels.Diffusion):
        return select_landmarks(x[np.random.default_rng(seed).permutation(len(x))[:m]], m, kernel)
    return select_landmarks(x, m, kernel, method=method, seed=seed)


def exact_error(matrix: Tensor, selection: Selection, x: Tensor) -> float:
    """The relative Frobenius error against a matrix that is at hand."""
    features = selection.features(x)
    return float(torch.addmm(matrix, features, features.T, alpha=-1).norm() / matrix.norm())


def table_1(options: argparse.Namespace) -> None:
    """Whole matrices at 450 landmarks. `trace` is ours, and not in the paper."""

    def rows() -> Iterator[list[Any]]:
        for (name, kind), printed in TABLE_I.items():
            x, kernel = small_set(options.data, name)
            kernel = kernel if kind == "Gaussian" else kernels.Diffusion(kernel)
            matrix = select_landmarks(x, 1, kernel).kernel(x, x)
            for method, theirs in zip((*METHODS, "trace"), (*printed, None), strict=True):
                seeds = range(1 if method in ("oasis", "farahat") else SEEDS)
                runs = [timed(select, x, 450, kernel, method, seed) for seed in seeds]
                error = np.mean([exact_error(matrix, selection, x) for _, selection in runs])
                yield [
                    name,
                    kind,
                    method,
                    theirs and f"{theirs:.2e}",
                    f"{error:.2e}",
                    float(np.median([s for s, _ in runs])),
                ]

    report(
        options.out, "table_1", ["data", "kernel", "method", "paper", "ours", "our seconds"], rows()
    )


def _mnist(folder: Path) -> tuple[Tensor, float]:
    """The rows of Table II, and half the largest distance among them."""
    x = datasets.labelled(folder, "mnist_train", 50_000)[0].float()
    far = x[(x - x.mean(0)).norm(dim=1).topk(4000).indices]  # holds the diameter
    return x, float(torch.cdist(far, far).max()) / 2


def mnist_bound(options: argparse.Namespace) -> None:
    """The least error that any approximation of rank 4,000 can have, from one block of K."""
    x, sigma = _mnist(options.data)
    block = x[:8000].double().numpy()
    eigenvalues = np.linalg.eigvalsh(rbf_kernel(block, gamma=0.5 / sigma**2))
    bound = float(np.linalg.norm(eigenvalues[:-4000])) / len(x)
    row = [sigma, bound, TABLE_II["MNIST"][0]]
    report(options.out, "mnist_bound", ["σ", "least possible error", "the paper's oASIS"], [row])


def table_2(options: argparse.Namespace) -> None:
    """Matrices that are never formed. The error comes from sampled entries."""

    def rows() -> Iterator[list[Any]]:
        mnist, radius = _mnist(options.data)
        salinas = datasets.labelled(options.data, "salinas_a")[0]
        cases = [
            ("MNIST", mnist, 4000, radius),
            ("Salinas-A", salinas / salinas.std(), 500, 10.0),
        ]
        for name, x, m, sigma in cases:
            for method, theirs in zip(("oasis", "uniform", "kmeans"), TABLE_II[name], strict=True):
                seconds, selection = timed(select, x, m, kernels.Gaussian(sigma), method)
                error = approximation_error(selection, x, num_entries=ENTRIES)
                yield [name, sigma, method, selection.rank, theirs, error, seconds]

    report(
        options.out,
        "table_2",
        ["data", "σ", "method", "rank", "paper", "ours", "our seconds"],
        rows(),
    )


def _million_moons() -> list[list[Any]]:
    rank, group = dist.get_rank(), dist.group.WORLD
    x, rows = datasets.moons(10**6, 0.1)[0].chunk(2)[rank], []
    for sigma in (0.5 * 3**0.5, 0.177):
        for method, theirs in zip(("oasis", "uniform"), TABLE_III, strict=True):
            stop = {"tol": 1e-4} if method == "oasis" else {}
            m = 1000 if method == "oasis" else rows[-1][2]
            seconds, selection = timed(
                select_landmarks, x, m, kernels.Gaussian(sigma), method=method, group=group, **stop
            )
            error = approximation_error(selection, x, num_entries=ENTRIES, group=group)
            rows.append(
                [sigma, method, selection.rank, theirs if sigma > 0.5 else None, error, seconds]
            )
    return rows


def table_3(options: argparse.Namespace) -> None:
    """A million points on two ranks: oASIS to a tolerance of 1e-4, and as many uniform rows."""
    header = ["σ", "method", "rank", "paper, at 1,000", "ours", "our seconds"]
    report(options.out, "table_3", header, on_ranks(2, _million_moons))


def _exact_recovery(data_ax: Any, error_ax: Any) -> None:
    random = np.random.default_rng(0)
    plane, cloud = random.normal(size=(200, 3)) * [1, 1, 0], random.normal([0, 0, 1], 0.2, (20, 3))
    x = torch.from_numpy(np.vstack([plane, cloud]))
    data_ax.scatter(x[:, 0], x[:, 2], s=6, c="0.6")
    data_ax.scatter(*select_landmarks(x, 3, "linear").landmarks[:, ::2].T, c="C0", label="oasis")
    data_ax.set(title="a rank-3 Gram matrix", xlabel="x", ylabel="z")
    for seed, method in enumerate(["oasis", *5 * ["uniform"]]):
        errors = [
            max(approximation_error(select(x, m, kernels.Linear(), method, seed), x), 1e-16)
            for m in range(1, 21)
        ]
        error_ax.semilogy(
            range(1, 21), errors, c=f"C{min(seed, 1)}", label=method if seed < 2 else None
        )
    error_ax.set(title="exact recovery", xlabel="landmarks", ylabel="error", xticks=[1, 3, 10, 20])


def _best_of(function: Callable[..., Selection], *job: Any, method: str) -> tuple[float, Selection]:
    """The quickest of three runs, or a single one of the rules that take seconds."""
    repeats = 1 if method in WHOLE_MATRIX else 3
    return min((timed(function, *job, method=method) for _ in range(repeats)), key=itemgetter(0))


def figures(options: argparse.Namespace) -> None:
    """Exact recovery, time by n, and error by landmarks and by time."""
    figure = Figure((11, 9), layout="constrained")
    axes, methods = figure.subplots(3, 3), (*METHODS, "trace")
    _exact_recovery(*axes[0, :2])
    for method in methods:
        sizes = (1000, 2000, 4000) + (() if method in WHOLE_MATRIX else (16_000, 64_000))
        sets = (datasets.moons(n, 0.1)[0] for n in sizes)
        times = [
            _best_of(select_landmarks, x, 200, kernels.Gaussian(0.177), method=method)[0]
            for x in sets
        ]
        axes[0, 2].loglog(sizes, times, "o-", label=method)
    axes[0, 2].set(title="two moons, 200 landmarks", xlabel="n", ylabel="seconds")
    figure.legend(*axes[0, 2].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    for column, name in enumerate(("two moons", "Abalone", "BORG")):
        x, kernel = small_set(options.data, name)
        matrix, counts = kernel(x, x), (50, 150, 300, 450)
        for method in methods:
            runs = [_best_of(select, x, m, kernel, method=method) for m in counts]
            errors = [exact_error(matrix, selection, x) for _, selection in runs]
            axes[1, column].semilogy(counts, errors, "o-")
            axes[2, column].loglog([seconds for seconds, _ in runs], errors, "o-")
        axes[1, column].set(title=name, xlabel="landmarks", ylabel="error")
        axes[2, column].set(title=name, xlabel="seconds", ylabel="error")
    figure.savefig(options.out / "images/paper.png", dpi=90)


if __name__ == "__main__":
    run_parts(__doc__, table_1, table_2, mnist_bound, table_3, figures)
